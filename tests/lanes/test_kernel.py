"""The kernel alone, in every width that this machine can run."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from lanes.random_patterns import dominant, trial

from paradin_petsc.lanes.build import FORMS, Kernel
from paradin_petsc.lanes.lu import Analysis
from paradin_petsc.plugin.toolchain import find_toolchain

GRID = sp.kronsum(*[sp.diags([1.0, 1.0, 1.0], [-1, 0, 1], (9, 9))] * 2, "csr").sorted_indices()


@pytest.fixture(scope="module", params=FORMS)
def kernel(request):
    if (found := Kernel(request.param)).width != request.param:
        pytest.skip(f"this processor has no vectors of {request.param} doubles")
    return found


def analysed(kernel, pattern=GRID):
    return Analysis(kernel, pattern.indptr, pattern.indices, np.arange(pattern.shape[0]))


def test_random_patterns_agree_with_scipy(kernel):
    for seed in range(80):
        trial(kernel, seed)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("poison", [np.nan, 0.0])
def test_a_broken_matrix_spoils_no_other_lane(kernel, dtype, poison):
    rng, analysis = np.random.default_rng(0), analysed(kernel)
    lanes = analysis.lanes(np.dtype(dtype))
    matrices, rhs = [dominant(rng, GRID, dtype) for _ in range(lanes)], np.ones((lanes, 81), dtype)
    values = [matrix.data for matrix in matrices]
    sound = analysis.factor_together(values).solve(rhs)
    values[0] = np.full_like(values[0], poison)
    one_by_one = [factors.solve(b) for factors, b in zip(analysis.factor_apart(values), rhs, strict=True)]
    for found in (analysis.factor_together(values).solve(rhs), np.array(one_by_one)):
        assert not np.isfinite(found[0]).any()
        np.testing.assert_allclose(found[1:], sound[1:], rtol=1e-12)


@pytest.mark.parametrize("dtype", [float, complex])
def test_units_change_nothing(kernel, dtype):
    rng, analysis = np.random.default_rng(1), analysed(kernel)
    matrix, (rows, columns) = dominant(rng, GRID, dtype), 10.0 ** rng.integers(-100, 100, (2, 81))
    scaled = matrix.data * np.repeat(rows, np.diff(GRID.indptr)) * columns[GRID.indices]
    plain, in_units = analysis.factor_apart([matrix.data, scaled])
    np.testing.assert_allclose(in_units.solve(rows) * columns, plain.solve(np.ones(81)), rtol=1e-10)


def test_arrays_of_the_wrong_size_are_refused(kernel):
    analysis = analysed(kernel)
    with pytest.raises(ValueError, match="values"):
        analysis.factor_apart([GRID.data[1:]])
    with pytest.raises(ValueError, match="side by side"):
        analysis.factor_together([GRID.data] * 9)
    for rhs in (np.ones(80), np.ones((9, 81))):
        with pytest.raises(ValueError, match="do not fit"):
            analysis.factor_together([GRID.data]).solve(rhs)


@pytest.mark.slow
def test_it_compiles_without_warnings_and_stays_within_its_memory(launch):
    asked = [*find_toolchain().words("CC"), "-print-file-name=libasan.so"]
    runtime = Path(subprocess.run(asked, capture_output=True, text=True).stdout.strip())
    if not runtime.is_file():
        pytest.skip("this compiler has no AddressSanitizer")
    variables = {"LD_PRELOAD": runtime, "ASAN_OPTIONS": "detect_leaks=0"}
    done = launch(
        [sys.executable, Path(__file__).with_name("random_patterns.py")], env=variables, timeout=300
    )
    assert done.returncode == 0 and "all trials passed" in done.stdout, done.stderr
