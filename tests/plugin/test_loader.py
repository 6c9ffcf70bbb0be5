"""Building and finding the C loader, and ending a program that has it."""

import math
import os
import re
import sys
from pathlib import Path

import pytest
from plugin.programs import EXAMPLES, PARADIN, printed_error

from paradin_petsc import ParadinError
from paradin_petsc.plugin.loader import ensure_loader


@pytest.mark.slow
def test_many_ranks_may_ask_at_once_and_later_calls_reuse_the_build(launch, compile_program, tmp_path):
    cache = {"XDG_CACHE_HOME": tmp_path / "größe%s"}
    first = launch([*PARADIN, "plugin"], ranks=4, env=cache)
    assert first.returncode == 0, first.stderr
    assert len(first.stdout.split()) == 4
    (path,) = map(Path, set(first.stdout.split()))
    assert path.is_relative_to(tmp_path)
    built = path.stat().st_mtime_ns
    assert launch([*PARADIN, "plugin"], env=cache, cwd="/").stdout == f"{path}\n"
    assert path.stat().st_mtime_ns == built

    # No venv, home or PETSC_DIR, and another folder.
    bare = dict.fromkeys(["HOME", "PYTHONPATH", "VIRTUAL_ENV", "PETSC_DIR", "PETSC_ARCH"]) | {
        "PATH": os.defpath
    }
    command = [compile_program(EXAMPLES / "all_at_once.c"), "-dll_append", path, "-pc_type", "paradin"]
    assert printed_error(launch([*command, "-ksp_type", "preonly"], env=bare, cwd="/")) < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize("cache", ["a file/cache", "with space"])
def test_an_unusable_cache_gives_way_to_the_installation(cache, tmp_path, monkeypatch):
    (tmp_path / "a file").write_text("")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / cache))
    monkeypatch.setattr(sys, "prefix", str(tmp_path / "venv"))
    assert ensure_loader().is_relative_to(tmp_path / "venv")


def test_with_nowhere_to_write_it_says_what_to_set(tmp_path, monkeypatch):
    (tmp_path / "file").write_text("")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    monkeypatch.setattr(sys, "prefix", str(tmp_path / "file"))
    with pytest.raises(ParadinError, match="set XDG_CACHE_HOME"):
        ensure_loader()


@pytest.mark.parametrize(
    "ranks, text",
    [
        (1, "-ts_type paradin_bdf -whole_pc_type paradin_circulant"),
        (2, "-ts_type paradin_bdf -paradin_time_ranks 2 -whole_pc_type paradin"),
        (4, "-ts_type paradin -paradin_time_ranks 2 -pc_type paradin_parareal -log_view"),
        (3, "-whole_ksp_type parareal -whole_pc_type paradin_parareal"),
    ],
)
def test_solvers_that_are_never_destroyed_end_cleanly(ranks, text, launch, compile_program, loader):
    program = compile_program(Path(__file__).with_name("left_alive.c"))
    done = launch([program, "-dll_append", loader, *text.split()], ranks=ranks)
    assert done.returncode == 0 and "PETSC ERROR" not in done.stderr, done.stderr
    (found,) = re.findall(r"^found (\S+) (\S+)$", done.stdout, re.MULTILINE)
    assert list(map(float, found)) == pytest.approx([math.exp(-1), 8], rel=0.02)
