"""Finds the output that a config asks for, and that a resumed run is past already."""

import math
from collections.abc import Iterator, Mapping
from itertools import count, islice, takewhile

from paradin_petsc.app.simulation.simulation import Simulation
from paradin_petsc.app.simulation.stops import round_off

MOST_NAMED = 5


def missed_output(simulation: Simulation, saved: Mapping[int, float], step: int, now: float) -> str:
    """Names the first times or steps before `step` that are wanted and not `saved`, or gives ''."""
    if simulation.moments:
        what = "t ="
        missed = (f"{time:g}" for time in _missed_times(simulation, saved, step, now))
    else:
        what = "step"
        missed = (str(wanted) for wanted in _wanted_steps(simulation, step) if wanted not in saved)
    first = list(islice(missed, MOST_NAMED + 1))
    if not first:
        return ""
    return f"{what} {', '.join(first[:MOST_NAMED])}{' and more' if len(first) > MOST_NAMED else ''}"


def _wanted_steps(simulation: Simulation, before: int) -> Iterator[int]:
    output = simulation.config.output
    assert output
    return takewhile(lambda step: step < before, output.levels or count(0, output.every or 1))


def _missed_times(
    simulation: Simulation, saved: Mapping[int, float], step: int, now: float
) -> Iterator[float]:
    moments = simulation.moments
    met = {
        moments.first_from(time - abs(time) * round_off(at))
        for at, time in saved.items()
        if moments.include(at, time)
    }
    moment = moments.first_from(float(simulation.settings.options.get("ts_init_time") or 0))
    while moment < now and not math.isclose(moment, now, rel_tol=round_off(step)):
        if moment not in met:
            yield moment
        moment = moments.after(0, moment)
