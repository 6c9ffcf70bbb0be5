"""The names under which our types are registered with PETSc."""

TS_TYPES = TS_PARADIN, TS_BDF = "paradin", "paradin_bdf"
PC_TYPES = DIRECT, JACOBI, PARAREAL, CIRCULANT = (
    "paradin",
    "paradin_jacobi",
    "paradin_parareal",
    "paradin_circulant",
)
SNES_PARADIN = "paradin"
KSP_PARAREAL = "parareal"
FACTOR_PACKAGE = "paradin"
