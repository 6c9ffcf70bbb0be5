"""`paradin plugin`: the path of the C loader."""

import argparse
import sys
from contextlib import suppress

from paradin_petsc.errors import ParadinError
from paradin_petsc.lanes.build import build_every_form
from paradin_petsc.plugin.loader import ensure_loader


def main(argv: list[str]) -> int:
    argparse.ArgumentParser(
        prog="paradin plugin",
        description="Print the path of the C loader, building it and the LU kernel on first use. "
        "A C or Fortran program gets our types with: ./app -dll_append $(paradin plugin)",
    ).parse_args(argv)
    sys.stdout.write(f"{ensure_loader()}\n")  # one write, so that the lines of several ranks stay whole
    with suppress(ParadinError):  # without the kernel, the levels get PETSc's LU
        build_every_form()
    return 0
