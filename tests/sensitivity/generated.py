"""Seeded problems with parameters and costs, stated in many ways, and their gradients found without PETSc.

`PYTHONPATH=tests python -m sensitivity.generated 0 2000` tries those seeds, also under mpiexec.
"""

import io
import sys
from collections import Counter
from contextlib import redirect_stderr
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from integrator.programs import WORLD, fill, matrix, options
from petsc4py import PETSc
from sensitivity.small import vector

from paradin_petsc.integrator import set_time_communicator
from paradin_petsc.parallel import capi

END = 2.0
KINDS = "coupled", "chain", "oscillating", "stiff", "mass", "dae", "resting"
SCHEMES = {
    "bdf1": "-ts_type paradin",
    "bdf2": "-ts_type paradin -ts_paradin_scheme bdf2",
    "bdf3": "-ts_type paradin -ts_paradin_scheme bdf3",
    "midpoint": "-ts_type paradin -ts_paradin_scheme theta",
    "cn": "-ts_type paradin -ts_paradin_scheme theta -ts_paradin_theta_endpoint",
    "adaptive": "-ts_type paradin_bdf",
}
SOLVERS = (
    "",
    "",
    "-ts_paradin_solver_options levels -pc_type lu",
    "-ts_paradin_solver_options levels -pc_type jacobi",
    "-paradin_fine_pc_type jacobi",
)
TOLERANCE = 1e-6
IMAGINARY = 1e-30


class Problem:
    """M du/dt = A u - c u^3 + the sum of p_j (G_j u + b_j cos(w_j t)). Its costs are W u(T) + an integral.

    All its numbers are near 1. `rate` and `integrand` take rows of complex states and parameters too.
    """

    def __init__(self, seed):
        random = np.random.default_rng([seed, 0])
        self.kind = KINDS[seed % len(KINDS)]
        self.size = size = int(random.integers(3, 8))
        self.costs = int(random.integers(1, 3))
        self.p = random.uniform(0.5, 1.5, random.integers(1, 4))
        self.start = random.uniform(0.3, 1, size)
        links = random.random((size, size)) < 0.4
        if self.kind == "chain":
            links = np.eye(size, k=-1, dtype=bool)
        self.a = links * random.uniform(-0.7, 0.7, links.shape)
        np.fill_diagonal(self.a, -random.uniform(0.3, 2, size))
        self.g = (self.a != 0) * random.uniform(-0.1, 0.1, (len(self.p), size, size))
        self.b = random.standard_normal((len(self.p), size))
        self.w = random.uniform(0, 6, len(self.p))
        self.c = random.uniform(0, 0.5, size)
        self.mass = np.eye(size)
        self.final = random.standard_normal((self.costs, size))
        self.running = random.standard_normal((self.costs, size))
        self.target = random.uniform(0, 8)
        if self.kind in ("oscillating", "resting"):
            self.a[[0, 1], [1, 0]] = random.uniform(2, 6) * np.array([1, -1])
        if self.kind == "stiff":
            self.a[::2] *= 10 ** random.uniform(2, 4)
            self.a[range(size), range(size)] -= np.abs(self.a).sum(axis=1) * (np.arange(size) % 2 == 0)
        if self.kind == "mass":
            self.mass += links * random.uniform(-0.2, 0.2, links.shape)
        if self.kind == "dae":
            self.mass[-1, -1] = 0
            self.a[-1, -1] -= 1
            for _ in range(30):
                self.start[-1] -= (
                    self.rate(0, self.start, self.p)[-1] / self.by_state(self.start, self.p)[-1, -1]
                )
        if self.kind == "resting":
            self.p *= 0
            self.start *= 0

    def by_parameters(self, t, u):
        return np.einsum("jik,...k->...ij", self.g, u) + self.b.T * np.cos(self.w * t)

    def rate(self, t, u, p):
        return u @ self.a.T - self.c * u**3 + np.einsum("...ij,...j->...i", self.by_parameters(t, u), p)

    def by_state(self, u, p):
        return self.a - np.diag(3 * self.c * u**2) + np.tensordot(p, self.g, 1)

    def integrand(self, t, u, p):
        return (1 + p[..., :1]) * ((u - np.sin(self.target * t)) ** 2 @ self.running.T)


def newton(problem, residual, jacobian, guess):
    """Solves for rows that differ only in their tiny imaginary parts, which then are derivatives."""
    for _ in range(50):
        change = np.linalg.solve(jacobian(guess[0].real), residual(guess).T).T
        guess = guess - change
        if np.abs(change.real).max() + np.abs(change.imag).max() / IMAGINARY < 1e-11:
            return guess
    raise AssertionError(f"the reference found no step of a {problem.kind} problem")


