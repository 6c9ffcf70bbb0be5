"""Two methods that the product does not offer, built on its callbacks. This runs inside the worker."""

from __future__ import annotations

import warnings

import numpy as np
from mpi4py import MPI
from scipy.linalg import LinAlgWarning, lapack, lu_factor, lu_solve
from scipy.sparse import csr_matrix
from scipy.sparse.linalg import spsolve

from benchmarks.cases import LU, Case, Record
from benchmarks.solving import Propagator, config_of
from paradin_petsc.app.problems import build_problem

FINE_STEP = {"snes_rtol": 1e-8, "snes_linesearch_type": "basic"}
FINE_STEP |= {"ksp_type": "gmres", "pc_type": "ilu", "ksp_rtol": 1e-10}
SETTLED = 0.01  # of the discretization error


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def nonlinear_parareal(case: Case, blocks: int) -> Record:
    """U_(m+1) = G(U_m) + F(old U_m) - G(old U_m), where G is one backward Euler step over a block.

    `distances` are from the sequential solution at the block ends, in units of its error there.
    """
    config = config_of(case)
    problem = build_problem(config.problem, MPI.COMM_SELF)
    fine_step, coarse_step = Propagator(problem, FINE_STEP), Propagator(problem, LU)
    times = np.array_split(np.linspace(0, config.time.end, case.steps + 1)[1:], blocks)
    ends = [0.0, *(block[-1] for block in times)]

    def fine(m: int, state: np.ndarray) -> np.ndarray:
        for start, stop in zip([ends[m], *times[m][:-1]], times[m], strict=True):
            state = fine_step(state, start, stop)
        return state

    sequential, iterate = [fine_step.initial], [fine_step.initial]
    for m in range(blocks):
        sequential.append(fine(m, sequential[m]))
        iterate.append(coarse_step(iterate[m], ends[m], ends[m + 1]))
    error = _rms(np.array([u - problem.exact(t) for u, t in zip(sequential[1:], ends[1:], strict=True)]))
    coarse = iterate[1:]
    distances = [_rms(np.subtract(iterate[1:], sequential[1:])) / error]
    for exact_blocks in range(blocks):
        if not distances[-1] > SETTLED:
            break
        old = list(iterate)
        for m in range(exact_blocks, blocks):
            predicted = coarse_step(iterate[m], ends[m], ends[m + 1])
            iterate[m + 1], coarse[m] = predicted + fine(m, old[m]) - coarse[m], predicted
        distances.append(_rms(np.subtract(iterate[1:], sequential[1:])) / error)
    problem.destroy()
    return {"distances": distances, "converged": distances[-1] <= SETTLED}


def plain_paradin(case: Case) -> Record:
    """The last level of one Newton step from the exact solution, by one product over all levels.

    The formula is applied as printed, with no refinement, and compared with forward substitution.
    """
    config = config_of(case)
    problem = build_problem(config.problem, MPI.COMM_SELF)
    ts, tau = problem.create_ts(config.time.end, case.steps), config.time.end / case.steps
    jacobian = ts.getIJacobian()[0]
    u, rate, residual = (jacobian.createVecRight() for _ in range(3))
    product = np.eye(case.unknowns)  # transposed, so that the sparse factor comes first
    rhs, expected = np.zeros((2, case.unknowns))
    for n in range(1, case.steps + 1):
        u.array_w[:] = problem.exact(n * tau)
        rate.array_w[:] = (u.array_r - problem.exact((n - 1) * tau)) / tau
        ts.computeIFunction(n * tau, u, rate, residual)
        ts.computeIJacobian(n * tau, u, rate, 1 / tau, jacobian, jacobian)
        a, r = tau * csr_matrix(jacobian.getValuesCSR()[::-1]), -tau * residual.array_r
        expected = spsolve(a, r + expected)
        rhs += r @ product
        product = a.T @ product
    norm = np.abs(product).sum(axis=1).max()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", LinAlgWarning)
        factors = lu_factor(product.T, overwrite_a=True)
    error = _rms(lu_solve(factors, rhs) - expected) / _rms(expected)
    problem.destroy()
    return {
        "converged": True,
        "error": error,
        "condition": 1 / max(lapack.dgecon(factors[0], norm)[0], 1e-300),
    }
