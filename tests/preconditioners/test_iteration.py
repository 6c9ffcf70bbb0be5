"""-ksp_type parareal."""

import numpy as np
import pytest
import time_matrices as matrices
from linear_solves import PC_FAILED, Solver, random_rhs
from petsc4py import PETSc

Reason = PETSc.KSP.ConvergedReason
PARAREAL = "-ksp_type parareal -pc_type paradin_parareal -pc_paradin_blocks 12"
MATRIX = matrices.heat(48)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("norm", ["l1", "l2"])
def test_it_stops_on_the_change_in_the_iterate(norm):
    rhs, seen, expected = random_rhs(480), [], []
    with Solver(MATRIX, f"{PARAREAL} -ksp_rtol 0 -ksp_atol 1e-4 -ksp_parareal_norm {norm}") as solver:
        solver.ksp.setMonitor(lambda ksp, iteration, size: seen.append(size))
        found, x = solver.solve(rhs), np.zeros(480)
        assert solver.reason == Reason.CONVERGED_ATOL and f"{norm} norm of the change" in solver.view
        while not expected or expected[-1] > 1e-4:
            change = solver.apply(rhs - MATRIX @ x)
            x += change
            expected.append(np.abs(change).mean() if norm == "l1" else np.sqrt(np.mean(change**2)))
    assert seen == pytest.approx(expected) and found == pytest.approx(x) and 2 < len(seen) < 12


def test_it_uses_an_initial_guess():
    with Solver(MATRIX, f"{PARAREAL} -ksp_rtol 1e-10 -ksp_initial_guess_nonzero") as solver:
        x, b = solver.mat.createVecs()
        x.set(1)
        solver.mat.mult(x, b)
        solver.ksp.solve(b, x)
        assert solver.reason > 0 and solver.iterations == 0 and x.array == pytest.approx(1)


@pytest.mark.parallel([1, 3])
def test_its_reasons():
    with Solver(MATRIX, f"{PARAREAL} -ksp_max_it 2") as solver:
        solver.solve()
        assert solver.reason == Reason.DIVERGED_MAX_IT and solver.iterations == 2
        assert not solver.solve(np.zeros(480)).any() and solver.reason > 0
        solver.solve(np.full(480, np.nan))
        assert solver.reason == PC_FAILED
    with Solver(10 * MATRIX, "-ksp_type parareal -pc_type none") as solver:
        solver.solve()
        assert solver.reason == Reason.DIVERGED_DTOL
