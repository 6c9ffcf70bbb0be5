"""The TS types paradin and paradin_bdf, and the driver through which they serve a program."""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from paradin_petsc.errors import ParadinError
from paradin_petsc.integrator import support
from paradin_petsc.integrator.adaptor import Adaptor
from paradin_petsc.integrator.alpha import AlphaStepper
from paradin_petsc.integrator.bdf import AdaptiveStepper, BdfStepper
from paradin_petsc.integrator.client import Memory, Reporter
from paradin_petsc.integrator.derivatives import Derivatives, advise_on_trajectory, leave_files_to_first_group
from paradin_petsc.integrator.fixed import FixedStepper, HalvingStepper
from paradin_petsc.integrator.keep import with_programs_scheme
from paradin_petsc.integrator.options import FAMILY, TSOptions
from paradin_petsc.integrator.periodic import Periodic, take_over_solves
from paradin_petsc.integrator.program import Changes, Program, runs_code_between_steps
from paradin_petsc.integrator.resize import carry_history
from paradin_petsc.integrator.stepper import Attempt, Stepper
from paradin_petsc.parallel import capi
from paradin_petsc.parallel.contexts import Context, context_of
from paradin_petsc.parallel.faults import notice
from paradin_petsc.parallel.options import option_text, read_options
from paradin_petsc.plugin import own_scheme
from paradin_petsc.plugin.accessors import accessors

Reason = PETSc.TS.ConvergedReason
_READS_TS = "the program's function reads the TS's own state"


class Driver:
    """Takes one step for TSStep: it follows the program, has the stepper attempt the step, and delivers."""

    def __init__(self, program: Program, stepper: Stepper) -> None:
        self.program = program
        self.stepper = stepper
        self.adaptor = Adaptor(program)
        self.derivatives = Derivatives(program, stepper)
        self.failure = ""  # why the last step could not be taken
        self._reporter: Reporter | None = None

    def step(self, ts: PETSc.TS) -> None:
        stepper = self.stepper
        tally = self.stepper.tally
        newton = tally.newton_iterations
        linear = tally.linear_iterations
        changes = self.follow_program(ts)
        may_skip = not (changes.looks or changes.runs_code or self.derivatives.wanted)
        if may_skip and stepper.skips_steps and not self._reporter:
            may_skip = not self.program.ranks.on_any_rank(not accessors().is_solving())[0]
        while True:
            attempt = stepper.attempt(ts, may_skip)
            self.derivatives.attempt(ts, attempt)
            if accepted := self.adaptor.accepts(ts, attempt, changes.stage_checks):
                self.derivatives.take(ts, attempt)
                stepper.accept(ts, attempt)
                self.failure = ""
                break
            capi.assign(ts.getSolution(), stepper.history.states[-1])
            accessors().count(ts, rejections=1)
            again = stepper.reject(ts, attempt, accessors().most_rejections(ts))
            self.failure = attempt.failure or self.failure
            if not again:
                self._fail(ts, attempt)
                break
        iterations = tally.newton_iterations - newton, tally.linear_iterations - linear
        accessors().count(ts, *iterations)
        if self._reporter:
            self._reporter.add(ts.getStepNumber() + 1, attempt.levels if accepted else [], *iterations)
            if attempt.ends_window or not accepted:
                stop = self._reporter.end(stepper.memory(ts.getTimeStep()), stepper.residual_norms)
                if stop and accepted:
                    ts.setConvergedReason(Reason.CONVERGED_USER)
            else:
                self._reporter.keep(len(attempt.levels))
        self.program.note(ts)

    def follow_program(self, ts: PETSc.TS) -> Changes:
        stepper = self.stepper
        runs_code = runs_code_between_steps(ts)
        altered = stepper.cursor.function_changed(runs_code and stepper.options.watch_function)
        changes = self.program.changes(ts, stepper.history, altered, runs_code)
        if self.derivatives.follow(ts):
            changes = changes._replace(restarted=True)
        if stepper.lacks_derivatives and self.derivatives.wanted:
            raise ParadinError(
                f"trajectories, adjoints and sensitivities cannot follow {stepper.lacks_derivatives}: for a "
                "first-order equation, use -ts_paradin_scheme theta, bdf2 or bdf3"
            )
        if changes.stage_callbacks:
            stepper.fall_back("the program has stage callbacks")
        if changes.moved:
            self._restart(ts)
        elif changes.altered and not changes.runs_code:
            stepper.fall_back(_READS_TS)
        stepper.follow(ts, changes)
        return changes

    def _restart(self, ts: PETSc.TS) -> None:
        """The state, the time or the matrices are new to us."""
        program = self.program
        stepper = self.stepper
        is_first = not self.stepper.history
        support.refuse_unsupported(ts, stepper.follows_adaptors)
        state = capi.values_of(ts.getSolution())
        client = program.client
        checksum = np.abs(state) @ np.linspace(1, 2, len(state))
        program.require_same("the state or the time", ts.getTime(), ts.getTimeStep(), checksum)
        memory = client.memory or Memory((), ())
        client.memory = None
        self.failure = ""
        stepper.restart(ts, state, memory)
        # The TS's solution and count lag behind such parts, as they do in PETSc's own start.
        in_parts = len(stepper.start_fractions) > 1 and not stepper.options.halves_first_step
        reads_state = is_first and program.reads_solution(ts, or_number=in_parts)
        if reads_state and in_parts:
            raise ParadinError(
                "-ts_type paradin_bdf cannot choose the steps of a function that reads the TS's own solution "
                "or step number: use -ts_type paradin or beuler"
            )
        stepper.fall_back(_READS_TS if reads_state else "")
        stepper.fall_back(program.ranks.world.allreduce(support.why_single_steps(program.equation), max))
        for message in support.solver_notices(program.equation) if is_first else ():
            program.say(message)
        self._reporter = None if client.observer is None else Reporter(client.observer, program.faults)

    def _fail(self, ts: PETSc.TS, attempt: Attempt) -> None:
        ts.setConvergedReason(ts.getConvergedReason() or Reason.DIVERGED_STEP_REJECTED)
        end = attempt.limit
        if not end and ts.getConvergedReason() == Reason.DIVERGED_STEP_REJECTED:
            end = f"the step from t = {ts.getTime():.10g} was rejected too often (-ts_max_reject)"
        causes = ": ".join(filter(None, (self.failure, end)))
        self.failure = f"{causes}; {self.stepper.doubt}" if self.stepper.doubt else causes
        if not self._reporter:
            notice(self.program.ranks.world, self.failure)


