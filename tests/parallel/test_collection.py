"""No collective call and no error depends on when Python collects, which differs from rank to rank."""

import gc
import sys
from contextlib import contextmanager

import numpy as np
import pytest
from linear_solves import distance, gathered, options, random_rhs, to_mat
from mpi4py import MPI
from petsc4py import PETSc
from scipy.sparse.linalg import spsolve
from time_matrices import heat

from paradin_petsc import set_time_communicator, split_communicator
from paradin_petsc.errors import ParadinError, explain

WORLD = MPI.COMM_WORLD
RATES, STEP, STEPS = np.array([1.0, 2.0, 5.0]), 0.1, 7


@contextmanager
def collecting(rank, every):
    """`rank` collects at every so many calls of a function, and the others never."""
    calls = 0

    def count(frame, event, argument):
        nonlocal calls
        calls += 1
        if calls % every == 0:
            gc.collect()

    gc.freeze()  # or each collection would visit all of SciPy
    gc.disable()
    sys.setprofile(count if WORLD.rank == rank else None)
    try:
        yield
    finally:
        sys.setprofile(None)
        gc.enable()
        gc.unfreeze()


def drop(*objects):
    """Leave `objects` to the collector."""
    cycle = [objects]
    cycle.append(cycle)


def decay(time, space):
    """u' = -RATES u, solved and checked."""
    u = PETSc.Vec().createMPI(len(RATES), comm=space)
    u.set(1)
    mine = slice(*u.getOwnershipRange())
    jacobian = to_mat(np.eye(len(RATES)), np.append(u.getOwnershipRanges()[:-1], len(RATES)), space)

    def function(ts, t, u, rate, out):
        out.array_w[:] = rate.array_r + RATES[mine] * u.array_r

    def derivative(ts, t, u, rate, shift, operator, pmat):
        for row in range(mine.start, mine.stop):
            pmat[row, row] = shift + RATES[row]
        pmat.assemble()

    ts = PETSc.TS().create(space)
    ts.setIFunction(function, u.duplicate())
    ts.setIJacobian(derivative, jacobian)
    ts.setTimeStep(STEP)
    ts.setMaxSteps(STEPS)
    ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
    set_time_communicator(ts, time)
    ts.setFromOptions()
    ts.solve(u)
    np.testing.assert_allclose(u.array_r, (1 + STEP * RATES[mine]) ** -STEPS, rtol=1e-6)
    return ts


