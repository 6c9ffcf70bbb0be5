"""A level gets an LU or an iterative solver by its counts."""

import pytest
from mpi4py import MPI
from scipy import sparse

from paradin_petsc.blocks.level import LevelMatrix
from paradin_petsc.blocks.level_choice import LevelChoice, Method
from paradin_petsc.blocks.level_solver import LevelSolvers
from paradin_petsc.parallel.communicators import RankGrid
from paradin_petsc.parallel.faults import Faults


def choice_for(sides, stiffness, memory=1e12, **rest):
    whole = sparse.csr_matrix((1, 1))
    for side in sides:
        whole = sparse.kronsum(whole, sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (side, side)))
    csr = (sparse.eye(whole.shape[0]) + stiffness * whole).tocsr().sorted_indices()
    matrix = LevelMatrix(MPI.COMM_SELF, 0, csr)
    solvers = LevelSolvers("paradin_fine_", Faults(RankGrid(MPI.COMM_SELF, 1)), 1e-5)
    choice = LevelChoice(solvers, memory, 0.1, **rest).choose(matrix)
    assert matrix.factors is None
    return choice


@pytest.mark.parametrize(
    "sides, stiffness, method",
    [
        ((60, 60), 0.1, Method.RICHARDSON),
        ((60, 60), 50, Method.LU),
        ((20, 20, 20), 0.7, Method.RICHARDSON),
        ((10, 10), 0.1, Method.LU),
    ],
)
def test_mild_or_three_dimensional_levels_iterate(sides, stiffness, method):
    assert choice_for(sides, stiffness).method is method


def test_an_lu_that_does_not_fit_gives_way_to_gmres():
    needed = choice_for((60, 60), 50).bytes
    choice = choice_for((60, 60), 50, memory=needed / 2)
    assert (choice.method, choice.lu_fits) == (Method.GMRES, False)


def test_an_lu_that_was_asked_for_stays_one():
    assert choice_for((60, 60), 0.1, may_iterate=False).method is Method.LU
