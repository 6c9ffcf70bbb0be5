"""Small TS programs that know nothing of paradin, and the means to run them under any type."""

import ctypes
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc
from scipy.sparse import csr_matrix, diags

from paradin_petsc import ParadinError
from paradin_petsc.integrator import describe, set_time_communicator
from paradin_petsc.parallel import split_communicator

WORLD = MPI.COMM_WORLD
TIGHT = "-snes_rtol 1e-12 -snes_stol 1e-13"


@contextmanager
def options(text):
    database, before = PETSc.Options(), set(PETSc.Options().getAll())
    database.insertString(text)
    try:
        yield
    finally:
        for name in set(database.getAll()) - before:
            database.delValue(name)


def fill(mat, values):
    if mat.getType() == "seqdense" and isinstance(values, np.ndarray):
        mat.getDenseArray()[:] = values
        mat.assemble()
        return
    mat.zeroEntries()
    csr = csr_matrix(values)
    mat.setValuesCSR(csr.indptr.astype(PETSc.IntType), csr.indices.astype(PETSc.IntType), csr.data)
    mat.assemble()


def matrix(values, dense=False):
    if dense:
        mat = PETSc.Mat().createDense(values.shape, comm=PETSc.COMM_SELF)
    else:
        mat = PETSc.Mat().createAIJ(values.shape, comm=PETSc.COMM_SELF)
    mat.setUp()
    mat.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    fill(mat, values)
    return mat


@dataclass
class Ode:
    """du/dt = f(t, u) on one rank. `form` says how it is stated to the TS."""

    f: object
    jacobian: object
    initial: object
    dt: float
    steps: int
    form: str = "rhs"
    start: float = 0.0

    def __call__(self):
        u = PETSc.Vec().createSeq(len(self.initial), comm=PETSc.COMM_SELF)
        u.array[:] = self.initial
        ts = PETSc.TS().create(PETSc.COMM_SELF)
        ts.setSolution(u)
        getattr(self, f"state_{self.form}")(ts, u)
        ts.setTime(self.start)
        ts.setTimeStep(self.dt)
        ts.setMaxSteps(self.steps)
        ts.setMaxTime(1e30)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
        return ts

    def pattern(self, dense=False):
        size = len(self.initial)
        return matrix(abs(csr_matrix(self.jacobian(0.3, np.linspace(1, 2, size)))) + np.eye(size), dense)

    def state_differences(self, ts, u, share=1.0):
        ts.setRHSFunction(lambda ts, t, u, out: out.setArray(share * self.f(t, u.array_r)), u.duplicate())

    def state_colouring(self, ts, u):
        self.state_differences(ts, u)
        ts.getSNES().setJacobian(None, self.pattern())
        ts.getSNES().setUseFD(True)

    def state_rhs(self, ts, u, share=1.0, error=1.0, dense=False):
        self.state_differences(ts, u, share)
        ts.setRHSJacobian(
            lambda ts, t, u, a, p: self.assemble(a, p, error * share * self.jacobian(t, u.array_r)),
            self.pattern(dense),
        )

    def state_dense(self, ts, u):
        self.state_rhs(ts, u, dense=True)

    def state_approximate(self, ts, u):
        self.state_rhs(ts, u, error=0.9)

    def state_implicit(self, ts, u, share=1.0):
        def function(ts, t, u, rate, out):
            out.setArray(rate.array_r - share * self.f(t, u.array_r))

        def jacobian(ts, t, u, rate, shift, a, p):
            self.assemble(a, p, shift * np.eye(u.size) - share * self.jacobian(t, u.array_r))

        ts.setIFunction(function, u.duplicate())
        ts.setIJacobian(jacobian, self.pattern())

    def state_both(self, ts, u):
        self.state_implicit(ts, u, 0.7)
        self.state_rhs(ts, u, 0.3)

    def state_mass(self, ts, u):
        """(1 + u^2) (du/dt - f) = 0"""

        def function(ts, t, u, rate, out):
            out.setArray((1 + u.array_r**2) * (rate.array_r - self.f(t, u.array_r)))

        def jacobian(ts, t, u, rate, shift, a, p):
            v = u.array_r
            inner = shift * np.eye(u.size) - self.jacobian(t, v)
            self.assemble(a, p, np.diag(1 + v**2) @ inner + np.diag(2 * v * (rate.array_r - self.f(t, v))))

        ts.setIFunction(function, u.duplicate())
        ts.setIJacobian(jacobian, self.pattern())

    def state_dae(self, ts, u):
        """The last equation gives way to the constraint that the sum stays as it is."""
        total, mass = sum(self.initial), np.diag(np.arange(u.size) < u.size - 1).astype(float)

        def function(ts, t, u, rate, out):
            out.setArray([*(rate.array_r - self.f(t, u.array_r))[:-1], u.array_r.sum() - total])

        def jacobian(ts, t, u, rate, shift, a, p):
            self.assemble(
                a, p, shift * mass + np.vstack([-self.jacobian(t, u.array_r)[:-1], np.ones(u.size)])
            )

        ts.setIFunction(function, u.duplicate())
        ts.setIJacobian(jacobian, matrix(np.ones((u.size, u.size))))

    @staticmethod
    def assemble(operator, preconditioner, values):
        fill(preconditioner, values)
        if operator != preconditioner:
            operator.assemble()


