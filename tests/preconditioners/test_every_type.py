"""Every type that PETSc has registered gives the right answer, a failed reason or an error."""

import ctypes

import pytest
import scipy.sparse as sp
import time_matrices as matrices
from linear_solves import WORLD, Solver, distance, random_rhs, refused, to_mat
from petsc4py import PETSc
from scipy.sparse.linalg import spsolve

from paradin_petsc import ParadinError
from paradin_petsc.blocks.rows import has_entries
from paradin_petsc.parallel import capi
from paradin_petsc.parallel.contexts import context_of

pytestmark = pytest.mark.slow

# These need a device, a server or another program.
OUTSIDE = ("cuda", "cusparse", "hip", "kokkos", "viennacl", "amgx", "matlab")
# PETSc cannot convert a matrix to these; tests/blocks/test_rows.py builds the common ones by hand.
NOT_FROM_AIJ = ("constantdiagonal", "diagonal", "nest", "mpiadj", "mpisell", "kaij", "seqkaij", "mpikaij")


def registered(kind):
    getattr(PETSc, kind)().create(PETSc.COMM_SELF).destroy()  # fills the list
    names, count = ctypes.POINTER(ctypes.c_char_p)(), ctypes.c_int()
    table = ctypes.c_void_p.from_address(capi.address(f"{kind}List"))
    capi.call("PetscFunctionListGet", table, ctypes.byref(names), ctypes.byref(count))
    found = sorted(name.decode() for name in names[: count.value] if name)
    return [name for name in found if not any(word in name for word in OUTSIDE)]


def outcome(text, matrix, mat=None):
    """Whether the solve has converged, which it may only to the right answer."""
    rhs = random_rhs(matrix.shape[0])
    try:
        with Solver(matrix, f"-ksp_rtol 1e-10 {text}", mat) as solver:
            found, converged = solver.solve(rhs), solver.reason > 0
    except (ParadinError, PETSc.Error):
        converged = False
    assert len(set(WORLD.allgather(converged))) == 1
    if converged:
        assert distance(found, spsolve(matrix.tocsc(), rhs)) < 1e-6, text
    return converged


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", registered("Mat"))
def test_as_the_matrix(kind):
    """Whatever PETSc converts the matrix to; and the bare type, as an option like -mat_type leaves it."""
    matrix, text = matrices.varying(6, 12), "-pc_type paradin -ksp_type preonly"
    if kind.endswith("sbaij"):
        matrix, text = sp.kron(sp.eye(6), matrices.heat(1), "csr"), f"{text} -pc_paradin_time_levels 6"
    bare = PETSc.Mat().create(WORLD)
    bare.setSizes(matrix.shape)
    bare.incRef()  # PETSc crashes in destroying several types that were never set up
    if kind == "fftw":
        pytest.skip("MatSetType crashes on it")
    try:
        bare.setType(kind)
    except PETSc.Error:
        return  # PETSc has no such Mat on these ranks
    if not has_entries(bare):
        with Solver(matrix, text) as solver, refused("has no entries"):
            solver.ksp.pc.setOperators(bare)
            context_of(solver.ksp.pc).setUp(solver.ksp.pc)
        return
    source = to_mat(matrix)
    source.setOption(PETSc.Mat.Option.SYMMETRIC, kind.endswith("sbaij"))
    if kind not in NOT_FROM_AIJ:
        assert outcome(text, matrix, source.convert(kind))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", registered("KSP"))
def test_as_the_outer_ksp(kind):
    for pc in ("paradin", "paradin_parareal -pc_paradin_blocks 3"):
        if kind not in ("preonly", "none") or pc == "paradin":  # one application, as with any PC
            converged = outcome(f"-ksp_type {kind} -pc_type {pc}", matrices.varying(6, 12))
            assert converged or kind not in ("gmres", "fgmres", "bcgs", "richardson", "parareal", "preonly")


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "option", [f"{kind.lower()}_type {name}" for kind in ("KSP", "PC") for name in registered(kind)]
)
def test_as_a_level_solver(option):
    if option.endswith("deflation") and PETSc.Sys.hasExternalPackage("superlu_dist"):
        pytest.skip("it uses SuperLU_DIST, whose second set of factors on a communicator crashes PETSc 3.18")
    matrix, ranks = matrices.varying(6, 12), f"-pc_paradin_space_ranks {WORLD.size}"
    solved = [
        outcome(f"-pc_type paradin -ksp_type preonly -paradin_fine_{option}", matrix),
        outcome(f"-pc_type paradin_parareal -paradin_fine_{option} {ranks}", matrix),
        outcome(f"-pc_type paradin_parareal -paradin_coarse_{option}", matrix),
    ]
    assert all(solved) or option.split()[1] not in ("redundant", "jacobi", "asm", "gamg", "gmres", "bcgs")
