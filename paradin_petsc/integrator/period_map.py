"""Steps whole periods that the program does not see."""

from __future__ import annotations

import ctypes
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Protocol

import numpy as np
from petsc4py import PETSc

from paradin_petsc.integrator.client import Memory
from paradin_petsc.integrator.program import Changes, Program
from paradin_petsc.integrator.stepper import Stepper
from paradin_petsc.parallel import capi
from paradin_petsc.parallel.options import option_as
from paradin_petsc.periodic.period import StepFailure, Visitor

MOST_STEPS = int(np.iinfo(PETSc.IntType).max)


class Driven(Protocol):
    """Is what a period needs of the TS's driver."""

    program: Program
    stepper: Stepper
    failure: str

    def step(self, ts: PETSc.TS) -> None: ...

    def follow_program(self, ts: PETSc.TS) -> Changes: ...


@contextmanager
def limits_kept(ts: PETSc.TS) -> Iterator[None]:
    """Gives the TS its own end back afterwards."""
    with ExitStack() as stack:
        stack.callback(ts.setMaxTime, ts.getMaxTime())
        stack.callback(ts.setMaxSteps, ts.getMaxSteps())
        stack.callback(ts.setExactFinalTime, capi.get("TSGetExactFinalTime", ctypes.c_int, ts))
        if capi.has("TSGetRunSteps"):
            stack.callback(capi.call, "TSSetRunSteps", ts, capi.Int(capi.get("TSGetRunSteps", capi.Int, ts)))
            capi.call("TSSetRunSteps", ts, capi.Int(MOST_STEPS))
        yield


def place(ts: PETSc.TS, program: Program, time: float, size: float, start: np.ndarray) -> None:
    """Puts the last level of `start` in the TS, and has the stepper look back on the others."""
    times = time - size * np.arange(len(start))[::-1]
    program.client.memory = Memory(tuple(times.tolist()), tuple(start))
    capi.assign(ts.getSolution(), start[-1])
    ts.setTime(time)
    ts.setTimeStep(size)


class PeriodMap:
    """Takes `count` steps from where the TS now is, at each call, and leaves it at their end."""

    def __init__(self, ts: PETSc.TS, driver: Driven, count: int, depth: int) -> None:
        self._ts = ts
        self._driver = driver
        self._count = count
        self._depth = depth
        self._time = ts.getTime()
        self._size = ts.getTimeStep()
        self._number = ts.getStepNumber()
        self._is_rough = False  # the function allows no more than the program asks of it

    def __call__(self, start: np.ndarray, visit: Visitor, rtol: float) -> np.ndarray:
        if not self._is_rough:
            with suppress(StepFailure):
                return self._step(start, visit, {"snes_rtol": rtol, "snes_atol": 1e-300, "snes_stol": rtol})
        end = self._step(start, visit, {})
        self._is_rough = True
        return end

    def may_factor(self) -> bool:
        """Tells whether the levels' solver is ours to choose or an LU, so that one more can be made."""
        program, facts = self._driver.program, self._driver.stepper.describe()
        is_factored = "level_pc" in facts or facts["pc"] == "lu"
        return program.ranks.on_any_rank(is_factored and program.equation.has_matrix)[0]

    def release(self) -> None:
        """A lasting reference would keep the TS from being destroyed."""
        del self._ts

    def _step(self, start: np.ndarray, visit: Visitor, tolerances: dict[str, float]) -> np.ndarray:
        ts, driver, stepper = self._ts, self._driver, self._driver.stepper
        last = self._number + self._count
        with ExitStack() as stack:
            stack.enter_context(limits_kept(ts))
            for name, value in tolerances.items():
                stack.enter_context(option_as(f"{ts.getOptionsPrefix() or ''}{name}", repr(value)))
            ts.setMaxSteps(last)
            ts.setMaxTime(abs(self._time) + 2 * self._count * self._size)
            ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
            ts.setStepNumber(self._number)
            place(ts, driver.program, self._time, self._size, start)
            driver.follow_program(ts)
            while ts.getStepNumber() < last:
                if (attempt := stepper.attempt(ts, True)).history is None:
                    raise StepFailure(f"stepping failed: {attempt.failure or attempt.limit}")
                stepper.accept(ts, attempt)
                capi.assign(ts.getSolution(), stepper.history.states[-1])
                ts.setStepNumber(ts.getStepNumber() + 1)
                first = ts.getStepNumber() - self._number - len(attempt.levels)
                for number, (_, state) in enumerate(attempt.levels, first):
                    if state is not None:
                        visit(number, state)
        driver.program.faults.agree()
        return np.array(stepper.memory().states[-self._depth :])
