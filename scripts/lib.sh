# Shared by the scripts in this folder.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=${PARADIN_VENV:-$root/.venv}
cache=${XDG_CACHE_HOME:-$HOME/.cache}/paradin-petsc

say() { echo "$(basename "$0"): $*" >&2; }
fail() { say "$@"; exit 1; }

# The cores this process may use, within a container's CPU quota.
count_cores() {
    local cores quota period
    cores=$(env -u OMP_NUM_THREADS -u OMP_THREAD_LIMIT nproc 2>/dev/null || getconf _NPROCESSORS_ONLN)
    if [ -r /sys/fs/cgroup/cpu.max ] && read -r quota period </sys/fs/cgroup/cpu.max && [ "$quota" != max ]; then
        quota=$(((quota + period - 1) / period))
        cores=$((quota < cores ? quota : cores))
    fi
    echo "$cores"
}

default() { [ -n "${!1:-}" ] || export "$1=$2"; }

# Waiting ranks give up their core, under Open MPI and under an MPICH as new as conda-forge's.
yield_when_idle() {
    default OMPI_MCA_mpi_yield_when_idle 1
    default MPIR_CVAR_CH4_PROGRESS_THROTTLE 1
    default MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT 32
}

# prepare_mpi RANKS: settings for MPI and for BLAS. Those already made are kept.
prepare_mpi() {
    default OMP_NUM_THREADS 1
    default OPENBLAS_NUM_THREADS 1
    default MKL_NUM_THREADS 1
    default OMPI_ALLOW_RUN_AS_ROOT 1
    default OMPI_ALLOW_RUN_AS_ROOT_CONFIRM 1
    # In a batch job the scheduler places the ranks, and they may need the network.
    [ -z "${SLURM_JOB_ID:-}${PBS_JOBID:-}${LSB_JOBID:-}" ] || return 0
    default OMPI_MCA_rmaps_base_oversubscribe 1
    default PRTE_MCA_rmaps_default_mapping_policy :oversubscribe
    default OMPI_MCA_hwloc_base_binding_policy none
    # Shared memory alone: probing for network hardware slows every start.
    default OMPI_MCA_pml ob1
    default OMPI_MCA_btl self,vader
    default OMPI_MCA_btl_vader_single_copy_mechanism none
    default OMPI_MCA_ess_singleton_isolated 1
    if [ "$1" -gt "$(count_cores)" ]; then yield_when_idle; fi
}

can_use_apt() {
    command -v apt-get >/dev/null && { [ "$(id -u)" = 0 ] || command -v sudo >/dev/null; }
}

apt_get() {
    local command=(env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300 "$@")
    if [ "$(id -u)" = 0 ]; then "${command[@]}"; else sudo "${command[@]}"; fi
}

is_installed() { [ "$(dpkg-query -W -f '${db:Status-Status}' "$1" 2>/dev/null)" = installed ]; }

install_packages() {
    local package missing=()
    for package; do is_installed "$package" || missing+=("$package"); done
    [ ${#missing[@]} -gt 0 ] || return 0
    say "installing with apt-get: ${missing[*]}"
    can_use_apt && apt_get update >&2 && apt_get install -y --no-install-recommends "${missing[@]}" >/dev/null
}

# build_petsc VENV: PETSc and petsc4py from source, into the venv.
build_petsc() {
    command -v mpicc >/dev/null || fail "building PETSc needs MPI's compilers (mpicc), make, BLAS and LAPACK"
    say "building PETSc and petsc4py from source; this takes 10 to 30 minutes"
    "$1/bin/python" -m pip install setuptools wheel numpy cython >&2
    "$1/bin/python" -m pip install --no-cache-dir --no-binary mpi4py mpi4py >&2 # for this very mpicc
    "$1/bin/python" -m pip install --no-cache-dir petsc >&2
    "$1/bin/python" -m pip install --no-cache-dir --no-build-isolation petsc4py >&2
}

# has_petsc4py PYTHON: whether it has a petsc4py that we can use. Starts neither PETSc nor MPI.
has_petsc4py() {
    "$1" - 2>/dev/null <<'END'
import sys, numpy, petsc4py, petsc4py.lib
version = tuple(int(part) for part in petsc4py.__version__.split(".")[:2])
real = petsc4py.lib.ImportPETSc().ScalarType == numpy.float64
sys.exit(not (sys.version_info >= (3, 10) and version >= (3, 18) and real))
END
}

# install_project VENV: this checkout, editable, with what it and its tests need.
install_project() {
    "$1/bin/python" -m pip install --quiet --no-deps --editable "$root" >&2
    # petsc4py may lack the metadata by which pip would see it, and works only with the NumPy it was built for.
    (cd / && "$1/bin/python" -) >"$1/requirements.txt" <<'END'
from importlib.metadata import requires
from importlib.util import find_spec
import numpy
print(f"numpy=={numpy.__version__}")
for requirement in requires("paradin-petsc"):
    name, _, marker = requirement.partition(";")
    present = name.startswith(("paradin", "petsc4py")) or name.startswith("mpi4py") and find_spec("mpi4py")
    # The pin above does the job of the caps that depend on python_version.
    if not present and "bench" not in marker and "python_version" not in marker:
        print(name)
END
    "$1/bin/python" -m pip install --quiet --requirement "$1/requirements.txt" >&2
}

# run_suite VENV [pytest arguments]: the one-rank tests, then those for each other rank count under mpiexec.
run_suite() {
    local venv=$1 ranks passed failed skipped
    shift
    cd "$root"
    export PATH="$venv/bin:$PATH"
    yield_when_idle # spinning ranks crawl on a machine with other work
    PARADIN_TEST_TALLY=$(mktemp)
    export PARADIN_TEST_TALLY
    trap 'rm -f "$PARADIN_TEST_TALLY"' EXIT
    run_tests_on 1 "$@"
    for ranks in $(awk '$1 == "needs" && $2 > 1 { print $2 }' "$PARADIN_TEST_TALLY" | sort -nu); do
        run_tests_on "$ranks" "$@"
    done
    passed=$(grep -c '^passed ' "$PARADIN_TEST_TALLY" || true)
    failed=$(grep -c '^failed ' "$PARADIN_TEST_TALLY" || true)
    skipped=$(grep -c '^skipped ' "$PARADIN_TEST_TALLY" || true)
    echo
    sed -n 's/^failed \([0-9]*\) \(.*\)/FAILED with \1 rank(s): \2/p' "$PARADIN_TEST_TALLY"
    echo "$passed passed, $failed failed$([ "$skipped" = 0 ] || echo ", $skipped skipped")"
    [ "$failed" = 0 ] && [ "$passed" -gt 0 ]
}

run_tests_on() {
    local ranks=$1 status=0 command=(python -m pytest -q)
    shift
    [ "$ranks" = 1 ] || command=(mpiexec -n "$ranks" "${command[@]}" -p no:cacheprovider)
    [ -t 1 ] || command+=(--color=no) # mpiexec gives its ranks a terminal either way
    echo "== tests on $ranks rank(s)"
    (prepare_mpi "$ranks" && exec timeout --foreground --kill-after=10 1800 "${command[@]}" "$@" </dev/null) ||
        status=$?
    # Status 5 means that no test was selected. A crash or a time limit leaves no outcome in the tally.
    if [ "$status" != 0 ] && [ "$status" != 5 ] && ! grep -q "^failed $ranks " "$PARADIN_TEST_TALLY"; then
        echo "failed $ranks pytest ended with status $status" >>"$PARADIN_TEST_TALLY"
    fi
}
