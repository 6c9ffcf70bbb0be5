"""The step operator: the linear part of a step's equation, with a solver for it.

For F(t, u, du/dt) = 0 at one point, let K = dF/du and M = dF/d(du/dt). A step's matrix is
A = theta (K + shift M), and the levels before it enter through B. `own_operator.py` solves with copies of
these, and `program_operator.py` with the program's own KSP.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import numpy as np

from paradin_petsc.blocks.level import LevelMatrix
from paradin_petsc.levels.equation import Equation, Point
from paradin_petsc.levels.mass import Mass
from paradin_petsc.schemes.formulas import Formula

LABEL = "the step to t ="
SAME_SHIFT = 1e-9  # of a shift: what the rounding of the times leaves
SLIGHT_DRIFT = 0.01  # of a shift: the error that it leaves is not worth another solve


class StepOperator(ABC):
    """Every method is collective over a time group. Failures of its solver go to that solver's `Faults`."""

    def __init__(self, equation: Equation, mass: Mass) -> None:
        self.equation = equation
        self.mass = mass
        self.time = 0.0  # of the point where it was assembled
        self.shift = 0.0  # that its matrix and solver are made for
        self.theta = 1.0
        self.solves = 0  # of right-hand sides
        self.linear_iterations = 0  # of a KSP
        self._version = -1  # of the equation

    def assemble(self, point: Point, theta: float = 1.0) -> None:
        """Takes the program's Jacobian at `point`. It may raise, so it belongs in `Faults.attempt`."""
        self._version = -1
        self.mass.assemble(point)
        self.time = point.time
        self.shift = point.shift
        self.theta = theta
        self._load(point)
        self._version = self.equation.version

    def forget(self) -> None:
        self._version = -1

    @property
    def is_assembled(self) -> bool:
        return self._version == self.equation.version

    def adapt(self, formula: Formula, drift: float = SAME_SHIFT) -> bool:
        """Makes it serve this formula with no call to the program, or returns False.

        Its solver stays as it is, if the shift differs by no more than the share `drift`.
        """
        if not self.is_assembled or formula.theta != self.theta:
            return False
        if self.sets_up_quickly and self._can_shift:
            drift = min(drift, SLIGHT_DRIFT)
        if abs(formula.shift - self.shift) > drift * self.shift:
            if not self._can_shift:
                return False
            self._shift_to(formula.shift)
            self.shift = formula.shift
        return True

    def times(self, x: np.ndarray, shift: float, transpose: bool = False) -> np.ndarray:
        """Multiplies by A at any shift, or by its transpose."""
        product = self._times(x, transpose)
        if abs(shift - self.shift) > SAME_SHIFT * shift:
            product += self.theta * (shift - self.shift) * self.mass.times(x, transpose)
        return product

    def coupling(self, x: np.ndarray, formula: Formula, transpose: bool = False) -> np.ndarray:
        """Multiplies by B = shift M + explicit shift M - (1 - theta + explicit) (K + shift M).

        The explicit term's K, which belongs to the level before, is taken to be this one's.
        """
        product = formula.shift * (1 + formula.explicit) * self.mass.times(x, transpose)
        if share := 1 - formula.theta + formula.explicit:
            product -= share / self.theta * self.times(x, formula.shift, transpose)
        return product

    def term_sizes(self, x: np.ndarray) -> np.ndarray:
        """Gives |A| |x|, the size of the terms that a product adds up, or |A x| if A has no entries."""
        entries = self.entries()
        return np.abs(self._times(x, False)) if entries is None else entries.absolute_times(x)

    def solve(
        self,
        rhs: np.ndarray,
        shift: float,
        rtol: float,
        transpose: bool = False,
        out: np.ndarray | None = None,
    ) -> np.ndarray:
        """Solves with A, or its transpose, for a vector or for each row. It gives NaNs after a failure.

        An iterative solver aims at `rtol`, and does not promise it. The `shift` must be near its own.
        """
        out = np.empty_like(rhs) if out is None else out
        self.solves += len(rhs) if rhs.ndim == 2 else 1
        ratio = shift / self.shift
        refines = abs(ratio - 1) > SLIGHT_DRIFT and self.mass.is_exact and rhs.ndim == 1
        if refines:
            rtol = math.sqrt(rtol)  # the two solves share the work
        self._solve(rhs, rtol, transpose, out)
        if abs(ratio - 1) > SAME_SHIFT:
            # The matrix is off by this ratio on smooth modes, and not at all on stiff ones.
            out *= 2 / (1 + ratio)
        if refines:
            self.solves += 1
            rest = np.empty_like(rhs)
            self._solve(rhs - self.times(out, shift, transpose), rtol, transpose, rest)
            out += 2 / (1 + ratio) * rest
        return out

    @property
    @abstractmethod
    def is_direct(self) -> bool:
        """Tells whether its solves are exact but for rounding."""

    @abstractmethod
    def factor(self) -> None:
        """Makes now what the next solve would have to."""

    @abstractmethod
    def entries(self) -> LevelMatrix | None:
        """Gives A at its own shift as an assembled matrix, if it has entries."""

    @abstractmethod
    def destroy(self) -> None: ...

    @property
    @abstractmethod
    def _can_shift(self) -> bool: ...

    @property
    @abstractmethod
    def sets_up_quickly(self) -> bool:
        """Tells whether its solver takes less to set up than a few solves do."""

    @abstractmethod
    def _load(self, point: Point) -> None:
        """Takes over from the program's matrices, which have just been filled."""

    @abstractmethod
    def _shift_to(self, shift: float) -> None: ...

    @abstractmethod
    def _times(self, x: np.ndarray, transpose: bool) -> np.ndarray: ...

    @abstractmethod
    def _solve(self, rhs: np.ndarray, rtol: float, transpose: bool, out: np.ndarray) -> None: ...
