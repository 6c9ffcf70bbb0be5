"""A preconditioner for the slow modes of a large problem, which follow the Jacobian's mean over the period.

With K = dF/du, M = dF/d(du/dt) and the period T, a gap g of such modes adds up to (T K)^-1 M g in the end.
"""

from __future__ import annotations

import numpy as np

from paradin_petsc.blocks.level import LevelMatrix
from paradin_petsc.blocks.level_choice import LevelChoice, Method
from paradin_petsc.blocks.level_solver import LevelSolvers, use_gmres
from paradin_petsc.levels.equation import Point
from paradin_petsc.parallel.faults import Breakdown
from paradin_petsc.parallel.memory import available_bytes
from paradin_petsc.periodic.model import FAR_ENOUGH
from paradin_petsc.periodic.period import Period
from paradin_petsc.periodic.scale import Scale
from paradin_petsc.periodic.secants import MOST_SECANTS

SLOW = 0.2  # of itself: a move that loses less in a period is a slow one
GOOD_FIT, FAIR_FIT = 0.25, 0.6  # of a move: what the mean may miss of it if it is old, and if it is new
RTOL = 1e-8  # of an iterative solver, which must keep what is conserved
LABEL = "the mean Jacobian of period"


class MeanJacobian:
    """It serves only while it explains the secants of the real period map. Collective."""

    def __init__(self, period: Period) -> None:
        self._period = period
        self._solvers = LevelSolvers(f"{period.prefix}paradin_fine_", period.faults, RTOL)
        self._matrices: list[LevelMatrix] = []  # T K + M / horizon, and M
        self._due = 0  # after a poor fit, it waits until so many periods have been taken
        self.serves = False

    def lasting(self, gap: np.ndarray) -> np.ndarray:
        """Gives how much further than the `gap` itself the start is going to move."""
        matrix, mass = self._matrices
        move = np.array(self._solvers.solve(matrix, mass.times(gap[-1]), False, LABEL, 0))
        try:
            self._period.faults.agree()
        except Breakdown:
            self.serves = False
            return 0 * gap
        self._period.ranks.time.Bcast(move)
        return np.broadcast_to(move, gap.shape)

    def preconditioned(self, gap: np.ndarray) -> np.ndarray:
        return gap + self.lasting(gap) if self.serves else gap

    def only_damps(self) -> bool:
        """Tells whether it serves and is diagonally dominant, as in diffusion. Then no mode can grow."""
        if not self.serves:
            return False
        matrix, mass = self._matrices
        sizes = LevelMatrix(matrix.comm, matrix.first_row, abs(matrix.csr))
        rows, columns = (sizes.times(np.ones(len(mass.diagonal)), transpose) for transpose in (False, True))
        sizes.destroy()
        twice = (2 + 1e-12) * matrix.diagonal * np.where(mass.diagonal < 0, -1, 1)
        is_given = twice >= 2 * rows  # a Dirichlet node, whose column does not count
        return not all(
            self._period.ranks.on_any_rank(np.any(twice < rows), np.any((twice < columns) & ~is_given))
        )

    def learn(
        self, scale: Scale, samples: np.ndarray, move: np.ndarray, change: np.ndarray, periods: int
    ) -> bool:
        """Is put to a secant, and renewed at the `samples` if it misses. Returns whether it was."""
        period, size = self._period, scale.norm(move)
        rate = -scale.dot(move, change) / size**2

        def misfit() -> float:
            return scale.norm(move + change + self.lasting(change)) / size

        # A small problem needs no help, as the secants soon span all of it.
        if period.equation.size <= MOST_SECANTS or not 0 < rate < SLOW:
            return False
        try:
            if self.serves and misfit() <= GOOD_FIT:
                return False
            if periods < self._due or not period.may_factor():
                return False
            self.renew(samples, FAR_ENOUGH / rate)
            self.serves = misfit() <= FAIR_FIT
        except Breakdown:
            self.serves = False
        self._due = 0 if self.serves else periods + MOST_SECANTS
        return self.serves

    def renew(self, samples: np.ndarray, horizon: float) -> None:
        """Takes the mean at the `samples`. No move will then add up over more than `horizon` periods."""
        period, equation = self._period, self._period.equation
        times = (period.step(number).end for number in period.sampled)
        *others, last = (Point(time, state, 0.0, 0.0) for time, state in zip(times, samples, strict=True))
        total = sum(period.jacobian(point) for point in others)
        steady, mass = period.linearized(last._replace(shift=period.formula.shift))
        period.faults.agree()
        self.destroy()
        for csr in (period.length / len(samples) * (steady + total) + mass / horizon, mass):
            csr.sort_indices()
            self._matrices.append(LevelMatrix(equation.space.comm, equation.first_row, csr))
        chooser = LevelChoice(self._solvers, available_bytes(period.ranks.world) / 2, RTOL)
        iterates = period.ranks.on_any_rank(chooser.choose(self._matrices[0]).method is not Method.LU)[0]
        self._solvers.factor(self._matrices[0], LABEL, 0, use_gmres if iterates else None)
        self._solvers.aim(self._matrices[0], RTOL)
        period.faults.agree()

    def destroy(self) -> None:
        for matrix in self._matrices:
            matrix.destroy()
        self._matrices = []
