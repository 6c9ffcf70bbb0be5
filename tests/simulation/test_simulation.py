import time

import pytest
from mpi4py import MPI
from runs import HEAT, HEAT_ERRORS, SLOPE, shared_folder

from paradin_petsc.config import load_config
from paradin_petsc.errors import ParadinError
from paradin_petsc.simulation import observers, simulation
from paradin_petsc.simulation.database import read_options
from paradin_petsc.simulation.simulation import Simulation

COMM = MPI.COMM_WORLD
BOTH = pytest.mark.parametrize("ts_type", ["beuler", "paradin"])


@pytest.fixture
def heat(tmp_path):
    return load_config(shared_folder(tmp_path, HEAT) / "run.yaml")


def solve(config, watchers=(), **options):
    with Simulation(config, COMM, options) as made:
        return made.solve(watchers)


@pytest.mark.parallel([1, 3])
def test_every_layout_gives_the_reference_errors_and_leaves_no_options_behind(heat):
    before = read_options()
    groups = [count for count in range(1, COMM.size + 1) if COMM.size % count == 0]
    for options in [{"ts_type": "beuler"}, *({"paradin_time_ranks": str(count)} for count in groups)]:
        result = solve(heat, **options)
        assert result.converged and result.steps == 60
        assert result.error == pytest.approx(HEAT_ERRORS, rel=2e-3)
        assert result.time_groups == int(options.get("paradin_time_ranks", 1))
        assert result.time_groups * result.space_ranks == COMM.size
        assert read_options() == before


@BOTH
def test_the_observers_time_is_not_the_solves(heat, monkeypatch, ts_type):
    class Clock:
        skipped = 0.0

        def perf_counter(self):
            return time.perf_counter() + self.skipped

    class Slow(observers.Observer):
        def level(self, step, time, state):
            clock.skipped += 1e6

        def window(self, end):
            clock.skipped += 1e6
            return False

    clock = Clock()
    monkeypatch.setattr(observers, "time", clock)
    monkeypatch.setattr(simulation, "time", clock)
    assert 0 < solve(heat, [Slow()], ts_type=ts_type).solve_seconds < 1e5 < clock.skipped


@BOTH
def test_a_smaller_step_still_reaches_the_final_time(heat, ts_type):
    result = solve(heat, ts_type=ts_type, ts_dt="0.0125")
    assert (result.converged, result.steps, result.time) == (True, 80, pytest.approx(1.0))


def test_an_adaptive_stepper_reaches_the_final_time(heat):
    result = solve(heat, ts_type="bdf", ts_adapt_dt_max="0.01")
    assert result.converged and result.steps >= 100 and result.time == pytest.approx(1.0)


@pytest.mark.parallel([1, 2])
@BOTH
def test_a_failed_newton_solve_is_not_converged(heat, ts_type):
    result = solve(heat, ts_type=ts_type, snes_max_it="0")
    assert not result.converged and result.failure


@pytest.mark.parallel([1, 2])
@BOTH
def test_a_solution_that_stops_being_a_number_is_not_converged(tmp_path, ts_type):
    config = load_config(shared_folder(tmp_path, SLOPE) / "run.yaml", ["problem.source=sqrt(0.27 - t)"])
    result = solve(config, ts_type=ts_type)
    assert not result.converged and result.failure and result.steps == 5


def test_a_refused_set_up_leaves_no_options_behind(heat):
    before = read_options()
    with pytest.raises(ParadinError, match="ts_paradin_window"):
        solve(heat, ts_paradin_window="wide")
    assert read_options() == before