def _drop_outgrown_vectors(ts: PETSc.TS) -> None:
    """The adaptor borrows a vector from the DM. Before PETSc 3.20, a DMShell keeps those of an old size."""
    if (dm := ts.getDM()).getType() == "shell":
        kept = capi.pointer("DMGetGlobalVector", dm)
        outgrown = capi.get("VecGetSize", capi.Int, kept) != ts.getSolution().getSize()
        capi.call("DMRestoreGlobalVector", dm, ctypes.byref(kept))
        if outgrown:
            capi.call("DMClearGlobalVectors", dm)


class Paradin(Context):
    """Solves many steps of a fixed scheme at once, and hands them to TSSolve one by one."""

    retire = ("TSSetType", b"euler")

    def __init__(self) -> None:
        super().__init__()
        self.options = TSOptions.by_default()
        self.program: Program | None = None  # apart from the driver, as PETSc calls back while that is made
        self.driver: Driver | None = None
        self._periodic: Periodic | None = None
        self._solver_chosen: bool | None = None
        self._in_force = self.options  # with the scheme that `keep` stands for
        self._late_calls = 0  # of the setters of its parameters, when that was found

    def options_in_force(self, ts: PETSc.TS) -> TSOptions:
        return with_programs_scheme(ts, self.options)

    def stepper_class(self, ts: PETSc.TS) -> type[Stepper]:
        if self._in_force.alpha:
            return AlphaStepper
        return HalvingStepper if self._in_force.halves_first_step else FixedStepper

    def _find_scheme(self, ts: PETSc.TS) -> None:
        self._late_calls = own_scheme.late_calls
        options = self.options_in_force(ts)
        if options != self._in_force:
            self.reset(ts)
        self._in_force = options

    def create(self, ts: PETSc.Object) -> None:
        super().create(ts)
        ts.getSNES()  # petsc4py's TS type passes its options on to a SNES that it takes for granted
        own_scheme.note_late_calls(ts)

    def setFromOptions(self, ts: PETSc.TS) -> None:
        options = replace(self.options, **read_options(ts, FAMILY))
        if options != self.options:
            self.reset(ts)
        self.options = options
        self._late_calls = -1  # the options may have other parameters for the program's scheme
        leave_files_to_first_group(ts)
        take_over_solves(ts, options)
        # After this call PETSc fills in its default, which then looks like the program's choice.
        self._solver_chosen = self._has_solver(ts)

    def setUp(self, ts: PETSc.TS) -> None:
        accessors().offer_derivatives(ts)
        leave_files_to_first_group(ts)

    def _has_solver(self, ts: PETSc.TS) -> bool:
        known = self._solver_chosen
        return ts.getSNES().getKSP().pc.getType() is not None if known is None else known

    def _start(self, ts: PETSc.TS, kind: type[Stepper]) -> Driver:
        self.reset(ts)
        has_solver = self._has_solver(ts) or option_text(f"{ts.getOptionsPrefix() or ''}pc_type") is not None
        _drop_outgrown_vectors(ts)
        support.refuse_unsupported(ts, kind.follows_adaptors)
        self.program = program = Program(ts, has_solver)
        try:
            self.driver = Driver(program, kind(ts, program, self._in_force))
        except ParadinError:
            self.reset(ts)
            raise
        program.equation.ts = None
        carry_history(ts, self.driver.stepper)
        return self.driver

    def _lend(self, ts: PETSc.TS, work: Callable[[Program], None]) -> None:
        """The equation has the TS only for this work: a lasting reference would keep it alive."""
        if (program := self.program) is None:
            raise ParadinError("the TS has taken no step yet")
        outer = program.equation.ts
        program.equation.ts = ts
        try:
            work(program)
        finally:
            program.equation.ts = outer

    def step(self, ts: PETSc.TS) -> None:
        if self.driver is None or self._late_calls != own_scheme.late_calls:
            self._find_scheme(ts)
        kind = self.stepper_class(ts)
        sizes = ts.getSolution().getSizes()
        driver = self.driver
        if driver is None or type(driver.stepper) is not kind or driver.program.equation.x.sizes != sizes:
            driver = self._start(ts, kind)
        if self.options.period and not (self._periodic and self._periodic.options == self._in_force):
            self._periodic = Periodic(driver, self._in_force)
        serve = self._periodic.serve if self._periodic else driver.step
        try:
            with np.errstate(all="ignore"):
                self._lend(ts, lambda program: serve(ts))
        except (ParadinError, PETSc.Error) as error:  # newer petsc4py wraps ours in the second
            advise_on_trajectory(ts, error)
            raise

    def rollback(self, ts: PETSc.TS) -> None:
        if self.driver is None:
            raise ParadinError("the TS has taken no step yet")
        stepper = self.driver.stepper
        self._lend(ts, lambda program: capi.assign(ts.getSolution(), stepper.roll_back()))
        self.driver.derivatives.roll_back(ts)

    def evaluatestep(self, ts: PETSc.TS, order: int, u: PETSc.Vec) -> bool:
        """A negative order comes from accessors.c, and asks the adjoint to undo at most so many steps."""
        if order >= 0:
            if self.driver is None:
                raise ParadinError("the TS has taken no step yet")
            return self.driver.adaptor.evaluate(ts, u)
        if self.driver is None:
            self._find_scheme(ts)
        driver = self.driver or self._start(ts, self.stepper_class(ts))  # a trajectory outlives TSReset
        with np.errstate(all="ignore"):
            self._lend(ts, lambda program: driver.derivatives.step_back(ts, -order))
        return True

    def interpolate(self, ts: PETSc.TS, time: float, u: PETSc.Vec) -> None:
        driver = self.driver
        capi.assign(u, driver.stepper.interpolate(time) if driver else capi.values_of(ts.getSolution()))
        ending = capi.get("TSGetExactFinalTime", ctypes.c_int, ts)
        if driver and ending == PETSc.TS.ExactFinalTime.INTERPOLATE and time == ts.getMaxTime():
            self._lend(ts, lambda program: driver.stepper.end_at(time))

    def formSNESFunction(self, *arguments: Any) -> None:
        _, x, f, ts = arguments[0] if len(arguments) == 1 else arguments  # petsc4py 3.18 passes a tuple
        self._lend(ts, lambda program: program.equation.stage_function(x, f))

    def formSNESJacobian(
        self, snes: PETSc.SNES, x: PETSc.Vec, operator: PETSc.Mat, pmat: PETSc.Mat, ts: PETSc.TS
    ) -> None:
        self._lend(ts, lambda program: program.equation.stage_jacobian(x, operator, pmat))

    def view(self, ts: PETSc.TS, viewer: PETSc.Viewer) -> None:
        if viewer.getType() == "ascii":
            if self.driver is None:
                self._in_force = self.options
                with suppress(ParadinError):  # the program may not have set its equation yet
                    self._find_scheme(ts)
            viewer.printfASCII(f"  scheme: {self.stepper_class(ts).scheme_of(self._in_force)}\n")
            viewer.printfASCII(f"  window: {self.options.window}; guess: {self.options.guess or 'auto'}\n")
            if self._periodic:
                self._periodic.view(viewer)
            if self.driver:
                self.driver.stepper.view(viewer)

    def reset(self, ts: PETSc.Object) -> None:
        if self.driver:
            self.driver.derivatives.destroy()
            self.driver.stepper.destroy()
        if self.program:
            self.program.destroy()
        self.driver = self.program = self._periodic = None


class ParadinBdf(Paradin):
    """Solves windows of BDF steps of variable order, whose sizes follow the error or else the adaptor."""

    def options_in_force(self, ts: PETSc.TS) -> TSOptions:
        return self.options

    def stepper_class(self, ts: PETSc.TS) -> type[Stepper]:
        return AdaptiveStepper if support.adaptor_type(ts) in ("basic", "dsp") else BdfStepper

    def create(self, ts: PETSc.Object) -> None:
        super().create(ts)
        adapt = capi.pointer("TSGetAdapt", ts)
        if not capi.type_name(adapt):
            capi.call("TSAdaptSetType", adapt, b"basic")


def describe(ts: PETSc.TS) -> dict[str, str | int]:
    """Tells what a TS of our types did in its last solve."""
    driver: Driver | None = getattr(context_of(ts), "driver", None)
    return {} if driver is None else driver.stepper.describe() | {"failure": driver.failure}
