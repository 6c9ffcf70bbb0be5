"""The SNES type paradin: Newton's iterations as waves that follow one another through a window.

A level needs only the levels before it. So a time group starts its next iteration as soon as it has passed
its update on, and k iterations cost one sweep of the window where PETSc's Newton needs k. Nothing is global
before the end: there is no line search, and the monitors hear of the iterations afterwards.
"""

from __future__ import annotations

import math

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from paradin_petsc.errors import ParadinError
from paradin_petsc.newton.rules import Record, diverges, needs_renewal, renewal_stride, stalls
from paradin_petsc.newton.window import Window, read_options_as
from paradin_petsc.parallel.contexts import Context
from paradin_petsc.parallel.events import logged
from paradin_petsc.parallel.faults import Breakdown
from paradin_petsc.parallel.options import help_once
from paradin_petsc.plugin.names import SNES_PARADIN

Reason = PETSc.SNES.ConvergedReason
WINDOW_ATTRIBUTE = "paradin_window"
# Tags of the messages from a group to the next. Only an update has a body, and only an update has a sequel.
UPDATE, FINISHED, GAVE_UP = 2, 3, 4


def pipelined_snes(window: Window) -> PETSc.SNES:
    snes = window.create_snes()
    snes.setType(SNES_PARADIN)
    prefix, ksp = snes.getOptionsPrefix() or "", snes.getKSP()
    ksp.setOptionsPrefix(f"{prefix}paradin_unused_")
    ksp.setType("preonly")
    ksp.pc.setType("none")
    with help_once(prefix, hide=True):
        read_options_as(snes, SNES_PARADIN)
    snes.setErrorIfNotConverged(False)
    snes.setAttr(WINDOW_ATTRIBUTE, window)
    return snes


class PipelinedNewton(Context):
    retire = ("SNESSetType", b"newtonls")

    def solve(self, snes: PETSc.SNES, rhs: PETSc.Vec | None, x: PETSc.Vec) -> None:
        window: Window | None = snes.getAttr(WINDOW_ATTRIBUTE)
        if window is None:
            raise ParadinError(
                "-snes_type paradin solves the windows of -ts_type paradin or paradin_bdf only"
            )
        window.load(x)
        window.record = record = _Waves(window, snes.getTolerances()[3]).run()
        x.array_w[:] = window.u.ravel()
        for iteration, norm in enumerate(record.norms):
            snes.setIterationNumber(iteration)
            snes.setFunctionNorm(norm)
            snes.logConvergenceHistory(norm)
            snes.monitor(iteration, norm)
        snes.setConvergedReason(record.reason)

    def view(self, snes: PETSc.SNES, viewer: PETSc.Viewer) -> None:
        if viewer.getType() == "ascii":
            viewer.printfASCII("  pipelined Newton: the levels' own solvers do the work of the KSP below\n")


