import json
import shutil
import sys
from pathlib import Path

import matplotlib.image
import numpy as np
import pytest
from runs import BEULER, SLOPE, SYSTEM, linear_config, run_here, shared_folder

from paradin_petsc.app.cli.main import main
from paradin_petsc.app.storage.figures import draw
from paradin_petsc.app.storage.results import Results

VERSION_1 = Path(__file__).parents[2] / "fixtures" / "format-1"


def panels(folder, text, step, plane=None):
    run_here(shared_folder(folder, text), *BEULER)
    results = Results(folder / "out")
    return {panel.get_title(): panel for panel in draw(results, results.read_index(), step, plane).axes}


@pytest.fixture
def old(tmp_path):
    return shutil.copytree(VERSION_1, tmp_path / "old")


def test_one_dimension_is_drawn_as_curves(tmp_path):
    lines = panels(tmp_path, linear_config(1), step=6)["Solution u"].lines
    assert [line.get_label() for line in lines] == ["t = 0", "t = 0.3", "t = 0.6"]
    np.testing.assert_allclose(lines[-1].get_xdata(), [-0.6, -0.2, 0.2, 0.6])
    np.testing.assert_allclose(lines[-1].get_ydata(), 4.2 + 2 * lines[-1].get_xdata(), atol=1e-7)


def test_a_colour_is_the_same_time_in_every_panel(tmp_path):
    found = panels(
        tmp_path, SLOPE.replace(", y: [-1, 1]", "").replace(", ny: 8", "").replace("2*y**2", "2"), 10
    )
    curves, windows = (
        [line.get_color() for line in found[title].lines] for title in ("Solution u", "Newton convergence")
    )
    assert curves[1:] == windows[1::2] and len(set(curves)) == 6


def test_every_field_of_a_system_is_drawn_with_its_error(tmp_path):
    found = panels(tmp_path, SYSTEM, step=7)
    x, y = np.meshgrid(np.arange(1, 4) / 4, np.arange(1, 6) / 6)
    expected = {
        "Solution T": 4.9 + 2 * x + 3 * y,
        "Solution c": y - 1.4,
        "Error T − exact": 0,
        "Error c − exact": 1,
    }
    for title, values in expected.items():
        drawn = found[f"{title} at t = 0.7"].collections[0].get_array()
        np.testing.assert_allclose(drawn.reshape(x.shape), values, atol=1e-7)


def test_three_dimensions_are_cut_at_the_nearest_plane(tmp_path):
    panel = panels(tmp_path, linear_config(3), step=7, plane=(1, 0.9))["Solution u at t = 0.7, y = 1"]
    x, z = np.linspace(-1, 1, 6)[1:-1], np.linspace(1, 5, 8)[1:-1]
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("x", "z")
    expected = 4.9 + 2 * x + 3 + 4 * z[:, None]
    np.testing.assert_allclose(panel.collections[0].get_array().ravel(), expected.ravel(), atol=1e-7)


def test_without_an_exact_solution_there_is_no_error_panel(tmp_path):
    found = panels(tmp_path, SLOPE, step=10)
    assert not any("Error" in title for title in found)
    assert len(found["Newton convergence"].lines) == 10


@pytest.mark.slow
def test_results_of_format_1_are_drawn_without_mpi_or_petsc(launch, old):
    code = (
        "import sys; from paradin_petsc.app.cli.main import main; "
        "assert main(['plot', 'out.vtk.series']) == 0; "
        "assert not {'mpi4py.MPI', 'petsc4py.PETSc'} & set(sys.modules)"
    )
    done = launch([sys.executable, "-c", code], cwd=old)
    assert (done.returncode, done.stdout.strip()) == (0, "out.png"), done.stderr
    assert matplotlib.image.imread(old / "out.png")[..., :3].std() > 0.1


def later_format(old):
    index = json.loads((old / "out.vtk.series").read_text())
    index["paradin"]["format"] = 3
    (old / "out.vtk.series").write_text(json.dumps(index))


@pytest.mark.parametrize(
    ("prepare", "words", "message"),
    [
        (None, "--step 3", "the nearest are 0, 2, 4"),
        (None, "--slice z=0", "needs a 3-D grid"),
        (None, "--output out.txt", "must end in .png"),
        (lambda old: (old / "out.png").touch(), "", "exists already"),
        (lambda old: (old / "out.vtk.series").unlink(), "", "cannot read"),
        (lambda old: (old / "out.vtk.series").write_text("[]"), "", "is damaged"),
        (lambda old: (old / "out_levels/u_000004.vtk").write_text("#"), "", "u_000004.vtk is damaged"),
        (later_format, "", "format version 3"),
    ],
)
def test_what_cannot_be_drawn_is_one_message(old, capsys, prepare, words, message):
    if prepare:
        prepare(old)
    assert main(["plot", str(old / "out.vtk.series"), *words.split()]) == 1
    (said,) = capsys.readouterr().err.splitlines()
    assert message in said


def test_a_missing_matplotlib_is_explained(old, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert main(["plot", str(old / "out")]) == 1
    assert "pip install matplotlib" in capsys.readouterr().err
