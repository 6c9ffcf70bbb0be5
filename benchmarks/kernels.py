"""Times the two forms of the block solve on dense levels, and the kernels under them. Inside the worker."""

from __future__ import annotations

import time
from collections.abc import Callable

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from benchmarks.cases import Case, Record
from benchmarks.crossover import APPLIES
from benchmarks.solving import WORLD, config_of, solve
from paradin_petsc.app.problems import build_problem
from paradin_petsc.blocks import costs
from paradin_petsc.blocks.level_solver import use_lu
from paradin_petsc.parallel.events import register_events

GROUPS = (2, 4, 8, 16, 32, 64)
WINDOWS = 3
SPARSE_GRIDS = (64, 128)


def _seconds(action: Callable[[], object], repeats: int = 9) -> float:
    """The least of several tries: what the kernel costs when nothing disturbs it."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        action()
        times.append(time.perf_counter() - start)
    return min(times)


def level_kernels(case: Case) -> Record:
    """One level's LU (symbolic work apart), triangular solve and product with a vector."""
    problem = build_problem(config_of(case).problem, MPI.COMM_SELF)
    ts = problem.create_ts(1.0, case.steps)
    matrix, u = ts.getIJacobian()[0], ts.getSolution()
    x = u.duplicate()
    ts.computeIJacobian(0.0, u, x, case.steps, matrix, matrix)
    ksp = PETSc.KSP().create(MPI.COMM_SELF)
    ksp.setOperators(matrix)
    use_lu(ksp)
    ksp.solve(u, x)

    def factor() -> None:
        matrix.assemble()  # marks the values as new
        ksp.pc.setUp()

    record = {
        "factor": _seconds(factor),
        "solve": _seconds(lambda: ksp.solve(u, x), 31),
        "times": _seconds(lambda: matrix.mult(u, x), 31),
    }
    for item in (ksp, x, problem):
        item.destroy()
    return record


def _message(words: int) -> float:
    """One way between two ranks."""
    buffer, other = np.zeros(words), 1 - WORLD.rank

    def there_and_back() -> None:
        for action in (WORLD.Send, WORLD.Recv)[:: -1 if WORLD.rank else 1]:
            action(buffer, other)

    return _seconds(there_and_back, 15) / 2


def _dense_kernels(case: Case) -> Record:
    size = case.unknowns
    square = np.random.default_rng(0).random((size, size))
    strips = {str(groups): square[: -(-size // groups)] for groups in GROUPS}
    return level_kernels(case) | {
        "strip_product": {g: _seconds(lambda s=strip: s @ square, 5) for g, strip in strips.items()},
        "send_vector": _message(size),
        "send_matrix": _message(size * size),
        "latency": _message(1),
    }


def _events() -> np.ndarray:
    infos = [PETSc.Log.Event(f"Paradin{name}").getPerfInfo() for name in ("Products", "Factor", "FineSolve")]
    return np.array([*(info["time"] for info in infos), *(info["count"] for info in infos[1:])])


def _form(case: Case, length: int, form: str) -> Record:
    """Seconds for one set-up and for one solve of a window of `length` levels, from a real run."""
    options = {"ts_paradin_window": length, "pc_type": "paradin", "pc_paradin_blocks": 1}
    options |= {"pc_paradin_form": form, "ts_max_steps": WINDOWS * length, "ts_paradin_guess": "extrapolate"}
    before = _events()
    run = solve(case, options)
    if not run["converged"]:
        return run
    products, factor, apply, set_ups, solves = np.max(WORLD.allgather(_events() - before), axis=0)
    return run | {"products": products / set_ups, "factor": factor / set_ups, "apply": apply / solves}


def crossover(sizes: list[int], lengths: list[int], repeats: int) -> Record:
    PETSc.Log.begin()
    register_events()
    rows = []
    for size in sizes:
        case = Case("fractional", 240, size)
        runs: dict[str, Record] = {str(length): {"factored": [], "product": []} for length in lengths}
        for _ in range(repeats):
            for length in lengths:
                for form, found in runs[str(length)].items():
                    found.append(_form(case, length, form))
        shapes = {*((length, 2) for length in lengths), *((groups, groups) for groups in GROUPS)}
        model = {
            f"{length}/{groups}": costs.product_cost(case.unknowns, length, groups, APPLIES)
            / costs.factored_cost(case.unknowns, length, groups, APPLIES)
            for length, groups in shapes
        }
        rows.append(
            {"unknowns": case.unknowns, "kernels": _dense_kernels(case), "runs": runs, "model": model}
        )
    return {
        "rows": rows,
        "sparse": {str(n): level_kernels(Case("heat", 480, n)) for n in SPARSE_GRIDS},
        "constants": {name: value for name, value in vars(costs).items() if name.isupper()},
    }
