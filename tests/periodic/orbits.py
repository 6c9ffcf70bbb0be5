"""Seeded problems with periodic loads whose orbits are known, and many ways to state each of them to a TS.

    PYTHONPATH=tests python -m periodic.orbits FIRST COUNT    # one line of JSON for each seed

A problem is a few parts side by side. Each says how a departure e from a chosen swing evolves:
m e' = f(s, e), with s counted in periods. The load makes that swing an exact solution of the scheme, so the
orbit is the swing plus the e at which the part comes to rest.
"""

import json
import sys
from dataclasses import asdict, dataclass

import numpy as np
from integrator.programs import WORLD, fill, matrix, result_of, started
from petsc4py import PETSc
from scipy.linalg import block_diag

from paradin_petsc.parallel.contexts import context_of

TAU = 2 * np.pi
THETA = "-ts_paradin_scheme theta -ts_paradin_theta 0.7"
# For a step of 1 and the shift z back by one level: the symbols of a step's rate and of its state.
SCHEMES = {
    "": lambda z: (1 - z, 1),
    "-ts_paradin_scheme bdf2": lambda z: ((1 - z) + (1 - z) ** 2 / 2, 1),
    "-ts_paradin_scheme bdf3": lambda z: ((1 - z) + (1 - z) ** 2 / 2 + (1 - z) ** 3 / 3, 1),
    f"{THETA} -ts_paradin_theta_endpoint": lambda z: ((1 - z) / (0.7 + 0.3 * z), 1),
    THETA: lambda z: ((1 - z) / z**0.3, (0.7 + 0.3 * z) / z**0.3),
}


@dataclass
class Part:
    """`rest` is None if there is no orbit. `notice` is a word that must be said of one that there is."""

    f: object
    jacobian: object
    start: object
    rest: object
    mass: object = 1.0
    notice: str = ""
    swing: object = np.array  # what it makes of a random one; a scheme's first steps do not follow it exactly


def between(rng, low, high):
    return float(low * (high / low) ** rng.random())


def relaxing(rng):
    rate, bend = between(rng, 1e-7, 10), rng.choice([0, 1, 5])
    return Part(
        lambda s, e: -rate * (1 + 0.8 * np.sin(TAU * s)) * (e + bend * e**3),
        lambda s, e: -rate * (1 + 0.8 * np.sin(TAU * s)) * np.diag(1 + 3 * bend * e**2),
        rng.uniform(-1, 1, 1),
        [0.0],
    )


def _chain(rng, is_closed):
    size = int(rng.choice([3, 8, 40]))
    links = between(rng, 1e-4, 1) * size**2 / 10 * (np.eye(size, k=1) + np.eye(size, k=-1) - 2 * np.eye(size))
    if is_closed:
        links[[0, -1], [0, -1]] /= 2
    start = rng.uniform(-1, 1, size) / 2 + rng.uniform(-0.5, 0.5)
    rest = np.full(size, start.mean() * is_closed)
    notice = "family" * is_closed
    return Part(
        lambda s, e: links @ (e + e**3 / 3),
        lambda s, e: links * (1 + e**2),
        start,
        rest,
        1,
        notice,
        lambda swing: swing - swing.mean(),
    )


def diffusing(rng):
    return _chain(rng, is_closed=False)


def conserving(rng):
    return _chain(rng, is_closed=True)


def two_wells(rng):
    rate, start = between(rng, 1e-4, 1), rng.choice([-1, 1]) * between(rng, 1e-3, 2)
    return Part(
        lambda s, e: rate * (e - e**3),
        lambda s, e: rate * np.diag(1 - 3 * e**2),
        [start],
        [np.sign(start)],
        swing=np.zeros_like,
    )


def ringing(rng):
    """Its damping is at least that of the linear part, so every swing dies down."""
    speed, damping, bend = between(rng, 0.05, 2), between(rng, 0.03, 0.5), rng.choice([0, 0.3])
    linear = np.array([[-damping, speed], [-speed, -damping]])
    return Part(
        lambda s, e: linear @ e - bend * damping * e**3,
        lambda s, e: linear - np.diag(3 * bend * damping * e**2),
        rng.uniform(-1, 1, 2),
        [0.0, 0.0],
    )


def switching(rng):
    """A valve opens beyond a level that lies near its rest."""
    rate, valve, level = between(rng, 1e-4, 0.1), between(rng, 1, 100), between(rng, 1e-3, 0.3)
    return Part(
        lambda s, e: -rate * (e + valve * (np.sin(TAU * s + 0.1) > 0) * np.maximum(e - level, 0)),
        lambda s, e: -rate * np.diag(1 + valve * (np.sin(TAU * s + 0.1) > 0) * (e > level)),
        rng.uniform(-1, 1, 1),
        [0.0],
    )


def constrained(rng):
    rate = between(rng, 1e-5, 1)
    return Part(
        lambda s, e: np.array([-rate * e[1], e[0] - e[1] - e[1] ** 3]),
        lambda s, e: np.array([[0, -rate], [1, -1 - 3 * e[1] ** 2]]),
        [0.625, 0.5],
        [0.0, 0.0],
        mass=[1, 0],
    )


def unstable(rng):
    rate = between(rng, 1e-2, 2)
    return Part(lambda s, e: rate * e, lambda s, e: [[rate]], rng.uniform(-1, 1, 1), [0.0], notice="unstable")


def drifting(rng):
    rate = between(rng, 1e-7, 1e-1)
    return Part(lambda s, e: rate + 0 * e, lambda s, e: [[0.0]], [0.0], None)


