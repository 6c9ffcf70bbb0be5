import math

import pytest
from reference_errors import REFERENCE

from benchmarks.cases import HEAT_ERROR, deviation, keeps_error
from benchmarks.markdown import fill, table, without_column
from benchmarks.programs.extras import interleaved

CONVERGED = {"l1": 1.0, "l2": 2.0}


def record(seconds, off=0.0):
    return {"converged": True, "seconds": seconds, "error": {"l1": 1.0, "l2": 2 + 2 * off}}


@pytest.mark.parametrize("off, kept", [(0.0019, True), (-0.0019, True), (0.0021, False), (-0.0021, False)])
def test_equal_error_means_within_a_fifth_of_a_percent(off, kept):
    assert keeps_error(record(1, off), CONVERGED) is kept


def test_a_nan_or_an_unconverged_run_has_no_equal_error():
    assert deviation(record(1, math.nan), CONVERGED) == math.inf
    assert not keeps_error(record(1) | {"converged": False}, CONVERGED)


def test_repeats_are_interleaved():
    order = []
    interleaved({name: lambda name=name: order.append(name) or record(1) for name in "ab"}, 3)
    assert order == list("abbaab")


def test_the_converged_heat_error_is_the_reference():
    (norms,) = (row[3:6] for row in REFERENCE if tuple(row[:2]) == ("heat", 480))
    assert [HEAT_ERROR[name] for name in ("l1", "l2", "linf")] == pytest.approx(norms, 1e-4)


def test_a_page_gets_a_table_without_its_goals():
    with_goals = table(("row", "goal", "ratio"), [("first", "", 2), ("second", "3x", "")])
    assert without_column(with_goals, "goal") == table(("row", "ratio"), [("first", 2), ("second", "")])


def test_filling_a_slot_leaves_the_rest_of_the_page(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("top\n<!-- a -->\nold\n<!-- /a -->\n<!-- b -->\nkept\n<!-- /b -->\n")
    for _ in range(2):
        assert fill(page, {"a": r"new \1", "c": ""}) == ["a"]
    assert page.read_text() == "top\n<!-- a -->\n\nnew \\1\n\n<!-- /a -->\n<!-- b -->\nkept\n<!-- /b -->\n"
