"""The levels of one period, and their linearization.

That is taken from differences of the function. The slow modes which decide a periodic state are lost in a
Jacobian that is old or only approximate, so the Jacobians serve to precondition and for nothing else.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np
from mpi4py import MPI

from paradin_petsc.levels.jacobians import NO_MASS, OwnJacobians
from paradin_petsc.levels.level import Level, step_residual
from paradin_petsc.newton.window import Window

NUDGES = 1e-7, 1e-4  # of the scale: the least and the largest in a difference of the function
LEAST_SCALE = 1e-4  # of the size that an unknown has had, or of those that act on it
LEAST_DRIFT = 1e-12  # of the scale, in a period: what changes less than this is conserved
NEUTRAL = 1e-5  # a multiplier is known no better than this
FEWEST_SWEEPS, MOST_SWEEPS = 6, 30
UNSEEN = 0.01  # of a mode's usual share in a random vector: one that has less is too rare to look for


class Orbit(Window):
    """Each time group holds its own levels. All hold `start`, which is the `depth` levels before them."""

    start: np.ndarray
    scale: np.ndarray  # of each unknown, over the period
    residual: np.ndarray
    rounding = LEAST_DRIFT  # the drift in a period that rounding alone can cause
    _largest: np.ndarray | float = 0.0
    _shared = False

    def evaluate(self, start: np.ndarray) -> float:
        """Linearizes at the present levels, after those of `start`. Gives the norm of the residual."""
        self.place(start)
        self.residual = np.reshape(self.residuals(), self.u.shape)
        for level, residual in zip(self.levels, self.residual, strict=True):
            level.residual = residual
        self.faults.agree()
        return math.sqrt(self.layout.ranks.world.allreduce(np.vdot(self.residual, self.residual)))

    def place(self, start: np.ndarray) -> None:
        self.start = start[np.maximum(0, range(len(start) - self.depth, len(start)))]
        self.layout.fill_earlier(self.states, self.start)

    def fill(self, state: np.ndarray) -> None:
        """Starts over, with all levels at one state."""
        self.u[:], self._largest = state, 0.0
        self.place(state[None])

    def ending(self, levels: np.ndarray) -> np.ndarray:
        """Gives the last `depth` of these levels to every group."""
        last, mine = np.zeros((self.depth, levels.shape[1])), self.layout.levels
        for row, number in zip(last[::-1], reversed(range(self.layout.count)), strict=False):
            if number in mine:
                row[:] = levels[number - mine.start]
        self.layout.ranks.time.Allreduce(MPI.IN_PLACE, last)
        return last

    def size(self, change: np.ndarray) -> float:
        """Gives the largest share of its scale by which an unknown changes, or infinity for a NaN."""
        return float(self.layout.ranks.world.allreduce(self.equation.space.largest(change / self.scale), max))

    def cosine(self, first: np.ndarray, second: np.ndarray) -> float:
        """Gives that of the angle between two changes of `start`."""
        both = (np.array([first, second]) / self.scale).reshape(2, -1)
        products = self.dot(both, both.T)
        return float(products[0, 1] / (math.sqrt(products[0, 0] * products[1, 1]) or 1))

    def dot(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Multiplies values that all groups hold. It ends the same on all ranks, to the last bit."""
        ranks = self.layout.ranks
        return np.asarray(ranks.world.allreduce(left @ right) / ranks.groups)

    def renew(self, shared: bool = False) -> None:
        """Makes a Jacobian for each level, or one for each group if they are to be `shared`."""
        self._shared = shared
        if self.levels:
            self.jacobians.renew(self.levels, 0, self.layout.count if shared else 1, False)
        self.faults.agree()

    def rescale(self) -> None:
        """An unknown is measured by its field, so that neither its units nor its zeros matter."""
        ranks, sizes, stiffness = self.layout.ranks, np.abs(self.u).max(axis=0, initial=0), 0.0
        ranks.time.Allreduce(MPI.IN_PLACE, sizes, MPI.MAX)
        self._largest = np.maximum(self._largest, np.maximum(sizes, np.abs(self.start[-1])))
        scale = np.maximum(sizes, LEAST_SCALE * self._largest)
        for level in self.levels[:1]:
            if fields := level.tolerance.fields(level):
                means = fields.norms(scale) / fields.norms(np.ones(len(scale)))
                scale = np.maximum(scale, means[fields.labels])
            if (a := level.jacobian.entries()) is not None:
                terms, has_mass = a.absolute_times(scale), level.jacobian.inverse_mass < NO_MASS
                scale = np.fmax(scale, LEAST_SCALE * terms / a.row_norms)
                stiffness = np.nanmax((terms * level.jacobian.compliance / scale)[has_mass], initial=0)
        ranks.time.Allreduce(MPI.IN_PLACE, scale, MPI.MAX)
        self.scale = np.where(scale > 0, scale, self.equation.space.largest(scale) or 1.0)
        lost = math.ulp(1) * self.layout.count * ranks.world.allreduce(stiffness, max)
        self.rounding, self._nudge = LEAST_DRIFT + lost, float(np.clip(math.sqrt(lost), *NUDGES))

    def _change(self, level: Level, rows: np.ndarray) -> np.ndarray:
        """Gives the change of a level's residual if it and the levels before it move by `rows`."""
        space, first = self.equation.space, level.number - self.layout.levels.start
        if not 0 < (size := space.largest(rows / self.scale)) < math.inf:
            return np.full(rows.shape[1], size)
        moved = self.states[first : first + len(rows)] + self._nudge / size * rows
        work = partial(step_residual, self.equation, level.step, moved[-1], moved[:-1])
        found = self.faults.attempt("function", level.step.time, work)
        change = ((np.nan if found is None else found) - level.residual) * (size / self._nudge)
        if (b := level.jacobian.b) is None or space.everywhere(math.isfinite(change.sum())):
            return np.asarray(change)
        # The level lies on the edge of the function's domain, as a density of zero may.
        return np.asarray(level.jacobian.times(rows[-1]) - b.carried(level.step.formula.memory, rows[:-1]))

    def times(self, x: np.ndarray, start: np.ndarray) -> np.ndarray:
        """Gives the change of the residual if the levels move by `x`, and those before them by `start`."""
        rows = np.concatenate([start, x])
        self.layout.fill_earlier(rows, start)
        changes = [self._change(level, rows[i : i + self.depth + 1]) for i, level in enumerate(self.levels)]
        self.faults.agree()
        return np.reshape(changes, x.shape)

    def sweep(self, rhs: np.ndarray, start: np.ndarray | float) -> np.ndarray:
        """Steps the linearized equations from `start`.

        Each level is corrected from the one before, so that a fault of the Jacobian acts only on the change
        within a step. This is a W-method (Steihaug and Wolfbrandt, Math. Comp. 33, 1979).
        """
        layout, depth, x = self.layout, self.depth, np.empty_like(self.states)
        self.jacobians.factor(layout)
        x[:depth] = start
        if self.levels and layout.levels.start:
            layout.ranks.time.Recv(x[:depth], layout.owner(layout.levels.start - 1))
        for i, level in enumerate(self.levels):
            if not (self._shared or isinstance(self.jacobians, OwnJacobians)):
                self.jacobians.renew([level], 0, 1, False)  # the program's solver holds one at a time
            rows = x[i : i + depth + 1]
            rows[-1] = rows[-2]
            rows[-1] += level.jacobian.solve(rhs[i] - self._change(level, rows), level)
        if self.levels and layout.levels.stop < layout.count:
            layout.ranks.time.Send(x[-depth:], layout.owner(layout.levels.stop))
        self.faults.agree()
        return x[depth:]

    def only_damps(self) -> bool:
        """Tells whether the steady Jacobian is diagonally dominant by rows or by columns, as in diffusion."""
        equation, rows = self.equation, self.layout.rows
        by_rows = by_columns = not (equation.matrix_free or equation.can_be_completed)
        for level in self.levels[:1] if by_rows else ():
            point = level.point()._replace(shift=1e-9 * level.step.formula.shift)
            with equation.shown(level.step):
                steady = self.faults.attempt("Jacobian", point.time, partial(equation.jacobian, point))
            if steady is not None:
                twice, sizes = (2 + LEAST_DRIFT) * (steady.diagonal(rows.start) if rows else 0), abs(steady)
                sums, columns = np.ravel(sizes.sum(axis=1)), np.ravel(sizes.sum(axis=0))
                columns = self.layout.ranks.space.allreduce(columns)[rows.start : rows.stop]
                is_given = twice >= 2 * sums  # a Dirichlet node, whose column does not count
                by_rows, by_columns = bool(np.all(twice >= sums)), bool(np.all((twice >= columns) | is_given))
        self.faults.agree()
        return not all(self.layout.ranks.on_any_rank(not by_rows, not by_columns))

    def noise(self) -> np.ndarray:
        """Gives a random change of the state, which is the same on all groups and in every run."""
        return self.scale * np.random.default_rng(self.layout.rows.start).standard_normal(len(self.scale))

    def multiplier(self, change: np.ndarray, resolution: float = NEUTRAL) -> float:
        """Gives the most that a period multiplies a part of `change` by, or 1 if that is in doubt.

        It is the largest Floquet multiplier, by Arnoldi's method with a sweep for each product.
        """
        basis, unmoved = np.empty((0, self.start.size)), np.zeros_like(self.u)
        vector = np.broadcast_to(change / self.scale, self.start.shape).ravel()
        hessenberg, norm = np.zeros((MOST_SWEEPS + 1, MOST_SWEEPS)), math.sqrt(self.dot(vector, vector))
        for k in range(1, MOST_SWEEPS + 1):
            basis = np.vstack([basis, vector / norm])
            swept = self.sweep(unmoved, basis[-1].reshape(self.start.shape) * self.scale)
            vector = (self.ending(swept) / self.scale).ravel()
            for _ in range(2):
                parts = self.dot(basis, vector)
                vector -= parts @ basis
                hessenberg[:k, k - 1] += parts
            if not math.isfinite(norm := math.sqrt(self.dot(vector, vector))):
                return math.inf
            hessenberg[k, k - 1] = norm
            values, vectors = np.linalg.eig(hessenberg[:k, :k])
            sizes = np.abs(values)
            size, doubt = sizes.max(), norm * abs(vectors[-1, sizes.argmax()])
            # What Arnoldi's polynomial leaves of `change` bounds the share of the modes that do not decay.
            share = np.prod(np.diag(hessenberg, -1)[:k] / (1 - sizes)) if size < 1 else math.inf
            is_found = k >= FEWEST_SWEEPS and doubt <= 0.1 * max(abs(size - 1), resolution)
            if is_found or norm <= self._nudge * size or share * math.sqrt(self.layout.level_size) <= UNSEEN:
                break
        return float(size) if abs(size - 1) > NEUTRAL + self._nudge + 3 * doubt else 1.0