def solve_and_drop(space_ranks, solver, every):
    time, space = split_communicator(WORLD, WORLD.size // space_ranks)
    # Windows of 3, 3 and 1 levels, so that solvers are replaced on the way.
    with options(f"-ts_type paradin -ts_paradin_window 3 {solver}"), collecting(WORLD.size - 1, every):
        for _ in range(3):
            drop(decay(time, space))
            PETSc.garbage_cleanup(space)
    time.Free()
    space.Free()


SOLVERS = ["", "-snes_type newtonls -pc_type paradin", "-pc_type paradin_parareal"]


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("every", [41, 1009, pytest.param(3, marks=pytest.mark.slow)])
def test_one_rank_collects_the_copies_of_a_ts(solver, every):
    solve_and_drop(1, solver, every)


@pytest.mark.parallel([2])
def test_a_ts_is_collected_inside_a_call_of_mpi4py():
    """mpi4py 4 holds a lock in the first such call on a communicator, and needs it again to free any."""
    time, space = split_communicator(WORLD, WORLD.size)
    thresholds = gc.get_threshold()
    with options(f"-ts_type paradin {SOLVERS[1]}"), collecting(None, 0):
        for allocations in range(8):
            drop(decay(time, space))
            fresh = WORLD.Dup()
            gc.set_threshold(gc.get_count()[0] + allocations)
            gc.enable()
            total = fresh.allreduce(1)
            gc.disable()
            gc.set_threshold(*thresholds)
            fresh.Free()
            assert total == WORLD.size
    time.Free()
    space.Free()


@pytest.mark.parallel([4])
def test_one_rank_of_a_group_collects_them():
    solve_and_drop(2, SOLVERS[1], 211)


@pytest.mark.parallel([2, 3])
def test_one_rank_collects_a_ksp_and_the_last_view_of_a_vec():
    matrix, comm = heat(), WORLD.Dup()
    rhs = random_rhs(matrix.shape[0])
    with options("-pc_type paradin -ksp_type preonly"), collecting(0, 41):
        for explicit in (True, True, False, False):
            ksp, mat = PETSc.KSP().create(comm), to_mat(matrix, comm=comm)
            x, b = mat.createVecs()
            b.array_w[:] = rhs[slice(*b.getOwnershipRange())]
            ksp.setOperators(mat)
            ksp.setFromOptions()
            ksp.solve(b, x)
            assert distance(gathered(x), spsolve(matrix.tocsc(), rhs)) < 1e-10
            drop(x.array_r)
            for item in (ksp, mat, x, b):
                item.destroy() if explicit else drop(item)
            if WORLD.rank == 0:
                gc.collect()
    comm.Free()


@pytest.mark.parallel([2])
def test_solves_in_a_row_reuse_their_communicators_and_free_their_objects():
    def in_use():
        probe = WORLD.Dup()
        number = probe.py2f()  # the lowest that is free
        probe.Free()
        return number, sum(isinstance(item, PETSc.Object) and bool(item) for item in gc.get_objects())

    time, space = split_communicator(WORLD, WORLD.size)
    counts = []
    with options(f"-ts_type paradin {SOLVERS[1]}"):
        for _ in range(5):
            decay(time, space).destroy()
            gc.collect()
            counts.append(in_use())
    assert counts[-1] == counts[2]
    time.Free()
    space.Free()


@contextmanager
def refused_ts():
    u = PETSc.Vec().createSeq(2)
    ts = PETSc.TS().create(PETSc.COMM_SELF)
    ts.setRHSFunction(lambda ts, t, u, out: u.copy(out), u.duplicate())
    ts.setMaxSteps(3)
    with options("-ts_type paradin -ts_paradin_pipeline -ksp_type gmres"):
        ts.setFromOptions()
        yield lambda: ts.solve(u), "cannot go with -ksp_type gmres"


@contextmanager
def refused_pc():
    pc = PETSc.PC().create(PETSc.COMM_SELF)
    with options("-pc_type paradin -pc_paradin_form nonsense"):
        yield pc.setFromOptions, "-pc_paradin_form"


def message_after(allocations, call):
    """The error that `call` raises, with the collector's count advanced by `allocations`."""
    gc.collect()
    counted = [set() for _ in range(allocations)]
    with pytest.raises((ParadinError, PETSc.Error)) as caught:
        call()
    del counted
    return explain(caught.value)


@pytest.mark.parametrize("refused", [refused_ts, refused_pc])
def test_an_error_keeps_its_cause_wherever_a_collection_falls_due(refused):
    """From Python 3.12 on, a collection that starts while an exception passes through PETSc drops it."""
    period = 100
    thresholds = gc.get_threshold()
    gc.freeze()
    gc.set_threshold(period)
    try:
        with refused() as (call, cause):
            for allocations in range(period):
                assert cause in message_after(allocations, call)
    finally:
        gc.set_threshold(*thresholds)
        gc.unfreeze()


AT_EXIT = """
import gc, paradin_petsc
from parallel.test_collection import *

gc.disable()
time, space = split_communicator(WORLD, WORLD.size)
with options("-ts_type paradin -pc_type paradin_parareal"):
    solved = [decay(time, space) for _ in range(3)]
solved[WORLD.rank].destroy()
drop(solved.pop(2 - WORLD.rank))
if WORLD.rank == 1:
    gc.collect()
"""


@pytest.mark.slow
def test_ranks_exit_with_different_copies_alive(launch, pytestconfig):
    done = launch([sys.executable, "-c", AT_EXIT], ranks=3, timeout=60, cwd=pytestconfig.rootpath / "tests")
    assert (done.returncode, done.stderr) == (0, "")
