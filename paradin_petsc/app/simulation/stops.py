"""The times at which output is wanted, and how a TS's steps are made to end on them.

A level that ends a step has the accuracy of the run under every TS type, which no interpolation has.
PETSc's own time span would do this too, but it keeps every such level in memory.
"""

import bisect
import math
from collections.abc import Sequence
from dataclasses import dataclass

from petsc4py import PETSc

from paradin_petsc.app.simulation.observers import Observer
from paradin_petsc.integrator import WindowEnd
from paradin_petsc.schemes.timeline import Timeline

ROUND_OFF = 1e-12


def round_off(step: int) -> float:
    """The relative error of the time after so many steps, since it is a running sum."""
    return ROUND_OFF + step * math.ulp(1.0)


@dataclass(frozen=True)
class Moments:
    """The sorted `times`, or else the multiples of `interval`."""

    times: Sequence[float] = ()
    interval: float | None = None

    def __bool__(self) -> bool:
        return bool(self.times or self.interval)

    def first_from(self, time: float) -> float:
        if self.interval:
            return math.ceil(time / self.interval) * self.interval
        index = bisect.bisect_left(self.times, time)
        return self.times[index] if index < len(self.times) else math.inf

    def include(self, step: int, time: float) -> bool:
        slack = abs(time) * round_off(step)
        return self.first_from(time - slack) <= time + slack

    def after(self, step: int, time: float) -> float:
        return self.first_from(time + max(abs(time) * round_off(step), 1e-200))

    def are_met(self, step: int, time: float, size: float, end: float) -> bool:
        """Whether steps of `size` from `time` on end on all of them."""
        first = self.after(step, time)
        if self.interval and first < end:
            return is_met(step, time, size, first) and is_met(0, 0.0, size, self.interval)
        return all(is_met(step, time, size, moment) for moment in self.times if first <= moment < end)


def is_met(step: int, time: float, size: float, moment: float) -> bool:
    reached = time + round((moment - time) / size) * size
    return math.isclose(reached, moment, rel_tol=round_off(step) / 2)


class Stops(Observer):
    """Makes each moment in turn the TS's final time. `size` is that of fixed steps, or None."""

    def __init__(self, ts: PETSc.TS, moments: Moments, size: float | None) -> None:
        self._ts, self._moments, self._size, self._end = ts, moments, size, ts.getMaxTime()
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
        self._aim(ts.getStepNumber(), ts.getTime(), ts.getTimeStep())

    def _aim(self, step: int, time: float, proposed: float) -> None:
        stop = self._moments.after(step, time)
        stop = stop if stop < self._end * (1 - round_off(step)) else self._end
        self._ts.setMaxTime(stop)
        if self._size:  # equal steps, so that no sliver is left
            count = math.ceil((stop - time - stop * round_off(step)) / self._size)
            self._ts.setTimeStep((stop - time) / max(1, count))
        else:
            self._ts.setTimeStep(Timeline(stop, 0, True).fitted(time, proposed))

    def window(self, end: WindowEnd) -> bool:
        ts, stop = self._ts, self._ts.getMaxTime()
        if not math.isclose(end.time, stop, rel_tol=round_off(end.step)):
            return False
        if stop == self._end:
            return bool(end.time < stop)  # what is left is rounding, and no step
        # Short of the stop by rounding, an adaptor proposes just that remainder.
        proposed = ts.getTimeStep() if end.time >= stop else end.time - end.earlier_time
        self._aim(end.step, end.time, proposed)
        if ts.getConvergedReason() == PETSc.TS.ConvergedReason.CONVERGED_TIME:
            ts.setConvergedReason(PETSc.TS.ConvergedReason.CONVERGED_ITERATING)
        return False
