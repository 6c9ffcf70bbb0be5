"""Seeded problems with known solutions, and many ways to state each of them to a TS.

    PYTHONPATH=tests python -m integrator.generated FIRST COUNT    # one line of JSON for each seed

A problem is a few parts side by side. Each is m y' = f(s, y) for s from 0 to 1, with m = 0 in a constraint.
"""

import json
import math
import sys
from dataclasses import asdict, dataclass

import numpy as np
from integrator.programs import WORLD, options
from petsc4py import PETSc

from paradin_petsc.integrator import set_time_communicator


@dataclass
class Part:
    """`scale` is the size below which an unknown's error is absolute. `start` may be inconsistent.

    An error lasts while the solution turns through `radians`.
    """

    f: object
    jacobian: object
    exact: object
    mass: tuple = (1,)
    scale: float = 1.0
    start: tuple | None = None
    radians: float = 0.0


def between(rng, low, high):
    return float(low * (high / low) ** rng.random())


def onset(rng):
    return float(rng.uniform(0.1, 0.8)) if rng.random() < 0.5 else 0.0


def decaying(rng):
    k = between(rng, 0.3, 1e4)
    return Part(lambda s, y: [-k * y[0]], lambda s, y: [[-k]], lambda s: [math.exp(-k * s)])


def growing(rng):
    rate, first, on = between(rng, 3, 3000), between(rng, 0.01, 0.3), onset(rng)
    return Part(
        lambda s, y: [rate * (s >= on) * y[0] * (1 - y[0])],
        lambda s, y: [[rate * (s >= on) * (1 - 2 * y[0])]],
        lambda s: [1 / (1 + (1 / first - 1) * math.exp(-rate * max(0, s - on)))],
        scale=first,
    )


def oscillating(rng):
    """At rest until a load comes on."""
    omega, on = between(rng, 2, 20), onset(rng)
    damping = omega * rng.choice([0, 0.01, 0.3])

    def exact(s):
        z = 1 - np.exp(-(damping + 1j * omega) * max(0, s - on))
        return [z.real, z.imag]

    def f(s, y):
        x = y[0] - (s >= on)
        return [omega * y[1] - damping * x, -omega * x - damping * y[1]]

    radians = omega * min(1 - on, 1 / damping if damping else 1)
    return Part(f, lambda s, y: [[-damping, omega], [-omega, -damping]], exact, (1, 1), radians=radians)


def stiff(rng):
    k, omega, phase = between(rng, 1e3, 1e8), between(rng, 1, 10), rng.uniform(0, 6)
    return Part(
        lambda s, y: [omega * math.cos(omega * s + phase) - k * (y[0] - math.sin(omega * s + phase))],
        lambda s, y: [[-k]],
        lambda s: [math.sin(omega * s + phase)],
    )


def loaded(rng):
    k, on = between(rng, 1, 1e3), float(rng.uniform(0.1, 0.9))
    return Part(
        lambda s, y: [k * ((s > on) - y[0])],
        lambda s, y: [[-k]],
        lambda s: [-math.expm1(-k * max(0, s - on))],
    )


def algebraic(rng):
    """A cubic constraint, which half of the starts do not meet."""
    omega, height = between(rng, 1, 10), between(rng, 0.3, 3)

    def exact(s):
        return [math.exp(-s), height * math.sin(omega * s)]

    def f(s, y):
        x, z = exact(s)
        return [y[1] - z - y[0], z**3 + z - y[1] ** 3 - y[1] + x - y[0]]

    start = (1.0, between(rng, 0.01, 100) * rng.choice([-1, 0, 0, 1]))
    return Part(f, lambda s, y: [[-1, 1], [-1, -3 * y[1] ** 2 - 1]], exact, (1, 0), start=start)


def switched(rng):
    """An algebraic unknown that jumps."""
    k, on = between(rng, 1, 30), float(rng.uniform(0.1, 0.9))
    return Part(
        lambda s, y: [k * (y[1] - y[0]), (s > on) - y[1]],
        lambda s, y: [[-k, k], [0, -1]],
        lambda s: [-math.expm1(-k * max(0, s - on)), float(s > on)],
        (1, 0),
    )


KINDS = (decaying, growing, oscillating, stiff, loaded, algebraic, switched)


class Problem:
    def __init__(self, seed):
        rng = np.random.default_rng([seed, 0])
        kinds = [KINDS[i] for i in rng.integers(len(KINDS), size=rng.choice([1, 1, 1, 2, 2, 3]))]
        self.kinds, self.parts = [kind.__name__ for kind in kinds], [kind(rng) for kind in kinds]
        self.tolerance, self.looks = between(rng, 1e-6, 1e-3), sorted(rng.random(6).tolist())
        self.mass = np.concatenate([part.mass for part in self.parts]).astype(float)
        self.scale = np.concatenate([[part.scale] * len(part.mass) for part in self.parts])
        self.start = np.concatenate([part.start or part.exact(0.0) for part in self.parts])
        ends = np.cumsum([len(part.mass) for part in self.parts]).tolist()
        self._placed = [(p, slice(end - len(p.mass), end)) for p, end in zip(self.parts, ends, strict=True)]

    def f(self, s, y):
        y = y.tolist()
        return [value for part, own in self._placed for value in part.f(s, y[own])]

    def jacobian(self, s, y):
        whole = np.zeros((len(y), len(y)))
        for part, own in self._placed:
            whole[own, own] = part.jacobian(s, y[own])
        return whole

    def error(self, s, y):
        """In tolerances."""
        exact = np.concatenate([part.exact(s) for part in self.parts])
        return float(np.max(np.abs(y - exact) / (self.scale + np.abs(exact))) / self.tolerance)


