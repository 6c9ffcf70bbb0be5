"""One analysis for all the levels that share a pattern, or nearly do."""

from __future__ import annotations

import math
import weakref
from collections.abc import Sequence
from itertools import count

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from paradin_petsc.blocks.rows import entry_keys, places_in, same_pattern, to_petsc, with_values
from paradin_petsc.lanes.build import Kernel
from paradin_petsc.lanes.lu import Analysis
from paradin_petsc.lazy import csr_matrix

ORDERING_FLOPS = 4000  # what an ordering and its analysis cost for each entry, as flops of a factorization
LEAST_SHARE = 0.5  # of a pattern's entries, a matrix must have this many to borrow its analysis


def _ones(csr: csr_matrix) -> csr_matrix:
    return with_values(csr, np.ones(len(csr.indices)))


class Pattern(Analysis):
    """The analysis of a matrix with sorted columns, in one of PETSc's fill-reducing orderings."""

    def __init__(self, kernel: Kernel, csr: csr_matrix, mat: PETSc.Mat, ordering: str) -> None:
        rows, columns = mat.getOrdering(ordering)
        super().__init__(kernel, csr.indptr, csr.indices, rows.getIndices())
        rows.destroy()
        columns.destroy()
        self.csr = with_values(csr, np.empty(0))
        self.ordering = ordering

    def values_of(self, csr: csr_matrix) -> np.ndarray | None:
        """The values of `csr`, with zeros for the entries that it lacks. None if it does not fit."""
        if csr.shape != self.csr.shape or not LEAST_SHARE * self.entries <= len(csr.indices) <= self.entries:
            return None
        if same_pattern(csr, self.csr):
            return np.asarray(csr.data)
        if (places := places_in(self.csr, csr)) is None:
            return None
        values = np.zeros(self.entries, csr.data.dtype)
        values[places] = csr.data
        return values


# A pattern lives for as long as some factors have it.
_known: weakref.WeakValueDictionary[int, Pattern] = weakref.WeakValueDictionary()
_numbers = count()


def analyse(kernel: Kernel, csr: csr_matrix, levels: int) -> Pattern:
    """Tries more orderings for as long as the factorizations of that many levels can repay it."""
    has = PETSc.Sys.hasExternalPackage
    ones = _ones(csr)
    orderings = ["amd"] * has("suitesparse") + ["nd"] + ["metisnd"] * has("metis")
    # PETSc's orderings take a symmetric pattern with a diagonal for granted.
    graph = ones + ones.T + csr_matrix((np.ones(size := csr.shape[0]), np.arange(size), np.arange(size + 1)))
    mat = to_petsc(graph.sorted_indices(), MPI.COMM_SELF)
    best = None
    least = math.inf
    for ordering in orderings:
        if (
            least * levels > ORDERING_FLOPS * len(csr.indices)
            and (found := Pattern(kernel, csr, mat, ordering)).flops < least
        ):
            best = found
            least = found.flops
    mat.destroy()
    assert best is not None
    _known[next(_numbers)] = best
    return best


def pattern_of(kernel: Kernel, csr: csr_matrix, levels: int) -> Pattern:
    """Gives the analysis that `by_pattern` is going to find for this matrix, for as long as it is held."""
    for pattern in reversed(list(_known.values())):
        if pattern.kernel is kernel and pattern.values_of(csr) is not None:
            return pattern
    return analyse(kernel, csr, levels)


def on_one_pattern(matrices: Sequence[csr_matrix]) -> tuple[csr_matrix, np.ndarray]:
    """The union of their patterns, and a row of values for each."""
    union = sum(map(_ones, matrices[1:]), _ones(matrices[0])).sorted_indices()
    keys = entry_keys(union)
    values = np.zeros((len(matrices), len(union.indices)))
    for row, csr in zip(values, matrices, strict=True):
        row[np.searchsorted(keys, entry_keys(csr))] = csr.data
    return union, values


def _union(matrices: Sequence[csr_matrix]) -> csr_matrix:
    """The pattern of the fullest, with the entries of as many others as leave it enough of the whole."""
    fullest = union = max(matrices, key=lambda csr: len(csr.indices))
    for csr in matrices:
        if not same_pattern(csr, fullest):
            grown = (_ones(union) + _ones(csr)).sorted_indices()
            union = grown if LEAST_SHARE * len(grown.indices) <= len(fullest.indices) else union
    return union


def by_pattern(kernel: Kernel, matrices: Sequence[csr_matrix]) -> dict[Pattern, dict[int, np.ndarray]]:
    """For each pattern, the positions of the matrices that have it and their values in it."""
    found: dict[Pattern, dict[int, np.ndarray]] = {}
    left = dict(enumerate(matrices))
    known = [p for p in _known.values() if p.kernel is kernel]
    while left:
        pattern = known.pop() if known else analyse(kernel, _union(list(left.values())), len(left))
        for position, csr in list(left.items()):
            if (values := pattern.values_of(csr)) is not None:
                found.setdefault(pattern, {})[position] = values
                del left[position]
    return found
