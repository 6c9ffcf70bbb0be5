"""Serves a program's trajectory, adjoints, forward sensitivities and cost integrals."""

from __future__ import annotations

import ctypes
import math
import os
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from functools import cached_property, partial

import numpy as np
from petsc4py import PETSc

from paradin_petsc.errors import ParadinError, explain
from paradin_petsc.integrator.bdf import AdaptiveStepper
from paradin_petsc.integrator.program import Program, runs_code_between_steps, time_group_of
from paradin_petsc.integrator.stepper import Attempt, Stepper
from paradin_petsc.levels.equation import Point, callback
from paradin_petsc.levels.error_norm import ErrorNorm
from paradin_petsc.levels.level import Level
from paradin_petsc.parallel import capi
from paradin_petsc.parallel.faults import Breakdown, notice
from paradin_petsc.parallel.memory import available_bytes
from paradin_petsc.plugin.accessors import Wishes, accessors
from paradin_petsc.schemes.step_control import Errors
from paradin_petsc.schemes.timeline import least_step
from paradin_petsc.sensitivity.adjoint import Adjoint
from paradin_petsc.sensitivity.error_test import Demands, relative_tolerance
from paradin_petsc.sensitivity.forward import Forward, Trial
from paradin_petsc.sensitivity.keeper import SHARED, Keeper, Shape, keep, keeper_of
from paradin_petsc.sensitivity.linearized import Linearizer
from paradin_petsc.sensitivity.terms import Taken, Terms
from paradin_petsc.sensitivity.trajectory import Shelf, Trajectory

FORWARD_FAILED, ADJOINT_FAILED = -3, -4  # TSConvergedReason
MEMORY_SHARE = 0.25  # of what is free, for the saved states, and as much again for the linearized steps
WORST_GRADIENT = 0.01  # a larger relative error is worth a notice at any tolerance
FINEST_STEP = 100  # in least steps


def refuse_higher_order(wishes: Wishes) -> None:
    if wishes.second_order:
        raise ParadinError("second-order adjoints (TSSetCostHessianProducts) need -ts_type beuler or cn")
    if wishes.old_integrand:
        raise ParadinError("TSSetCostIntegrand is not supported: use TSCreateQuadratureTS")


def has_integrand(ts: PETSc.TS) -> bool:
    quadrature = ts.getQuadratureTS()[1]
    return bool(quadrature and quadrature.getSolution() and callback("TSGetRHSFunction", quadrature))


def advise_on_trajectory(ts: PETSc.TS, error: Exception) -> None:
    """Raises a better error if a function has failed as it asked the trajectory for a step not yet saved."""
    cause = explain(error)
    if any(words in cause for words in ("outside the history interval", SHARED, "was not saved")):
        prefix = ts.getOptionsPrefix() or ""
        raise ParadinError(
            f"{cause}; a function that reads the trajectory needs "
            f"-{prefix}ts_paradin_window 1 -{prefix}ts_trajectory_adjointmode 0"
        ) from None


def leave_files_to_first_group(ts: PETSc.TS) -> None:
    """Each of the others gets a folder of its own for its trajectory, which goes when that does."""
    if group := time_group_of(ts):
        accessors().leave_files(ts, group)


