"""u_t = u_xx - u^3 on (0, 1) with u = 0 at both ends. An ordinary TS program."""

import sys

import petsc4py

petsc4py.init(sys.argv)
from petsc4py import PETSc

POINTS = 99
grid = PETSc.DMDA().create([POINTS], stencil_width=1, boundary_type=["ghosted"])
local = grid.createLocalVec()  # its values beyond the ends stay 0


def residual(ts, time, state, rate, out):
    grid.globalToLocal(state, local)
    u = local.array_r
    out.array[:] = rate.array_r - (u[:-2] - 2 * u[1:-1] + u[2:]) * (POINTS + 1) ** 2 + u[1:-1] ** 3


solution = grid.createGlobalVec()
solution.set(1.0)

ts = PETSc.TS().create()
ts.setDM(grid)
ts.setIFunction(residual, grid.createGlobalVec())
ts.setType("beuler")
ts.setTimeStep(0.001)
ts.setMaxTime(0.1)
ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
ts.setFromOptions()
ts.solve(solution)
PETSc.Sys.Print(f"t = {ts.getSolveTime():g}: max u = {solution.max()[1]:.6f}")
