"""The all-at-once equations of a window. Each time group evaluates only its own levels."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy.sparse import csr_matrix

from paradin_petsc.blocks.level import LevelStore
from paradin_petsc.blocks.rows import with_values
from paradin_petsc.blocks.system import Bidiagonal
from paradin_petsc.integrator.equation import Equation
from paradin_petsc.integrator.history import History
from paradin_petsc.integrator.schemes import Step
from paradin_petsc.parallel.events import logged
from paradin_petsc.parallel.faults import Faults
from paradin_petsc.parallel.layout import Layout

Levels = tuple[np.ndarray, np.ndarray, np.ndarray]  # u_n, u_(n-1) and u_(n-2) for the local levels n


def _scaled(csr: csr_matrix, factor: float) -> csr_matrix:
    return csr if factor == 1 else with_values(csr, factor * csr.data)


class Window:
    def __init__(
        self,
        equation: Equation,
        layout: Layout,
        steps: Sequence[Step],
        history: History,
        faults: Faults,
        stride: int = 1,
    ) -> None:
        """Runs of `stride` equal steps may share the Jacobian of their first level."""
        self.stride = stride
        self.equation, self.layout, self.steps, self.faults = equation, layout, steps, faults
        self.start, self._before_start = history.states[-1], history.earlier_state
        self.local_steps = steps[layout.levels.start : layout.levels.stop]
        self.depth = 2 if any(step.beta for step in steps) else 1  # the levels before that a level depends on

    def with_earlier(self, u: np.ndarray) -> Levels:
        u1 = self.layout.shifted(u, 1, self.start)
        return u, u1, self.layout.shifted(u1, 1, self._before_start) if self.depth == 2 else u1

    def each_level(self, what: str, work: Callable[[int, Step], None], first: int = 0) -> bool:
        """Call into the program for the local levels from `first` on. If it fails, `faults` has the cause."""
        for i, step in enumerate(self.local_steps[first:], first):
            with self.faults.at(
                f"the {what} failed on time group {self.layout.ranks.group} at t =", step.time
            ):
                work(i, step)
            if self.faults.in_group():
                return False
        return True

    def level_residual(self, step: Step, u: np.ndarray, u1: np.ndarray, u2: np.ndarray) -> np.ndarray:
        """Valid until the next evaluation."""
        explicit = step.explicit * self.equation.residual(step.start, u1, 0.0) if step.explicit else None
        implicit = self.equation.residual(step.time, step.state(u, u1), step.rate(u, u1, u2))
        return implicit if explicit is None else implicit + explicit

    def residual(self, levels: Levels, out: np.ndarray) -> None:
        u, u1, u2 = levels

        def evaluate(i: int, step: Step) -> None:
            out[i] = self.level_residual(step, u[i], u1[i], u2[i])

        with logged("Residual"):
            self.each_level("function", evaluate)
            self.faults.agree()

    def _level_matrices(
        self, step: Step, u: np.ndarray, u1: np.ndarray, u2: np.ndarray
    ) -> tuple[csr_matrix, csr_matrix]:
        """With J = K + shift M:  A = theta J,  B = alpha M - (1 - theta) K - explicit K(u1)."""
        point = (step.time, step.state(u, u1), step.rate(u, u1, u2), step.shift)
        jacobian = self.equation.jacobian(*point)
        mass = self.equation.mass(*point, jacobian)
        b = _scaled(mass, step.shift * (1 + step.explicit))
        if step.theta != 1:
            b = b - _scaled(jacobian, 1 - step.theta)
        if step.explicit:
            b = b - _scaled(self.equation.jacobian(step.start, u1, 0.0, step.shift), step.explicit)
        return _scaled(jacobian, step.theta), b

    def jacobian(self, levels: Levels, stores: Sequence[LevelStore], share: bool) -> Bidiagonal | None:
        """None if the program failed on this time group."""
        u, u1, u2 = levels
        pairs: list[tuple[csr_matrix, csr_matrix]] = []

        def assemble(i: int, step: Step) -> None:
            follows = share and i and self.layout.levels[i] % self.stride
            shares = follows and step.is_like(self.local_steps[i - 1])
            pairs.append(pairs[-1] if shares else self._level_matrices(step, u[i], u1[i], u2[i]))

        with logged("Assembly"):
            if not self.each_level("Jacobian", assemble):
                return None
            a, b = (store.load(pair[part] for pair in pairs) for part, store in enumerate(stores))
        momentum = np.array([step.beta / step.alpha for step in self.steps]) if self.depth == 2 else None
        return Bidiagonal(self.layout, a, b, momentum=momentum)
