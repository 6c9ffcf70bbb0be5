"""Every type that PETSc has registered gives the right answer, a failed reason or a foreseen error."""

import ctypes

import pytest
import scipy.sparse as sp
import time_matrices as matrices
from linear_solves import WORLD, Solver, distance, options, random_rhs, refused, to_mat
from mpi4py import MPI
from petsc4py import PETSc
from scipy.sparse.linalg import spsolve

from paradin_petsc import ParadinError
from paradin_petsc.blocks.level_solver import use_lu
from paradin_petsc.blocks.rows import has_entries, to_petsc
from paradin_petsc.errors import explain
from paradin_petsc.parallel import capi
from paradin_petsc.parallel.contexts import context_of
from paradin_petsc.parallel.layout import even_bounds
from paradin_petsc.plugin.names import PC_TYPES

pytestmark = pytest.mark.slow

# These need a device, a server or another program.
OUTSIDE = ("cuda", "cusparse", "hip", "kokkos", "viennacl", "amgx", "matlab")
# PETSc cannot convert a matrix to these; tests/blocks/test_rows.py builds the common ones by hand.
NOT_FROM_AIJ = ("constantdiagonal", "diagonal", "nest", "mpiadj", "mpisell", "kaij", "seqkaij", "mpikaij")
FORESEEN = {
    "ksp_type pipebcgs": "PETSc: Divide by zero",  # when an exact PC leaves it a residual of zero
    "ksp_type pipelcg": "restarts without end",
    "pc_type mpi": "waits for ranks that serve it",
    "pc_type eisenstat": "fails in PETSc on more than one rank",
    **{f"pc_type {name}": "has no time structure" for name in PC_TYPES},
}


def registered(kind):
    getattr(PETSc, kind)().create(PETSc.COMM_SELF).destroy()  # fills the list
    names, count = ctypes.POINTER(ctypes.c_char_p)(), ctypes.c_int()
    table = ctypes.c_void_p.from_address(capi.address(f"{kind}List"))
    capi.call("PetscFunctionListGet", table, ctypes.byref(names), ctypes.byref(count))
    found = sorted(name.decode() for name in names[: count.value] if name)
    return [name for name in found if not any(word in name for word in OUTSIDE)]


def fails_without_us(option, comm):
    """Whether PETSc raises an error too, when a KSP of its own solves one level with this option."""
    comm = comm.Dup()  # like ours, it is not PETSC_COMM_WORLD
    rows = slice(*even_bounds(12, comm.size)[comm.rank : comm.rank + 2])
    mat, ksp = to_petsc(matrices.varying(6, 12)[:12, :12][rows], comm), PETSc.KSP().create(comm)
    x, b = mat.createVecs()
    b.array[:] = random_rhs(12)[rows]
    ksp.setOperators(mat)
    if option.startswith("ksp"):
        use_lu(ksp)
    try:
        with options(f"-{option}"):
            ksp.setFromOptions()
            ksp.solve(b, x)
    except PETSc.Error:
        return True
    finally:
        for item in (ksp, mat, x, b):
            item.destroy()
    return False


def outcome(text, matrix, mat=None, option=None, comm=WORLD):
    """Whether the solve has converged, which it may only to the right answer.

    An error passes only if it is foreseen for `option`, or if PETSc alone cannot use that on `comm` either.
    """
    rhs = random_rhs(matrix.shape[0])
    try:
        with Solver(matrix, f"-ksp_rtol 1e-10 {text}", mat) as solver:
            found, converged = solver.solve(rhs), solver.reason > 0
    except (ParadinError, PETSc.Error) as error:
        if option in FORESEEN:
            assert FORESEEN[option] in explain(error)
        elif not (option and "PETSc: " in explain(error) and fails_without_us(option, comm)):
            raise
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
            option = f"ksp_type {kind}"
            converged = outcome(f"-{option} -pc_type {pc}", matrices.varying(6, 12), option=option)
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
        outcome(text, matrix, option=option, comm=comm)
        for text, comm in (
            (f"-pc_type paradin -ksp_type preonly -paradin_fine_{option}", MPI.COMM_SELF),
            (f"-pc_type paradin_parareal -paradin_fine_{option} {ranks}", WORLD),
            (f"-pc_type paradin_parareal -paradin_coarse_{option}", MPI.COMM_SELF),
        )
    ]
    assert all(solved) or option.split()[1] not in ("redundant", "jacobi", "asm", "gamg", "gmres", "bcgs")
