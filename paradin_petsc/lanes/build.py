"""Compiles the kernel for every kind of processor, and loads the form that suits this one."""

from __future__ import annotations

import ctypes
import platform
from collections.abc import Sequence
from functools import cache
from pathlib import Path

from paradin_petsc.errors import ParadinError
from paradin_petsc.plugin.building import ensure_built
from paradin_petsc.plugin.toolchain import find_toolchain

# By the doubles in a vector: the instruction set, and the flags that allow it.
FORMS = {8: ("AVX-512", ("-mavx512f", "-mfma")), 4: ("AVX2", ("-mavx2", "-mfma")), 2: ("portable", ())}
OPTIMIZED = ("-O2", "-ffp-contract=fast")

_toolchain = cache(find_toolchain)


def _built(name: str, flags: Sequence[str]) -> Path:
    return ensure_built(_toolchain(), Path(__file__).with_name(f"{name}.c"), f"lib{name}.so", libraries=flags)


def _numeric_parts(width: int, flags: Sequence[str]) -> dict[tuple[int, int], Path]:
    return {
        (parts, lanes): _built(
            "multifrontal",
            [*flags, *FORMS[width][1], f"-DWIDTH={width}", f"-DPARTS={parts}", f"-DLANES={lanes}"],
        )
        for parts in (1, 2)
        for lanes in {1, width // parts}
    }


class Kernel:
    """The compiled functions for vectors of `width` doubles, by default the widest of this processor."""

    def __init__(self, width: int | None = None, flags: Sequence[str] = OPTIMIZED) -> None:
        self.symbolic = ctypes.CDLL(str(_built("analysis", flags)))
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

    def __str__(self) -> str:
        return f"multifrontal LU in {self.width} vector lanes ({FORMS[self.width][0]})"


def build_every_form() -> None:
    """The nodes that run a job may have another processor, and no compiler."""
    _built("analysis", OPTIMIZED)
    for width in FORMS if platform.machine() == "x86_64" else [2]:
        _numeric_parts(width, OPTIMIZED)


@cache
def kernel() -> Kernel | None:
    """None where it cannot be built, as without a C compiler."""
    try:
        return Kernel()
    except (ParadinError, OSError):
        return None
