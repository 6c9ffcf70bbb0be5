"""Ranks on unlike nodes must plan by one kernel."""

import pytest
from mpi4py import MPI

from paradin_petsc.errors import ParadinError
from paradin_petsc.lanes import build

WORLD = MPI.COMM_WORLD
IS_LAST = WORLD.rank == WORLD.size - 1


@pytest.fixture(autouse=True)
def fresh_process():
    caches = build.kernel, build._narrower_kernel, build._tell_loss
    for cache in caches:
        cache.cache_clear()
    yield
    for cache in caches:
        cache.cache_clear()


def refuse(*arguments, **keywords):
    raise ParadinError("no compiler here")


@pytest.mark.parallel([1, 3])
def test_all_ranks_take_the_narrowest_vectors(monkeypatch):
    if IS_LAST:
        monkeypatch.setattr(build.Kernel.__init__, "__defaults__", (2, build.OPTIMIZED))
    agreed = build.agreed_kernel(WORLD)
    assert agreed.width == 2
    assert build.agreed_kernel(WORLD) is agreed


@pytest.mark.parallel([1, 3])
def test_one_rank_without_a_kernel_leaves_all_without_and_says_why_once(monkeypatch, capsys):
    if IS_LAST:
        monkeypatch.setattr(build, "ensure_built", refuse)
    assert [build.agreed_kernel(WORLD), build.agreed_kernel(WORLD)] == [None, None]
    told = "".join(WORLD.allgather(capsys.readouterr().err))
    assert told.startswith("paradin: ") and told.count("no compiler here") == 1


@pytest.mark.parallel(3)
def test_a_rank_that_cannot_build_the_narrower_form_leaves_all_without(monkeypatch):
    if IS_LAST:
        monkeypatch.setattr(build.Kernel.__init__, "__defaults__", (2, build.OPTIMIZED))
    if WORLD.allreduce(build.kernel().width, MPI.MAX) == 2:
        pytest.skip("this processor has only the narrowest vectors")
    if WORLD.rank == 1:
        monkeypatch.setattr(build, "ensure_built", refuse)
    assert build.agreed_kernel(WORLD) is None
