"""The product form: its limits, and what happens past them."""

import numpy as np
import pytest
import scipy.sparse as sp
import time_matrices as matrices
from linear_solves import PC_TYPES, WORLD, Solver, refused

from paradin_petsc.blocks import product_solver
from paradin_petsc.parallel.contexts import context_of

INSULATED = sp.diags([-1.0, [1.0] + [2.0] * 14 + [1.0], -1.0], [-1, 0, 1], (16, 16))
STIFF = matrices.uniform(200, sp.eye(16) + 2550 * INSULATED, -sp.eye(16))
PRODUCT = "-pc_type paradin -ksp_type preonly -pc_paradin_form product"


def products_of(solver):
    return context_of(solver.ksp.pc).method.solver.matrices


def test_the_stiff_case_is_stiff():
    assert np.linalg.cond(STIFF[:16, :16].toarray()) > 1e4


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("text", [*(f"-pc_type {pc}" for pc in PC_TYPES), PRODUCT])
def test_defaults_solve_stiff_heat(text):
    with Solver(STIFF, text) as solver:
        assert solver.error() < 1e-10


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("levels, ksp", [(200, "preonly"), (12, "preonly"), (12, "gmres")])
def test_a_forced_product_over_all_stiff_levels_fails_with_advice(levels, ksp):
    text = f"-pc_type paradin -ksp_type {ksp} -pc_paradin_form product -pc_paradin_blocks 1"
    with Solver(STIFF[: 16 * levels, : 16 * levels], text) as solver:
        with refused("lost its accuracy.*use -pc_paradin_form factored, or raise -pc_paradin_blocks"):
            solver.solve()


@pytest.mark.parametrize("transpose", [False, True])
def test_products_of_any_length_are_right_or_refused(transpose):
    outcomes = set()
    for levels in range(2, 18):
        with Solver(matrices.heat(levels, 20, 0.2), f"{PRODUCT} -pc_paradin_blocks 1") as solver:
            try:
                right = solver.error(transpose) < 1e-10
            except Exception as error:
                assert "lost its accuracy" in f"{error} {error.__cause__}"
                outcomes.add("refused")
            else:
                outcomes.add("right" if right else "wrong")
    assert outcomes == {"right", "refused"}


@pytest.mark.parallel([1, 2, 3, 5])
@pytest.mark.parametrize("size", [4, 12], ids=["dense", "sparse"])
@pytest.mark.parametrize("transpose", [False, True])
def test_the_products_solve_the_system_without_refinement(size, transpose, monkeypatch):
    monkeypatch.setattr(product_solver, "MOST_REFINEMENTS", 1)
    with Solver(matrices.varying(7, size), f"{PRODUCT} -pc_paradin_blocks 2") as solver:
        assert solver.error(transpose) < 1e-13


@pytest.mark.parallel([3])
def test_each_rank_holds_the_products_of_its_own_levels():
    steps = [matrices.varying(1, 12, seed=n).toarray() for n in range(6)]
    matrix = matrices.banded(steps, [-sp.eye(12)] * 6)
    with Solver(matrix, f"{PRODUCT} -pc_paradin_blocks 1") as solver:
        solver.solve()
        for level, held in zip((2 * WORLD.rank, 2 * WORLD.rank + 1), products_of(solver), strict=True):
            found, expected = held.csr.toarray(), np.linalg.multi_dot([np.eye(12), *steps[: level + 1]])
            # The first level has no B_n to fix the scale of its rows.
            assert found / found.diagonal()[:, None] == pytest.approx(expected / expected.diagonal()[:, None])


def test_the_drop_tolerance_thins_the_products_and_keeps_the_answer():
    entries = []
    for tolerance in (0, 1e-6):
        text = f"{PRODUCT} -pc_paradin_blocks 1 -pc_paradin_drop_tolerance {tolerance}"
        with Solver(matrices.heat(20, 100, 1e-6), text) as solver:
            assert solver.error() < 1e-11
            entries.append(products_of(solver)[-1].entries)
    assert entries[1] < entries[0] / 3


def test_mild_products_do_without_factors_when_memory_is_short():
    space = sp.kronsum(matrices.laplacian(16), matrices.laplacian(16))
    matrix = matrices.uniform(4, sp.eye(256) + 1e-4 * space, -sp.eye(256))
    with Solver(matrix, f"{PRODUCT} -pc_paradin_product_memory 0.5") as solver:
        assert solver.error() < 1e-11
        assert "bcgs" in [held.ksp.getType() for held in products_of(solver)]
