"""The mean of the levels' blocks, band by band, and how far the levels are from it."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
from mpi4py import MPI

from paradin_petsc.blocks.rows import row_norms, scaled_rows
from paradin_petsc.blocks.system import Bidiagonal
from paradin_petsc.lazy import csr_matrix

Bands = dict[int, "csr_matrix"]  # this rank's rows of blocks, by how many levels they look back


def _added(first: Bands, second: Bands) -> Bands:
    return first | second | {lag: first[lag] + second[lag] for lag in first.keys() & second.keys()}


def _size(csr: csr_matrix) -> float:
    return float(np.abs(csr.data).sum())


class Average:
    """Collective. `further` has each local level's blocks beyond the bidiagonal, if the system hides any.

    Level 0 is left out of the mean: it often states the initial condition, or starts a multistep scheme.
    """

    def __init__(self, system: Bidiagonal, further: Sequence[Bands] = ()) -> None:
        self._system, self._further, layout = system, further, system.layout
        self._ranks, self._first = layout.ranks, min(1, layout.count - 1)
        sizes = np.reshape(system.row_scales, layout.shape)
        for size, b, blocks in zip(sizes, system.b, further, strict=False):
            if older := [block for lag, block in blocks.items() if lag > 1]:
                norms = row_norms(sum(older, b.csr))  # without them, as on the levels that have none yet
                size[norms > 0] = norms[norms > 0]
        largest = sizes.max(axis=0, initial=0)
        self._ranks.time.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
        self.scales = largest / sizes
        """They put the rows of all levels on one scale."""
        shares = list(self._shares())
        mine: Bands = {}
        for lag, block, _ in shares:
            mine = _added(mine, {lag: block})
        self.bands: Bands = dict(sorted(self._ranks.time.allreduce(mine, _added).items()))
        self.size = self._ranks.space.allreduce(_size(self.bands[0]))
        distance = sum(_size(block - share * self.bands[0]) for lag, block, share in shares if lag == 0)
        self.spread: float = self._ranks.world.allreduce(distance)
        """The mean distance of A_n from its mean, as a sum over the entries."""
        self.first_distance, overlap, square = self._ranks.world.allreduce(self._of_first_level())
        self.corner = system.corner or (overlap / square if square else 0.0)
        """The multiple of the mean B_n that ties the first level to the last."""

    def _terms(self, i: int, n: int) -> Iterator[tuple[int, csr_matrix, float]]:
        system = self._system
        yield 0, system.a[i].csr, 1.0
        for lag, weight in enumerate(system.memory[n] if system.memory else (1.0,), 1):
            yield lag, system.b[i].csr, -weight
        for lag, block in self._further[i].items() if self._further else ():
            if lag > 1:  # B_n has it too
                yield from ((lag, block, 1.0), (1, block, -1.0))

    def _shares(self) -> Iterator[tuple[int, csr_matrix, float]]:
        """What each distinct block adds to a band's mean, and the share of the levels that have it."""
        layout, blocks = self._system.layout, {}
        weights: dict[tuple[int, int], np.ndarray] = defaultdict(lambda: np.zeros(len(layout.rows)))
        uses: Counter[tuple[int, int]] = Counter()
        for i, n in enumerate(layout.levels):
            for lag, block, weight in self._terms(i, n):
                if n >= max(self._first, lag):
                    blocks[key := (lag, id(block))] = block
                    weights[key] += weight * self.scales[i]
                    uses[key] += 1
        for key, block in blocks.items():
            levels = layout.count - max(self._first, key[0])
            yield key[0], scaled_rows(block, weights[key] / levels), uses[key] / levels

    def _of_first_level(self) -> np.ndarray:
        layout, sums = self._system.layout, np.zeros(3)
        if 0 in layout.levels:
            sums[0] = _size(scaled_rows(self._system.a[0].csr, self.scales[0]) - self.bands[0])
            if self._further and (corner := self._further[0].get(1 - layout.count)) is not None:
                band = self.bands[1]
                sums[1:] = scaled_rows(corner, self.scales[0]).multiply(band).sum(), band.data @ band.data
        return sums

    def distance_from(self, bands: Bands) -> float:
        """Collective over the time group."""
        alike = bands.keys() == self.bands.keys()
        mine = sum(_size(self.bands[lag] - bands[lag]) for lag in bands) if alike else np.inf
        return float(self._ranks.space.allreduce(mine))
