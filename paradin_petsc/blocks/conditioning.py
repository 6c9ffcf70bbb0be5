"""A cheap estimate of how many digits a product of levels loses."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from paradin_petsc.blocks.system import Bidiagonal
from paradin_petsc.parallel.layout import even_bounds

SAFE_DIGITS = 8.0  # a loss that one step of refinement repairs


@dataclass(frozen=True)
class Conditioning:
    """`digits[n]` estimates log10 cond(B_n^-1 A_n). Digits add up along a product."""

    digits: np.ndarray
    invertible_diagonal_b: bool

    def worst_block(self, bounds: np.ndarray) -> float:
        return float(np.add.reduceat(self.digits, bounds[:-1]).max())

    def safe_blocks(self, at_least: int = 1) -> int:
        """The fewest even blocks, or a few more, whose products keep enough digits."""
        count = len(self.digits)
        blocks = min(count, max(at_least, int(self.digits.sum() / SAFE_DIGITS)))
        while blocks < count and self.worst_block(even_bounds(count, blocks)) > SAFE_DIGITS:
            blocks = min(count, blocks + max(1, blocks // 8))
        return blocks


def estimate(system: Bidiagonal) -> Conditioning:
    """Bound each norm by row sums, and each inverse by diagonal dominance.

    Without dominance the step is taken to be dissipative, so that its inverse has norm 1 at most.
    That can be wrong, which is why product solves are verified.
    """
    layout = system.layout
    # Per level: the norm, minus the dominance, and whether B_n rules products out.
    found = np.full((3, layout.count), -np.inf)
    for n, a, b, scale in zip(layout.levels, system.a, system.b, system.row_scales, strict=True):
        found[0, n] = (a.row_norms / scale).max(initial=0)
        found[1, n] = ((a.row_norms - 2 * np.abs(a.diagonal)) / scale).max(initial=-np.inf)
        found[2, n] = n > 0 and not (b.is_diagonal and b.diagonal.all())
    found = np.nan_to_num(found, nan=1e300)
    layout.ranks.world.Allreduce(MPI.IN_PLACE, found, MPI.MAX)
    norm, dominance, unfit = found[0], -found[1], found[2]
    smallest = np.where(dominance > 0.5, dominance, np.minimum(1, norm / 2))
    with np.errstate(all="ignore"):
        digits = np.log10(np.clip(np.nan_to_num(norm / smallest), 1, 1e300))
    return Conditioning(digits, not unfit.any())