def out_of_step(rng):
    speed = rng.choice([0.5, 1.01, 0.7])
    return Part(lambda s, e: 0.1 * np.sin(TAU * speed * s) - e, lambda s, e: [[-1.0]], [0.0], None)


SOUND = relaxing, diffusing, conserving, two_wells, ringing, switching, constrained
UNSOUND = unstable, drifting, out_of_step


class Problem:
    """`seed` makes the equations, and `wording` their units, order, scheme, period and start."""

    def __init__(self, seed, wording=None):
        rng = np.random.default_rng(seed)
        kinds = [*rng.choice(SOUND, rng.integers(1, 4)), *rng.choice(UNSOUND, int(rng.random() < 0.15))]
        self.names = [kind.__name__ for kind in kinds]
        self.parts = [kind(rng) for kind in kinds]
        sizes = [len(part.start) for part in self.parts]
        self._cuts, size = np.cumsum(sizes)[:-1], sum(sizes)
        self._mass = np.concatenate([np.broadcast_to(part.mass, len(part.start)) for part in self.parts])
        self._mean = rng.uniform(-2, 2, size)
        swings = np.split(rng.uniform(0.1, 1, size) * np.exp(1j * TAU * rng.random(size)), self._cuts)
        self._swing = np.concatenate(
            [part.swing(each) for part, each in zip(self.parts, swings, strict=True)]
        )

        rng = np.random.default_rng([seed, seed if wording is None else wording])
        self._units = np.repeat(10 ** rng.uniform(-9, 9, len(sizes)), sizes)
        self._rows = np.repeat(10 ** rng.uniform(-3, 3, len(sizes)), sizes)
        self._order = rng.permutation(size)
        self.scheme = list(SCHEMES)[rng.integers(len(SCHEMES))]
        self.steps = int(rng.integers(5, 9))
        self.period = between(rng, 1e-3, 1e3)
        self._start = self.period * rng.uniform(-3, 3)
        self._symbols = SCHEMES[self.scheme](np.exp(-1j * TAU / self.steps))

    def _phasor(self, time):
        return self._swing * np.exp(1j * TAU * time / self.period)

    def _plain(self, vec):
        values = np.empty(vec.size)
        values[self._order] = vec.array_r
        return values / self._units

    def _departures(self, time, u):
        departure = self._plain(u) - self._mean - (self._symbols[1] * self._phasor(time)).real
        return zip(self.parts, np.split(departure, self._cuts), strict=True)

    def _function(self, ts, time, u, rate, out):
        slopes = np.concatenate([part.f(time / self.period, e) for part, e in self._departures(time, u)])
        lag = self.period * self._plain(rate) - (self.steps * self._symbols[0] * self._phasor(time)).real
        out.setArray((self._rows * (self._mass * lag - slopes))[self._order])

    def _jacobian(self, ts, time, u, rate, shift, operator, mat):
        blocks = block_diag(*(part.jacobian(time / self.period, e) for part, e in self._departures(time, u)))
        values = self._rows[:, None] * (np.diag(shift * self.period * self._mass) - blocks) / self._units
        fill(mat, values[np.ix_(self._order, self._order)])

    def _state(self, departures):
        return self._mean + self._phasor(self._start).real + np.concatenate(departures)

    def __call__(self):
        u = PETSc.Vec().createSeq(len(self._order), comm=PETSc.COMM_SELF)
        u.array[:] = (self._units * self._state([part.start for part in self.parts]))[self._order]
        ts = PETSc.TS().create(PETSc.COMM_SELF)
        ts.setSolution(u)
        ts.setIFunction(self._function, u.duplicate())
        ts.setIJacobian(self._jacobian, matrix(np.eye(u.size), dense=True))
        ts.setTime(self._start)
        ts.setTimeStep(self.period / self.steps)
        ts.setMaxTime(1e30)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
        ts.setErrorIfStepFails(False)
        return ts

    def error(self, u):
        """Is infinite if there is no orbit. Beside an unstable part, the others may be on any orbit."""
        if any(part.rest is None for part in self.parts):
            return np.inf
        errors = np.split(
            np.abs(self._plain(u) - self._state([part.rest for part in self.parts])), self._cuts
        )
        return float(max(map(np.max, errors[-1:] if "unstable" in self.names else errors)))


@dataclass
class Outcome:
    seed: int
    parts: list
    scheme: str
    verdict: str  # right, refused where there is no stable orbit, missed where there is one, or wrong
    error: float
    periods: int
    said: str


def outcome(seed, wording=None):
    problem = Problem(seed, wording)
    with started(problem, f"-ts_paradin_period {problem.period!r} {problem.scheme}") as ts:
        result = result_of(ts)
        error, search = problem.error(ts.getSolution()), context_of(ts)._periodic.search
    said = "; ".join(search.notices) or result.facts["failure"]
    words = [part.notice for part in problem.parts if part.notice]
    if result.reason > 0:
        is_told = "unstable" in said if "unstable" in words else all(word in said for word in words)
        verdict = "right" if error <= 1e-6 and is_told else "wrong"
    else:
        verdict = "refused" if error == np.inf or "unstable" in words else "missed"
    return Outcome(seed, problem.names, problem.scheme, verdict, error, search.shooting.periods, said)


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:3])
    for number in range(first, first + count):
        line = json.dumps(asdict(outcome(number)))
        if WORLD.rank == 0:
            print(line, flush=True)
