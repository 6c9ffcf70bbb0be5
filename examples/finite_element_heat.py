"""Backward Euler and linear finite elements for u_t = u_xx up to t = 1, with a random right-hand side."""

import sys

import numpy as np
import petsc4py
import scipy.sparse as sp

petsc4py.init(sys.argv)
from petsc4py import PETSc

points, levels = 63, PETSc.Options().getInt("levels", 256)
h, tau = 1 / (points + 1), 1 / levels
mass = sp.diags([1.0, 4.0, 1.0], [-1, 0, 1], (points, points)) * h / 6
stiffness = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (points, points)) / h

b = PETSc.Vec().createMPI(points * levels)
mine = slice(*b.getOwnershipRange())
b.array[:] = np.random.default_rng(0).standard_normal(points * levels)[mine]
whole = sp.kron(sp.eye(levels), mass + tau * stiffness, "csr") - sp.kron(sp.eye(levels, k=-1), mass, "csr")
rows = whole[mine]
A = PETSc.Mat().createAIJ((b.getSizes(),) * 2, csr=(rows.indptr, rows.indices, rows.data))
A.assemble()

ksp = PETSc.KSP().create()
ksp.setOperators(A)
ksp.setTolerances(rtol=1e-8)
ksp.setFromOptions()
ksp.solve(b, b.duplicate())
PETSc.Sys.Print(f"{ksp.getIterationNumber()} iterations")
sys.exit(ksp.getConvergedReason() < 0)
