"""Compiles the kernel for every kind of processor, and loads the form that suits this one."""

from __future__ import annotations

import ctypes
import platform
import sys
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

from paradin_petsc.errors import ParadinError
from paradin_petsc.plugin.building import ensure_built
from paradin_petsc.plugin.toolchain import find_toolchain

if TYPE_CHECKING:
    from mpi4py import MPI

# By the doubles in a vector: the instruction set, and the flags that allow it.
FORMS = {8: ("AVX-512", ("-mavx512f", "-mfma")), 4: ("AVX2", ("-mavx2", "-mfma")), 2: ("portable", ())}
WIDTHS = tuple(FORMS) if platform.machine() == "x86_64" else (2,)  # that this kind of processor may have
OPTIMIZED = ("-O2", "-ffp-contract=fast")

_toolchain = cache(find_toolchain)
_loss = ""  # why this process has no kernel


def _built(name: str, flags: Sequence[str]) -> Path:
    return ensure_built(_toolchain(), Path(__file__).with_name(f"{name}.c"), f"lib{name}.so", libraries=flags)


def symbolic_part(flags: Sequence[str] = OPTIMIZED) -> Path:
    """The library of the analysis, which runs on any processor."""
    return _built("analysis", flags)


def numeric_part(width: int, parts: int, lanes: int, flags: Sequence[str] = OPTIMIZED) -> Path:
    """The library that factors and solves, for the sizes that vectors.h describes."""
    sizes = [f"-DWIDTH={width}", f"-DPARTS={parts}", f"-DLANES={lanes}"]
    return _built("multifrontal", [*flags, *FORMS[width][1], *sizes])


def _numeric_parts(width: int, flags: Sequence[str]) -> dict[tuple[int, int], Path]:
    return {
        (parts, lanes): numeric_part(width, parts, lanes, flags)
        for parts in (1, 2)
        for lanes in {1, width // parts}
    }


def _passes_part(width: int, flags: Sequence[str]) -> Path:
    return _built("passes", [*flags, *FORMS[width][1], "-fopenmp-simd", "-fno-trapping-math"])


def _incomplete_parts(width: int, flags: Sequence[str]) -> dict[int, Path]:
    return {
        lanes: _built("incomplete", [*flags, *FORMS[width][1], f"-DLANES={lanes}"]) for lanes in (1, width)
    }


class Kernel:
    """The compiled functions for vectors of `width` doubles, by default the widest of this processor."""

    def __init__(self, width: int | None = None, flags: Sequence[str] = OPTIMIZED) -> None:
        self.symbolic = ctypes.CDLL(str(symbolic_part(flags)))
        self.widest: int = self.symbolic.vector_width()
        self.width = min(width or self.widest, self.widest)
        pointer, number = ctypes.c_void_p, ctypes.c_int
        self.symbolic.analyse.argtypes, self.symbolic.analyse.restype = [number, *[pointer] * 3], pointer
        self.symbolic.free_analysis.argtypes = [pointer]
        self.numeric = {
            key: ctypes.CDLL(str(path)) for key, path in _numeric_parts(self.width, flags).items()
        }
        """By the doubles in a number, and the lanes."""
        for library in self.numeric.values():
            library.factor.argtypes = [pointer, pointer, pointer, number, pointer, pointer]
            library.solve.argtypes = [
                pointer,
                pointer,
                number,
                number,
                pointer,
                pointer,
                number,
                pointer,
                pointer,
            ]
        self.passes = ctypes.CDLL(str(_passes_part(self.width, flags)))
        self.incomplete = {
            lanes: ctypes.CDLL(str(path)) for lanes, path in _incomplete_parts(self.width, flags).items()
        }
        for library in self.incomplete.values():
            library.factor.argtypes = [pointer, ctypes.c_double, pointer, pointer]
            library.schedule.argtypes = [number, pointer, pointer, number, pointer]
            library.solve.argtypes = [pointer, number, number, pointer, pointer, number, pointer]

    def __str__(self) -> str:
        return f"multifrontal LU in {self.width} vector lanes ({FORMS[self.width][0]})"


def build_every_form() -> None:
    """The nodes that run a job may have another processor, and no compiler."""
    symbolic_part()
    for width in WIDTHS:
        _numeric_parts(width, OPTIMIZED)
        _passes_part(width, OPTIMIZED)
        _incomplete_parts(width, OPTIMIZED)


def _load(width: int | None) -> Kernel | None:
    global _loss
    try:
        return Kernel(width) if width else Kernel()
    except (ParadinError, OSError) as error:
        _loss = str(error)
    # All ranks may lack it, and one line is enough. `agreed_kernel` speaks for the others.
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is None or not mpi.Is_initialized() or mpi.COMM_WORLD.rank == 0:
        _tell_loss(_loss)
    return None


@cache
def _tell_loss(cause: str) -> None:
    sys.stderr.write(
        f"paradin: there is no LU kernel on {platform.node()}, so PETSc's slower LU serves: {cause}\n"
    )


@cache
def kernel() -> Kernel | None:
    """This rank's widest kernel, or None with a notice. Ranks that plan together need `agreed_kernel`."""
    return _load(None)


_narrower_kernel = cache(_load)


def agreed_kernel(comm: MPI.Intracomm) -> Kernel | None:
    """A kernel of one width on all ranks of `comm`, or None on all. Collective.

    The nodes of a job may differ in their processors, and in what they can build or load.
    """
    own = kernel()
    width = _least_width(comm, own)
    if own is None or not width:
        return None
    if own.width != width:
        own = _narrower_kernel(width)
    return own if _least_width(comm, own) else None


def _least_width(comm: MPI.Intracomm, own: Kernel | None) -> int:
    """0 if some rank has no kernel, and then the first such rank says why."""
    widths = comm.allgather(own.width if own else 0)
    if own is None and comm.rank == widths.index(0):
        _tell_loss(_loss)
    return int(min(widths))
