"""u_t = div((1 + u^2) grad u) + 10 on the unit square, with u = 0 on its edge. DOLFINx, stepped by a TS."""

import sys

import numpy as np
import petsc4py

petsc4py.init(sys.argv)
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix, assemble_vector, create_matrix
from mpi4py import MPI
from petsc4py import PETSc

square = mesh.create_unit_square(MPI.COMM_WORLD, 16, 16)
space = fem.FunctionSpace(square, ("Lagrange", 1))
edge = fem.locate_dofs_geometrical(space, lambda x: np.isclose(np.abs(x[:2] - 0.5).max(axis=0), 0.5))
bcs = [fem.dirichletbc(0.0, edge, space)]

u, rate, v = fem.Function(space), fem.Function(space), ufl.TestFunction(space)
shift = fem.Constant(square, 0.0)
weak_form = (rate * v + (1 + u**2) * ufl.dot(ufl.grad(u), ufl.grad(v)) - 10 * v) * ufl.dx
residual_form = fem.form(weak_form)
jacobian_form = fem.form(shift * ufl.derivative(weak_form, rate) + ufl.derivative(weak_form, u))


def load(state, state_rate):
    for function, values in ((u, state), (rate, state_rate)):
        values.copy(function.vector)
        function.x.scatter_forward()


def residual(ts, time, state, state_rate, out):
    load(state, state_rate)
    with out.localForm() as local:
        local.set(0)
    assemble_vector(out, residual_form)
    out.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    fem.petsc.set_bc(out, bcs, state, -1.0)  # these rows say u - 0 = 0


def jacobian(ts, time, state, state_rate, a, operator, matrix):
    load(state, state_rate)
    shift.value = a
    matrix.zeroEntries()
    assemble_matrix(matrix, jacobian_form, bcs)
    matrix.assemble()


solution = u.vector.copy()
ts = PETSc.TS().create(square.comm)
ts.setIFunction(residual, solution.duplicate())
ts.setIJacobian(jacobian, create_matrix(jacobian_form))
ts.setType("beuler")
ts.setTimeStep(0.005)
ts.setMaxTime(0.1)
ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
ts.setFromOptions()
ts.solve(solution)
PETSc.Sys.Print(f"t = {ts.getSolveTime():g}: max u = {solution.max()[1]:.8f}, norm = {solution.norm():.8f}")
