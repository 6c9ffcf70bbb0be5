import math

import pytest
from reference_errors import REFERENCE

from benchmarks import goal_tables
from benchmarks.candidates import baseline
from benchmarks.cases import CASES, Case, deviation, keeps_error
from benchmarks.markdown import fill
from benchmarks.race import Entry, load_settings, race
from benchmarks.search import quickest

CASE = Case("heat", 30, 4)
CONVERGED = {"l1": 1.0, "l2": 2.0}


def record(seconds, off=0.0):
    return {
        "converged": True,
        "seconds": seconds,
        "cpu_seconds": seconds,
        "error": {"l1": 1.0, "l2": 2 + 2 * off},
    }


def scripted(runs):
    """A runner that plays back each setting's records, and the list of the settings that it was asked for."""
    order = []

    def run(job, ranks):
        order.append(job["options"]["name"])
        return runs[order[-1]].pop(0)

    return run, order


def entry(*names, ladder=False):
    return Entry(1, [{"name": name} for name in names], ladder)


@pytest.mark.parametrize("off, kept", [(0.0019, True), (-0.0019, True), (0.0021, False), (-0.0021, False)])
def test_equal_error_means_within_a_fifth_of_a_percent(off, kept):
    assert keeps_error(record(1, off), CONVERGED) is kept


def test_a_nan_or_an_unconverged_run_has_no_equal_error():
    assert deviation(record(1, math.nan), CONVERGED) == math.inf
    assert not keeps_error(record(1) | {"converged": False}, CONVERGED)


def test_repeats_are_interleaved_and_give_medians():
    run, order = scripted({"a": [record(9), record(1), record(2)], "b": [record(4), record(6), record(50)]})
    result = race(CASE, {"loosest": entry("a"), "baseline": entry("b")}, CONVERGED, 3, run)
    assert order == list("abbaab")
    assert goal_tables.speedup(result, "loosest", "baseline") == 3


def test_a_shortlist_yields_its_quickest_valid_settings_and_a_ladder_its_first():
    runs = {"wrong": [record(1, 0.1)] * 2, "slow": [record(5)] * 2, "quick": [record(3)]}
    field = {"best": entry(*runs), "loosest": entry(*runs, ladder=True)}
    found = race(CASE, field, CONVERGED, 1, scripted(runs)[0])["contenders"]
    assert (found["best"]["seconds"], found["loosest"]["seconds"]) == (3, 5)


def test_one_wrong_repeat_makes_the_row_invalid():
    run, _ = scripted({"a": [record(1), record(1, 0.01)], "b": [record(9)] * 3})
    races = {"heat": race(CASE, {"loosest": entry("a"), "baseline": entry("b")}, CONVERGED, 3, run)}
    assert goal_tables.goals(races).splitlines()[2].endswith("| invalid | invalid |")
    assert "error off by 1.00%" in goal_tables.seconds(races)


def test_the_search_keeps_the_close_leaders_that_keep_the_error():
    runs = [record(4), record(0.1, 0.5), record(1.2), record(1), record(2)]
    found = quickest(
        ({"n": n} for n in range(5)),
        lambda options, _: runs[options["n"]],
        lambda r: keeps_error(r, CONVERGED),
    )
    assert found == {"tried": 5, "shortlist": [{"n": 3}, {"n": 2}]}


def test_kept_baselines_use_the_level_solver_and_the_reference_errors():
    settings = load_settings()
    for name, case in CASES.items():
        assert settings[name]["baseline"]["shortlist"]
        assert all(options in baseline(case) for options in settings[name]["baseline"]["shortlist"])
    for equation, _, _, *norms, _ in (row for row in REFERENCE if row[1] == 480):
        assert [settings[equation]["converged"][n] for n in ("l1", "l2", "linf")] == pytest.approx(
            norms, 1e-4
        )


def test_filling_a_slot_leaves_the_rest_of_the_page(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("top\n<!-- a -->\nold\n<!-- /a -->\n<!-- b -->\nkept\n<!-- /b -->\n")
    for _ in range(2):
        assert fill(page, {"a": r"new \1", "c": ""}) == ["a"]
    assert page.read_text() == "top\n<!-- a -->\n\nnew \\1\n\n<!-- /a -->\n<!-- b -->\nkept\n<!-- /b -->\n"
