"""Derivatives where each level is spread over two ranks."""

from dataclasses import replace

import pytest
from sensitivity.model import EXACT, OWN_SOLVER, SCHEMES, STOCK, Model, assert_close


@pytest.mark.parallel([2, 4])
@pytest.mark.parametrize("ours", [SCHEMES["cn"][1], f"{SCHEMES['cn'][1]} {OWN_SOLVER}"])
def test_space_ranks_share_each_level(ours):
    model = Model("mass", "backward")
    expected = model.adjoint(f"-ts_type cn {STOCK}")
    assert_close(model.adjoint(f"{ours} {EXACT}", space_ranks=2), expected)
    tangent = replace(model, integral="forward").tangent(f"{ours} {EXACT}", space_ranks=2)
    assert_close([tangent], [expected.by_parameters])


@pytest.mark.slow
@pytest.mark.parallel([2, 4])
def test_space_ranks_agree_on_errors_and_on_a_rescaled_adjoint():
    model = Model("mass", "forward", size=9)
    text = "-ts_type paradin_bdf -ts_rtol 1e-7 -ts_atol 1e-7"
    expected = model.adjoint(text)
    assert_close([model.tangent(text, space_ranks=2)], [expected.by_parameters], 1e-4)
    plain = replace(model, integral="")
    with plain.started(f"{text} -paradin_fine_pc_type jacobi", space_ranks=2) as ts:
        ts.setSaveTrajectory()
        plain.rewind()
        ts.solve(plain.u)
        plain.seed()
        ts.adjointSetSteps(ts.getStepNumber() // 2)
        ts.adjointSolve()
        for vec in (*plain.by_start, *plain.by_parameters):
            vec.scale(1e-6)
        ts.adjointSolve()
        found = [1e6 * gradient for gradient in plain.gradients()]
    assert_close(found, plain.adjoint(text)[1:], 1e-4)
