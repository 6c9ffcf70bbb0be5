"""From a config to a ready TS, and from there to a timed result.

    with Simulation(config, comm, {"ts_type": "beuler"}) as simulation:
        result = simulation.solve()

A simulation solves once. Closing it leaves the options database as it was found, so any number can follow
each other in one process.
"""

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from time import thread_time

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from paradin_petsc import integrator
from paradin_petsc.app.config import Config
from paradin_petsc.app.problems import build_problem
from paradin_petsc.app.simulation.database import mark_used, read_options, replace_options
from paradin_petsc.app.simulation.footprint import require_memory
from paradin_petsc.app.simulation.observers import ErrorMeter, Observer, StepWatcher, TimedObservers
from paradin_petsc.app.simulation.settings import STEP_SIZES, Options, merge_settings
from paradin_petsc.app.simulation.stepper import describe_stepper, set_stepper_defaults, stepper_failure
from paradin_petsc.app.simulation.stops import Moments, Stops, is_met, round_off
from paradin_petsc.errors import ParadinError, root_cause
from paradin_petsc.parallel import split_communicator
from paradin_petsc.parallel.faults import notice
from paradin_petsc.parallel.options import option_as, option_text
from paradin_petsc.plugin.accessors import accessors
from paradin_petsc.plugin.names import TS_PARADIN

UNLIMITED_STEPS = 2**31 - 2
FIRST_STEP_DIVISOR = 10**6
"""Under tolerances, the first step is the time span over this. Steps grow quickly from there."""
STEP_OPTIONS = (
    *STEP_SIZES,
    *"ts_adapt_type ts_max_snes_failures ts_init_time ts_max_time ts_time_span".split(),
)
"""With any of these, the config's number of steps no longer leads to the final time."""


@dataclass(frozen=True)
class Result:
    converged: bool
    failure: str
    """Why the solve failed; empty if it converged or an observer stopped it."""
    steps: int
    time: float
    solve_seconds: float
    newton_iterations: int
    linear_iterations: int
    error: dict[str, float] | None
    method: dict[str, str | int]
    windows: int
    time_groups: int
    space_ranks: int


