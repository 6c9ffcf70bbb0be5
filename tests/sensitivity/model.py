"""A TS program with parameters, two costs and their integrals, which knows nothing of paradin."""

import ctypes
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from integrator.programs import TIGHT, WORLD, laplacian, options
from petsc4py import PETSc

from paradin_petsc.integrator import set_time_communicator
from paradin_petsc.parallel import capi, split_communicator

COSTS, PARAMETERS = 2, 3
EXACT = f"{TIGHT} -ts_adapt_type none"
STOCK = f"{EXACT} -ksp_rtol 1e-13 -ts_trajectory_type memory -ts_trajectory_solution_only 0"
OWN_SOLVER = "-ts_paradin_solver_options levels"
SCHEMES = {  # PETSc's options for each, and ours
    "beuler": ("-ts_type beuler", "-ts_type paradin"),
    "cn": ("-ts_type cn", "-ts_type paradin -ts_paradin_scheme theta -ts_paradin_theta_endpoint"),
    "theta": (
        "-ts_type theta -ts_theta_theta 0.7",
        "-ts_type paradin -ts_paradin_scheme theta -ts_paradin_theta 0.7",
    ),
}


def whole(vec):
    return np.concatenate(vec.comm.tompi4py().allgather(vec.array_r.copy()))


def put(target, values):
    rows = range(*target.getOwnershipRange())
    if isinstance(target, PETSc.Vec):
        target.array_w[:] = values[rows]
        return target
    target.zeroEntries()
    for row in rows:
        columns = np.flatnonzero(values[row]).astype(PETSc.IntType)
        target.setValues([row], columns, values[row, columns])
    target.assemble()
    return target


def new(comm, values, dense=False):
    if values.ndim == 1:
        return put(PETSc.Vec().createMPI(len(values), comm=comm), values)
    mat = (PETSc.Mat().createDense if dense else PETSc.Mat().createAIJ)(values.shape, comm=comm)
    mat.setUp()
    mat.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    return put(mat, values)


def columns(mat):
    return np.concatenate(mat.comm.tompi4py().allgather(mat.getDenseArray().copy())).T


class Shell:
    def mult(self, mat, x, y):
        put(y, self.values @ whole(x))

    def multTranspose(self, mat, x, y):
        put(y, self.values.T @ whole(x))


class Answer(NamedTuple):
    costs: np.ndarray
    by_start: np.ndarray  # with a row for each cost
    by_parameters: np.ndarray


