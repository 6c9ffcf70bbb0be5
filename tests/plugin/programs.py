"""What the tests of the plugin start."""

import re
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
EXAMPLES = ROOT / "examples"
PARADIN = [sys.executable, "-m", "paradin_petsc"]


def notices(done):
    assert done.returncode == 0, done.stdout + done.stderr
    return [line for line in done.stderr.splitlines() if line.startswith("paradin")]


def script(folder, text):
    path = folder / "script.py"
    path.write_text(text)
    return path


def printed_error(done):
    """The distance from the exact discrete solution that an all-at-once example prints, once."""
    assert done.returncode == 0, done.stdout + done.stderr
    (error,) = re.findall(r"^error (\S+)$", done.stdout, flags=re.MULTILINE)
    return float(error)


def assert_refused(done, message):
    """The run failed with this line, printed once, and with no traceback or crash."""
    assert done.returncode == 1, done.stdout + done.stderr
    lines = [line for line in done.stderr.splitlines() if line.startswith("paradin: ")]
    assert len(lines) == 1 and message in lines[0], done.stderr
    assert "Traceback" not in done.stderr and "PETSC ERROR" not in done.stderr