def laplacian(size):
    return diags([1.0, -2.0, 1.0], [-1, 0, 1], (size, size)).toarray() * (size + 1) ** 2


def reaction(form="rhs", size=7, dt=0.02, steps=13, **rest):
    """Forced, so that a wrong time shows."""
    x, diffusion = np.linspace(0, 1, size + 2)[1:-1], 0.1 * laplacian(size)
    return Ode(
        lambda t, u: diffusion @ u - u**3 + np.cos(3 * t + x),
        lambda t, u: diffusion - np.diag(3 * u**2),
        np.sin(np.pi * x),
        dt,
        steps,
        form,
        **rest,
    )


def robertson(form="dense", dt=1.0, steps=40):
    def f(t, u):
        first, last = -0.04 * u[0] + 1e4 * u[1] * u[2], 3e7 * u[1] ** 2
        return np.array([first, -first - last, last])

    def jacobian(t, u):
        first, last = np.array([-0.04, 1e4 * u[2], 1e4 * u[1]]), np.array([0, 6e7 * u[1], 0])
        return np.array([first, -first - last, last])

    return Ode(f, jacobian, [1.0, 0.0, 0.0], dt, steps, form)


def van_der_pol(mu=1000.0, dt=1e-3, steps=900):
    return Ode(
        lambda t, u: np.array([u[1], mu * ((1 - u[0] ** 2) * u[1] - u[0])]),
        lambda t, u: np.array([[0, 1], [-mu * (2 * u[0] * u[1] + 1), mu * (1 - u[0] ** 2)]]),
        [2.0, -2 / 3],
        dt,
        steps,
        "dense",
    )


def allen_cahn(size=48, dt=0.5, steps=40, seed=0):
    diffusion = 1e-3 * laplacian(size)
    initial = 0.1 * np.random.default_rng(seed).standard_normal(size)
    return Ode(
        lambda t, u: diffusion @ u + u - u**3,
        lambda t, u: diffusion + np.diag(1 - 3 * u**2),
        initial,
        dt,
        steps,
    )


@dataclass
class Result:
    u: np.ndarray
    time: float
    steps: int
    reason: int
    newton: int
    linear: int
    facts: dict
    seen: list = field(default_factory=list)


@contextmanager
def started(program, text="", kind="paradin", prepare=None):
    """A TS that is ready to solve, with one time group on each rank."""
    time_comm, space_comm = split_communicator(WORLD, WORLD.size)
    with options(f"-ts_type {kind} {text}"):
        ts = program()
        try:
            set_time_communicator(ts, time_comm)
            if prepare:
                prepare(ts)
            ts.setFromOptions()
            yield ts
        finally:
            ts.destroy()
            time_comm.Free()
            space_comm.Free()


def result_of(ts, u=None):
    u = u or ts.getSolution()
    ts.solve(u)
    counts = ts.getSNESIterations(), ts.getKSPIterations()
    return Result(
        u.array_r.copy(),
        ts.getSolveTime(),
        ts.getStepNumber(),
        ts.getConvergedReason(),
        *counts,
        describe(ts),
    )


def solve(program, text="", kind="paradin", prepare=None, watch=False):
    seen = []
    with started(program, text, kind, prepare) as ts:
        if watch:
            ts.setMonitor(lambda ts, step, time, u: seen.append([step, time, *u.array_r]))
        result = result_of(ts)
    result.seen = np.array(seen)
    return result


def stepped(program, text="", kind="beuler", **rest):
    """The answer of PETSc's own stepper."""
    return solve(program, f"{TIGHT} -ksp_type preonly -pc_type lu -ts_adapt_type none {text}", kind, **rest)


def assert_same(ours, theirs, tolerance=1e-8):
    assert (ours.reason, ours.steps) == (theirs.reason, theirs.steps)
    assert abs(ours.time - theirs.time) <= 1e-12 * abs(theirs.time)
    assert np.abs(ours.u - theirs.u).max() <= tolerance * np.abs(theirs.u).max()
    np.testing.assert_allclose(ours.seen, theirs.seen, rtol=0, atol=tolerance * np.abs(theirs.u).max())


def notices(capfd):
    """What rank 0 has written to stderr, on every rank."""
    return WORLD.bcast(capfd.readouterr().err)


def printed(capfd):
    ctypes.CDLL(None).fflush(None)
    return WORLD.bcast(capfd.readouterr().out)


def refusal(program, text="", **rest):
    """The message of the ParadinError that the solve ends with. Newer petsc4py wraps it."""
    with pytest.raises((ParadinError, PETSc.Error)) as caught:
        solve(program, text, **rest)
    error = caught.value
    while not isinstance(error, ParadinError):
        error = error.__cause__
        assert error is not None, caught.value
    return str(error)
