"""Newton's method on the cyclic system of one period, made to go the way that stepping would.

With the start tied to the end by H / (1 + H) in the place of 1, an iteration is a step of backward Euler over
H periods: a leap. It keeps what the equations conserve, and becomes Newton's own as H grows. This is
pseudo-transient continuation (Kelley and Keyes, SIAM J. Numer. Anal. 35, 1998) of the map of a period.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
from petsc4py import PETSc

from paradin_petsc.blocks.transfer import Transfer
from paradin_petsc.errors import ParadinError
from paradin_petsc.levels.jacobians import OwnJacobians
from paradin_petsc.newton.operator import SpaceTimeOperator
from paradin_petsc.newton.orbit import Orbit
from paradin_petsc.newton.rules import stalls
from paradin_petsc.newton.window import read_options_as
from paradin_petsc.parallel.contexts import context_of
from paradin_petsc.parallel.faults import Breakdown
from paradin_petsc.parallel.options import option_text
from paradin_petsc.plugin.names import CIRCULANT, DIRECT

Reason = PETSc.SNES.ConvergedReason
PREFIX = "paradin_periodic_"
# In periods. A shorter leap costs more than stepping, and only a long one shows the error of slow modes.
SHORTEST, LONG, LONGEST = 4.0, 1e5, 1e7
FIRST_MOVE = 0.3  # of the scale, if the state went on as in the last period
MOST_BEND = 0.25  # of a leap: if its second update is larger, the equations are too far from linear
LEAST_COSINE = 0.25  # a leap that turns further from the way of stepping is held to no stricter bend
MOST_GROWTH = 0.4  # of a mode in a leap, which would turn it round at 1
SAFE_MOVE = 1e-2  # of the scale: a leap that crosses a saddle with less will show the growth later
MOST_BLUR = 1e-4  # of the scale: no larger update is put down to rounding
RENEWAL_ITERATIONS = 6  # of GMRES cost as much as new Jacobians and factors
MANY_ITERATIONS = 25  # of GMRES with the circulant, past which a sweep is worth a try


def _no_transfer(factor: int) -> Transfer:
    raise ParadinError(f"the periodic solve has no coarse grids: drop -{PREFIX}pc_paradin_spatial_coarsening")


class Leaps:
    """Owns the SNES. Its KSP works on updates as shares of the scale, so that no field outweighs another."""

    def __init__(self, orbit: Orbit, prefix: str) -> None:
        self._orbit, self.snes = orbit, orbit.create_snes()
        snes, ksp, world = self.snes, self.snes.getKSP(), orbit.layout.ranks.world
        snes.setOptionsPrefix(prefix)
        snes.setType("python")
        snes.setPythonContext(SimpleNamespace(solve=self._run))
        snes.setTolerances(rtol=1e-8, atol=0, stol=0, max_it=200)
        ksp.setType("gmres")
        ksp.setGMRESRestart(100)
        ksp.setTolerances(rtol=1e-3, max_it=300)
        self._pc = ksp.getPC()
        self._pc.setType(CIRCULANT)
        read_options_as(snes, "python")
        self._has_levels = isinstance(orbit.jacobians, OwnJacobians)
        chooses = self._has_levels and option_text(f"{prefix}pc_type") is None
        # What each PC took when it was last tried. The circulant's mean needs levels to spare.
        self._counts = {CIRCULANT: 0.0, DIRECT: MANY_ITERATIONS} if chooses else {}
        self._levels = SpaceTimeOperator(orbit.layout, not context_of(self._pc), _no_transfer)
        sizes = (orbit.x.getSizes(),) * 2
        self._mat = PETSc.Mat().createPython(sizes, SimpleNamespace(mult=self._times), comm=world)
        self._mat.setUp()
        outer = PETSc.PC().createPython(SimpleNamespace(apply=self._precondition, view=self._view), world)
        ksp.setPC(outer)
        ksp.setOperators(self._mat)
        outer.destroy()
        self._update = orbit.x.duplicate()
        self._length, self._tie, self.pc_type = SHORTEST, 0.0, "a sweep"
        # The iterations of the best solve with the present factors, and what the others took beyond that.
        self._fewest, self._extra = math.inf, math.inf
        self._follows, self._growth, self._wary_for = True, 0.0, 0.0
        self.iterations = self.linear_iterations = 0
        self.covered = 0.0  # periods, by the leaps of the last solve
        self.drift = 0.0  # of the scale, in a period at the end of the last leap

    @property
    def tolerance(self) -> float:
        rtol, _, stol, _ = self.snes.getTolerances()
        return float(max(rtol, stol))

    def solve(self, gap: float | None) -> int:
        """Goes on from a period that has moved the state by `gap`. With None, it heads for any orbit."""
        self._follows, self._extra, self.covered = gap is not None, math.inf, 0.0
        self._length = min(LONG, max(2 * SHORTEST, FIRST_MOVE / gap)) if gap else LONG
        self.snes.solve(None, self._orbit.x)
        self.iterations, self._wary_for = self.iterations + self.snes.getIterationNumber(), 0.0
        return int(self.snes.getConvergedReason())

    def beware(self, growth: float, periods: float) -> None:
        """A mode grows by this share in a period. Longer leaps would damp it, so they must wait."""
        self._growth, self._wary_for = growth, periods

    def multiplier(self) -> float:
        """Gives the orbit's largest. The periodic answer to a random kick is rich in the slow modes."""
        orbit = self._orbit
        orbit.evaluate(orbit.ending(orbit.u))
        noise = orbit.noise()
        if self.pc_type == CIRCULANT:
            source = np.zeros_like(orbit.u)
            if 0 in orbit.layout.levels:
                source[0] = orbit.levels[0].jacobian.inertia(noise)
            orbit.f.array_w[:] = source.ravel()
            self._pc.apply(orbit.f, self._update)
            noise = orbit.ending(self._rows(self._update))
        # Where the circulant does well the Jacobian changes little, and one serves to show a stable orbit.
        # That would hide the mode of a constraint, which the theta scheme may leave undamped.
        formula = orbit.steps[0].formula
        is_bdf = formula.theta == 1 and not formula.explicit
        if is_bdf and self.pc_type == CIRCULANT and self._fewest <= RENEWAL_ITERATIONS:
            orbit.renew(shared=True)
            if (found := orbit.multiplier(noise)) <= 1:
                return found
        orbit.renew()
        return orbit.multiplier(noise)

    def _rows(self, vec: PETSc.Vec) -> np.ndarray:
        return np.array(vec.array_r).reshape(self._orbit.u.shape)

    def _times(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        change = self._rows(x) * self._orbit.scale
        y.array_w[:] = self._orbit.times(change, self._tie * self._orbit.ending(change)).ravel()

    def _precondition(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        if self._has_levels:
            self._pc.apply(x, y)
        try:
            solved = self._rows(y) if self._has_levels else self._orbit.sweep(self._rows(x), 0.0)
            y.array_w[:] = (solved / self._orbit.scale).ravel()
        except Breakdown:
            y.array_w[:] = np.inf

    def _view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if self._has_levels:
            self._pc.view(viewer)

    def _set_up(self) -> None:
        """The preconditioner is kept, whatever the tie, until it has cost as much as a new one would."""
        orbit, pc = self._orbit, self._pc
        if self._counts and (best := min(self._counts, key=self._counts.__getitem__)) != pc.getType():
            pc.setType(best)
            pc.setFromOptions()
            self._extra = math.inf
        if self._extra >= RENEWAL_ITERATIONS:
            orbit.renew()
            self._fewest, self._extra = math.inf, 0
            if isinstance(orbit.jacobians, OwnJacobians):
                memory = [step.formula.memory for step in orbit.steps] if orbit.depth > 1 else None
                self._levels.load(replace(orbit.jacobians.system(orbit.layout, memory), corner=self._tie))
                pc.setOperators(self._levels.mat)
                self.pc_type = pc.getType()
        orbit.rescale()

    def _solve(self, residual: np.ndarray, least_rtol: float = 0.0) -> np.ndarray:
        """Gives the update for a residual, which is infinite if there is none."""
        ksp, orbit = self.snes.getKSP(), self._orbit
        rtol, _, _, most = ksp.getTolerances()
        on_trial = self._counts and self.pc_type == CIRCULANT
        limit = int(min(most, 2 * self._counts[DIRECT] + MANY_ITERATIONS)) if on_trial else most
        ksp.setTolerances(rtol=max(rtol, least_rtol), max_it=limit)
        orbit.f.array_w[:] = -residual.ravel()
        ksp.solve(orbit.f, self._update)
        ksp.setTolerances(rtol=rtol, max_it=most)
        count, solved = ksp.getIterationNumber(), ksp.getConvergedReason() > 0
        self.linear_iterations += count
        if not least_rtol:
            if self._counts and self._fewest == math.inf:
                self._counts[self.pc_type] = count if solved else most + on_trial
            is_old, self._fewest = self._fewest < math.inf, min(self._fewest, count)
            self._extra += count - self._fewest if solved else math.inf
            if not solved and (is_old or on_trial):
                self._set_up()
                return self._solve(residual)
        return self._rows(self._update) * orbit.scale if solved else np.full_like(orbit.u, np.inf)

    def _leap(self, end: np.ndarray, ahead: np.ndarray, is_first: bool, blur: float) -> tuple[float, float]:
        """Gives the size of a leap from `end`, and its bend as a share of what is allowed.

        The state was moving by `ahead`. The more a leap departs from that, the nearer to linear the equations
        must be, as only then does it not matter which way leads to the orbit.
        """
        orbit = self._orbit
        first = self._solve(orbit.residual)
        if (size := orbit.size(first)) == math.inf:
            return size, size
        cosine = orbit.cosine(move := orbit.ending(first), ahead)
        is_risky = is_first and size > SAFE_MOVE and not orbit.only_damps()
        if size > blur and (cosine < 0 or is_risky) and self._outruns(move):
            return size, math.inf
        orbit.u += first
        if size <= blur:
            return size, 0.0
        if not math.isfinite(orbit.evaluate(end + self._tie * move)):
            return size, math.inf
        second = self._solve(orbit.residual, MOST_BEND / 4)
        allowed = MOST_BEND * max(LEAST_COSINE, cosine) ** 2 * size
        bend = orbit.size(second) / max(allowed, blur)
        if size > SAFE_MOVE and bend <= 1 and not orbit.only_damps() and self._outruns(move):
            return size, math.inf
        orbit.u += second
        return size, bend

    def _outruns(self, move: np.ndarray) -> bool:
        """A leap that outruns a growing mode turns it round, and may end on the far side of a saddle."""
        orbit = self._orbit
        probe = move + 1e-3 * orbit.size(move) * orbit.noise()  # a mode may be far too small to show yet
        for is_fresh in (False, True):  # an old Jacobian can feign growth
            if is_fresh:
                self._extra = math.inf
                self._set_up()
            if (growth := orbit.multiplier(probe, 1 / self._length) - 1) * self._length <= 2 * MOST_GROWTH:
                return False
        self.beware(growth, 4 / growth)
        return True

    def lasts(self, change: np.ndarray, share: float) -> bool:
        """Tells whether more than this share of a `change` of the orbit's start neither decays nor grows."""
        orbit, sizes, ksp = self._orbit, [math.inf, self._orbit.size(change)], self.snes.getKSP()
        self._tie, rtol = LONG / (1 + LONG), ksp.getTolerances()[0]
        ksp.setTolerances(rtol=min(rtol, 1 / LONG))  # the PC may not magnify such a part as the inverse does
        while share * sizes[1] < sizes[-1] < 0.9 * sizes[-2]:
            change = orbit.ending(self._solve(orbit.times(np.zeros_like(orbit.u), change / (1 + LONG))))
            sizes.append(orbit.size(change))
        ksp.setTolerances(rtol=rtol)
        return sizes[-1] > share * sizes[1]

    def _damped(self, norm: float, blur: float) -> tuple[float, float]:
        """Takes as much of Newton's update as lessens the residual, from this `norm`."""
        orbit, before = self._orbit, self._orbit.u.copy()
        size = orbit.size(update := self._solve(orbit.residual))
        for halvings in range(20 if size < math.inf else 0):
            orbit.u[:] = before + update / 2**halvings
            if size <= blur or orbit.evaluate(orbit.ending(orbit.u)) < norm:
                return size, 0.0
        return 0.0, math.inf

    def _run(self, snes: PETSc.SNES, rhs: PETSc.Vec | None, x: PETSc.Vec) -> None:
        orbit, (_, atol, _, most), reason = self._orbit, snes.getTolerances(), 0
        sizes, norms, start = [math.inf], [], orbit.start
        while True:
            end, before = orbit.ending(orbit.u), orbit.u.copy()
            norms.append(norm := orbit.evaluate(end))
            snes.setIterationNumber(iteration := len(norms) - 1)
            snes.setFunctionNorm(norm)
            snes.monitor(iteration, norm)
            if self._follows and self._wary_for > 0:
                self._length = min(self._length, MOST_GROWTH / self._growth)
            if not math.isfinite(norm) or self._length < SHORTEST or (not self._follows and stalls(sizes)):
                reason = reason or Reason.DIVERGED_LINE_SEARCH
            elif norm < atol or iteration >= most:
                reason = reason or (Reason.CONVERGED_FNORM_ABS if norm < atol else Reason.DIVERGED_MAX_IT)
            if reason:
                snes.setConvergedReason(reason)
                return
            length, self._tie = self._length, self._length / (1 + self._length)
            self._set_up()
            blur = max(self.tolerance, min(MOST_BLUR, length * orbit.rounding))
            leap = partial(self._leap, end, end - start, len(sizes) == 1)
            size, bend = leap(blur) if self._follows else self._damped(norm, blur)
            if bend > 1:
                orbit.u[:], self._length = before, length / 4 if self._follows else 0.0
                continue
            start = end + self._tie * (orbit.ending(orbit.u) - end)
            self._wary_for, self.covered = self._wary_for - length, self.covered + length
            sizes.append(size)
            self.drift, shrinks = size / length, size < sizes[-2] / 4
            if length >= LONG and size <= (self.tolerance if shrinks else blur):
                reason = Reason.CONVERGED_SNORM_RELATIVE
            elif length == LONGEST and stalls(sizes):
                reason = Reason.DIVERGED_DTOL
            elif length >= LONG:
                self._length = min(LONGEST, length * (1 if shrinks else 10))
            elif size <= max(blur, sizes[-2] / 2 if len(sizes) > 2 else 0):  # no leap can go much further
                self._length = min(LONG, length * min(1e3, 1 + 10 * FIRST_MOVE / max(size, blur)))
            else:  # the bend grows with both the length and the size
                self._length = min(LONG, length / math.sqrt(max(2 * bend, 0.01)))

    def destroy(self) -> None:
        for item in (self.snes, self._pc, self._mat, self._levels, self._update):
            item.destroy()
