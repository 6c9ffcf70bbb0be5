"""Spatial coarsening of a matrix that we did not build."""

import numpy as np
import pytest
import scipy.sparse as sp
import time_matrices as matrices
from linear_solves import WORLD, Solver, distance, random_rhs, refused, to_mat
from petsc4py import PETSc

import paradin_petsc

MATRIX = matrices.finite_elements(24, 15, 0.005)
PARAREAL = "-pc_type paradin_parareal -pc_paradin_blocks 6"
LINEAR = sp.diags([0.5, 1, 0.5], [-1, 0, 1], (15, 15), format="csr")[:, 1::2]


def by_dense_algebra(rhs, interpolation, restriction):
    """One application, for 6 blocks of 4 levels."""
    m, k, p, r = matrices.mass(15), matrices.stiffness(15), interpolation, restriction
    coarse = matrices.uniform(6, r @ (m + 4 * 0.005 * k) @ p, -r @ m @ p).toarray()
    ends = np.linalg.solve(coarse, (r @ rhs.reshape(6, 4, 15).sum(axis=1).T).T.ravel()).reshape(6, -1)
    started = rhs.reshape(6, 60).copy()
    started[1:, :15] += (m @ p @ ends[:-1].T).T
    return np.linalg.solve(MATRIX[:60, :60].toarray(), started.T).T.ravel()


@pytest.mark.parallel([1, 3, 4])
@pytest.mark.parametrize("on_each_rank", [False, True])
def test_given_transfer_operators(on_each_rank):
    comm = PETSc.COMM_SELF.tompi4py() if on_each_rank else WORLD
    restriction = sp.eye(15, format="csr")[1::2] if on_each_rank else None
    u, v = random_rhs(360, 1), random_rhs(360, 2)
    with Solver(MATRIX, f"{PARAREAL} -pc_paradin_space_ranks {2 if WORLD.size == 4 else 1}") as solver:
        given = [to_mat(part, comm=comm) for part in (LINEAR, restriction) if part is not None]
        paradin_petsc.set_transfer(solver.mat if on_each_rank else solver.ksp.pc, *given)
        assert solver.error() < 1e-10 and "coarse grid: 6 levels of 7 unknowns" in solver.view
        expected = by_dense_algebra(u, LINEAR, LINEAR.T if restriction is None else restriction)
        assert distance(solver.apply(u), expected) < 1e-12
        assert v @ solver.apply(u) == pytest.approx(u @ solver.apply(v, transpose=True), rel=1e-11)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("factor, size", [(2, 8), (3, 6), (100, 2)])
def test_a_dmda_of_one_level(factor, size):
    dm = PETSc.DMDA().create(sizes=[15], stencil_width=1)
    with Solver(MATRIX, f"{PARAREAL} -pc_paradin_spatial_coarsening {factor}") as solver:
        solver.ksp.pc.setDM(dm)
        assert solver.error() < 1e-10 and f"coarse grid: 6 levels of {size} unknowns" in solver.view
    dm.destroy()


def test_any_dm_that_can_be_coarsened():
    fine, coarse = PETSc.DMShell().create(), PETSc.DMShell().create()
    fine.setCoarsen(lambda dm, comm: coarse)
    coarse.setCreateInterpolation(lambda low, high: (to_mat(LINEAR), PETSc.Vec().createSeq(7)))
    rhs = random_rhs(360)
    with Solver(MATRIX, f"{PARAREAL} -pc_paradin_spatial_coarsening 2") as solver:
        solver.ksp.pc.setDM(fine)
        assert distance(solver.apply(rhs), by_dense_algebra(rhs, LINEAR, LINEAR.T)) < 1e-12


@pytest.mark.parallel([3])
def test_a_missing_or_unfit_grid():
    with Solver(MATRIX, f"{PARAREAL} -pc_paradin_spatial_coarsening 2") as solver:
        with refused("needs the grid of a time level .15 unknowns.: set a DM"):
            solver.solve()
        solver.ksp.pc.setDM(PETSc.DMDA().create(sizes=[16], stencil_width=1))
        with refused("needs the grid of a time level"):
            solver.solve()
        paradin_petsc.set_transfer(solver.ksp.pc, to_mat(LINEAR[:14]))
        with refused("must map to and from one time level of 15 unknowns"):
            solver.solve()
        paradin_petsc.set_transfer(solver.ksp.pc, to_mat(LINEAR))
        assert solver.error() < 1e-10