class Simulation:
    """Collective over `comm`. `options` (no dash) win over PETSc's database, and that over the config."""

    def __init__(self, config: Config, comm: MPI.Intracomm, options: Options | None = None) -> None:
        self.config = config
        self.comm = comm
        self._found = read_options()
        self.settings = merge_settings(config.options, {**self._found, **(options or {})}, comm.size)
        if not (config.time.steps or self.settings.adaptive or self.settings.options.keys() & STEP_SIZES):
            raise ParadinError(
                f"the config gives tolerances, but -ts_type {self.settings.ts_type} takes fixed steps here; "
                "give their size with -ts_dt, or use -ts_type paradin_bdf with its adaptive steps"
            )
        self._require_equal_steps()
        self.time_comm, self.space_comm = split_communicator(comm, self.settings.time_groups)
        require_memory(config, self.settings, comm)
        self._seconds = 0.0
        self._has_start = not config.time.periodic
        replace_options(self._found, self.settings.options)
        mark_used(self.settings.optional)
        try:
            self.problem = build_problem(config.problem, self.space_comm)
            accessors()  # start-up: a first run compiles them
            start = thread_time()
            with self._timed():
                self.ts = self._create_ts()
            self.creation_seconds = thread_time() - start
            self.end = self.ts.getMaxTime()
            self.moments = self._output_moments()
        except BaseException:
            replace_options(read_options(), self._found)
            raise
        self.errors, self._watching = ErrorMeter(self.problem, comm), TimedObservers([])
        if self.settings.all_at_once:
            integrator.observe(self.ts, self._watching)

    def _create_ts(self) -> PETSc.TS:
        options = self.settings.options
        ts = self.problem.create_ts(self.config.time.end, self.config.time.steps or FIRST_STEP_DIVISOR)
        ts.setErrorIfStepFails(False)
        if self.settings.all_at_once:
            integrator.set_time_communicator(ts, self.time_comm)
            integrator.set_coarse_grids(ts, self.problem.coarsened)
        else:
            set_stepper_defaults(ts, options)
            if self.settings.adaptive:
                ts.setMaxSNESFailures(UNLIMITED_STEPS)  # it tries again with a smaller step
        own_steps = any(name in options for name in STEP_OPTIONS)
        if own_steps or not self.settings.takes_configured_steps:
            ts.setMaxSteps(UNLIMITED_STEPS)  # the config's count would end such a run early
            ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
        ts.setFromOptions()
        return ts

    def _output_moments(self) -> Moments:
        output, size = self.config.output, self.ts.getTimeStep()
        moments = Moments(output.times or (), output.interval) if output else Moments()
        if moments and "ts_time_span" in self.settings.options:
            raise ParadinError("output.times and output.interval do the job of -ts_time_span: drop it")
        if self.config.time.periodic and not moments.are_met(0, 0.0, size, self.end):
            raise ParadinError(
                f"time.periodic needs equal steps, so the output times must be multiples of {size:.15g}; "
                "change them or time.steps"
            )
        return moments

    def _stops(self) -> list[Observer]:
        """None if the steps meet the output times and the end as they are, since a stop ends a window."""
        ts, options, fixed = self.ts, self.settings.options, not self.settings.adaptive
        step, now, size = ts.getStepNumber(), ts.getTime(), ts.getTimeStep()
        counted = ts.getMaxSteps() != UNLIMITED_STEPS and not options.keys() & STEP_OPTIONS
        equal = fixed and "ts_paradin_time_steps" not in options
        if not (self.moments or (counted and equal)):
            return []
        met = equal and self.moments.are_met(step, now, size, self.end) and is_met(step, now, size, self.end)
        if counted and "ts_max_steps" not in options:
            ts.setMaxSteps(step + round((self.end - now) / size) if met else UNLIMITED_STEPS)
        if met:
            return []
        if equal:
            notice(self.comm, f"steps of {size:g} would miss an output time or the end, so some are shorter")
        return [Stops(ts, self.moments, size if fixed else None)]

    @contextmanager
    def _timed(self) -> Iterator[None]:
        self.comm.Barrier()
        start = time.perf_counter()
        try:
            yield
        except PETSc.Error as error:
            if isinstance(cause := root_cause(error), ParadinError):
                raise cause from None
            raise
        self.comm.Barrier()
        self._seconds += time.perf_counter() - start

    def _require_equal_steps(self) -> None:
        options, periodic = self.settings.options, self.config.time.periodic
        if "ts_paradin_period" in options:
            raise ParadinError(
                "a config has time.periodic, with time.end as the period: drop -ts_paradin_period"
            )
        if periodic and not self.settings.takes_configured_steps:
            raise ParadinError("time.periodic needs -ts_type paradin or beuler")
        for name in (*STEP_OPTIONS, "ts_max_steps") if periodic else ():
            if name in options:
                raise ParadinError(
                    f"time.periodic takes its steps from time.end and time.steps: drop -{name}"
                )

    def find_start(self) -> None:
        """Under time.periodic, replace the initial value with the state that one period brings back."""
        if self._has_start:
            return
        with self._timed():
            if self.settings.all_at_once:
                integrator.find_periodic_state(self.ts, self.end)
            else:
                self._find_start_for_stepper()
        self._has_start = True

    def _find_start_for_stepper(self) -> None:
        """A TS of ours finds it. The options that are meant for the stepper are hidden from that one."""
        assert self.config.time.steps
        ts = self.problem.create_ts(self.end, self.config.time.steps)
        with ExitStack() as stack:
            stack.callback(ts.destroy)
            for name in self.settings.options:
                if name.startswith(("ts_", "snes_", "ksp_", "pc_")) and option_text(name) is not None:
                    stack.enter_context(option_as(name, None))
            ts.setType(TS_PARADIN)
            integrator.set_time_communicator(ts, self.time_comm)
            integrator.find_periodic_state(ts, self.end)
            ts.getSolution().copy(self.ts.getSolution())

    def continue_from(self, step: int, memory: integrator.Memory) -> None:
        """Start at a level of an earlier run."""
        self._has_start = True
        self.ts.setStepNumber(step)
        self.ts.setTime(memory.times[-1])
        self.ts.getSolution().setArray(memory.states[-1])
        if self.settings.all_at_once and step > 0:
            integrator.resume(self.ts, memory)

    def at_end(self, step: int, now: float) -> bool:
        cut_short = "ts_max_steps" in self.settings.options and step >= self.ts.getMaxSteps()
        return cut_short or self.at_final_time(now)

    def at_final_time(self, now: float) -> bool:
        steps = max(self.config.time.steps or 0, self.ts.getStepNumber())
        return bool(now >= self.end) or math.isclose(now, self.end, rel_tol=round_off(steps))

    def solve(self, observers: Sequence[Observer] = ()) -> Result:
        self.find_start()
        ts = self.ts
        stops = [] if self.at_end(ts.getStepNumber(), ts.getTime()) else self._stops()
        watching = self._watching
        watching.observers = [self.errors, *observers, *stops]
        if not self.settings.all_at_once:
            StepWatcher(ts, watching, self.comm)
        first_step = ts.getStepNumber()
        if self.at_end(first_step, ts.getTime()):
            ts.setMaxSteps(first_step)  # round-off in the time must not earn a finished run another step
        with self._timed():
            ts.solve(ts.getSolution())
        # Every rank spent at least this long observing, so taking it off never flatters the solve.
        seconds = self.comm.bcast(self._seconds) - self.comm.allreduce(watching.seconds, op=MPI.MIN)

        step, now = ts.getStepNumber(), ts.getSolveTime()
        if self.settings.all_at_once:
            method = dict(integrator.describe(ts))
            failure, windows = str(method.get("failure", "")), int(method.get("windows", 0))
            for name in ("failure", "windows", "time_groups", "space_ranks"):
                method.pop(name, None)
        else:
            method, windows = describe_stepper(ts), step - first_step
            failure = stepper_failure(ts, self.settings.adaptive)
        failure = failure or self._unreported_failure(step, now)
        return Result(
            converged=not failure and self.at_end(step, now),
            failure=failure,
            steps=step,
            time=now,
            solve_seconds=seconds,
            newton_iterations=ts.getSNESIterations(),
            linear_iterations=ts.getKSPIterations(),
            error=self.errors.total().norms(),
            method={"ts": self.settings.ts_type, **method},
            windows=windows,
            time_groups=self.time_comm.size,
            space_ranks=self.space_comm.size,
        )

    def _unreported_failure(self, step: int, now: float) -> str:
        reason = self.ts.getConvergedReason()
        finite = bool(np.isfinite(self.ts.getSolution().getArray(readonly=True)).all())
        if not self.comm.allreduce(finite, op=MPI.LAND):
            return f"the solution is not finite at step {step} (t = {now:g}); try more time steps"
        if reason < 0 or not (self.at_end(step, now) or reason == PETSc.TS.ConvergedReason.CONVERGED_USER):
            return f"the solve ended early, at step {step} (t = {now:g}), with TS reason {reason}"
        return ""

    def destroy(self) -> None:
        """Free the PETSc objects and communicators, and leave the options for -options_left. Collective."""
        self.ts.destroy()
        self.problem.destroy()
        PETSc.garbage_cleanup(self.space_comm)
        self.time_comm.Free()
        self.space_comm.Free()

    def __enter__(self) -> "Simulation":
        return self

    def __exit__(self, *exception: object) -> None:
        replace_options(read_options(), self._found)
        self.destroy()
