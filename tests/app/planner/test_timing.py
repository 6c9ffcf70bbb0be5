"""The planner's clock, on a machine whose speed is made up."""

import pytest

from paradin_petsc.app.planner import timing


class Machine:
    now, slowness = 0.0, 1.0

    def work(self, seconds):
        self.now += self.slowness * seconds


@pytest.fixture
def machine(monkeypatch):
    made = Machine()
    monkeypatch.setattr(timing, "thread_time", lambda: made.now)
    monkeypatch.setattr(timing.Clock, "_work", lambda self: made.work(1e-3))
    return made


def test_a_slow_spell_changes_the_typical_speed_but_no_ratio(machine):
    clock = timing.Clock()
    quick = clock.seconds_of(lambda: machine.work(0.01))
    machine.slowness = 2.5
    assert [clock.seconds_of(lambda: machine.work(0.01)) for _ in range(9)] == pytest.approx(9 * [quick])
    assert (quick, clock.typical) == pytest.approx((0.01, 2.5 ** (18 / 29)))  # 18 of 29 readings were slow


def test_of_long_samples_the_quickest_counts(machine):
    clock, spells = timing.Clock(), iter([4, 1, 3])

    def work():
        machine.slowness = next(spells)
        machine.work(0.5)

    assert clock.seconds_of(work, 3) == pytest.approx(0.5)
