"""Checkpoints and results of format 2, as an earlier release wrote them: two fields, and older levels."""

import shutil
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from runs import PARADIN, assert_same_results, history_of, read_series, record_of, run_here, shared_folder

COMM = MPI.COMM_WORLD
FIXTURES = Path(__file__).parents[2] / "fixtures" / "format-2"


def copy_of(name, tmp_path):
    return COMM.bcast(shutil.copytree(FIXTURES / name, tmp_path / "old") if COMM.rank == 0 else None)


@pytest.mark.parallel([1, 2])
def test_bdf3_resumes_from_its_three_levels(tmp_path):
    whole = shared_folder(tmp_path / "whole", (FIXTURES / "bdf3/run.yaml").read_text())
    _, expected = run_here(whole)
    status, report = run_here(folder := copy_of("bdf3", tmp_path))
    assert (status, report["resumed_from_step"]) == (0, 6)
    assert report["error"] == pytest.approx(expected["error"], rel=1e-4)
    assert_same_results(folder, whole)


@pytest.mark.parallel([1, 3])
def test_adaptive_steps_resume_with_their_size_and_order(tmp_path):
    status, report = run_here(folder := copy_of("adaptive", tmp_path))
    assert (status, report["resumed_from_step"]) == (0, 24)
    record, series = record_of(folder / "out.vtk.series"), read_series(folder / "out.vtk.series")
    assert (record["format"], record["status"], len(record["attempts"])) == (2, "complete", 2)
    assert list(series)[:5] == [0, 8, 16, 24, 32] and series[max(series)][0] == pytest.approx(1.5)
    for time, mesh in series.values():
        x, y, _ = mesh.points.T
        exact = {"T": (x + 2 * y) * np.exp(-time), "c": (y + 3) * np.cos(2 * time)}
        for name, values in exact.items():
            np.testing.assert_allclose(mesh.point_data[name].ravel(), values, rtol=0, atol=1e-5)
    # At this tolerance, a start from the first order would need steps below 1e-3.
    before, after = next(pair for pair in pairwise(history_of(folder)) if pair[0]["step"] == 24)
    assert (after["time"] - before["time"]) / after["levels"] > 0.01


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bdf3", "adaptive"])
def test_the_results_can_be_plotted(name, launch, tmp_path):
    done = launch([*PARADIN, "plot", "out.vtk.series"], cwd=(folder := copy_of(name, tmp_path)))
    assert done.returncode == 0, done.stderr
    assert [image.read_bytes()[:4] for image in folder.glob("*.png")][:1] == [b"\x89PNG"]
