"""Derivatives of the steps that were taken: adjoints, forward sensitivities and cost integrals.

They are those of the discrete solution, as in PETSc (Zhang, Constantinescu and Smith, SIAM J. Sci. Comput.
44, 2022). With G = 0 for the equations of all steps, forward sensitivities solve the all-at-once system
dG/du S = -dG/dp, and the adjoint solves its transpose.
"""
