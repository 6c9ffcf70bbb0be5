"""Writes a Makefile for scripts/test-releases, which builds every C file against the PETSc in $(PETSC).

    python scripts/c_files.py FOLDER

Some files need a header or flags that the project makes for them. Watching it build once tells which.
"""

import os
import shlex
import subprocess
import sys
from collections.abc import Sequence
from contextlib import redirect_stdout
from pathlib import Path
from unittest import mock

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT))

from benchmarks.census.runs import ensure_probe as ensure_census_probe
from paradin_petsc.app.cli import plugin
from paradin_petsc.app.trial.runs import ensure_probe
from paradin_petsc.plugin import building
from paradin_petsc.plugin.toolchain import find_toolchain

# Callbacks must take the arguments that PETSc gives them.
COMPILE = "mpicc -O2 -Wall -Wextra -Wno-unused-parameter -Werror -fPIC -isystem $(PETSC)/include"
LINK = "-L$(PETSC)/lib -Wl,-rpath,$(PETSC)/lib -Wl,--no-undefined -lpetsc -lm -ldl"


def watched_builds(folder: Path) -> dict[Path, tuple[str, Sequence[str]]]:
    """The header and the flags of each library that the project builds for itself."""
    with (
        mock.patch.object(building, "_caches", return_value=[folder / "cache"]),
        mock.patch.object(building, "_build", wraps=building._build) as build,
        open(os.devnull, "w") as nowhere,
        redirect_stdout(nowhere),
    ):
        plugin.main([])
        ensure_probe()
        ensure_census_probe(find_toolchain())
    return {call.args[1].resolve(): call.args[2:4] for call in build.call_args_list}


def main(folder: Path) -> None:
    listing = ["git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", "*.c"]
    names = subprocess.check_output(listing, cwd=ROOT, text=True).split("\0")[:-1]
    builds = watched_builds(folder)
    rules = {}
    for name in names:
        source = ROOT / name
        header, flags = builds.get(source, ("", ()))
        own = folder / Path(name).with_suffix("")
        own.mkdir(parents=True)
        (own / "paradin_build.h").write_text(header)
        kind = [] if " main(" in source.read_text() else ["-shared"]
        words = shlex.join([*kind, f"-I{own}", str(source), *flags])
        rules[f"{own.relative_to(folder)}/built"] = f"{COMPILE} {words} {LINK} -o $@"
    recipes = "".join(f"{target}:\n\t{command}\n" for target, command in rules.items())
    (folder / "Makefile").write_text(f"all: {' '.join(rules)}\n{recipes}")
    print(f"{len(rules)} C files")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
