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
