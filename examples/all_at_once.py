"""Backward Euler for u_t = u_xx on (0, 1), all time levels in one linear system."""

import sys

import numpy as np
import petsc4py

petsc4py.init(sys.argv)
from petsc4py import PETSc

points, levels = 31, 32
h, tau = 1 / (points + 1), 0.1 / levels
r = tau / h**2

A = PETSc.Mat().createAIJ(points * levels, nnz=(4, 4))
for row in range(*A.getOwnershipRange()):
    level, i = divmod(row, points)
    A[row, row] = 1 + 2 * r
    if i > 0:
        A[row, row - 1] = -r
    if i < points - 1:
        A[row, row + 1] = -r
    if level > 0:
        A[row, row - points] = -1
A.assemble()

u, b = A.createVecs()
level, i = np.divmod(np.arange(*b.getOwnershipRange()), points)
initial = np.sin(np.pi * h * (i + 1))
b.array[:] = np.where(level == 0, initial, 0)

ksp = PETSc.KSP().create()
ksp.setOperators(A)
ksp.setTolerances(rtol=1e-12)
ksp.setFromOptions()
ksp.solve(b, u)

# sin(pi x) is an eigenvector of the scheme: each step multiplies it by this
decay = 1 / (1 + 2 * r * (1 - np.cos(np.pi * h)))
u.array[:] -= initial * decay ** (level + 1)
PETSc.Sys.Print(f"error {u.norm(PETSc.NormType.INFINITY):.2e}")
