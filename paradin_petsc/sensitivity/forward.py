"""What goes forward with the steps: cost integrals, sensitivities, and the sensitivities of the integrals."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from petsc4py import PETSc

from paradin_petsc.errors import ParadinError
from paradin_petsc.levels.equation import Equation
from paradin_petsc.parallel import capi
from paradin_petsc.parallel.faults import Faults
from paradin_petsc.schemes.formulas import Step
from paradin_petsc.schemes.history import History
from paradin_petsc.sensitivity.linearized import Linearizer
from paradin_petsc.sensitivity.terms import Taken, Terms, dense

Values = dict[str, np.ndarray]  # a matrix has a row here for each of its columns


def _sensitivities(ts: PETSc.TS) -> PETSc.Mat:
    mat = capi.held(ts, capi.pointer("TSForwardGetSensitivities", ts, None).value)
    if mat and not mat.getType().endswith("dense"):
        raise ParadinError(f"TSForwardSetSensitivities needs a dense matrix, not {mat.getType()}")
    return mat


def _holders(ts: PETSc.TS) -> dict[str, PETSc.Vec | PETSc.Mat]:
    integrates, quadrature = ts.getQuadratureTS()
    found = {"state": _sensitivities(ts)}
    if quadrature:
        found["integral"] = integrates and quadrature.getSolution()
        found["cost"] = found["state"] and _sensitivities(quadrature)
    return {name: holder for name, holder in found.items() if holder}


def _write(ts: PETSc.TS, values: Values) -> None:
    for name, holder in _holders(ts).items():
        if name in values and isinstance(holder, PETSc.Vec):
            capi.assign(holder, values[name])
        elif name in values:
            holder.getDenseArray()[:] = values[name].T


class Forward:
    """Advances the program's Vec and Mats by the scheme of the state, and remembers their earlier levels."""

    def __init__(self, equation: Equation, faults: Faults, linear: Callable[[], Linearizer]) -> None:
        self._equation, self._faults, self._linear = equation, faults, linear
        self._levels: dict[float, Values] = {}
        self._before_step: Values = {}

    def _recall(self, times: Sequence[float]) -> None:
        """What the program has added since the last step holds for the levels before it too."""
        held = _holders(self._equation.ts).items()
        now = {
            name: capi.values_of(one) if isinstance(one, PETSc.Vec) else dense(one).T for name, one in held
        }
        last, self._before_step = self._levels.get(times[-1], {}), now
        moves = {n: v - last[n] for n, v in now.items() if n in last and last[n].shape == v.shape}
        self._levels = {
            time: now | {n: old[n] + move for n, move in moves.items() if n in old}
            for time in times[:-1]
            for old in [self._levels.get(time, {})]
        } | {times[-1]: now}

    def advance(
        self, terms: Terms, number: int, before: History, parts: Sequence[tuple[Step, History]], owner: int
    ) -> None:
        """The group `owner` takes the `parts` of the TS's step `number`, and tells the others. Collective."""
        self._recall(before.times)
        ranks, made = self._faults.ranks, {}
        for step, history in parts if ranks.group == owner else ():
            taken = Taken(number, step, history.states)
            earlier = [self._levels[time] for time in history.times[-2 : -2 - step.formula.degree : -1]]
            with taken.shown(self._equation):
                found = self._faults.attempt(
                    "sensitivity", step.time, partial(self._step, terms, taken, earlier)
                )
            made[history.times[-1]] = self._levels[history.times[-1]] = found or earlier[0]
        self._faults.agree()
        self._levels |= ranks.time.bcast(made, owner) if ranks.groups > 1 else {}
        if parts:
            _write(self._equation.ts, self._levels[parts[-1][1].times[-1]])

    def _step(self, terms: Terms, taken: Taken, earlier: list[Values]) -> Values:
        weighted = list(zip(taken.step.formula.memory, earlier, strict=True))
        new = {name: np.asarray(sum(w * level[name] for w, level in weighted)) for name in earlier[0]}
        if "integral" in new:
            new["integral"] += terms.integrand(taken)
        if "state" in new:
            solver = self._linear()
            rhs = solver.couple(linear := solver.take(taken), new["state"], transpose=False)
            for weight, mat in terms.by_parameters(taken):
                rhs += weight * dense(mat).T
            new["state"] = solver.solve(linear, rhs, transpose=False)
        if "cost" in new:
            before, own = terms.integrand_by_state(taken, costs := len(new["cost"]))
            whole = self._equation.space.reduced(before @ earlier[0]["state"].T + own @ new["state"].T)
            mine = slice(*_sensitivities(terms.quadrature).getOwnershipRange())
            new["cost"] += whole[:, mine] + terms.integrand_by_parameters(taken, costs)
        return new

    def roll_back(self, ts: PETSc.TS) -> None:
        _write(ts, self._before_step)