class _Waves:
    """Plays one time group's part in one solve."""

    def __init__(self, window: Window, most_iterations: int) -> None:
        self._window, self._levels, self._layout = window, window.levels, window.layout
        self._most = min(most_iterations, window.plan.most_iterations)
        self._halo = window.depth
        self._sent = max(step.formula.depth for step in window.steps) if self._halo > 1 else 1
        self._norms: list[float] = []  # of the local levels together, before each iteration and at the end
        self._slow: list[int] = []  # the iterations after which this group needed a renewal
        self._useful = 0  # the last iteration that was not in vain
        self._first = 0  # the local levels before this one are final
        self._still = 0 if self._layout.levels.start else self._halo  # rows of `updates` that stay zero
        self._known = 0  # all groups know that this many leading levels are final
        self._assemblies = window.equation.assemblies
        self._status = MPI.Status()

    def run(self) -> Record:
        window, plan = self._window, self._window.plan
        linear = window.jacobians.linear_iterations
        if not plan.renew:
            window.jacobians.attach(self._levels)
        elif not self._levels:
            window.jacobians.forget()  # or it would come back with older ones than the others
        renew = needs_renewal(plan, self._levels, 0)
        going = bool(self._levels) and self._assess()
        if plan.guess in ("constant", "extrapolate") and not plan.renew and self._layout.ranks.groups > 2:
            # One reduction is quicker than passing the word along all the groups whose guess is good.
            (self._known,) = self._layout.leading(window.leading(lambda level: level.passed))
        if self._levels:
            self._iterate(going, renew)
        return self._conclude(window.trusted(self._first), window.jacobians.linear_iterations - linear)

    def _iterate(self, going: bool, renew: bool) -> None:
        window, levels = self._window, self._levels
        upstream = FINISHED if self._layout.levels.start <= self._known else UPDATE
        while going and self._prepare(renew):
            if upstream == UPDATE:
                upstream = self._receive()
            if upstream == GAVE_UP:
                break
            if upstream == FINISHED:
                self._first = window.leading(lambda level: level.passed)
                if self._first == len(levels):
                    self._send(FINISHED)
                    return
                window.updates[self._still : self._halo + self._first] = 0
                self._still = self._halo + self._first
            going = len(self._norms) <= self._most and self._sweep() and self._assess()
            renew = going and self._renews()
        self._send(GAVE_UP)
        while upstream == UPDATE:
            upstream = self._receive()

    def _prepare(self, renew: bool) -> bool:
        window = self._window
        if renew:
            stride = renewal_stride(self._norms, window.plan.stride)
            window.jacobians.renew(self._levels, self._first, stride, window.plan.retry)
        window.jacobians.factor(self._layout)
        return not window.faults.in_group()

    def _receive(self) -> int:
        layout, window, rows = self._layout, self._window, slice(self._halo - self._sent, self._halo)
        layout.ranks.time.Recv(
            window.updates[rows], layout.owner(layout.levels.start - 1), MPI.ANY_TAG, self._status
        )
        if self._status.tag == UPDATE:
            window.states[rows] += window.updates[rows]
        return int(self._status.tag)

    def _send(self, tag: int) -> None:
        """It blocks, as MPI may leave a message where it is while this rank factors."""
        layout, updates = self._layout, self._window.updates
        if self._known < layout.levels.stop < layout.count:
            body = updates[-self._sent :] if tag == UPDATE else updates[:0]
            layout.ranks.time.Send(body, layout.owner(layout.levels.stop), tag)

    def _sweep(self) -> bool:
        with logged("FineSolve", len(self._levels) - self._first):
            for level in self._levels[self._first :]:
                level.solve()
        if self._window.faults.in_group():
            return False
        self._send(UPDATE)
        return True

    def _assess(self) -> bool:
        """Judges the levels that are still open, and returns whether Newton can go on like this."""
        open_levels = self._levels[self._first :]
        with logged("Residual"):
            self._window.assess([None] * len(open_levels))
        self._norms.append(math.hypot(*(level.norm for level in self._levels)))
        if not all(level.verdict.in_vain for level in open_levels):
            self._useful = len(self._norms) - 1
        if all(level.passed for level in open_levels):
            return True
        return not (any(map(diverges, open_levels)) or stalls(self._norms))

    def _renews(self) -> bool:
        """Renewals in one iteration overlap, and those in different ones can add up.

        So a group that needs none yet still joins in where another needed one in the last window.
        """
        iteration, plan = len(self._norms) - 1, self._window.plan
        if needs_renewal(plan, self._levels, iteration):
            self._slow.append(iteration)
            return True
        return iteration == plan.joint_renewal and not all(level.passed for level in self._levels)

    def _conclude(self, trusted: int, linear: int) -> Record:
        """One sum over all ranks tells how the window went."""
        window, layout, count = self._window, self._layout, len(self._levels)
        assembled = window.equation.assemblies > self._assemblies
        facts = bool(window.faults), self._first < count, trusted < count, window.stale, assembled, linear
        tally = np.zeros((5, self._most + len(facts)))
        tally[0, : len(facts)] = facts
        for iteration, norm in enumerate(self._norms):
            tally[1, iteration], tally[2, iteration:] = 1, norm * norm
        for iteration in self._slow:
            tally[3, iteration] = 1
        tally[4, : self._useful + 1] = 1
        layout.ranks.world.Allreduce(MPI.IN_PLACE, tally)
        flags, reached, squares, slow, useful = tally.tolist()
        faulty, gave_up, short, stale, by_any, linear = flags[: len(facts)]
        iterations = max(0, reached.index(0) - 1)
        norms = tuple(math.sqrt(square / layout.ranks.space_ranks) for square in squares[: iterations + 1])
        reason = Reason.DIVERGED_DTOL if gave_up else Reason.CONVERGED_FNORM_RELATIVE
        if faulty:
            try:
                window.faults.agree()
            except Breakdown:
                reason = Reason.DIVERGED_LINEAR_SOLVE
        return Record(
            window.plan,
            layout.leading(trusted)[0] if short else layout.count,
            iterations,
            int(linear) // layout.ranks.space_ranks or iterations,
            norms,
            reason,
            linear_solver_failed=reason == Reason.DIVERGED_LINEAR_SOLVE,
            stale=bool(stale),
            renewed=window.plan.renew,
            slow_iteration=next((i for i in range(iterations + 1) if slow[i]), 0),
            vain_iterations=iterations + 1 - useful.index(0),
            assembled=bool(by_any),
        )