class Derivatives:
    """Follows the driver's steps, if the program has asked for any of these."""

    def __init__(self, program: Program, stepper: Stepper) -> None:
        self._program = program
        self._equation = program.equation
        self._stepper = stepper
        self._wishes = Wishes()
        self._events = 0
        self._forward = Forward(program.equation, program.faults, self._linearizer)
        self._saves = False
        self._goes_forward = False
        self._trial: Trial | None = None  # of the attempt that is being judged
        self._linear: Linearizer | None = None
        self._keeper: Keeper | None = None
        self._adjoint: Adjoint | None = None
        self._doubted = False  # whether a notice has been given of a gradient's error

    @property
    def wanted(self) -> bool:
        """Tells whether each step must be handed to PETSc, as it goes into a trajectory or a derivative."""
        return self._saves or self._goes_forward

    @cached_property
    def _room(self) -> float:
        return MEMORY_SHARE * available_bytes(self._program.ranks.world)

    def _linearizer(self) -> Linearizer:
        """Collective, when it has to make one."""
        equation = self._equation
        copies = not (self._stepper.solver.choices.programs_solver or equation.matrix_free)
        if self._linear is None or self._linear.kind != (copies, equation.matrix_free):
            if self._linear is not None:
                self._linear.destroy()
            self._linear = Linearizer(equation, self._program.faults, copies, self._room)
            self._adjoint = None
        return self._linear

    def follow(self, ts: PETSc.TS) -> bool:
        """Comes before each step. True asks for a restart: the derivatives have jumped, or may have."""
        self._wishes = wishes = accessors().wishes(ts)
        refuse_higher_order(wishes)
        self._saves = bool(wishes.trajectory or capi.pointer("TSGetTrajectory", ts))
        event = wishes.events > self._events
        self._events = wishes.events
        tests_integral = isinstance(self._stepper, AdaptiveStepper) and has_integrand(ts)
        self._goes_forward = bool(wishes.integral or wishes.tangents or tests_integral)
        smooth = True
        if self._goes_forward:
            with closing(Terms(self._equation)) as terms:
                smooth = self._forward.follow(terms, ts.getTime(), tests_integral)
        return bool(wishes.trajectory or self._goes_forward) and (event or not smooth)

    def attempt(self, ts: PETSc.TS, attempt: Attempt) -> None:
        """Comes before the adaptor judges the attempt, and adds the errors of what goes forward with it."""
        self._trial = None
        if not self._goes_forward:
            return
        self._forward.begin(attempt.before, again=attempt.rejections > 0)
        if isinstance(self._stepper, AdaptiveStepper):
            self._stepper.include_errors(attempt, partial(self._estimate, ts, attempt))

    def _estimate(self, ts: PETSc.TS, attempt: Attempt, orders: Sequence[int], norm: ErrorNorm) -> Errors:
        assert attempt.history is not None
        state = attempt.history.states[-1]
        rtol = relative_tolerance(norm)
        demands = Demands(orders, rtol, norm.weights(state), norm.newton_tolerances(state))
        with closing(Terms(self._equation)) as terms, suppress(Breakdown):  # `take` meets it again
            self._trial = self._advance(ts, terms, attempt, demands)
        # The time of a jump is known only to its rounding.
        if self._trial is None or attempt.size < FINEST_STEP * least_step(ts.getTime()):
            return {}
        return self._trial.errors

    def _advance(self, ts: PETSc.TS, terms: Terms, attempt: Attempt, demands: Demands | None = None) -> Trial:
        owner, ahead = self._stepper.cursor.share()
        if self._wishes.tangents:
            self._prepare(ts, ahead)
        return self._forward.attempt(terms, ts.getStepNumber(), attempt.parts, owner, demands)

    def take(self, ts: PETSc.TS, attempt: Attempt) -> None:
        """Comes before the stepper accepts the attempt."""
        assert attempt.history is not None
        if self._wishes.trajectory:
            controlled = isinstance(self._stepper, AdaptiveStepper)
            self._trajectory_for(ts).add(ts.getStepNumber(), attempt.before, attempt.parts, controlled)
            self._adjoint = None
        if self._goes_forward:
            with self._terms(ts, FORWARD_FAILED) as terms:
                if attempt.parts and self._trial is None:
                    self._trial = self._advance(ts, terms, attempt)
                self._forward.accept(self._trial.levels if self._trial else {}, attempt.history.times[-1])

    @contextmanager
    def _terms(self, ts: PETSc.TS, reason: int) -> Iterator[Terms]:
        """A solve that fails within gives the TS this `reason`."""
        with closing(Terms(self._equation)) as terms:
            try:
                yield terms
            except Breakdown as error:
                notice(self._program.ranks.world, str(error))
                ts.setConvergedReason(reason)

    def _prepare(self, ts: PETSc.TS, ahead: list[tuple[int, Level]]) -> None:
        """Each group makes ready the steps that it has solved, before the first of them has its turn."""
        self._complete_jacobian(ts)
        linear = self._linearizer()
        exposed = runs_code_between_steps(ts)
        if ahead and not linear.has(ahead[0][1].step):
            number = ts.getStepNumber()
            steps = (Taken(number + i, one.step, np.vstack([one.earlier, one.u])) for i, one in ahead)
            prepare = partial(linear.prepare, steps, lambda taken: exposed)
            self._program.faults.attempt("Jacobian", ahead[0][1].step.time, prepare)

    def _complete_jacobian(self, ts: PETSc.TS) -> None:
        """Newton can do without the Jacobian of an IMEX program's explicit part, but a derivative cannot."""
        equation, faults = self._equation, self._program.faults
        if equation.has_bounds:
            raise ParadinError("there are no adjoints or sensitivities with bounds on the variables")
        if self._program.ranks.on_any_rank(not equation.is_prepared)[0]:
            equation.prepare()  # the program may give another Jacobian for its adjoint
        if not equation.by_differences and equation.can_be_completed:
            point = Point(ts.getTime(), capi.values_of(ts.getSolution()), 0.0, 1 / abs(ts.getTimeStep()))
            faults.attempt("Jacobian", point.time, partial(equation.switch_jacobian, point))
            faults.agree()

    def roll_back(self, ts: PETSc.TS) -> None:
        self._forward.roll_back(ts)

    def _attend(self, keeper: Keeper | None) -> None:
        if keeper is not self._keeper:
            self._adjoint = None
            if self._keeper is not None:
                self._keeper.equation = None
        self._keeper = keeper
        if keeper is not None:
            keeper.attend(self._equation, self._program.faults, self._events)

    def _trajectory_for(self, ts: PETSc.TS) -> Trajectory:
        identity = self._wishes.trajectory
        keeper = self._kept(identity)
        if keeper is None:
            folder = os.fsdecode(self._wishes.folder or b".")
            shelf = Shelf(
                self._equation.x.getLocalSize(), self._room, folder if os.path.isdir(folder) else "."
            )
            keeper = keep(ts, identity, Trajectory(self._program.faults, shelf), self._shape)
        self._attend(keeper)
        return keeper.trajectory

    @cached_property
    def _shape(self) -> Shape:
        return self._program.ranks.groups, tuple(self._equation.x.getOwnershipRanges())

    def _kept(self, identity: int) -> Keeper | None:
        keeper = keeper_of(identity)
        return keeper if keeper is not None and keeper.shape == self._shape else None

    def step_back(self, ts: PETSc.TS, most: int) -> None:
        """Undoes `most` steps or fewer. PETSc has counted the first of them already."""
        wishes = accessors().wishes(ts)
        refuse_higher_order(wishes)
        if (keeper := self._kept(wishes.trajectory)) is None:
            raise ParadinError("TSAdjointSolve needs a TSSolve after TSSetSaveTrajectory, in adjoint mode")
        self._attend(keeper)
        trajectory = keeper.trajectory
        number = ts.getStepNumber() + 1
        top = trajectory.node(number)
        end = ts.getMaxTime()
        interpolates = capi.get("TSGetExactFinalTime", ctypes.c_int, ts) == ts.ExactFinalTime.INTERPOLATE
        if interpolates and trajectory.nodes[top].time > end + least_step(end):
            raise ParadinError("an interpolated end has no adjoint: use -ts_exact_final_time matchstep")
        self._complete_jacobian(ts)
        linear = self._linearizer()
        if self._adjoint is None:
            self._adjoint = Adjoint(self._equation, self._program.faults, trajectory, linear)
        # PETSc leaves the TS with the state that it loads for the last step, and calls back at each event.
        stop = max(number - max(1, most - 1), *(step for step in keeper.event_steps if step < number), 0)
        iterations = linear.iterations
        with self._terms(ts, ADJOINT_FAILED) as terms:
            self._adjoint.sweep(terms, top, trajectory.node(stop))
        accessors().count(ts, linear=self._program.ranks.time.allreduce(linear.iterations - iterations))
        ts.setStepNumber(stop)
        if stop == trajectory.first and trajectory.is_controlled and not self._doubted:
            self._judge_gradient(ts, self._adjoint, trajectory)

    def _judge_gradient(self, ts: PETSc.TS, adjoint: Adjoint, trajectory: Trajectory) -> None:
        """The steps were chosen for the state, and may have been too long for its adjoint."""
        rtol, atol = (tol if isinstance(tol, float) else capi.values_of(tol) for tol in ts.getTolerances())
        norm = ErrorNorm(self._equation.space, atol, rtol, False, self._equation.size)
        error = adjoint.relative_error(norm.newton_tolerances(capi.values_of(ts.getSolution())))
        allowed = min(WORST_GRADIENT, math.sqrt(relative_tolerance(norm)))
        if self._program.ranks.on_any_rank(error > allowed)[0]:
            longest = max(node.step.size for node in trajectory.nodes if node.step)
            prefix = ts.getOptionsPrefix() or ""
            self._doubted = True
            self._program.say(
                f"the steps were too long for the adjoint (a gradient's relative error may be {error:.2g}): "
                f"set -{prefix}ts_adapt_dt_max well below {longest:.3g}"
            )

    def destroy(self) -> None:
        self._attend(None)
        if self._linear is not None:
            self._linear.destroy()
