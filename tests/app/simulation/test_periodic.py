"""time.periodic, against stepping through periods until the state repeats."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI

from paradin_petsc.app.config import load_config
from paradin_petsc.app.simulation.simulation import Simulation
from paradin_petsc.app.storage.vtk import read_level
from paradin_petsc.errors import ParadinError

WALL = Path(__file__).parents[3] / "configs" / "periodic.yaml"
SMALL = ["grid.nx=9", "time.steps=7", "problem.viscosity=0.5"]
STEPPED = ["time.periodic=false", "time.end=16", "time.steps=112"]
THETA = {"ts_paradin_scheme": "theta", "ts_paradin_theta": "0.7"}


def final_state(comm, changes, options):
    with Simulation(load_config(WALL, [*SMALL, *changes]), comm, options) as simulation:
        result = simulation.solve()
        assert result.converged
        return np.concatenate(simulation.space_comm.allgather(np.array(simulation.ts.getSolution().array_r)))


@pytest.mark.slow
@pytest.mark.parallel([1, 3, 4])
@pytest.mark.parametrize(
    "ours, stepper",
    [
        ({}, {"ts_type": "beuler"}),
        (THETA, {"ts_type": "theta", "ts_theta_theta": "0.7"}),
        (
            {**THETA, "ts_paradin_theta_endpoint": None},
            {"ts_type": "theta", "ts_theta_theta": "0.7", "ts_theta_endpoint": None},
        ),
        ({"ts_paradin_scheme": "bdf2"}, {"ts_type": "bdf", "ts_adapt_type": "none"}),
        ({"ts_type": "beuler", "pc_type": "jacobi", "ksp_rtol": "1e-9"}, {"ts_type": "beuler"}),
    ],
    ids=["bdf1", "theta", "endpoint", "bdf2", "beuler"],
)
def test_the_state_is_the_one_that_stepping_settles_on(ours, stepper, capfd):
    groups = {"paradin_time_ranks": "2"} if MPI.COMM_WORLD.size == 4 and "ts_type" not in ours else {}
    found = final_state(MPI.COMM_WORLD, [], ours | groups)
    settled = final_state(MPI.COMM_SELF, STEPPED, stepper)
    assert found == pytest.approx(settled, abs=1e-7)
    assert "paradin" not in capfd.readouterr().err


@pytest.mark.parallel([1, 2])
def test_a_problem_that_conserves_its_total_keeps_it():
    closed = ["problem.source=0", "problem.boundary={x_min: {neumann: 'sin(2*pi*t)'}, x_max: {neumann: 0}}"]
    settled = final_state(MPI.COMM_SELF, [*closed, *STEPPED], {"ts_type": "beuler"})
    assert final_state(MPI.COMM_WORLD, closed, {}) == pytest.approx(settled, abs=1e-7)


@pytest.mark.parallel([1, 2])
def test_a_problem_that_only_gains_has_no_state():
    rising = ["problem.source=exp(-u)*(1 + sin(2*pi*t))", "problem.boundary=periodic"]
    with pytest.raises(ParadinError, match="no periodic state was found: the state drifts"):
        final_state(MPI.COMM_WORLD, rising, {})


@pytest.mark.parallel([1, 2, 4])
def test_a_slow_wall_is_found_on_groups_and_on_ranks_in_space():
    """Stepping would take thousands of periods. A linear wall's mean is the steady state of the mean load."""
    wall = ["grid.nx=41", "problem.viscosity=1e-4", "problem.boundary=0", "problem.source=2e-4 + cos(2*pi*t)"]
    groups = {"paradin_time_ranks": "2"} if MPI.COMM_WORLD.size == 4 else {"paradin_time_ranks": "1"}
    x = np.arange(1, 41) / 41
    second = (np.eye(40, k=1) + np.eye(40, k=-1) - 2 * np.eye(40)) * 41**2
    swing = np.linalg.solve(7 * (1 - np.exp(-2j * np.pi / 7)) * np.eye(40) - 1e-4 * second, np.ones(40))
    assert final_state(MPI.COMM_WORLD, wall, groups) == pytest.approx(x * (1 - x) + swing.real, abs=1e-7)


@pytest.mark.slow
@pytest.mark.parallel([2, 4])
def test_newton_on_the_cyclic_system_gets_the_same_on_ranks_in_space():
    growing = ["problem.source=7.5*u"]
    groups = {"paradin_time_ranks": str(MPI.COMM_WORLD.size // 2)}
    alone = final_state(MPI.COMM_SELF, growing, {})
    assert final_state(MPI.COMM_WORLD, growing, groups) == pytest.approx(alone, abs=1e-7)


def test_an_unstable_state_is_pointed_out(capfd):
    final_state(MPI.COMM_WORLD, ["problem.source=35*u", "time.steps=100"], {})
    assert "away from its periodic state" in capfd.readouterr().err


@pytest.mark.parametrize(
    "changes, options, cause",
    [
        (["time.steps=1"], {}, "2 or more equal steps"),
        (["time.steps=", "time.rtol=1e-3", "time.atol=1e-3"], {}, "2 or more equal steps"),
        ([], {"ts_type": "paradin_bdf"}, "needs -ts_type paradin or beuler"),
        ([], {"ts_paradin_period": "1"}, "drop -ts_paradin_period"),
        ([], {"ts_max_time": "2"}, "drop -ts_max_time"),
    ],
)
def test_other_steps_are_refused(changes, options, cause):
    with pytest.raises(ParadinError, match=cause):
        final_state(MPI.COMM_WORLD, changes, options)


@pytest.mark.slow
def test_the_results_start_and_end_with_the_state(launch, tmp_path):
    words = [word for change in (*SMALL, "output.file=wall.vtk.series") for word in ("--set", change)]
    done = launch(
        [sys.executable, "-m", "paradin_petsc", "run", WALL, *words, "--json", "out.json"],
        ranks=2,
        cwd=tmp_path,
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert json.loads((tmp_path / "out.json").read_text())["converged"]
    first, last = (read_level(tmp_path / f"wall_levels/u_00000{step}.vtk").fields["u"] for step in (0, 7))
    assert first == pytest.approx(last, abs=1e-7)
    assert first.max() < 0.95  # the initial value is 1
