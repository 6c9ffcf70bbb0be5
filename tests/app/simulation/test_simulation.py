import time
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from runs import HEAT, HEAT_ERRORS, SLOPE, shared_folder
from scipy.integrate import solve_ivp

from paradin_petsc.app.config import load_config
from paradin_petsc.app.simulation import observers, simulation
from paradin_petsc.app.simulation.database import read_options
from paradin_petsc.app.simulation.simulation import Simulation
from paradin_petsc.errors import ParadinError

COMM = MPI.COMM_WORLD
GRAY_SCOTT = Path(__file__).parents[3] / "configs" / "gray-scott.yaml"
SMALL = ["grid.nx=14", "grid.ny=11", "time.end=60"]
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


@pytest.fixture(scope="module")
def gray_scott():
    """The small case's last level, by an explicit method on a stencil written here."""
    x, y = np.meshgrid(*(np.linspace(-0.75, 0.75, count, endpoint=False) for count in (14, 11)))

    def laplacian(w):
        return sum(
            (np.roll(w, 1, axis) - 2 * w + np.roll(w, -1, axis)) * (w.shape[axis] / 1.5) ** 2
            for axis in (0, 1)
        )

    def rate(t, state):
        u, v = state.reshape(11, 14, 2).transpose(2, 0, 1)
        rates = 8e-5 * laplacian(u) - u * v**2 + 0.024 * (1 - u), 4e-5 * laplacian(v) + u * v**2 - 0.084 * v
        return np.dstack(rates).ravel()

    u = 1 - 0.5 * np.exp(-80 * ((x + 0.05) ** 2 + (y + 0.02) ** 2))
    v = 0.25 * np.exp(-80 * ((x - 0.05) ** 2 + (y - 0.02) ** 2))
    return solve_ivp(rate, (0, 60), np.dstack([u, v]).ravel(), "DOP853", rtol=1e-11, atol=1e-13).y[:, -1]


def error_against(expected, overrides, **options):
    with Simulation(load_config(GRAY_SCOTT, [*SMALL, *overrides]), COMM, options) as made:
        result = made.solve()
        assert result.converged and result.time == pytest.approx(60, rel=1e-14)
        return COMM.allreduce(
            np.abs(made.ts.getSolution().array_r - expected[made.problem.rows]).max(), MPI.MAX
        )


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("ts_type", ["paradin_bdf", pytest.param("bdf", marks=pytest.mark.slow)])
def test_the_error_of_gray_scott_follows_the_configs_tolerances(gray_scott, ts_type):
    loose, tight = (
        error_against(gray_scott, [f"time.rtol={rtol}", f"time.atol={rtol / 100}"], ts_type=ts_type)
        for rtol in (1e-3, 1e-5)
    )
    assert 10 * tight < loose < 0.05


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "solver",
    [
        {},
        {
            "pc_type": "paradin_parareal",
            "ts_paradin_window": "8",
            "pc_paradin_blocks": "2",
            "ts_paradin_guess_coarsening": "2",
        },
    ],
    ids=["direct", "parareal"],
)
@pytest.mark.slow
def test_gray_scott_in_fixed_steps_is_of_the_schemes_order(gray_scott, solver):
    coarse, fine = (
        error_against(gray_scott, [], ts_type="paradin", ts_paradin_scheme="theta", ts_dt=size, **solver)
        for size in ("2", "1")
    )
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(
    "options", [{"ts_type": "beuler"}, {"ts_type": "paradin"}, {"ts_adapt_type": "none"}], ids=str
)
def test_tolerances_do_not_pass_for_a_fixed_step(options):
    with pytest.raises(ParadinError, match="takes fixed steps here; give their size with -ts_dt"):
        solve(load_config(GRAY_SCOTT, SMALL), **options)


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