@dataclass(frozen=True)
class Statement:
    """None of this changes the problem. Times are in units of the whole interval, `duration`."""

    explicit: bool = False  # an RHSFunction, if there is no constraint
    shuffled: bool = False  # equations and unknowns, each in an order of their own
    mixed: bool = False  # each equation has a share of the one before, so that no row of the mass is zero
    units: bool = False  # of each unknown and each equation
    duration: float = 1.0
    start: float = 0.0
    first_step: float = 1e-3
    interpolated: bool = False  # the final state

    @classmethod
    def drawn(cls, seed):
        rng = np.random.default_rng([seed, 1])
        flags = (rng.random(5) < (0.4, 0.5, 0.25, 0.5, 0.3)).tolist()
        duration, start = float(rng.choice([1e-6, 1, 1, 1e5])), float(rng.choice([0, 0, -0.5, 7, 1000]))
        return cls(*flags[:4], duration, start, between(rng, 1e-8, 1), flags[4])


@dataclass(frozen=True)
class Outcome:
    """The errors are in tolerances: at the end, and the largest at interpolated times."""

    reason: int
    steps: int
    at_end: float
    inside: float

    @property
    def error(self):
        return max(self.at_end, self.inside) if self.reason > 0 else math.inf


def _state(ts, problem, how, rng):
    """Give the TS its equation, and return the matrix that takes its unknowns to the problem's."""
    size, one = len(problem.mass), np.eye(len(problem.mass))
    columns, rows = (
        (one[rng.permutation(size)] if how.shuffled else one) * 10 ** (how.units * rng.uniform(-6, 6, size))
        for _ in range(2)
    )
    explicit = how.explicit and problem.mass.all()
    if explicit:
        rows = np.linalg.inv(columns)
    elif how.mixed:
        rows = rows @ (one + np.roll(one, 1, 0) / 2)
    mass, rows = rows * problem.mass @ columns, rows / how.duration
    matrix = PETSc.Mat().createDense(size, comm=PETSc.COMM_SELF).setUp()

    def f(t, u):
        return rows @ problem.f(t / how.duration - how.start, columns @ u.array_r)

    def fill(t, u, shift, sign):
        stiffness = rows @ problem.jacobian(t / how.duration - how.start, columns @ u.array_r) @ columns
        matrix.getDenseArray()[:] = shift * mass + sign * stiffness
        matrix.assemble()

    matrix.assemble()
    if explicit:
        ts.setRHSFunction(lambda ts, t, u, out: out.setArray(f(t, u)), matrix.createVecLeft())
        ts.setRHSJacobian(lambda ts, t, u, a, p: fill(t, u, 0, 1), matrix)
    else:
        ts.setIFunction(
            lambda ts, t, u, rate, out: out.setArray(mass @ rate.array_r - f(t, u)), matrix.createVecLeft()
        )
        ts.setIJacobian(lambda ts, t, u, rate, shift, a, p: fill(t, u, shift, -1), matrix)
    return columns


def solve(seed, how, time_comm=WORLD, kind="paradin_bdf"):
    problem, ts = Problem(seed), PETSc.TS().create(PETSc.COMM_SELF)
    columns = _state(ts, problem, how, np.random.default_rng([seed, 2]))
    u, atol, inside = (PETSc.Vec().createSeq(len(columns), comm=PETSc.COMM_SELF) for _ in range(3))
    u.setArray(np.linalg.solve(columns, problem.start))
    atol.setArray(np.linalg.solve(columns, problem.tolerance * problem.scale))
    ts.setTolerances(rtol=problem.tolerance, atol=atol)
    ts.setTime(how.start * how.duration)
    ts.setMaxTime((how.start + 1) * how.duration)
    ts.setTimeStep(how.first_step * how.duration)
    ts.setMaxSteps(20_000)
    ts.setErrorIfStepFails(False)
    looks, errors = list(problem.looks), [0.0]

    def look(ts):
        while looks and (time := (how.start + looks[0]) * how.duration) <= ts.getTime():
            ts.interpolate(time, inside)
            errors.append(problem.error(looks.pop(0), columns @ inside.array_r))

    ts.setPostStep(look)
    ending = "interpolate" if how.interpolated else "matchstep"
    with options(f"-ts_type {kind} -ts_exact_final_time {ending} -ksp_type preonly -pc_type lu"):
        set_time_communicator(ts, time_comm)
        ts.setFromOptions()
        ts.solve(u)
    at_end = problem.error(1.0, columns @ u.array_r)
    outcome = Outcome(ts.getConvergedReason(), ts.getStepNumber(), at_end, max(errors))
    ts.destroy()
    return outcome


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:3])
    for seed in range(first, first + count):
        problem, how = Problem(seed), Statement.drawn(seed)
        facts = {"seed": seed, "kinds": problem.kinds, "tolerance": problem.tolerance}
        line = json.dumps(facts | asdict(how) | asdict(solve(seed, how)))
        if WORLD.rank == 0:
            print(line, flush=True)
