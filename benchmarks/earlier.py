"""An earlier commit of this project, unpacked in the user's cache so that it can be raced."""

from __future__ import annotations

import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

from benchmarks.cases import ROOT
from benchmarks.jobs import say
from benchmarks.programs.catalog import CACHE, our_options


@cache
def checkout(commit: str) -> Path | None:
    """Gives a folder with that commit's package. A copy without git's history has none.

    The commit's benchmarks are left out, so that both sides of a race solve the same problem.
    """
    folder = CACHE / f"package-{commit}"
    if not folder.exists():
        command = ["git", "archive", commit, "paradin_petsc"]
        archive = subprocess.run(command, cwd=ROOT, capture_output=True)
        if archive.returncode:
            say(f"git cannot give commit {commit}, so its rows will be invalid")
            return None
        CACHE.mkdir(parents=True, exist_ok=True)
        draft = tempfile.mkdtemp(dir=CACHE)
        subprocess.run(["tar", "-xC", draft], input=archive.stdout, check=True)
        Path(draft).rename(folder)
    return folder


@cache
def _loader(folder: Path) -> str:
    build = [sys.executable, "-c", "from paradin_petsc.plugin.loader import *; print(ensure_loader())"]
    return subprocess.check_output(build, cwd=folder, text=True).strip()


def loading(folder: Path, groups: int, ts_type: str = "paradin_bdf") -> tuple[list[str], dict[str, str]]:
    """Gives the options and the environment with which a program takes our TS type from that checkout."""
    option, _, *others = our_options(groups, ts_type)
    return [option, _loader(folder), *others], {"PYTHONPATH": str(folder)}
