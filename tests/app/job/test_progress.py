import io
import threading
from types import SimpleNamespace

from paradin_petsc.app.job.progress import Progress


def watch(terminal, seconds_a_step, steps):
    stream, clock = io.StringIO(), SimpleNamespace(now=0.0)
    progress = Progress(0.0, 1.0, stream, terminal, clock=lambda: clock.now)
    for step in range(1, steps + 1):
        clock.now += seconds_a_step
        assert not progress.window(SimpleNamespace(step=step, time=step / steps))
        progress.show()
    progress.clear()
    return stream.getvalue()


def test_a_short_run_is_silent():
    assert watch(True, 0.001, 100) == watch(False, 0.05, 100) == ""


def test_a_log_gets_plain_lines_and_few_of_them():
    assert watch(False, 1.0, 40).splitlines()[0] == "[0:00:10] step 10, t = 0.25 of 1, 0:00:30 left"
    day = watch(False, 10.0, 8640)
    assert "\r" not in day and 100 < day.count("\n") < 250


def test_a_terminal_gets_one_line_that_is_wiped_at_the_end():
    shown = watch(True, 1.0, 4).split("\r")
    assert "step 2, t = 0.5 of 1" in shown[2] and "\n" not in "".join(shown)
    assert shown[-2] == " " * len(shown[-3].rstrip()) and shown[-1] == ""


def test_a_long_first_window_still_shows_signs_of_life():
    written, times = threading.Event(), iter([0.0])
    stream = io.StringIO()
    stream.flush = written.set
    with Progress(0.0, 1.0, stream, False, clock=lambda: next(times, 75.0)):
        assert written.wait(30)
    assert stream.getvalue() == "[0:01:15] solving the first window\n"
