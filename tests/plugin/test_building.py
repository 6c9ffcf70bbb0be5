"""The cache of compiled libraries."""

import ctypes
import dataclasses
import errno
import fcntl
import mmap
import os
import sys

import pytest

from paradin_petsc.plugin import building
from paradin_petsc.plugin.toolchain import find_toolchain


@pytest.fixture
def build(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setattr(sys, "prefix", str(tmp_path / "venv"))
    source = tmp_path / "answer.c"
    source.write_text("int answer(void) { return 42; }\n")
    return lambda: building.ensure_built(find_toolchain(), source, "libanswer.so")


@pytest.mark.parametrize("kept", [0, 0.5])
def test_a_damaged_library_is_built_again(build, kept):
    library = build()
    os.truncate(library, int(kept * library.stat().st_size))
    assert ctypes.CDLL(str(build())).answer() == 42


def test_a_cache_whose_files_may_not_run_gives_way_to_the_next(build, tmp_path, monkeypatch):
    first = build()
    plain_map = mmap.mmap

    def map_unless_in_first_cache(descriptor, *arguments):
        if os.path.samestat(os.fstat(descriptor), first.stat()):
            raise OSError(errno.EPERM, os.strerror(errno.EPERM))
        return plain_map(descriptor, *arguments)

    monkeypatch.setattr(mmap, "mmap", map_unless_in_first_cache)
    assert build().is_relative_to(tmp_path / "venv")


def test_without_locks_the_first_library_stays(build, monkeypatch):
    compile_now = building._compile
    rivals = []

    def compile_while_a_rival_finishes(*arguments):
        monkeypatch.setattr(building, "_compile", compile_now)
        rivals.append(build().stat())
        compile_now(*arguments)

    monkeypatch.setattr(fcntl, "flock", lambda *arguments: None)
    monkeypatch.setattr(building, "_compile", compile_while_a_rival_finishes)
    assert os.path.samestat(build().stat(), rivals[0])


@pytest.mark.parametrize("changed", ["include/petsc/private/tsimpl.h", "libpetsc.so"])
def test_a_petsc_that_was_built_again_in_place_changes_the_key(tmp_path, changed):
    source = tmp_path / "reader.c"
    source.write_text("#include <petsc/private/tsimpl.h>\n")
    (tmp_path / "include/petsc/private").mkdir(parents=True)
    for name in ("include/petsc/private/tsimpl.h", "libpetsc.so"):
        (tmp_path / name).write_text("old")
    toolchain = dataclasses.replace(find_toolchain(), directory=tmp_path, library=tmp_path / "libpetsc.so")
    before = building._fingerprint(toolchain, source, [])
    (tmp_path / changed).write_text("new")
    assert building._fingerprint(toolchain, source, []) != before
