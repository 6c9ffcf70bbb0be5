"""Factors and solves levels by the kernel in lanes/, and tries out the factors that it gives."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from paradin_petsc.blocks.level import LevelMatrix
from paradin_petsc.blocks.patterns import by_pattern
from paradin_petsc.blocks.pivoting import Factorization
from paradin_petsc.lanes.build import Kernel
from paradin_petsc.lanes.lu import Factors

FULL_ENOUGH = 0.75  # of the lanes, for factors side by side: an empty one costs as much as a full one


def factor_in_lanes(kernel: Kernel, matrices: Sequence[LevelMatrix], together: bool) -> None:
    """`together` says that they will be solved at once, so that their factors may lie side by side."""
    for pattern, found in by_pattern(kernel, [matrix.csr for matrix in matrices]).items():
        members, values = [matrices[position] for position in found], list(found.values())
        old = [matrix.factors for matrix in members]
        lanes = pattern.lanes(values[0].dtype)
        if abreast := together and pattern.fits_lanes and 1 < len(members) >= FULL_ENOUGH * lanes:
            # Factors that another matrix may still use must stay as they are.
            own = old[0] is not None and old.count(old[0]) == len(old) == old[0].filled
            made = [pattern.factor_together(values, old[0] if own else None)] * len(members)
        else:
            made = pattern.factor_apart(values, old)
        for lane, (matrix, factors) in enumerate(zip(members, made, strict=True)):
            matrix.drop_solver()
            matrix.factors, matrix.lane, matrix.factored = factors, lane * abreast, True


class KernelPC(Factorization):
    """A matrix's factors as a PC, so that a KSP's monitors and views can show them at work."""

    def __init__(self, matrix: LevelMatrix) -> None:
        self._matrix = matrix

    def solve(self, rhs: np.ndarray, transpose: bool) -> np.ndarray:
        return np.asarray(solve_in_lanes([self._matrix], rhs[None], transpose)[0])

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(f"  {self._matrix.factors}\n")


def solve_in_lanes(matrices: Sequence[LevelMatrix], rhs: np.ndarray, transpose: bool) -> np.ndarray:
    """One pass over each set of factors. `rhs` has a row for each matrix; one with no factors gets NaNs."""
    users: dict[Factors | None, list[int]] = defaultdict(list)
    for position, matrix in enumerate(matrices):
        users[matrix.factors].append(position)
    x = np.empty_like(rhs)
    for factors, positions in users.items():
        lanes = [matrices[position].lane for position in positions]
        if factors is None:
            x[positions] = np.nan
        elif factors.lanes == 1 or lanes == list(range(len(lanes))):
            if len(users) == 1:
                return factors.solve(rhs, transpose)
            x[positions] = factors.solve(rhs[positions], transpose)
        else:
            spread = np.zeros((factors.lanes, rhs.shape[1]), rhs.dtype)
            spread[lanes] = rhs[positions]
            x[positions] = factors.solve(spread, transpose)[lanes]
    return x
