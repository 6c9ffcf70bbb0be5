"""One process in the place of many time groups, against a run on real ones."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI

from paradin_petsc.app.config import load_config
from paradin_petsc.app.planner.candidates import candidates
from paradin_petsc.app.planner.ivp import IVP
from paradin_petsc.app.planner.path import COARSE_GUESS, Method
from paradin_petsc.app.planner.rehearsal import Rehearsal, rehearsing
from paradin_petsc.app.planner.trials import run_trial
from paradin_petsc.app.simulation.simulation import Simulation
from paradin_petsc.errors import ParadinError

HEAT = Path(__file__).parents[3] / "configs/heat.yaml"


@pytest.mark.slow
@pytest.mark.parallel([3])
def test_a_rehearsal_takes_the_windows_of_real_groups_and_gives_their_answer():
    steps, options = 1500, {"snes_rtol": "1e-3"}
    config = replace(load_config(HEAT, ["grid.nx=48", "grid.ny=48", f"time.steps={steps}"]), petsc={})
    with Simulation(config, MPI.COMM_WORLD, options) as simulation:
        real = simulation.solve()
        state = simulation.ts.getSolution().array_r.copy()
    ivp = IVP(
        config.problem, config.time.end, steps, lambda _, given: Simulation(config, MPI.COMM_SELF, given)
    )
    rehearsal = Rehearsal(3, 1e9, longest=steps)
    with rehearsing(rehearsal):
        trial = run_trial(ivp, options, [steps], None, rehearsal.watch)
    windows = rehearsal.windows
    assert sum(window.solved for window in windows) == steps
    assert sum(window.count for window in windows) == real.windows
    longest = max(windows, key=lambda window: window.levels)
    assert (longest.method, longest.groups) == (Method.BLOCKS, 3) and longest.seconds[COARSE_GUESS] > 0
    assert np.abs(trial.states[0] - state).max() < 0.02 * real.error["linf"]


def test_a_window_that_is_too_long_to_try_is_shortened_unless_it_was_asked_for():
    config = replace(load_config(HEAT, ["grid.nx=6", "grid.ny=6", "time.steps=24"]), petsc={})
    ivp = IVP(config.problem, 1.0, 24, lambda _, given: Simulation(config, MPI.COMM_SELF, given))
    free, asked = (Rehearsal(32, 1e9, longest=8) for _ in range(2))
    with rehearsing(free):
        run_trial(ivp, {}, [24], None, free.watch)
    assert max(window.levels for window in free.windows) == 8
    with rehearsing(asked), pytest.raises(ParadinError, match="raise --seconds"):
        run_trial(ivp, {"ts_paradin_window": "12"}, [24], None, asked.watch)


@pytest.mark.parametrize("ranks", [1, 3, 480])
def test_candidates_start_with_the_default_and_keep_to_the_ranks_and_the_longest_window(ranks):
    found = candidates(ranks, 100, {"pc_type": "paradin_circulant", "paradin_fine_pc_type": "lu"}, {})
    assert (found[0].groups, found[0].options) == (ranks, {})
    assert {"pc_type": "paradin_circulant"} in [candidate.options for candidate in found]
    assert all(one.groups <= ranks and int(one.options.get("ts_paradin_window", 1)) <= 100 for one in found)


def test_pinned_options_hold_for_every_candidate():
    found = candidates(8, 100, {}, {"pc_type": "paradin_circulant", "paradin_time_ranks": "8"})
    assert {(one.groups, one.options["pc_type"]) for one in found} == {(8, "paradin_circulant")}
    assert not any("ts_paradin_pipeline" in one.options for one in found)
