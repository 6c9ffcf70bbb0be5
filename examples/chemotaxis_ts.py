"""Cells u climb the gradient of a signal c, which is algebraic. An ordinary TS program.

    u_t = (u_x - 3 u c_x)_x,    0 = c_xx - c + u,    on a ring of length 2 pi

A config can express neither the gradient nor the equation without a time derivative.
"""

import sys

import numpy as np
import petsc4py

petsc4py.init(sys.argv)
from petsc4py import PETSc

POINTS = 63  # on a ring, PETSc's finite-difference Jacobian needs a multiple of 3
H = 2 * np.pi / POINTS
grid = PETSc.DMDA().create([POINTS], dof=2, stencil_width=1, boundary_type=["periodic"])
local = grid.createLocalVec()


def residual(ts, time, state, rate, out):
    grid.globalToLocal(state, local)
    u, c = local.array_r.reshape(-1, 2).T
    u_x, c_x = np.diff(u) / H, np.diff(c) / H  # on the faces between nodes
    flux = u_x - 3 * (u[:-1] + u[1:]) / 2 * c_x
    out.array[0::2] = rate.array_r[0::2] - np.diff(flux) / H
    out.array[1::2] = c[1:-1] - u[1:-1] - np.diff(c_x) / H  # no rate, so c is algebraic


solution = grid.createGlobalVec()
x = H * np.arange(*grid.getRanges()[0])
solution.array[0::2] = 1 + 0.01 * np.cos(x)
solution.array[1::2] = 1 + 0.005 * np.cos(x)  # it meets the algebraic equation

ts = PETSc.TS().create()
ts.setDM(grid)
ts.setIFunction(residual, grid.createGlobalVec())
ts.setType("beuler")
ts.setTimeStep(0.01)
ts.setMaxTime(1.0)
ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
ts.setFromOptions()
ts.solve(solution)
PETSc.Sys.Print(f"t = {ts.getSolveTime():g}: max u = {solution.strideMax(0)[1]:.6f}")
