import shutil
import sys
from pathlib import Path

import pytest

from benchmarks.cases import ROOT, Case, keeps_error
from benchmarks.jobs import Store, perform
from benchmarks.paper import experiments, published, study, tables
from benchmarks.paper.__main__ import PAGE
from benchmarks.paper.projection import Counts


@pytest.mark.slow
def test_the_command_solves_a_row_and_keeps_unfinished_tables_out_of_the_page(launch, tmp_path):
    page = Path(shutil.copy(PAGE, tmp_path))
    command = [sys.executable, "-m", "benchmarks.paper", "--results", tmp_path, "--page", page]
    done = launch([*command, "errors", "--only", "Burgers 30x7x7: product"], cwd=ROOT)
    assert done.returncode == 0, done.stderr
    assert "| Burgers 30x7x7 | not run | not run | 0.00" in done.stdout
    assert page.read_text() == PAGE.read_text()

    records = Store(tmp_path).load("paper-errors")
    assert records["Burgers 30x7x7: product"]["method"]["form"] == "product"
    records["Burgers 30x7x7: product"]["error"]["l1"] *= 1.01
    Store(tmp_path).save("paper-errors", records)
    missed = launch([*command, "report"], cwd=ROOT)
    assert missed.returncode == 1 and "Burgers 30x7x7: product does not match" in missed.stderr


def test_monitor_lines_split_into_linear_solves():
    text = (
        "  0 KSP Residual norm 1.0e+00 \n  1 KSP Residual norm 2.5e-03\nnoise\n  0 KSP Residual norm 4e-9\n"
    )
    assert study.histories(text) == [[1.0, 2.5e-3], [4e-9]]
    assert tables.iterations_to([2, 1e-2, 1e-3], 1e-3) == "2"
    assert tables.iterations_to([2, 1e-2, 1e-3], 1e-8) == "over 2"


def test_projections_reduce_to_the_papers_formulas():
    counts = Counts(Case("heat", 480, 64), 16, 1, [2, 2], 960)
    assert counts.refactoring() == pytest.approx(480 / 5, 0.01)
    assert counts.keeping_factors() == pytest.approx(480 / 2, 0.03)
    assert counts.sequential_propagators() == pytest.approx(480 / (2 * 30 + 3 * 16), 0.01)
    assert published.formula(published.SPEEDUP_TABLES["heat"], 480, 3) == pytest.approx(480 / 12.5)
    assert published.formula(published.SPEEDUP_TABLES["heat-coarsened"], 480, 3) == pytest.approx(480 / 10.25)


def test_one_product_over_mild_levels_equals_forward_substitution():
    assert experiments.plain_paradin(Case("burgers", 8, 7))["error"] < 1e-12


def test_nonlinear_parareal_is_exact_after_as_many_iterations_as_blocks(monkeypatch):
    monkeypatch.setattr(experiments, "SETTLED", 1e-12)
    distances = experiments.nonlinear_parareal(Case("burgers", 30, 7), 3)["distances"]
    assert len(distances) == 4 and distances[2] > 1e-6 > distances[3]


def test_pymgrit_solves_the_same_discrete_problem():
    pytest.importorskip("pymgrit")
    case, norms, _ = study.ROWS[5]
    runs = [perform(case.job("mgrit.solve", factor=5, iterations=count, step={})) for count in (1, 6)]
    assert [keeps_error(run, norms) for run in runs] == [False, True]
