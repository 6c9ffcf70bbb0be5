"""Ranks agree on a failure, and never wait for ever."""

import sys

import pytest
from mpi4py import MPI

from paradin_petsc import ParadinError
from paradin_petsc.parallel.communicators import RankGrid
from paradin_petsc.parallel.faults import BadRightHandSide, Breakdown, Faults

WORLD = MPI.COMM_WORLD


@pytest.mark.parallel([3])
@pytest.mark.parametrize(
    "errors, kind, message",
    [
        ([None, Breakdown("b"), Breakdown("c")], Breakdown, "level 1: b"),
        ([BadRightHandSide("a"), None, Breakdown("c")], Breakdown, "level 2: c"),
        ([Breakdown("a"), None, KeyError("c")], ParadinError, "level 2: KeyError: 'c'"),
    ],
)
def test_the_cause_outranks_its_consequences(errors, kind, message):
    ranks = RankGrid(WORLD, 1)
    faults = Faults(ranks)
    with faults.at("level", WORLD.rank):
        if errors[WORLD.rank]:
            raise errors[WORLD.rank]
    with pytest.raises(ParadinError) as caught:
        faults.agree()
    assert (type(caught.value), str(caught.value)) == (kind, message)
    faults.agree()
    ranks.destroy()


LEAVES_A_COLLECTIVE_SOLVE = """
import paradin_petsc
from linear_solves import WORLD, Solver
from time_matrices import heat
from paradin_petsc.parallel import faults

faults.PATIENCE_SECONDS = 0.2

class LevelPC:
    def apply(self, pc, x, y):
        if WORLD.rank == 1:
            raise RuntimeError("out of luck")
        x.copy(y)

level = "-paradin_fine_pc_type python -paradin_fine_pc_python_type __main__.LevelPC"
with Solver(heat(), f"-pc_type paradin -pc_paradin_space_ranks 3 {level}") as solver:
    solver.solve()
"""


def test_a_rank_that_leaves_its_group_inside_a_solve_ends_the_job(launch, pytestconfig):
    folder = pytestconfig.rootpath / "tests"
    done = launch([sys.executable, "-c", LEAVES_A_COLLECTIVE_SOLVE], ranks=3, timeout=60, cwd=folder)
    assert done.returncode != 0
    assert "paradin: time level 0:" in done.stderr and "out of luck" in done.stderr