BDF = {1: (1, -1), 2: (3 / 2, -2, 1 / 2), 3: (11 / 6, -3, 3 / 2, -1 / 3)}


def fixed_step(problem, scheme, t, h, states, integrals, p):
    """Takes a step from `t` as the textbooks have it. The integrals are more unknowns of the scheme."""
    order = min(len(states), int(scheme[-1])) if scheme.startswith("bdf") else 1
    stages = [(1, 1)]  # the weight of each, and its share of the new level
    if scheme == "cn":
        stages = [(0.5, 0), (0.5, 1)]
    elif scheme == "midpoint" or (scheme, order) == ("bdf3", 1):
        stages = [(1, 0.5)]
    first, *others = BDF[order]
    last = states[-1]

    def past(levels):
        return sum(weight * level for weight, level in zip(others, levels[::-1], strict=False))

    def mean(function, u):
        return sum(w * function(t + share * h, last + share * (u - last), p) for w, share in stages)

    def jacobian(u):
        weight, share = stages[-1]
        at = last[0].real + share * (u - last[0].real)
        return first * problem.mass / h - weight * share * problem.by_state(at, p[0].real)

    def residual(u):
        return (first * u + past(states)) @ problem.mass.T / h - mean(problem.rate, u)

    new = newton(problem, residual, jacobian, last)
    return new, (h * mean(problem.integrand, new) - past(integrals)) / first


NODES = np.array([0.4 - 6**0.5 / 10, 0.4 + 6**0.5 / 10, 1])  # of Radau IIA, which has order 5
RADAU = (NODES[:, None] ** [1, 2, 3] / [1, 2, 3]) @ np.linalg.inv(NODES[:, None] ** [0, 1, 2])


def radau_step(problem, scheme, t, h, states, integrals, p):
    last = states[-1]
    inertia = np.kron(np.linalg.inv(RADAU), problem.mass) / h

    def at_nodes(function, stages):
        return [function(t + c * h, u, p) for c, u in zip(NODES, np.split(stages, 3, axis=1), strict=True)]

    def jacobian(stages):
        blocks = (problem.by_state(u, p[0].real) for u in np.split(stages, 3))
        return inertia - sum(
            np.kron(np.diag(row), block) for row, block in zip(np.eye(3), blocks, strict=True)
        )

    def residual(stages):
        return (stages - np.tile(last, 3)) @ inertia.T - np.hstack(at_nodes(problem.rate, stages))

    stages = newton(problem, residual, jacobian, np.tile(last, 3))
    gain = h * np.tensordot(RADAU[-1], at_nodes(problem.integrand, stages), 1)
    return stages[:, -problem.size :], integrals[-1] + gain


def known_gradients(problem, how):
    """Gives a row for each cost: by the start, and then by the parameters. It takes complex steps."""
    moves = 1j * IMAGINARY * np.eye(problem.size + len(problem.p))
    p = problem.p + moves[:, problem.size :]
    states = [problem.start + moves[:, : problem.size]]
    integrals = [np.zeros((len(moves), problem.costs))]
    step = fixed_step
    times = np.linspace(0, END, how.steps + 1)
    if how.scheme == "adaptive":
        step = radau_step
        times = np.concatenate([[0], np.geomspace(1e-5, 0.04, 15)[:-1], np.linspace(0.04, END, 50)])
    for t, h in zip(times, np.diff(times), strict=False):
        state, integral = step(problem, how.scheme, t, h, states, integrals, p)
        states.append(state)
        integrals.append(integral)
    costs = states[-1] @ problem.final.T + bool(how.integral) * integrals[-1]
    return costs.imag.T / IMAGINARY


@dataclass(frozen=True)
class Statement:
    """Says how a problem is put to the TS. None of this may change its gradients, but for the scheme."""

    scheme: str = "bdf1"
    steps: int = 12
    forward: bool = False  # by sensitivities, and not by the adjoint
    integral: str = ""  # or forward, backward
    decades: int = 0  # the units lie within so many of 1
    shuffled: bool = False
    explicit: bool = False
    dense: bool = False
    solver: str = ""
    pieces: int = 1  # of the backward sweep, between which the program rescales its gradients
    used: bool = False  # the TS has solved for other parameters before

    @classmethod
    def drawn(cls, seed):
        random = np.random.default_rng([seed, 1])
        forward = random.random() < 0.3
        return cls(
            str(random.choice([*SCHEMES, "adaptive"])),
            int(random.choice([5, 12, 37])),
            forward,
            str(random.choice(["", "forward", "forward" if forward else "backward"])),
            int(random.choice([0, 3, 10, 19])),
            *(random.random(3) < [0.5, 0.5, 0.3]),
            str(random.choice(SOLVERS)),
            int(random.choice([1, 1, 3])),
            random.random() < 0.15,
        )


