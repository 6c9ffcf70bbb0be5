"""A small TS program for du/dt = f(t, u) on one rank a group, to which a test adds derivatives."""

from contextlib import contextmanager

import numpy as np
from integrator.programs import WORLD, fill, matrix, options
from petsc4py import PETSc

from paradin_petsc.integrator import set_time_communicator
from paradin_petsc.parallel import capi

BDF = "-ts_type paradin_bdf -ts_rtol 1e-7 -ts_atol 1e-7"
BDF2 = "-ts_type paradin -ts_paradin_scheme bdf2 -ts_adapt_type none"
BDF3 = "-ts_type paradin -ts_paradin_scheme bdf3 -ts_adapt_type none"


def vector(values):
    return PETSc.Vec().createWithArray(np.array(values, float), comm=PETSc.COMM_SELF)


def dense(values):
    return matrix(np.array(values, float), dense=True)


class Small:
    """`by_parameters(t, u)` is df/dp. With a `mass` the equation is given as an IFunction."""

    def __init__(self, f, jacobian, start, by_parameters=None, mass=None):
        self.start = np.array(start, float)
        self.u = vector(start)
        self.ts = ts = PETSc.TS().create(PETSc.COMM_SELF)
        ts.setSolution(self.u)
        full = matrix(np.ones((len(start), len(start))))
        by_p = by_parameters and dense(by_parameters(0, self.start))
        if mass is None:
            ts.setRHSFunction(lambda ts, t, u, out: out.setArray(f(t, u.array_r)))
            ts.setRHSJacobian(lambda ts, t, u, a, p: fill(p, np.array(jacobian(t, u.array_r), float)), full)
        else:
            ts.setIFunction(lambda ts, t, u, du, out: out.setArray(mass @ du.array_r - f(t, u.array_r)))
            ts.setIJacobian(lambda ts, t, u, du, s, a, p: fill(p, s * mass - jacobian(t, u.array_r)), full)
        if by_p and mass is None:
            ts.setRHSJacobianP(lambda ts, t, u, mat: fill(mat, np.array(by_parameters(t, u.array_r))), by_p)
        elif by_p:
            ts.setIJacobianP(
                lambda ts, t, u, du, s, mat: fill(mat, -np.array(by_parameters(t, u.array_r))), by_p
            )
        ts.setMaxSteps(20_000)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
        set_time_communicator(ts, WORLD)

    @classmethod
    def linear(cls, a, start, **others):
        a = np.array(a, float)
        return cls(lambda t, u: a @ u, lambda t, u: a, start, **others)

    @contextmanager
    def under(self, text, step=0.01, trajectory=False):
        with options(text):
            if trajectory:
                self.ts.setSaveTrajectory()
            self.ts.setTimeStep(step)
            self.ts.setFromOptions()
            try:
                yield self.ts
            finally:
                self.ts.destroy()

    def solve_to(self, end):
        self.ts.setMaxTime(end)
        self.ts.solve(self.u)
        assert self.ts.getConvergedReason() == PETSc.TS.ConvergedReason.CONVERGED_TIME

    def integrate(self, integrand, by_state=None, forward=True):
        """Adds one cost integral, and gives its Vec."""
        self.quadrature = quadrature = self.ts.createQuadratureTS(forward)
        quadrature.setSolution(total := vector([0]))
        quadrature.setRHSFunction(lambda ts, t, u, out: out.set(integrand(t, u.array_r)))
        if by_state:
            column = dense(np.zeros((len(self.start), 1)))
            quadrature.setRHSJacobian(lambda ts, t, u, a, p: fill(a, np.c_[by_state(t, u.array_r)]), column)
        return total

    def tangents(self, values):
        """Asks for forward sensitivities, and gives their Mat."""
        mat = dense(values)
        capi.call("TSForwardSetSensitivities", self.ts, capi.Int(mat.getSize()[1]), mat)
        return mat

    def seed(self, rows, parameters=0):
        by_state = [vector(row) for row in rows]
        by_parameters = [vector(np.zeros(parameters)) for _ in rows] if parameters else None
        self.ts.setCostGradients(by_state, by_parameters)
        return by_state, by_parameters

    def back(self, steps=0):
        """Goes back by so many steps, or to the start, and gives the time there."""
        self.ts.adjointSetSteps(steps or self.ts.getStepNumber())
        self.ts.adjointSolve()
        assert self.ts.getConvergedReason() > 0
        return self.ts.getTime() + self.ts.getTimeStep()  # it holds the last level loaded, and a step back


def assert_near(found, right, tolerance):
    assert np.abs(np.subtract(found, right)).max() <= tolerance * np.abs(right).max(), (found, right)
