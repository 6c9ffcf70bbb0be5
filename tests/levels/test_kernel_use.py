"""Both TS types on the kernel, and the work that a run of fixed steps may take."""

from collections import Counter

import numpy as np
import pytest
from integrator.programs import WORLD, Ode, assert_same, laplacian, matrix, printed, solve, stepped
from petsc4py import PETSc
from scipy import sparse

from paradin_petsc.newton.chord import Chord


def stream_and_vorticity(size, calls, steps=24):
    """A constraint, -psi'' = w, beside dw/dt = w'' - 30 psi w' + 10."""
    h, unit = 1 / (size + 1), sparse.eye(size)
    second = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (size, size)) / h**2
    first = 30 * sparse.diags([-1.0, 1.0], [-1, 1], (size, size)) / (2 * h)

    def entries(u, shift):
        psi, w = u[:size], u[size:]
        lower = [sparse.diags(first @ w + 1e-300), shift * unit + second + sparse.diags(psi + 1e-300) @ first]
        return sparse.bmat([[second, -unit], lower], "csr").sorted_indices()

    def function(ts, t, u, rate, out):
        calls["function"] += 1
        psi, w = u.array_r[:size], u.array_r[size:]
        out.array[:] = np.r_[second @ psi - w, rate.array_r[size:] + second @ w + psi * (first @ w) - 10]

    def jacobian(ts, t, u, rate, shift, a, p):
        calls["Jacobian"] += 1
        csr = entries(u.array_r, shift)
        p.setValuesCSR(csr.indptr.astype(PETSc.IntType), csr.indices.astype(PETSc.IntType), csr.data)
        p.assemble()

    def program():
        u, ts = PETSc.Vec().createSeq(2 * size, comm=PETSc.COMM_SELF), PETSc.TS().create(PETSc.COMM_SELF)
        ts.setSolution(u)
        ts.setIFunction(function, u.duplicate())
        ts.setIJacobian(jacobian, matrix(entries(np.linspace(1, 2, 2 * size), 1.0)))
        ts.setTimeStep(0.004)
        ts.setMaxTime(0.004 * steps)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
        return ts

    return program


@pytest.mark.slow
@pytest.mark.parallel([1, 3])
def test_a_constraint_and_round_off_cost_no_extra_jacobians():
    """Its rows have no residual at the start of a step, and -snes_rtol asks for less than rounding leaves."""
    calls = Counter()
    program = stream_and_vorticity(400, calls, steps=96)
    theirs = stepped(program)
    calls.clear()
    assert_same(solve(program), theirs)
    assert calls["Jacobian"] < 96 / 3


@pytest.mark.parallel([1, 2])
def test_a_linear_equation_takes_two_residuals_a_step():
    times, decay = [], laplacian(300)
    program = Ode(
        lambda t, u: times.append(t) or decay @ u + np.cos(9 * t),
        lambda t, u: decay,
        np.zeros(300),
        0.01,
        240,
    )
    theirs = stepped(program, "-snes_rtol 1e-8")
    times.clear()
    assert_same(solve(program), theirs)
    assert len(times) < 2.5 * 240 / WORLD.size


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "kind, text, by_kernel",
    [
        ("paradin", "", True),
        ("paradin", "-paradin_fine_pc_type lu", False),
        ("paradin_bdf", "-pc_type lu", True),
        ("paradin_bdf", "-pc_type lu -pc_factor_mat_ordering_type rcm", False),
    ],
)
def test_it_stands_in_for_a_plain_lu(kind, text, by_kernel, capfd):
    program, scheme = stream_and_vorticity(1000, Counter()), "bdf" if kind == "paradin_bdf" else "beuler"
    tolerances = "-ts_rtol 1e-7 -ts_atol 1e-7" if kind == "paradin_bdf" else ""
    ours = solve(program, f"{text} {tolerances} -ts_view", kind)
    assert ("vector lanes" in printed(capfd)) == by_kernel
    theirs = stepped(program, f"{tolerances} -ts_adapt_type basic" if tolerances else "", scheme)
    np.testing.assert_allclose(ours.u, theirs.u, atol=1e-4 if tolerances else 1e-8)


@pytest.mark.parametrize("text", ["", "-ts_paradin_solver_options levels -pc_type ilu -ksp_rtol 1e-13"])
def test_the_operator_solves_and_multiplies_with_its_transpose(text, monkeypatch):
    errors, assess = [], Chord.assess

    def assess_and_compare(chord, level, kept, *rest):
        operator, shift = kept.operator, level.step.formula.shift
        a, x = operator.entries().csr.toarray(), np.cos(np.arange(len(level.u)))
        found = operator.times(x, shift, True), operator.solve(a.T @ x, shift, 1e-13, True)
        errors.extend([abs(found[0] - a.T @ x).max() / abs(a).max(), abs(found[1] - x).max()])
        assess(chord, level, kept, *rest)

    monkeypatch.setattr(Chord, "assess", assess_and_compare)
    solve(stream_and_vorticity(20, Counter(), steps=4), text)
    assert errors and max(errors) < 1e-9
