"""Small programs that are stated as an IFunction, F(t, u, du/dt) = 0."""

from dataclasses import dataclass

import numpy as np
from integrator.programs import fill, matrix
from petsc4py import PETSc


@dataclass
class Implicit:
    """M du/dt = f(t, u) up to `end`. Without a `jacobian`, it is taken from f by a complex step."""

    f: object
    initial: object
    end: float
    mass: object = None
    jacobian: object = None
    dt: float = 1e-3
    start: float = 0.0

    def state(self, ts):
        size = len(self.initial)
        mass = np.ones(size) if self.mass is None else np.array(self.mass, float)
        mass = np.diag(mass) if mass.ndim == 1 else mass

        def jacobian(t, u):
            return np.array([np.imag(self.f(t, u + 1e-30j * unit)) * 1e30 for unit in np.eye(size)]).T

        def assemble(ts, t, u, rate, shift, a, p):
            fill(p, shift * mass - np.array((self.jacobian or jacobian)(t, u.array_r)))
            a.assemble()

        u = PETSc.Vec().createSeq(size, comm=PETSc.COMM_SELF)
        ts.setIFunction(
            lambda ts, t, u, rate, out: out.setArray(mass @ rate.array_r - self.f(t, u.array_r)), u
        )
        ts.setIJacobian(assemble, matrix(np.ones((size, size)), dense=True))

    def __call__(self):
        ts = PETSc.TS().create(PETSc.COMM_SELF)
        ts.setSolution(PETSc.Vec().createWithArray(np.array(self.initial, float), comm=PETSc.COMM_SELF))
        self.state(ts)
        ts.setTime(self.start)
        ts.setTimeStep(self.dt)
        ts.setMaxTime(self.end)
        ts.setMaxSteps(5000)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
        ts.setErrorIfStepFails(False)
        return ts


def decay(end=2.0, **rest):
    return Implicit(lambda t, u: -u, [1.0], end, **rest)


def within(tolerance):
    return f"-ts_rtol {tolerance} -ts_atol {tolerance}"
