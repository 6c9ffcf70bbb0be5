"""Rank grids, and the messages between the owners of levels."""

from operator import add

import numpy as np
import pytest
from mpi4py import MPI

from paradin_petsc import ParadinError
from paradin_petsc.parallel.communicators import RankGrid, join, split_communicator
from paradin_petsc.parallel.layout import Layout, deal_levels, even_bounds, place_blocks

WORLD = MPI.COMM_WORLD


def test_even_bounds_cover_everything_evenly():
    for count in range(1, 30):
        for parts in range(1, 40):
            lengths = np.diff(even_bounds(count, parts))
            assert lengths.sum() == count and np.ptp(lengths) <= 1 and lengths[0] > 0


def test_a_one_rank_grid_frees_no_communicator():
    """The garbage collector may destroy one inside a call of mpi4py, where Free deadlocks."""
    ranks = RankGrid(MPI.COMM_SELF, 1)
    ranks.destroy()
    assert MPI.COMM_NULL not in (ranks.world, ranks.time, ranks.space)


@pytest.mark.parallel([4])
def test_groups_are_consecutive_ranks_and_join_again():
    time, space = split_communicator(WORLD, 2)
    assert (time.rank, space.rank) == divmod(WORLD.rank, 2)
    joined = join(time, space)
    assert joined.allgather(WORLD.rank) == [0, 1, 2, 3]
    with pytest.raises(ParadinError, match="must link one rank of each copy"):
        join(space, space)
    with pytest.raises(ParadinError, match="3 does not divide the 4 ranks"):
        split_communicator(WORLD, 3)
    for comm in (time, space, joined):
        comm.Free()


@pytest.mark.parallel([1, 3, 5])
@pytest.mark.parametrize("levels, blocks", [(1, 1), (3, 2), (11, 1), (11, 2), (11, 7)])
def test_shifts_and_block_sums(levels, blocks):
    ranks = RankGrid(WORLD, 1)
    layout, bounds = Layout.balanced(ranks, levels, np.array([0, 2])), even_bounds(levels, blocks)
    whole = np.random.default_rng(0).random((levels, 2))
    mine, padded = whole[layout.levels], np.pad(whole, ((1, 1), (0, 0)))
    assert np.array_equal(layout.shifted(mine, 1), padded[:-2][layout.levels])
    assert np.array_equal(layout.shifted(mine, -1), padded[2:][layout.levels])
    segments, sums = layout.segments(bounds), np.add.reduceat(whole, bounds[:-1])
    totals = layout.sum_blocks(segments, [whole[part.levels].sum(axis=0) for part in segments], add)
    assert np.array(sum(WORLD.allgather(totals), [])) == pytest.approx(sums)
    for part, spread in zip(segments, layout.spread_blocks(segments, totals), strict=True):
        assert spread == pytest.approx(sums[part.block])
    ranks.destroy()


def test_coarse_levels_stay_in_order_and_go_to_idle_groups():
    random = np.random.default_rng(3)
    for _ in range(200):
        levels, groups, stride = random.integers(1, [60, 90, 5])
        owners = deal_levels(levels, groups, stride)
        assert (owners == np.repeat(owners[::stride], stride)[:levels]).all()
        load = np.bincount(owners, minlength=groups)
        hosts = place_blocks(owners, even_bounds(levels, random.integers(1, levels + 1)), load)
        assert (np.diff(hosts) >= 0).all() and load.sum() == levels + len(hosts)
        if stride == 1 and groups >= 2 * levels:
            assert not set(hosts) & set(owners)


@pytest.mark.parallel([1, 3, 5])
def test_levels_are_handed_to_other_owners():
    ranks, random = RankGrid(WORLD, 1), np.random.default_rng(0)
    for _ in range(10):
        old, new = (Layout(ranks, np.sort(random.integers(0, WORLD.size, 7)), np.array([0, 1])) for _ in "ab")
        taken = old.handed_to(new, [np.full(9000, n) for n in old.levels])
        assert [part.mean() for part in taken] == [*new.levels]
    ranks.destroy()
