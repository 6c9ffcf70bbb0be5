"""Results, read back by meshio."""

import numpy as np
import pytest
from mpi4py import MPI
from runs import (
    BEULER,
    METHOD_NAMES,
    METHODS,
    SLOPE,
    SYSTEM,
    assert_same_results,
    contents,
    history_of,
    linear_config,
    read_series,
    record_of,
    run_here,
    shared_folder,
)

import paradin_petsc
from paradin_petsc.app.storage.files import claimed
from paradin_petsc.errors import ParadinError

COMM = MPI.COMM_WORLD


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("method", METHODS, ids=METHOD_NAMES)
@pytest.mark.parametrize("dimensions", [1, 2, 3])
def test_an_independent_reader_finds_the_solution_at_its_points_and_times(tmp_path, dimensions, method):
    folder = shared_folder(tmp_path, linear_config(dimensions))
    assert run_here(folder, *method)[0] == 0
    series = read_series(folder / "out.vtk.series")
    assert list(series) == [0, 3, 6, 7]
    for step, (time, mesh) in series.items():
        assert time == pytest.approx(0.1 * step)
        assert len(mesh.points) == np.prod([4, 5, 6][:dimensions])
        exact = 7 * time + mesh.points @ [2, 3, 4]
        np.testing.assert_allclose(mesh.point_data["u"].ravel(), exact, atol=1e-7)
        assert np.abs(mesh.point_data["error"]).max() < 1e-7


@pytest.mark.parallel(4)
@pytest.mark.slow
def test_time_and_space_ranks_write_what_one_rank_writes(tmp_path):
    alone = shared_folder(tmp_path / "alone", SLOPE)
    if COMM.rank == 0:
        run_here(alone, *BEULER, comm=MPI.COMM_SELF)
    folder = shared_folder(tmp_path / "split", SLOPE)
    run_here(folder, "-paradin_time_ranks", "2")
    assert_same_results(folder, alone)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("method", METHODS, ids=METHOD_NAMES)
def test_each_field_of_a_system_is_an_array_of_its_own(tmp_path, method):
    folder = shared_folder(tmp_path, SYSTEM)
    _, report = run_here(folder, *method)
    assert (report["unknowns"], report["error"]["l1"]) == (2 * 3 * 5, pytest.approx(0.5))
    assert record_of(folder / "out.vtk.series")["format"] == 2
    for time, mesh in read_series(folder / "out.vtk.series").values():
        x, y, _ = mesh.points.T
        expected = {"T": 7 * time + 2 * x + 3 * y, "c": y - 2 * time, "error_T": 0, "error_c": 1}
        assert list(mesh.point_data) == list(expected)
        for name, values in expected.items():
            np.testing.assert_allclose(mesh.point_data[name].ravel(), values, atol=1e-7)


def test_the_saved_errors_add_up_to_the_reported_ones(tmp_path):
    text = SLOPE.replace("initial:", "exact:").replace("  boundary: x + 2*y**2\n", "")
    _, report = run_here(shared_folder(tmp_path, text))
    meshes = [mesh for step, (_, mesh) in read_series(tmp_path / "out.vtk.series").items() if step > 0]
    errors = np.array([m.point_data["u"].ravel() - m.points[:, 0] - 2 * m.points[:, 1] ** 2 for m in meshes])
    np.testing.assert_allclose([m.point_data["error"].ravel() for m in meshes], errors, atol=1e-13)
    norms = {"l1": np.abs(errors).mean(), "l2": np.sqrt((errors**2).mean()), "linf": np.abs(errors).max()}
    assert report["error"] == pytest.approx(norms) and norms["l1"] > 0.01


@pytest.mark.parametrize("method", METHODS, ids=METHOD_NAMES)
def test_the_index_records_the_run(tmp_path, method):
    folder = shared_folder(tmp_path, SLOPE.replace("every: 1", "levels: [2, 9]"))
    _, report = run_here(folder, *method)
    assert list(read_series(folder / "out.vtk.series")) == [2, 9]
    record = record_of(folder / "out.vtk.series")
    assert (record["format"], record["status"], record["config"]["grid"]["ny"]) == (1, "complete", 8)
    (attempt,) = record["attempts"]
    assert attempt["options"][method[0][1:]] == method[1]
    assert attempt["versions"]["paradin"] == paradin_petsc.__version__
    history = history_of(folder)
    assert len(history) == report["windows"]
    assert sum(window["newton_iterations"] for window in history) == report["newton_iterations"]
    assert all(window["residual_norms"][-1] < 1e-4 * window["residual_norms"][0] for window in history)


@pytest.mark.parallel([1, 2])
def test_results_are_replaced_only_when_asked(tmp_path):
    folder = shared_folder(tmp_path, SLOPE)
    run_here(folder, *BEULER)
    (folder / "out_levels/notes.txt").touch()
    COMM.Barrier()
    before = contents(folder)
    with pytest.raises(ParadinError, match="exists already.*output.overwrite"):
        run_here(folder, *BEULER)
    assert contents(folder) == before
    COMM.Barrier()
    run_here(folder, *BEULER, "--set", "output.overwrite=true", "--set", "output.every=10")
    left = sorted(path.name for path in (folder / "out_levels").iterdir())
    assert left == ["history.jsonl", "notes.txt", "u_000000.vtk", "u_000010.vtk"]
    assert len(history_of(folder)) == 10


@pytest.mark.parametrize("name", ["out.vtk.series", "out_levels/u_000003.vtk"])
def test_files_of_unknown_origin_are_not_replaced_either(tmp_path, name):
    (tmp_path / "out_levels").mkdir()
    (tmp_path / name).write_text("mine")
    with pytest.raises(ParadinError, match="exists already"):
        run_here(shared_folder(tmp_path, SLOPE), *BEULER)
    assert (tmp_path / name).read_text() == "mine"


def test_a_run_that_failed_at_once_does_not_block_the_next(tmp_path):
    folder = shared_folder(tmp_path, SLOPE)
    with pytest.raises(ParadinError, match="not converged"):
        run_here(folder, *BEULER, "-snes_max_it", "0")
    assert record_of(folder / "out.vtk.series")["status"] == "failed"
    assert run_here(folder, *BEULER)[0] == 0


def test_two_runs_cannot_share_their_results(tmp_path, monkeypatch):
    monkeypatch.setattr("paradin_petsc.app.storage.files.LOCK_PATIENCE_SECONDS", 0.0)
    with claimed(tmp_path / "out.vtk.series"), pytest.raises(ParadinError, match="another run is writing"):
        run_here(shared_folder(tmp_path, SLOPE), *BEULER)


@pytest.mark.parametrize(
    ("name", "message"), [("out.h5", "use a name like .*out.vtk.series"), ("run.yaml/out", "cannot write")]
)
def test_an_impossible_name_is_refused(tmp_path, name, message):
    with pytest.raises(ParadinError, match=message):
        run_here(shared_folder(tmp_path, SLOPE), *BEULER, "--set", f"output.file={name}")
