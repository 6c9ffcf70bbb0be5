"""Every time that a program asks for is met, however close it lies to another or to the rounding."""

import numpy as np
import pytest
from integrator.implicit import Implicit, decay, within
from integrator.programs import reaction, result_of, solve, started

BDF = "paradin_bdf"
GIVEN = "-ts_adapt_type none -ts_dt 0.02"


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("gap", [1e-5, 1e-8, 1e-12, 2.3e-16])
@pytest.mark.parametrize("window", [3, 7])
def test_output_times_that_nearly_coincide(gap, window):
    times = np.array([0, 0.3, 0.3 + gap, 1.1, 1.1 + gap, 1.1 + 2 * gap, 1.7, 2])
    with started(decay(), f"{within(1e-7)} -ts_paradin_window {window}", BDF) as ts:
        ts.setTimeSpan(times)
        assert result_of(ts).steps < 90
        newer = hasattr(ts, "getEvaluationSolutions")
        found = [u[0] for u in (ts.getEvaluationSolutions()[1] if newer else ts.getTimeSpanSolutions())]
    np.testing.assert_allclose(found, np.exp(-times), atol=2e-6)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", ["paradin", BDF])
def test_given_steps_of_high_order_after_levels_that_nearly_coincide(kind):
    sizes = ",".join(["0.01"] * 9 + ["1e-12"] * 2 + ["0.01"])
    text = f"-ts_adapt_type none -ts_paradin_window 16 -ts_paradin_time_steps {sizes}"
    ours = solve(decay(1.0), text + " -ts_paradin_scheme bdf3" * (kind != BDF), kind)
    assert ours.u[0] == pytest.approx(np.exp(-1), abs=1e-6)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("sliver", [1e-16, 1e-14, 1e-11])
@pytest.mark.parametrize("first", [False, True])
@pytest.mark.parametrize("text", [within(1e-7), GIVEN])
def test_a_sliver_of_an_interval_harms_no_later_solve(sliver, first, text):
    with started(decay(start=0.75 if first else 0.0), text, BDF) as ts:
        for end in (0.75, 0.75 + sliver, 2.0)[first:]:
            ts.setMaxTime(end)
            if text == GIVEN:
                ts.setTimeStep(0.02)  # PETSc leaves it at the sliver
            ours = result_of(ts)
            assert ours.reason > 0 and ours.time == pytest.approx(end, rel=1e-15)
    assert ours.u[0] == pytest.approx(np.exp(0.75 * first - 2), abs=3e-6) and ours.steps < 110


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind, text", [(BDF, "-ts_adapt_dt_max 0.1"), ("paradin", "-ts_dt 0.1")])
@pytest.mark.parametrize("warning", [0.12, 0.45])
@pytest.mark.parametrize("end", [1.234, 2.777])
def test_an_end_time_that_moves_within_a_window(kind, text, warning, end):
    def prepare(ts):
        ts.setPostStep(lambda ts: ts.setMaxTime(end) if ts.getTime() > min(end, 2) - warning else None)

    ours = solve(decay(), f"{text} -ts_paradin_window 9", kind, prepare)
    assert ours.time == pytest.approx(end, rel=1e-14)
    assert ours.u[0] == pytest.approx(np.exp(-end), abs=2e-3 if kind == BDF else 0.02)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("start", [1e9, -3e8])
def test_a_first_step_below_the_rounding_of_the_time(start):
    program = decay(start + 1, start=start, dt=1e-9)
    ours = solve(program, within(1e-9), BDF)
    assert ours.reason > 0 and ours.u[0] == pytest.approx(np.exp(-1), abs=3e-8)
    for kind in ("paradin", BDF):
        given = solve(program, "-ts_adapt_type none", kind)
        assert given.reason < 0 and "rounding of the time" in given.facts["failure"]


@pytest.mark.parallel([1, 2])
def test_a_load_between_two_close_output_times():
    program = Implicit(lambda t, u: 1.0 * (t > 1 + 5e-10) - u, [0.0], 2.0)
    ours = solve(program, within(1e-7), BDF, lambda ts: ts.setTimeSpan([0, 1, 1 + 1e-9, 2]))
    assert ours.u[0] == pytest.approx(1 - np.exp(-1), abs=3e-6)


@pytest.mark.parallel([1, 2])
def test_a_size_that_falls_just_short_of_the_end_is_not_stretched():
    """PETSc's search for an event near the end asks for such steps, and would not end."""
    text = "-ts_rtol 1e-2 -ts_atol 1e-2 -ts_exact_final_time matchstep"
    with started(reaction(), text, "paradin_bdf") as ts:
        ts.setMaxTime(1e-3)
        ts.setTimeStep(0.999e-3)
        ts.step()
        assert ts.getTime() == pytest.approx(0.999e-3, rel=1e-12)
