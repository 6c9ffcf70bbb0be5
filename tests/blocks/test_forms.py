"""What -pc_paradin_form auto means, and the estimate of the digits that products lose."""

import numpy as np
import pytest
import time_matrices as matrices
from linear_solves import Solver

from paradin_petsc.blocks import conditioning
from paradin_petsc.parallel.contexts import context_of

DIRECT = "-pc_type paradin -ksp_type preonly"


@pytest.mark.parallel([5])
@pytest.mark.parametrize("matrix", [matrices.varying(5, 6), matrices.finite_elements(5, 6)])
def test_auto_is_the_factored_form(matrix):
    with Solver(matrix, f"{DIRECT} -pc_paradin_form auto") as solver:
        assert solver.error() < 1e-11
        assert "factored form: the default" in solver.view


@pytest.mark.parametrize("tau", [1e-4, 1e-2, 1.0])
def test_the_estimate_bounds_the_condition_of_diffusion_closely(tau):
    matrix = matrices.heat(40, 20, tau)
    with Solver(matrix, DIRECT) as solver:
        solver.solve()
        estimate = conditioning.estimate(context_of(solver.ksp.pc).method.system)
    true = np.log10(np.linalg.cond(matrix[:20, :20].toarray()))
    assert true <= estimate.digits[5] <= true + 1.1
    assert np.ceil(40 / estimate.safe_blocks()) * true <= conditioning.SAFE_DIGITS