@dataclass
class Model:
    """M(t, u) du/dt = p0 L u - p1 u^3 + p2 cos(3 t + x), with the costs W u(T) + the integral of r."""

    form: str = "implicit"  # or rhs, mass, varying, dae, imex, differences, shell
    integral: str = ""  # or forward, backward
    size: int = 17
    steps: int = 23
    end: float = 0.46
    p: np.ndarray = field(default_factory=lambda: np.array([0.05, 1.3, 0.8]))
    shift: np.ndarray | float = 0.0  # of the initial state
    jacobians: int = 0

    def __post_init__(self):
        self.x, self.diffusion = np.linspace(0, 1, self.size + 2)[1:-1], laplacian(self.size)
        self.diffusion += (self.size + 1) * np.eye(self.size, k=1)  # so that a missing transpose shows
        self.weights = np.array([np.cos(5 * self.x), self.x**2])

    def mass(self, t, u):
        plain = np.eye(self.size)
        if self.form == "varying":  # only for a while
            return np.diag(1 + max(0, 0.01 - (t - 0.3) ** 2) * 100 * u**2)
        if self.form == "dae":
            return np.diag(np.arange(self.size) % 4 > 0) * 1.0
        return plain + (0.2 * np.eye(self.size, k=1) if self.form in ("mass", "shell") else 0)

    def f_p(self, t, u):
        return np.transpose([self.diffusion @ u, -(u**3), np.cos(3 * t + self.x)])

    def function(self, ts, t, u, rate, out):
        u, explicit = whole(u), self.form == "imex"
        put(out, self.mass(t, u) @ whole(rate) - self.f_p(t, u) @ (self.p * [1, not explicit, 1]))

    def jacobian(self, ts, t, u, rate, shift, a, p):
        self.jacobians += 1
        u, cubic = whole(u), self.p[1] * (self.form != "imex")
        values = shift * self.mass(t, u) - self.p[0] * self.diffusion + np.diag(3 * cubic * u**2)
        if self.form == "varying":
            values += np.diag(max(0, 0.01 - (t - 0.3) ** 2) * 200 * u * whole(rate))
        if self.form == "shell":
            a.getPythonContext().values = values
            a.assemble()
        else:
            put(p, values)

    def state_equation(self, ts, comm):
        band = new(comm, np.abs(self.diffusion))
        if self.form in ("rhs", "differences"):
            ts.setRHSFunction(lambda ts, t, u, out: put(out, self.f_p(t, whole(u)) @ self.p))
            ts.setRHSJacobianP(lambda ts, t, u, mat: put(mat, self.f_p(t, whole(u))), self.by_p)
        else:
            ts.setIFunction(self.function)
            ts.setIJacobianP(lambda ts, t, u, rate, shift, mat: put(mat, -self.f_p(t, whole(u))), self.by_p)
        if self.form == "rhs":
            own = lambda u: self.p[0] * self.diffusion - np.diag(3 * self.p[1] * u**2)  # noqa: E731
            ts.setRHSJacobian(lambda ts, t, u, a, p: put(p, own(whole(u))), band)
        elif self.form == "shell":
            shell = PETSc.Mat().createPython(band.getSizes(), Shell(), comm=comm)
            shell.setUp()
            ts.setIJacobian(self.jacobian, shell)
            ts.getSNES().getKSP().pc.setType("none")
        elif self.form != "differences":
            ts.setIJacobian(self.jacobian, band)
        if self.form == "imex":
            ts.setRHSFunction(lambda ts, t, u, out: put(out, -self.p[1] * whole(u) ** 3))

    def state_integrals(self, ts, comm):
        def integrand(ts, t, u, out):
            out.array_w[:] = self.p[1] * (1 + t) * self.weights @ whole(u) ** 2

        def by_state(ts, t, u, a, p):
            put(a, (2 * self.p[1] * (1 + t) * self.weights * whole(u)).T)

        def by_parameters(ts, t, u, mat):
            put(mat, np.outer([0, 1 + t, 0], self.weights @ whole(u) ** 2))

        quadrature = ts.createQuadratureTS(self.integral == "forward")
        self.integrals = PETSc.Vec().createSeq(COSTS, comm=PETSc.COMM_SELF)
        capi.call("TSSetSolution", quadrature, self.integrals)
        quadrature.setRHSFunction(integrand)
        quadrature.setRHSJacobian(by_state, new(comm, np.ones((self.size, COSTS)), dense=True))
        quadrature.setRHSJacobianP(by_parameters, new(comm, np.ones((PARAMETERS, COSTS)), dense=True))
        self.quadrature = quadrature  # it holds the callbacks

    @contextmanager
    def started(self, text, space_ranks=1):
        time_comm, self.comm = split_communicator(WORLD, WORLD.size // space_ranks)
        with options(text):
            self.ts = ts = PETSc.TS().create(self.comm)
            self.u, self.by_p = new(self.comm, self.x), new(self.comm, np.ones((self.size, PARAMETERS)), True)
            ts.setSolution(self.u)
            self.state_equation(ts, self.comm)
            if self.integral:
                self.state_integrals(ts, self.comm)
            ts.setMaxSteps(100_000)
            ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
            set_time_communicator(ts, time_comm)
            try:
                yield ts
            finally:
                ts.destroy()

    def rewind(self):
        put(self.u, np.sin(np.pi * self.x) + self.shift)
        self.ts.setTime(0)
        self.ts.setStepNumber(0)
        self.ts.setTimeStep(self.end / self.steps)
        self.ts.setMaxTime(self.end)
        self.ts.setFromOptions()
        if self.integral:
            self.integrals.set(0)

    def costs(self):
        return self.weights @ whole(self.u) + (self.integrals.array_r if self.integral else 0)

    def seed(self):
        self.by_start = [new(self.comm, row) for row in self.weights]
        self.by_parameters = [new(self.comm, np.zeros(PARAMETERS)) for _ in range(COSTS)]
        self.ts.setCostGradients(self.by_start, self.by_parameters)

    def gradients(self):
        return [np.array([whole(vec) for vec in vecs]) for vecs in (self.by_start, self.by_parameters)]

    def gradient(self):
        """One forward and one adjoint solve of a started TS."""
        self.ts.setSaveTrajectory()
        self.rewind()
        self.ts.solve(self.u)
        final = self.weights @ whole(self.u)
        self.seed()
        self.ts.adjointSolve()
        assert self.ts.getConvergedReason() > 0 and self.ts.getStepNumber() == 0
        return Answer(final + (self.integrals.array_r if self.integral else 0), *self.gradients())

    def adjoint(self, text, space_ranks=1, prepare=lambda ts: None):
        with self.started(text, space_ranks) as ts:
            prepare(ts)
            return self.gradient()

    def tangent(self, text, space_ranks=1, prepare=lambda ts: None):
        """The costs' derivatives by the parameters, by forward sensitivities."""
        with self.started(text, space_ranks) as ts:
            self.tangents = new(self.comm, np.zeros((self.size, PARAMETERS)), dense=True)
            of_integrals = new(self.comm, np.zeros((PARAMETERS, COSTS)), dense=True)
            capi.call("TSForwardSetSensitivities", ts, capi.Int(PARAMETERS), self.tangents)
            if self.integral:
                capi.call("TSForwardSetSensitivities", self.quadrature, capi.Int(COSTS), of_integrals)
            prepare(ts)
            self.rewind()
            ts.solve(self.u)
            assert ts.getConvergedReason() > 0
            return self.weights @ columns(self.tangents).T + columns(of_integrals)

    def solved(self, text, prepare=lambda ts: None):
        with self.started(text) as ts:
            prepare(ts)
            self.rewind()
            ts.solve(self.u)
            return self.costs()

    def taylor_remainders(self, text, answer, seed=0, sizes=(1e-2, 1e-3, 1e-4)):
        """What the gradient leaves of the costs' change along a random direction. It must go as size^2."""
        random, remainders = np.random.default_rng(seed), []
        start, p = random.standard_normal(self.size), self.p * random.standard_normal(PARAMETERS)
        for size in sizes:
            moved = replace(
                self, shift=size * start, p=self.p + size * p, integral=self.integral and "forward"
            )
            slope = answer.by_start @ start + answer.by_parameters @ p
            remainders.append(np.linalg.norm(moved.solved(text) - answer.costs - size * slope))
        return np.array(remainders)


def assert_close(ours, theirs, tolerance=1e-8):
    for mine, other in zip(ours, theirs, strict=True):
        assert np.abs(mine - other).max() <= tolerance * np.abs(other).max()


_Monitor = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.c_void_p, capi.Int, ctypes.c_double)


def watch_adjoint(ts, monitor):
    """petsc4py has no adjoint monitors."""
    ts.setAttr("monitor", hook := _Monitor(lambda ts, number, time: monitor(number, time) or 0))
    capi.call("TSAdjointMonitorSet", ts, hook, None, None)
