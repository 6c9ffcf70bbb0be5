"""The solves of a derivative serve every field, on any machine, and its messages may be of any size."""

import numpy as np
import pytest
from integrator.programs import WORLD, fill, matrix, options
from mpi4py.util import pkl5
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.linalg import spsolve
from sensitivity.model import EXACT, OWN_SOLVER, STOCK, Model, assert_close
from sensitivity.small import assert_near, vector

from paradin_petsc.integrator import derivatives, set_time_communicator
from paradin_petsc.lanes import build
from paradin_petsc.sensitivity.exact_solves import ExactSolves

CELLS = 100
STEPS = 9


def gradient_of_two_fields(transport, unit, step, text):
    """The first field decays into the second, which is counted in `unit`s. The cost reads only the second."""
    eye = sparse.eye(CELLS)
    a = sparse.bmat([[transport - eye, None], [unit * eye, transport / 2]], "csr")
    weights = np.concatenate([np.zeros(CELLS), np.linspace(1, 2, CELLS) / unit])
    units = np.repeat([1, unit], CELLS)
    with options(f"-ts_type paradin -snes_linesearch_maxstep 1e100 {text}"):
        ts = PETSc.TS().create(PETSc.COMM_SELF)
        ts.setRHSFunction(lambda ts, t, u, out: out.setArray(a @ u.array_r), vector(units))
        ts.setRHSJacobian(lambda ts, t, u, operator, p: fill(p, a), matrix(a))
        ts.setTimeStep(step)
        ts.setMaxSteps(STEPS)
        ts.setMaxTime(1e9)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
        ts.setSaveTrajectory()
        set_time_communicator(ts, WORLD)
        ts.setFromOptions()
        ts.solve(vector(0 * units))
        ts.setCostGradients([found := vector(weights + (units == 1) * np.sin(np.arange(2 * CELLS)))])
        right = found.array * units
        ts.adjointSolve()
        assert ts.getConvergedReason() > 0
        ts.destroy()
    plain = sparse.diags(1 / units) @ a @ sparse.diags(units)
    for _ in range(STEPS):
        right = spsolve(sparse.csc_matrix(sparse.eye(2 * CELLS) - step * plain).T, right)
    return found.array * units, right


@pytest.mark.parametrize("stencil", [[10, -20, 10], [10, -10, 0]], ids=["diffusion", "upwind"])
@pytest.mark.parametrize("unit", [1e-19, 1e19])
@pytest.mark.parametrize(
    "step, text",
    [(1e-5, ""), (0.1, ""), (0.1, f"{OWN_SOLVER} -pc_type jacobi"), (0.1, "-paradin_fine_pc_type ilu")],
)
@pytest.mark.parallel([1, 2])
def test_every_field_is_solved_for_in_any_units(stencil, unit, step, text):
    transport = sparse.diags(stencil, [-1, 0, 1], (CELLS, CELLS), dtype=float)
    found, right = gradient_of_two_fields(transport, unit, step, text)
    for field in np.split(np.arange(2 * CELLS), 2):
        assert_near(found[field], right[field], 1e-6)


@pytest.mark.parallel([2, 3])
def test_messages_go_in_blocks(monkeypatch):
    """Before MPI 4 a count ends at 2 GiB. Here the blocks in which mpi4py gets round that are tiny."""
    model = Model("mass", "forward")
    text = f"-ts_type paradin -ts_paradin_scheme bdf3 {EXACT}"
    expected = model.adjoint(text)
    made = []
    describe = pkl5._BigMPI.__call__
    monkeypatch.setattr(pkl5._BigMPI, "blocksize", 100)
    monkeypatch.setattr(pkl5._BigMPI, "__call__", lambda *given: made.append(given) or describe(*given))
    assert_close(model.adjoint(text), expected, 1e-13)
    backward = len(made)
    assert_close([model.tangent(text)], [expected.by_parameters])
    assert len(made) - backward >= model.steps and backward > model.steps


@pytest.mark.parametrize("room", [1.5, 2.5])
@pytest.mark.parallel([1, 2, 3])
def test_no_more_steps_are_factored_at_once_than_fit(room, monkeypatch):
    """`room` counts operators with their factors."""
    factor = ExactSolves.factor
    held = []

    def watched(solves, operators):
        factor(solves, operators)
        held.append([one.choice.bytes for one in operators if one.matrix.factored])

    monkeypatch.setattr(ExactSolves, "factor", watched)
    model = Model(size=40, steps=50)
    expected = model.adjoint(f"-ts_type paradin {EXACT}")
    assert max(map(len, held)) == build.kernel().width
    free = room * held[0][0] / derivatives.MEMORY_SHARE
    monkeypatch.setattr(derivatives, "available_bytes", lambda comm: free)
    held.clear()
    assert_close(model.adjoint(f"-ts_type paradin {EXACT}"), expected)
    assert_close([model.tangent(f"-ts_type paradin {EXACT}")], [expected.by_parameters])
    assert max(map(len, held)) == int(room)


@pytest.mark.parametrize("lack", ["vectors", "kernel"])
@pytest.mark.parallel([2, 3])
def test_ranks_on_unlike_nodes_sweep_together(lack, monkeypatch):
    if WORLD.rank == 1:
        own = build._narrower_kernel(2) if lack == "vectors" else None
        monkeypatch.setattr(build, "kernel", lambda: own)
    model = Model(size=40, steps=50)
    assert_close(model.adjoint(f"-ts_type paradin {EXACT}"), model.adjoint(f"-ts_type beuler {STOCK}"))