class Program:
    """States a problem in its own units and order: the problem's u is `into` times the TS's."""

    def __init__(self, problem, how, seed):
        random = np.random.default_rng([seed, 2])
        self.problem = problem
        self.how = how
        self.explicit = how.explicit and (problem.mass == np.eye(problem.size)).all()
        unknowns, rows, self.of_p, self.of_costs = (
            10 ** random.uniform(-how.decades / 2, how.decades / 2, count) * 10 ** random.uniform(-1, 1)
            for count in (problem.size, problem.size, len(problem.p), problem.costs)
        )
        order = (
            np.eye(problem.size)[random.permutation(problem.size)] if how.shuffled else np.eye(problem.size)
        )
        self.out_of = order * unknowns
        self.into = (order / unknowns).T
        self.rows = self.out_of if self.explicit else order * rows
        self.p = problem.p
        self.u = vector(self.out_of @ problem.start)
        self.ts = PETSc.TS().create(PETSc.COMM_SELF)
        self.ts.setSolution(self.u)
        self.ts.setTolerances(TOLERANCE, vector(TOLERANCE * self.out_of.sum(axis=1)))
        self.state_equation()
        if how.integral:
            self.state_integrals()

    def state_equation(self):
        ts = self.ts
        problem = self.problem
        pattern = np.abs(problem.a) + np.abs(problem.mass) + np.abs(problem.g).sum(axis=0)
        jacobian = matrix(self.rows @ pattern @ self.into, self.how.dense)
        by_p = matrix(np.ones((problem.size, len(self.p))), dense=True)

        def rate(t, u):
            return self.rows @ problem.rate(t, self.into @ u.array_r, self.p)

        def by_state(u):
            return self.rows @ problem.by_state(self.into @ u.array_r, self.p) @ self.into

        def by_parameters(t, u):
            return self.rows @ problem.by_parameters(t, self.into @ u.array_r) / self.of_p

        if self.explicit:
            ts.setRHSFunction(lambda ts, t, u, out: out.setArray(rate(t, u)))
            ts.setRHSJacobian(lambda ts, t, u, a, p: fill(p, by_state(u)), jacobian)
            ts.setRHSJacobianP(lambda ts, t, u, mat: fill(mat, by_parameters(t, u)), by_p)
            return
        mass = self.rows @ problem.mass @ self.into
        ts.setIFunction(lambda ts, t, u, du, out: out.setArray(mass @ du.array_r - rate(t, u)))
        ts.setIJacobian(lambda ts, t, u, du, shift, a, p: fill(p, shift * mass - by_state(u)), jacobian)
        ts.setIJacobianP(lambda ts, t, u, du, shift, mat: fill(mat, -by_parameters(t, u)), by_p)

    def state_integrals(self):
        problem = self.problem

        def integrand(t, u):
            return self.of_costs * problem.integrand(t, self.into @ u.array_r, self.p)

        def by_state(ts, t, u, a, p):
            misfit = self.into @ u.array_r - np.sin(problem.target * t)
            fill(a, (2 * (1 + self.p[0]) * problem.running * misfit @ self.into).T * self.of_costs)

        def by_parameters(ts, t, u, mat):
            fill(mat, np.outer(np.eye(len(self.p))[0] / self.of_p, integrand(t, u) / (1 + self.p[0])))

        self.quadrature = self.ts.createQuadratureTS(self.how.integral == "forward")
        self.quadrature.setSolution(vector(np.zeros(problem.costs)))
        self.quadrature.setRHSFunction(lambda ts, t, u, out: out.setArray(integrand(t, u)))
        self.quadrature.setRHSJacobian(by_state, matrix(np.ones((problem.size, problem.costs)), dense=True))
        self.quadrature.setRHSJacobianP(
            by_parameters, matrix(np.ones((len(self.p), problem.costs)), dense=True)
        )

    def solve(self):
        self.u.array[:] = self.out_of @ self.problem.start
        self.ts.setTime(0)
        self.ts.setStepNumber(0)
        self.ts.setTimeStep(END / self.how.steps)
        self.ts.setMaxTime(END)
        self.ts.setMaxSteps(5000)
        self.ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
        self.ts.setFromOptions()
        self.ts.solve(self.u)
        self.steps = self.ts.getStepNumber()
        return self.ts.getConvergedReason() == PETSc.TS.ConvergedReason.CONVERGED_TIME

    def by_sensitivities(self):
        """Gives the gradients by the parameters alone, or None after a failure."""
        problem = self.problem
        tangents = matrix(np.zeros((problem.size, len(self.p))), dense=True)
        of_integrals = matrix(np.zeros((len(self.p), problem.costs)), dense=True)
        capi.call("TSForwardSetSensitivities", self.ts, capi.Int(len(self.p)), tangents)
        if self.how.integral:
            capi.call("TSForwardSetSensitivities", self.quadrature, capi.Int(problem.costs), of_integrals)
        if not self.solve():
            return None
        final = problem.final @ self.into @ tangents.getDenseArray()
        return (final + (of_integrals.getDenseArray() / self.of_costs).T) * self.of_p

    def by_adjoint(self):
        ts = self.ts
        ts.setSaveTrajectory()
        if not self.solve():
            return None
        by_start = [vector(row) for row in self.of_costs[:, None] * self.problem.final @ self.into]
        by_parameters = [vector(np.zeros(len(self.p))) for _ in by_start]
        ts.setCostGradients(by_start, by_parameters)
        factor = 1.0 if self.how.integral else -0.013
        for left in range(self.how.pieces, 0, -1):
            ts.adjointSetSteps(ts.getStepNumber() // left)
            ts.adjointSolve()
            if ts.getConvergedReason() < 0:
                return None
            for vec in (*by_start, *by_parameters):
                vec.scale(factor)
        found = [
            [*one.array_r @ self.out_of, *two.array_r * self.of_p]
            for one, two in zip(by_start, by_parameters, strict=True)
        ]
        return np.array(found) / self.of_costs[:, None] / factor**self.how.pieces


class Outcome(NamedTuple):
    error: float  # of the worst cost, against its largest derivative. NaN after a negative reason.
    warned: bool  # that the steps were too long
    steps: int
    said: str

    @property
    def failed(self):
        return bool(np.isnan(self.error))

    def is_right(self, how):
        """Fixed steps have an exact gradient. Under error control, a notice must tell of a poor one."""
        return (
            self.error <= 1e-6
            if how.scheme != "adaptive"
            else self.error <= 3e-3 or (self.warned and not self.failed)
        )


def differentiate(seed, how):
    problem = Problem(seed)
    text = f"{SCHEMES[how.scheme]} {how.solver} -ts_error_if_step_fails 0 -ts_trajectory_type memory"
    if how.scheme != "adaptive":
        text += " -snes_rtol 1e-10 -snes_stol 1e-12 -snes_linesearch_maxstep 1e100 -ts_adapt_type none"
    with options(text), redirect_stderr(io.StringIO()) as log:
        program = Program(problem, how, seed)
        set_time_communicator(program.ts, WORLD)
        work = program.by_sensitivities if how.forward else program.by_adjoint
        try:
            if how.used:
                program.p = 0.5 + problem.p / 2
                work()
                program.p = problem.p
            found = work()
        finally:
            program.ts.destroy()
    said = WORLD.bcast(log.getvalue())
    error = np.nan
    if found is not None:
        known = known_gradients(problem, how)
        error = (np.abs(found - known[:, -found.shape[1] :]).max(axis=1) / np.abs(known).max(axis=1)).max()
    return Outcome(float(error), "-ts_adapt_dt_max" in said, program.steps, said)


def survey(seeds):
    """Prints each problem that is not simply right, and gives the count of each kind of outcome."""
    counts = Counter()
    for seed in seeds:
        how = Statement.drawn(seed)
        outcome = differentiate(seed, how)
        verdict = "failed" if outcome.failed else "right" if outcome.is_right(how) else "wrong"
        counts[f"notice on a {Problem(seed).kind} problem" if outcome.warned else verdict] += 1
        if verdict != "right" and WORLD.rank == 0:
            print(verdict, seed, Problem(seed).kind, how, outcome, flush=True)
    return counts


if __name__ == "__main__":
    outcomes = survey(range(*map(int, sys.argv[1:])))
    PETSc.Sys.Print(dict(outcomes))
    sys.exit(outcomes["wrong"] > 0)
