"""Transfer between a level and a coarser spatial grid."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from paradin_petsc.lazy import csr_matrix

Map = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Rediscretized:
    """Transfers of whole levels, with the coarse grid's own A_n and B_n.

    `level(n)` gives the matrices of the local level n; they are asked for at the end of each block.
    """

    size: int
    restrict: Map
    interpolate: Map
    level: Callable[[int], tuple[csr_matrix, csr_matrix]]


@dataclass(frozen=True)
class Galerkin:
    """Transfer matrices between whole levels. The coarse matrices are R A P."""

    restriction: csr_matrix
    interpolation: csr_matrix

    @classmethod
    def from_interpolation(cls, interpolation: csr_matrix) -> Galerkin:
        return cls(interpolation.T.tocsr(), interpolation)

    @property
    def size(self) -> int:
        return int(self.interpolation.shape[1])

    def restrict(self, fine: np.ndarray) -> np.ndarray:
        return np.asarray(self.restriction @ fine)

    def interpolate(self, coarse: np.ndarray) -> np.ndarray:
        return np.asarray(self.interpolation @ coarse)

    def transposed(self) -> Galerkin:
        return Galerkin(self.interpolation.T, self.restriction.T)


Transfer = Rediscretized | Galerkin
