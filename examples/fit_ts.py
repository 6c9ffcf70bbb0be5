"""Fits k in u_t = u_xx - k u^3 to a final state that k = 7 gave. An ordinary TS and TAO program."""

import sys

import numpy as np
import petsc4py

petsc4py.init(sys.argv)
from petsc4py import PETSc

POINTS = 99
grid = PETSc.DMDA().create([POINTS], stencil_width=1, boundary_type=["ghosted"])
comm, (first, stop) = grid.comm, grid.getRanges()[0]
laplacian, by_k = grid.createMatrix(), PETSc.Mat().createDense([(stop - first, POINTS), 1], comm=comm)
by_k.setUp()
for row in range(first, stop):
    for column in range(max(row - 1, 0), min(row + 2, POINTS)):
        laplacian[row, column] = (-2 if row == column else 1) * (POINTS + 1) ** 2
laplacian.assemble()
solution, work = grid.createGlobalVec(), grid.createGlobalVec()


def function(ts, time, u, out):
    laplacian.mult(u, out)
    out.array[:] -= ts.getAttr("k") * u.array_r**3


def jacobian(ts, time, u, operator, preconditioner):
    laplacian.copy(preconditioner)
    work.array[:] = -3 * ts.getAttr("k") * u.array_r**2
    preconditioner.setDiagonal(work, PETSc.InsertMode.ADD_VALUES)


def jacobian_by_k(ts, time, u, out):
    out.setValues(range(first, stop), [0], -(u.array_r**3))
    out.assemble()


ts = PETSc.TS().create(comm)
ts.setRHSFunction(function, work.duplicate())
ts.setRHSJacobian(jacobian, laplacian.duplicate(copy=True))
ts.setRHSJacobianP(jacobian_by_k, by_k)
ts.setType("beuler")
ts.setMaxTime(0.1)
ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
ts.setSaveTrajectory()
ts.setFromOptions()


def final_state(k):
    ts.setAttr("k", k)
    ts.setTime(0)
    ts.setStepNumber(0)
    ts.setTimeStep(0.001)
    solution.array[:] = 2 * np.sin(np.pi * (np.arange(first, stop) + 1) / (POINTS + 1))
    ts.solve(solution)
    return solution.copy()


measured, (parameter, misfit) = final_state(7.0), by_k.createVecs()
slope = parameter.duplicate()


def cost_and_gradient(tao, parameter, gradient):
    misfit.waxpy(-1, measured, final_state(parameter.sum()))
    cost = misfit.dot(misfit) / 2
    slope.set(0)
    ts.setCostGradients(misfit, slope)
    ts.adjointSolve()  # turns both into the derivatives by the initial state and by k
    slope.copy(gradient)
    return cost


parameter.set(1.0)
tao = PETSc.TAO().create(comm)
tao.setType("lmvm")
tao.setObjectiveGradient(cost_and_gradient, parameter.duplicate())
tao.setFromOptions()
tao.solve(parameter)
PETSc.Sys.Print(f"k = {parameter.sum():.4f} after {tao.getIterationNumber()} iterations")
ts.destroy()  # which removes the files of its trajectory
