"""Jobs on three hosts that talk by TCP. Each host is a set of namespaces, and reaches only the other two."""

import os
import re
import shlex
import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest
from mpi4py import MPI
from runs import CHECKPOINTED, PARADIN, assert_same_results, messages, record_of, run_here, shared_folder

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[3]
NAMES = ["ash", "birch", "cedar"]
WINDOWS = ["-ts_paradin_window", "3"]

# A host lives until its standard input closes, so none outlasts the tests.
BOOT = """echo $1 >/proc/sys/kernel/hostname && mount --bind hosts /etc/hosts &&
mount -t tmpfs own /dev/shm && mount -t tmpfs own local && ip link set lo up && echo up && read line"""
# Stands in for ssh, whose arguments are options, a host, and the words of a command.
AGENT = """#!/bin/sh
while [ "${1#-}" != "$1" ]; do shift; done
process=$(cat "$(dirname "$0")/$1.pid")
shift
exec nsenter --net --uts --mount --target "$process" sh -c "$*"
"""
WAITER = """import pathlib, platform, time

def monitor(ts, step, now, solution):
    if step == 7 and platform.node() == "cedar":
        pathlib.Path("reached").touch()
        time.sleep(100)
"""


class Cluster:
    """Every host has a folder `local` of its own, and shares all other files."""

    def __init__(self, folder, launch):
        self.folder = folder
        self.local = folder / "local"
        self._launch = launch
        self._networks = {}

    def boot(self, stack):
        self._stack = stack
        self.local.mkdir()
        addresses = {name: f"10.77.0.{number}" for number, name in enumerate(NAMES, start=1)}
        table = "".join(f"{address} {name}\n" for name, address in addresses.items())
        (self.folder / "hosts").write_text(f"127.0.0.1 localhost\n{table}")
        (self.folder / "agent").write_text(AGENT)
        (self.folder / "agent").chmod(0o755)
        for name in NAMES:
            process = self._start(name, stack)
            if name == NAMES[0]:
                # A bridge with no address borrows a port's, and loses it when that port's host dies.
                self.shell(name, "ip link add name switch address 02:00:00:00:00:77 up type bridge")
            cable = f"ip link add name {name} up master switch type veth peer name wire netns {process}"
            self.shell(NAMES[0], cable)
            self.shell(name, f"ip address add {addresses[name]}/24 dev wire && ip link set wire up")

    def _start(self, name, stack):
        command = ["unshare", "--net", "--uts", "--mount", "sh", "-c", BOOT, "boot", name]
        host = subprocess.Popen(command, cwd=self.folder, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        stack.enter_context(host)
        if host.stdout.readline() != b"up\n":
            raise OSError(f"{name} did not come up")
        (self.folder / f"{name}.pid").write_text(str(host.pid))
        self._networks[name] = os.readlink(f"/proc/{host.pid}/ns/net")
        stack.callback(self.kill, name)
        return host.pid

    def shell(self, name, command):
        subprocess.run([self.folder / "agent", name, command], check=True, timeout=60)

    def kill(self, name):
        """Ends every process on that host."""
        for process in Path("/proc").glob("[0-9]*"):
            with suppress(OSError):
                if os.readlink(process / "ns/net") == self._networks[name]:
                    os.kill(int(process.name), signal.SIGKILL)
        self._networks[name] = None

    def run(self, words, folder, names=NAMES):
        """Runs one rank on each host."""
        agent, hosts = str(self.folder / "agent"), ",".join(names)
        if MPI.get_vendor()[0] == "Open MPI":
            options = ["--mca", "plm_rsh_agent", agent, "--mca", "btl", "self,tcp", "--host", hosts]
            # A killed job's daemons may still be clearing their folder when the next job starts.
            session = TemporaryDirectory(ignore_cleanup_errors=True)
            options += ["--mca", "orte_tmpdir_base", self._stack.enter_context(session)]
        else:
            options = ["-launcher", "ssh", "-launcher-exec", agent, "-iface", "wire", "-hosts", hosts]
        command = shlex.join(["mpiexec", *options, "-n", str(len(names)), *map(str, words)])
        return self._launch(
            [agent, NAMES[0], f"cd {shlex.quote(str(folder))} && exec {command}"], timeout=300
        )


@pytest.fixture
def cluster(tmp_path, launch):
    with ExitStack() as stack:
        made = Cluster(tmp_path, launch)
        try:
            made.boot(stack)
        except (OSError, subprocess.CalledProcessError) as error:
            pytest.skip(f"cannot make network namespaces, which takes root, unshare and ip: {error}")
        yield made


def test_the_commands_of_the_readme(cluster):
    readme = (ROOT / "README.md").read_text()
    commands = re.findall(r"^mpiexec -n 2 paradin (.*)", readme.replace("time_ranks 2", "time_ranks 3"), re.M)
    commands.append("run " + re.search(r"^scripts/run (\S+)", readme, re.M)[1])
    printed = ""
    for command in commands:
        done = cluster.run([*PARADIN, *command.split()], ROOT)
        assert done.returncode == 0 and messages(done) == [], done.stdout + done.stderr
        printed += done.stdout
    assert "Linear solve converged" in printed and "3 time groups" in printed
    for answer in (r"L2 = [\d.e-]+", r"max u = [\d.]+"):
        assert re.search(answer, readme)[0] in printed


def test_a_killed_host_ends_the_job_and_the_others_resume_it(cluster, tmp_path):
    whole, folder = (shared_folder(tmp_path / name, CHECKPOINTED) for name in ("whole", "killed"))
    run_here(whole, *WINDOWS)
    (tmp_path / "waiter.py").write_text(WAITER)
    command = [*PARADIN, "run", "run.yaml", *WINDOWS]
    with ThreadPoolExecutor() as pool:
        job = pool.submit(
            cluster.run, [*command, "-ts_monitor_python", f"{tmp_path}/waiter.py:monitor"], folder
        )
        while not (job.done() or (folder / "reached").exists()):
            time.sleep(0.05)
        cluster.kill("cedar")
    assert job.result().returncode and record_of(folder / "out.vtk.series")["status"] != "complete"
    resumed = cluster.run(command, folder, NAMES[:2])
    assert resumed.returncode == 0 and "resuming from step 6" in messages(resumed)[0], resumed.stderr
    assert_same_results(folder, whole)


@pytest.mark.parametrize("section", ["output", "checkpoint"])
def test_a_folder_that_is_not_shared_is_named_before_any_work(cluster, tmp_path, section):
    folder = shared_folder(tmp_path / "run", CHECKPOINTED)
    done = cluster.run([*PARADIN, "run", "run.yaml", "--set", f"{section}.file={cluster.local}/a"], folder)
    [said] = messages(done)
    assert f"folder {cluster.local} on host ash is not shared with host birch and host cedar" in said
    assert done.returncode and os.listdir(folder) == ["run.yaml"]
    cluster.shell("ash", f'test -z "$(ls -A {cluster.local})"')


def test_a_config_that_a_host_lacks_or_has_otherwise_is_named(cluster, tmp_path):
    original = shared_folder(tmp_path / "run", CHECKPOINTED) / "run.yaml"
    for name in NAMES[:2]:
        cluster.shell(name, f"cp {original} {cluster.local}")
    [said] = messages(cluster.run([*PARADIN, "run", "run.yaml"], cluster.local))
    assert said.startswith("paradin: on host cedar: run.yaml: cannot read the config")
    cluster.shell("cedar", f"sed 's/steps: 10/steps: 11/' {original} >{cluster.local}/run.yaml")
    [said] = messages(cluster.run([*PARADIN, "run", "run.yaml"], cluster.local))
    assert said.startswith("paradin: run.yaml reads differently on host cedar")
