"""u_t = div(exp(u)/50 grad u) + a circling source on the unit square, with u = 0 on its edge.

DOLFINx's quadratic elements, stepped by a TS. -cells sets the mesh's cells a side.
"""

import sys

import numpy as np
import petsc4py

petsc4py.init(sys.argv)
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix, assemble_vector, create_matrix, set_bc
from mpi4py import MPI
from petsc4py import PETSc

cells = PETSc.Options().getInt("cells", 40)
square = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
space = fem.functionspace(square, ("Lagrange", 2))
edge = fem.locate_dofs_geometrical(space, lambda x: np.isclose(np.abs(x[:2] - 0.5).max(axis=0), 0.5))
bcs = [fem.dirichletbc(0.0, edge, space)]

u, rate, v = fem.Function(space), fem.Function(space), ufl.TestFunction(space)
t, shift = fem.Constant(square, 0.0), fem.Constant(square, 0.0)
x, y = ufl.SpatialCoordinate(square)
source = 10 * ufl.exp(-50 * ((x - 0.5 - ufl.cos(6 * t) / 4) ** 2 + (y - 0.5 - ufl.sin(6 * t) / 4) ** 2))
weak_form = (rate * v + ufl.exp(u) / 50 * ufl.dot(ufl.grad(u), ufl.grad(v)) - source * v) * ufl.dx
residual_form = fem.form(weak_form)
jacobian_form = fem.form(shift * ufl.derivative(weak_form, rate) + ufl.derivative(weak_form, u))


def load(time, state, state_rate):
    t.value = time
    for function, values in ((u, state), (rate, state_rate)):
        values.copy(function.x.petsc_vec)
        function.x.scatter_forward()


def residual(ts, time, state, state_rate, out):
    load(time, state, state_rate)
    with out.localForm() as local:
        local.set(0)
    assemble_vector(out, residual_form)
    out.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    set_bc(out, bcs, state, -1.0)  # these rows say u - 0 = 0


def jacobian(ts, time, state, state_rate, a, operator, matrix):
    load(time, state, state_rate)
    shift.value = a
    matrix.zeroEntries()
    assemble_matrix(matrix, jacobian_form, bcs)
    matrix.assemble()


solution = u.x.petsc_vec.copy()
ts = PETSc.TS().create(square.comm)
ts.setIFunction(residual, solution.duplicate())
ts.setIJacobian(jacobian, create_matrix(jacobian_form))
ts.setType("beuler")
ts.setTimeStep(0.01)
ts.setMaxTime(5.0)
ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
ts.setFromOptions()
ts.solve(solution)
PETSc.Sys.Print(f"t = {ts.getSolveTime():g}: max u = {solution.max()[1]:.8f}, norm = {solution.norm():.8f}")
