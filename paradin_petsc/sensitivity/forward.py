"""What goes forward with the steps: cost integrals, sensitivities, and the sensitivities of the integrals."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from mpi4py.util import pkl5
from petsc4py import PETSc

from paradin_petsc.errors import ParadinError
from paradin_petsc.levels.equation import Equation, uneven
from paradin_petsc.parallel import capi
from paradin_petsc.parallel.faults import Faults
from paradin_petsc.schemes.formulas import Step
from paradin_petsc.schemes.history import History
from paradin_petsc.sensitivity.error_test import (
    Demands,
    Scales,
    Values,
    larger,
    local_errors,
    sizes_of,
    worst_ratio,
)
from paradin_petsc.sensitivity.linearized import Linear, Linearizer
from paradin_petsc.sensitivity.mixing import find_mixing
from paradin_petsc.sensitivity.terms import Taken, Terms, dense

Parts = Sequence[tuple[Step, History]]  # of one of the TS's steps, each with the levels up to its own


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


def _read(ts: PETSc.TS) -> Values:
    return {
        name: capi.values_of(holder) if isinstance(holder, PETSc.Vec) else dense(holder).T
        for name, holder in _holders(ts).items()
    }


def _write(ts: PETSc.TS, values: Values) -> None:
    for name, holder in _holders(ts).items():
        if name in values and isinstance(holder, PETSc.Vec):
            capi.assign(holder, values[name])
        elif name in values:
            holder.getDenseArray()[:] = values[name].T


@dataclass
class Trial:
    """Holds what came of one attempt. The group that took it tells the others."""

    scales: Scales
    levels: dict[float, Values] = field(default_factory=dict)
    errors: dict[int, float] = field(default_factory=dict)  # by order
    noise: Values | None = None  # if it was measured


class Forward:
    """Advances the program's Vec and Mats by the scheme of the state, and remembers their earlier levels."""

    def __init__(self, equation: Equation, faults: Faults, linear: Callable[[], Linearizer]) -> None:
        self._equation = equation
        self._faults = faults
        self._linear = linear
        self._levels: dict[float, Values] = {}
        self._now: Values = {}  # before the step that is being taken
        self._scales = Scales()
        self._noise: Values = {}  # what the state's own tolerance does to a step's values

    def follow(self, terms: Terms, time: float, tests_integral: bool) -> bool:
        """Brings the earlier levels in line with what the program holds at `time`. Collective.

        False says that they cannot be, and so the scheme must restart. If it `tests_integral`, one that the
        program wants only backward goes forward too, unseen.
        """
        last = self._levels.get(time, {})
        self._now = now = _read(self._equation.ts)
        if tests_integral and "integral" not in now:
            now["integral"] = last.get("integral", np.zeros(terms.quadrature.getSolution().getLocalSize()))
        fits = now.keys() == last.keys() and all(now[name].shape == last[name].shape for name in now)
        names = "state", "integral", "cost"
        moved = (fits and not np.array_equal(now.get(n, 0), last.get(n, 0), equal_nan=True) for n in names)
        misfit, new_state, *new_sums = self._faults.ranks.on_any_rank(not fits, *moved)
        if not (misfit or new_state or any(new_sums)):
            return True
        self._forget_sizes()
        if misfit or (new_state and not self._mix(terms, last["state"], now["state"])):
            self._levels = {}
            return False
        # Nothing depends on an integral's value, so any change of it holds for the earlier levels too.
        moves = {name: now[name] - last[name] for name in now if name != "state"}
        for level in self._levels.values():
            level.update({name: level[name] + move for name, move in moves.items()})
        return True

    def _mix(self, terms: Terms, old: np.ndarray, new: np.ndarray) -> bool:
        """Combines the earlier columns as the program has the last, if that gives solutions again."""
        homogeneous = not terms.has_parameters and "cost" not in self._now
        mixing = find_mixing(self._equation.space, old, new) if homogeneous else None
        if self._faults.ranks.on_any_rank(mixing is None)[0]:
            return False
        for level in self._levels.values():
            level["state"] = mixing @ level["state"]
        return True

    def _forget_sizes(self) -> None:
        self._scales = Scales()
        self._noise = {}

    def begin(self, before: History, again: bool) -> None:
        """Keeps the levels that an attempt looks back on. `again` says that it is not the step's first."""
        if len(before) == 1 and not again:
            self._forget_sizes()
        self._levels = {time: self._levels.get(time) or dict(self._now) for time in before.times[:-1]}
        self._levels[before.times[-1]] = dict(self._now)

    def attempt(self, terms: Terms, number: int, parts: Parts, owner: int, demands: Demands | None) -> Trial:
        """Has the group `owner` take the TS's step `number`, and estimate its errors if there are `demands`.

        Collective.
        """
        ranks = self._faults.ranks
        trial = Trial(self._scales)
        if ranks.group == owner:
            work = partial(self._take_parts, trial, terms, number, parts, demands)
            self._faults.attempt("sensitivity", parts[-1][0].time, work)
        self._faults.agree()
        if ranks.groups > 1:
            trial = pkl5.Intracomm(ranks.time).bcast(trial if ranks.group == owner else None, owner)
        self._scales = trial.scales
        self._noise = trial.noise or self._noise
        return trial

    def accept(self, levels: dict[float, Values], time: float) -> None:
        """Gives the program the values at `time`. With no new `levels`, that is only a rounding away."""
        self._levels |= levels or {time: dict(self._now)}
        _write(self._equation.ts, self._levels[time])

    def roll_back(self, ts: PETSc.TS) -> None:
        _write(ts, self._now)

    def _take_parts(
        self, trial: Trial, terms: Terms, number: int, parts: Parts, demands: Demands | None
    ) -> None:
        for step, history in parts:
            known = self._levels | trial.levels
            earlier = [known[time] for time in history.times[-2 : -2 - step.formula.degree : -1]]
            taken = Taken(number, step, history.states)
            with taken.shown(self._equation):
                linear = self._linear().take(taken) if "state" in self._now else None
                advance = partial(self._advance, terms, linear, earlier)
                trial.levels[history.times[-1]] = advance(taken)
                if demands and step is parts[-1][0]:
                    self._estimate(trial, demands, history, taken, linear, advance)

    def _advance(self, terms: Terms, linear: Linear | None, earlier: list[Values], taken: Taken) -> Values:
        weighted = list(zip(taken.step.formula.memory, earlier, strict=True))
        new = {name: np.asarray(sum(w * level[name] for w, level in weighted)) for name in earlier[0]}
        if "integral" in new:
            new["integral"] += terms.integrand(taken)
        if linear:
            rhs = self._linear().couple(linear, new["state"], transpose=False)
            for weight, mat in terms.by_parameters(taken):
                rhs += weight * dense(mat).T
            new["state"] = self._linear().solve(linear, rhs, transpose=False)
        if "cost" in new:
            costs = len(new["cost"])
            before, own = terms.integrand_by_state(taken, costs)
            whole = self._equation.space.reduced(before @ earlier[0]["state"].T + own @ new["state"].T)
            mine = slice(*_sensitivities(terms.quadrature).getOwnershipRange())
            new["cost"] += whole[:, mine] + terms.integrand_by_parameters(taken, costs)
        return new

    def _estimate(
        self,
        trial: Trial,
        demands: Demands,
        history: History,
        taken: Taken,
        linear: Linear | None,
        advance: Callable[[Taken], Values],
    ) -> None:
        """Gives the trial its errors. Before it fails, it takes out what no shorter step would cure."""
        space = self._equation.space
        sizes = partial(sizes_of, space, weights=demands.weights)
        new = trial.levels[history.times[-1]]
        levels = self._levels | trial.levels
        order = taken.step.formula.degree
        # With a level further back, a value that is passing through 0 keeps its size.
        before = larger(sizes(self._now), sizes(levels[history.times[-order - 2]]))
        trial.scales.note(taken.step.start, taken.step.end, before, sizes(new))
        errors = {q: local_errors(levels, history, q) for q in demands.orders}

        def judge(noise: Values) -> dict[int, float]:
            tolerances = larger(trial.scales.tolerances(demands.rtol), sizes(noise))
            return {q: worst_ratio(space, sizes(error), tolerances) for q, error in errors.items()}

        trial.errors = judge(self._noise)
        if trial.errors[order] <= 1:
            return
        # A value that is all rounding, such as the misfit at an optimum, cannot be held to its own size.
        nudge = demands.accuracy * (uneven(len(taken.u)) - 1)
        nudged = advance(Taken(taken.number, taken.step, history.states + nudge))
        trial.noise = {name: np.nan_to_num(nudged[name] - new[name], posinf=0, neginf=0) for name in new}
        # Constraints make sensitivities jump. As in RADAU5, only the error that the next step keeps counts.
        if linear and self._equation.implicit:
            for error in errors.values():
                carried = self._linear().couple(linear, error["state"], transpose=False)
                error["state"] = self._linear().solve(linear, carried, transpose=False)
        trial.errors = judge(trial.noise)
