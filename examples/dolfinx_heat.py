"""u_t = div(exp(u)/50 grad u) + a circling source on the unit square, with u = 0 on its edge.

DOLFINx's quadratic elements, stepped by a TS. -cells sets the cells a side, and -xdmf FILE saves every step.
"""

import sys

import numpy as np
import petsc4py

petsc4py.init(sys.argv)
import ufl
from dolfinx import fem, io, mesh
from petsc4py import PETSc

from paradin_petsc import writes_files
from paradin_petsc.dolfinx import create_ts

options = PETSc.Options()
cells, file_name = options.getInt("cells", 40), options.getString("xdmf", "")
comm = PETSc.COMM_WORLD.tompi4py()  # the ranks of this time group
square = mesh.create_unit_square(comm, cells, cells)
space = fem.functionspace(square, ("Lagrange", 2))
edge = fem.locate_dofs_geometrical(space, lambda x: np.isclose(np.abs(x[:2] - 0.5).max(axis=0), 0.5))

u, rate, v = fem.Function(space), fem.Function(space), ufl.TestFunction(space)
t = fem.Constant(square, 0.0)
x, y = ufl.SpatialCoordinate(square)
source = 10 * ufl.exp(-50 * ((x - 0.5 - ufl.cos(6 * t) / 4) ** 2 + (y - 0.5 - ufl.sin(6 * t) / 4) ** 2))
residual = (rate * v + ufl.exp(u) / 50 * ufl.dot(ufl.grad(u), ufl.grad(v)) - source * v) * ufl.dx

ts = create_ts(residual, u, rate, [fem.dirichletbc(0.0, edge, space)], t)
ts.setTimeStep(0.01)
ts.setMaxTime(5.0)
ts.setFromOptions()

if file_name and writes_files():
    at_vertices = fem.Function(fem.functionspace(square, ("Lagrange", 1)), name="u")  # all that XDMF can hold

    def save(ts, step, time, state):
        at_vertices.interpolate(u)
        file.write_function(at_vertices, time)

    with io.XDMFFile(comm, file_name, "w") as file:
        file.write_mesh(square)
        ts.setMonitor(save)
        ts.solve()
else:
    ts.solve()
solution = ts.getSolution()
PETSc.Sys.Print(f"t = {ts.getSolveTime():g}: max u = {solution.max()[1]:.8f}, norm = {solution.norm():.8f}")
