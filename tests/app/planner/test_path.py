"""The model against critical paths that are worked out by hand, with made-up kernel costs."""

import random
from types import SimpleNamespace

import numpy as np
import pytest

from paradin_petsc.app.planner.kernels import GuessCost, Scaling
from paradin_petsc.app.planner.path import Network, Work, critical_path, rank_bytes
from paradin_petsc.app.planner.search import whole_run
from paradin_petsc.app.planner.solver_config import SolverConfig
from paradin_petsc.app.planner.timing import Profile
from paradin_petsc.plugin.names import JACOBI, PARAREAL

FREE = Network(0.0, np.inf)


def kernels(first=None, **usual):
    first, usual = first or {}, usual | {"first_residual": usual.get("residual", 0)}
    double = Profile(2, *({part: 2 * cost for part, cost in costs.items()} for costs in (usual, first)))
    scaling = Scaling(Profile(1, usual, first), double)
    return SimpleNamespace(
        fine=scaling,
        between_renewals=scaling,
        pipelined=scaling,
        default_lu=False,
        parareal=lambda *_: scaling,
        ivp=SimpleNamespace(spec=SimpleNamespace(grid=(0, 0))),
        coarse_guess=lambda *_: GuessCost(first=5, fixed=3, a_step=2, a_level=1),
        vector_bytes=1000,
        matrix_bytes=8000,
        process_bytes=0,
        **dict.fromkeys(("listing_a_step", "message_call", "matrix_relay", "vector_relay"), 0),
    )


def once(levels, sweeps=1):
    return {levels: Work(windows=1, residuals=2, iterations=1, renewals=1, sweeps=sweeps)}


def test_the_direct_solver_factors_in_parallel_and_sweeps_in_turn():
    path = critical_path(
        SolverConfig(8, 20), once(20), kernels({"factor": 7}, factor=30, solve=1, residual=2), FREE
    )
    assert path == {"factorization": 90, "symbolic factorization": 21, "fine sweeps": 20, "residuals": 12}


@pytest.mark.parametrize(("owned", "seconds"), [(1, 10), (3, 30), (5, 24), (8, 24), (17, 58)])
def test_levels_that_fill_the_lanes_are_factored_as_a_batch(owned, seconds):
    costs = kernels()
    costs.fine = Scaling(Profile(1, {"factor": 10}, {}), Profile(8, {"factor": 24}, {}))
    path = critical_path(SolverConfig(4, 4 * owned), once(4 * owned), costs, FREE)
    assert path == {"factorization": seconds}


@pytest.mark.parametrize(
    ("windows", "renewals", "running", "expected"),
    [(1, 1, True, 1), (1, 1, False, 5), (2, 1, False, 1), (2, 2, False, 10)],
)
def test_the_first_factors_of_the_modes_do_not_count_against_a_trial(windows, renewals, running, expected):
    counts = {8: Work(windows=windows, mode_renewals=renewals)}
    assert whole_run(counts, 5, running)[8].mode_renewals == expected


def test_first_time_work_is_paid_once_however_many_windows():
    counts = {4: Work(10, 20, 10, 10, 10), 3: Work(1, 2, 1, 1, 1)}
    path = critical_path(SolverConfig(4, 4), counts, kernels({"factor": 7}, factor=30), FREE)
    assert path == {"factorization": 330, "symbolic factorization": 7}


@pytest.mark.parametrize(
    ("choices", "fine", "coarse", "coarse_factors"),
    [
        ({"blocks": 8}, 8, 8, 1),
        ({"blocks": 8, "relaxation": "fcf"}, 16, 8, 1),
        ({"blocks": 16, "cycle_levels": 3}, 4, 4 + 4, 1),
    ],
)
def test_a_parareal_sweep_is_one_block_on_each_time_grid(choices, fine, coarse, coarse_factors):
    costs = kernels(solve=1, coarse_solve=1, coarse_factor=10)
    path = critical_path(SolverConfig(64, 64, PARAREAL, **choices), once(64, sweeps=3), costs, FREE)
    assert path == {
        "fine sweeps": 3 * fine,
        "coarse sweeps": 3 * coarse,
        "coarse set-up": 10 * coarse_factors,
    }


@pytest.mark.parametrize(("ranks", "stride", "factors"), [(64, 1, 2), (64, 2, 1), (128, 1, 1), (32, 2, 2)])
def test_idle_ranks_factor_the_coarse_levels_beside_the_fine_ones(ranks, stride, factors):
    setting = SolverConfig(ranks, 64, PARAREAL, blocks=8, stride=stride)
    path = critical_path(setting, once(64), kernels(factor=10, coarse_factor=10), FREE)
    assert sum(path.values()) == 10 * factors


def test_waves_agree_with_a_schedule_of_every_rank():
    generator = random.Random(1)
    for _ in range(50):
        ranks, owned, waves = (generator.randint(1, most) for most in (12, 3, 5))
        costs = {name: generator.randint(1, 30) for name in ("residual", "factor", "solve")}
        free = [owned * costs["residual"]] * ranks
        for _ in range(waves):
            sent = 0
            for rank in range(ranks):
                sent = max(sent, free[rank] + owned * costs["factor"]) + owned * costs["solve"]
                free[rank] = sent + owned * costs["residual"]
        levels = ranks * owned
        work = Work(1, waves + 1, waves, waves, waves=waves, wave_fronts=levels)
        path = critical_path(
            SolverConfig(ranks, levels, pipeline=True), {levels: work}, kernels(**costs), FREE
        )
        assert sum(path.values()) == max(free)


def test_the_last_rank_takes_every_step_of_the_coarse_guess():
    path = critical_path(SolverConfig(10, 40, guess="coarse", guess_coarsening=4), once(40), kernels(), FREE)
    assert path == {"guess": 5 + 3 + 10 * 2 + 4 * 1}


def test_messages_cost_nothing_on_one_rank_and_each_hop_on_many():
    slow = Network(1.0, 1000.0)
    assert critical_path(SolverConfig(1, 16), once(16), kernels(), slow) == {}
    one, two = (critical_path(SolverConfig(16, 16), once(16, n), kernels(), slow)["messages"] for n in (1, 2))
    assert 15 * 2 < two - one < 15 * 2 + 20


def test_fine_sweeps_agree_with_a_schedule_of_every_level():
    generator = random.Random(0)
    for _ in range(200):
        levels = generator.randint(1, 60)
        ranks, blocks = generator.randint(1, levels), generator.randint(1, levels)
        block_of, owner = (np.arange(levels) * parts // levels for parts in (blocks, ranks))
        done, free = np.zeros(levels), np.zeros(ranks)
        for n in sorted(range(levels), key=lambda n: (owner[n], -block_of[n], n)):
            ready = done[n - 1] if n and block_of[n - 1] == block_of[n] else 0
            done[n] = free[owner[n]] = max(ready, free[owner[n]]) + 1
        path = critical_path(
            SolverConfig(ranks, levels, JACOBI, blocks=blocks), once(levels), kernels(solve=1), FREE
        )
        assert path["fine sweeps"] == done.max()


def test_memory_follows_the_levels_that_a_rank_owns():
    few, many = (rank_bytes(SolverConfig(ranks, 64), once(64), kernels(), 1e9) for ranks in (4, 64))
    assert few == pytest.approx(16e9, rel=1e-3) and many == pytest.approx(1e9, rel=1e-3)
