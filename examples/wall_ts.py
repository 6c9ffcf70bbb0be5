"""A thick wall under a daily load, which takes months to settle. An ordinary TS program.

It solves u_t = (u_xx - u^3) / 100 + 0.1 + sin(2 pi t) on (0, 1), with u = 0 at both ends.
"""

import math
import sys

import petsc4py

petsc4py.init(sys.argv)
from petsc4py import PETSc

POINTS = 99
grid = PETSc.DMDA().create([POINTS], stencil_width=1, boundary_type=["ghosted"])
local = grid.createLocalVec()  # its values beyond the ends stay 0


def rate(ts, time, state, out):
    grid.globalToLocal(state, local)
    u = local.array_r
    conduction = (u[:-2] - 2 * u[1:-1] + u[2:]) * (POINTS + 1) ** 2
    out.array[:] = (conduction - u[1:-1] ** 3) / 100 + 0.1 + math.sin(2 * math.pi * time)


solution = grid.createGlobalVec()

ts = PETSc.TS().create()
ts.setDM(grid)
ts.setRHSFunction(rate, grid.createGlobalVec())
ts.setType("beuler")
ts.setTimeStep(1 / 16)
ts.setMaxTime(150)
ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
ts.setFromOptions()
ts.solve(solution)
PETSc.Sys.Print(f"t = {ts.getSolveTime():g}: max u = {solution.max()[1]:.6f}")
