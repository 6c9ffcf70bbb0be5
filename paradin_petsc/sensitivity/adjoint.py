"""The backward sweep. The groups take runs of steps in turn, and each prepares its own while others sweep."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeVar, cast

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5
from petsc4py import PETSc

from paradin_petsc.levels.equation import Equation
from paradin_petsc.parallel import capi
from paradin_petsc.parallel.faults import Faults
from paradin_petsc.sensitivity.functional import (
    Functional,
    as_errors,
    for_each_row,
    kind_of_change,
    mix,
    spread,
    taylor_terms,
)
from paradin_petsc.sensitivity.gradient_error import error_by_parameters, error_by_state
from paradin_petsc.sensitivity.linearized import Linear, Linearizer
from paradin_petsc.sensitivity.terms import Taken, Terms
from paradin_petsc.sensitivity.trajectory import Trajectory

# In the place of a node: what is pending there, times the next step's Jacobian, adds to its level's.
OWED = -1
IN_A_BATCH = 32  # steps a group: between batches, all groups wait for each other and exchange states

Result = TypeVar("Result")


@dataclass
class Sums:
    """Holds what some steps add to the gradients by the parameters, and to integrals that go backward."""

    gradients: np.ndarray
    integrals: np.ndarray


class Adjoint:
    """Goes back through the nodes of a trajectory, as far at a time as the program lets it."""

    def __init__(
        self, equation: Equation, faults: Faults, trajectory: Trajectory, linear: Linearizer
    ) -> None:
        self._equation = equation
        self._faults = faults
        self._ranks = faults.ranks
        self._messages = pkl5.Intracomm(faults.ranks.time)  # which may be of any size
        self._trajectory = trajectory
        self._linear = linear
        self._node = -1  # where the sweep stands
        self._pending = Functional()
        self._shown = np.empty((0, 0))  # to the program there, for the pending derivatives
        self._advanced = Sums(np.empty((0, 0)), np.empty(0))  # to it then, of what later steps add
        self._runs: list[range] = []  # of the batch, the latest first; run i is that of group i % groups
        self._states: dict[int, np.ndarray] = {}
        self._taken: dict[int, Taken] = {}  # of this group's run
        self._prepared = -1  # the last round of runs that this group has made ready

    def sweep(self, terms: Terms, top: int, bottom: int) -> None:
        """Takes the program's gradients from the node `top` back to the node `bottom`."""
        by_state, by_parameters = self._equation.ts.getCostGradients()
        self._terms = terms
        self._targets = list(by_parameters or ())
        backward = terms.quadrature and not terms.integrates_forward
        self._integrals = terms.quadrature.getSolution() if backward else None
        given = np.array([capi.values_of(vec) for vec in by_state])
        self._costs = len(given)
        self._sums = self._no_sums()
        parts = given, self._sums.gradients, self._sums.integrals
        known = self._shown, self._advanced.gradients, self._advanced.integrals
        differ = any(one.shape != other.shape for one, other in zip(parts, known, strict=True))
        afresh, changed = self._ranks.on_any_rank(
            top != self._node or differ, not np.array_equal(given, self._shown)
        )
        self._node = -1  # until it has arrived
        if afresh:
            self._begin(top, given)
        else:
            self._resume(top, given, changed)
        while top > bottom:
            top = self._go_back(top, bottom)
        self._collapse(bottom)
        for vec, values in zip(by_state, self._shown, strict=True):
            capi.assign(vec, values)
        for vec, own, ahead in zip(
            self._targets, self._sums.gradients, self._advanced.gradients, strict=False
        ):
            self._add(vec, own, ahead)
        if self._integrals:
            self._add(self._integrals, self._sums.integrals, self._advanced.integrals)
        self._node = bottom

    def relative_error(self, scales: np.ndarray) -> float:
        """Estimates that of the worst gradient, for unknowns of these `scales`. 0 without error control."""
        if not self._trajectory.is_controlled or self._node < 0:
            return 0.0
        space = self._equation.space
        totals = self._totals.copy()
        term_sizes = self._term_sizes.copy()
        for row in (*totals, *term_sizes):
            self._ranks.time.Allreduce(MPI.IN_PLACE, row)
        rows = np.asarray(sum(self._pending.by_state.values()))
        # Each group has seen only its own steps, and the one that saw the largest adjoint judges best.
        by_state = self._ranks.time.allreduce(error_by_state(space, rows, self._peak, scales), MPI.MIN)
        return max(float(by_state), error_by_parameters(space, totals, term_sizes))

    def _no_sums(self) -> Sums:
        parameters = self._targets[0].getLocalSize() if self._targets else 0
        integrals = self._integrals.getLocalSize() if self._integrals else 0
        return Sums(np.zeros((self._costs, parameters)), np.zeros(integrals))

    def _add(self, vec: PETSc.Vec, own: np.ndarray, common: np.ndarray) -> None:
        self._ranks.time.Allreduce(MPI.IN_PLACE, own)
        capi.assign(vec, capi.values_of(vec) + own + common)

    def _padded(self, rows: np.ndarray) -> np.ndarray:
        """Adds the rows of the errors, as zeros, if there are any."""
        return np.concatenate([rows, np.zeros_like(rows)]) if self._trajectory.is_controlled else rows

    def _seed(self, top: int, given: np.ndarray) -> None:
        self._pending = Functional({top: self._padded(given)}, {top: self._padded(np.ones((len(given), 1)))})
        self._peak = np.abs(given)  # of the adjoints, in this group's steps

    def _begin(self, top: int, given: np.ndarray) -> None:
        self._seed(top, given)
        self._totals = self._padded(np.zeros_like(self._sums.gradients))  # of this group's steps
        self._term_sizes = np.zeros_like(self._sums.gradients)  # likewise
        self._runs = []
        self._linear.forget()

    def _resume(self, top: int, given: np.ndarray, changed: bool) -> None:
        """Goes on with what the program has made of the adjoints.

        The pending derivatives differ from those shown by a remainder of high order. Keeping it makes the
        gradient exact after a sum. It is rescaled with the adjoints, and dropped where it would swamp them.
        """
        if len(self._pending.by_state) == 1 and not self._trajectory.is_controlled:
            self._seed(top, given)
            return
        shown = self._shown
        advanced = self._advanced.gradients
        if changed:
            mixing = kind_of_change(self._equation.space, shown, given, not self._terms.quadrature)
            if not (mixing := self._ranks.time.bcast(mixing)).any():
                self._seed(top, given)
                return
            self._pending = self._pending.mixed(mixing)
            self._totals = mix(mixing, self._totals)
            self._term_sizes = np.abs(mixing) @ self._term_sizes
            self._peak = np.maximum(np.abs(mixing) @ self._peak, np.abs(given))
            advanced = mixing @ advanced
            spread(self._pending.by_state, [(top, 1)], self._padded(given - mixing @ shown))
        if self._ranks.group == 0:
            self._sums = Sums(-advanced, -self._advanced.integrals)

    def _collapse(self, node: int) -> None:
        """Makes what the program is shown: the derivatives by the one level of `node`.

        Their plain sum would be those of half a step later. Two solves with the node's own step mend that.
        """
        self._shown = np.asarray(sum(self._pending.by_state.values()))[: self._costs]
        self._advanced = self._no_sums()
        if len(self._pending.by_state) == 1 or self._trajectory.nodes[node].step is None:
            return
        self._cover(node)
        turn = next(turn for turn, run in enumerate(self._runs) if node in run)
        round, owner = divmod(turn, self._ranks.groups)
        self._prepare(round, node, [])
        found = self._attempt(node, self._correction) if self._ranks.group == owner else None
        self._faults.agree()
        correction, self._advanced = self._from(owner, found)
        self._shown = self._shown + correction

    def _correction(self, i: int, taken: Taken) -> tuple[np.ndarray, Sums]:
        nodes = self._trajectory.nodes
        formula = taken.step.formula
        offsets = {
            node: (nodes[node].time - nodes[i].time) * formula.alpha for node in self._pending.by_state
        }
        by_state = taylor_terms(self._pending.by_state, offsets, formula.theta)
        by_integral = taylor_terms(self._pending.by_integral, offsets, formula.theta)
        linear = self._linear.take(taken, again=True)
        before, own = self._integrand_by_state(taken)
        change = np.zeros_like(self._shown)
        for term, weight in zip(by_state[::-1], by_integral[::-1], strict=True):  # by Horner's rule
            rows = term[: self._costs] + change
            weights = weight[: self._costs]
            multipliers, carried = self._transposed_step(linear, rows + weights * own)
            change = carried + weights * before - rows
        return change, self._step_sums(multipliers, weights, taken)

    def _from(self, group: int, value: Result | None) -> Result:
        mine = value if group == self._ranks.group else None
        return cast(Result, self._messages.bcast(mine, group) if self._ranks.groups > 1 else mine)

    def _go_back(self, top: int, bottom: int) -> int:
        """Goes to the end of a batch, or to `bottom`, and returns the node that it has reached."""
        ranks = self._ranks
        if self._trajectory.nodes[top].step is None:
            for held in (self._pending.by_state, self._pending.by_integral):
                spread(held, [(top - 1, 1)], held.pop(top))
            return top - 1
        self._cover(top)
        bottom = max(bottom, self._runs[-1][0] - 1)
        spans = [range(min(top, run[-1]), max(bottom, run[0] - 1), -1) for run in self._runs]
        turns = [turn for turn, span in enumerate(spans) if span]
        sends: list[pkl5.Request] = []
        for turn in turns:
            self._prepare(turn // ranks.groups, bottom, sends)
            if turn % ranks.groups != ranks.group:
                continue
            if turn != turns[0] and ranks.groups > 1:
                self._pending = self._messages.recv(source=(turn - 1) % ranks.groups)
            solved = self._solve_run(spans[turn])
            # A send may get on only while its sender is in MPI, and the last group alone need not wait.
            if turn != turns[-1] and ranks.group + 1 < ranks.groups:
                self._messages.send(self._pending, ranks.group + 1)
            elif turn != turns[-1] and ranks.groups > 1:
                sends.append(self._messages.isend(self._pending, 0))
            for i, (multipliers, weights) in solved.items() if self._targets or self._integrals else ():
                self._attempt(i, partial(self._add_to_sums, multipliers, weights))
        pkl5.Request.waitall(sends)
        self._faults.agree()
        self._pending = self._from(turns[-1] % ranks.groups, self._pending)
        return bottom

    def _cover(self, top: int) -> None:
        """Begins a batch at `top`, unless that is in the present one.

        It ends where the program stepped in, as the function may be another before that.
        """
        if self._runs and top in range(self._runs[-1][0], self._runs[0].stop):
            return
        nodes = self._trajectory.nodes
        groups = self._ranks.groups
        width = self._linear.agreed_width()
        length = groups * IN_A_BATCH if width else groups  # the first steps show how many fit in memory
        width = width or 1
        first = top
        while nodes[first - 1].step is not None and top - first + 1 < length:
            first -= 1
        self._runs = [range(max(first, stop - width), stop) for stop in range(top + 1, first, -width)]
        wanted = [
            [node for run in self._runs[group::groups] for i in run for node in (i, *nodes[i].inputs)]
            for group in range(groups)
        ]
        self._states = {}  # before the next batch's take their room
        self._states = self._trajectory.gather(wanted, self._equation.x.getLocalSize())
        self._prepared = -1

    def _prepare(self, round: int, bottom: int, sends: list[pkl5.Request]) -> None:
        """All groups make a run ready at once, when the first of those has its turn."""
        turn = round * self._ranks.groups + self._ranks.group
        is_ready = round == self._prepared
        self._prepared = round
        if is_ready or turn >= len(self._runs):
            return
        self._taken = {i: self._step_to(i, bottom) for i in reversed(self._runs[turn])}
        steps = list(self._taken.values())
        exposed = [taken for i, taken in self._taken.items() if i <= bottom]

        def begin(taken: Taken) -> bool:
            if sends and pkl5.Request.testall(sends)[0]:  # lets them get on
                sends.clear()
            return taken in exposed

        self._faults.attempt("Jacobian", steps[0].step.time, partial(self._linear.prepare, steps, begin))

    def _step_to(self, i: int, bottom: int) -> Taken:
        last, node = self._trajectory.nodes[i - 1 : i + 1]
        assert node.step is not None
        alike = last.step is not None and last.step.formula is node.step.formula
        twin = alike and i - 1 > bottom and last.number < node.number
        states = np.array([self._states[level] for level in (*node.inputs[::-1], i)])
        return Taken(node.number, node.step, states, twin)

    def _attempt(self, i: int, work: Callable[[int, Taken], Result]) -> Result | None:
        taken = self._taken[i]
        with taken.shown(self._equation):
            return self._faults.attempt("adjoint", taken.step.time, partial(work, i, taken))

    def _solve_run(self, span: range) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        """After a failure it leaves nothing pending, which tells the next group to do nothing."""
        solved = {}
        for i in span:
            found = self._attempt(i, self._solve) if self._pending.by_state else None
            if found is None:
                self._pending = Functional()
                break
            solved[i] = found
        return solved

    def _solve(self, i: int, taken: Taken) -> tuple[np.ndarray, np.ndarray]:
        """Gives the multipliers of the step's equation and integrals, and passes the derivatives on."""
        linear = self._linear.take(taken)
        pending = self._pending
        node = self._trajectory.nodes[i]
        costs = self._costs
        rows = pending.by_state.pop(i)
        weights = pending.by_integral.pop(i)
        before, own = self._integrand_by_state(taken)
        multipliers, carried = self._transposed_step(linear, rows[:costs] + weights[:costs] * own)
        if self._trajectory.is_controlled:
            np.maximum(self._peak, np.abs(carried), out=self._peak)
            # The step's local error is a sum over its own level and some before it.
            earlier = dict(node.error_weights)
            share = earlier.pop(i, 0.0)
            spread(pending.by_state, earlier.items(), as_errors(carried))
            spread(pending.by_integral, earlier.items(), as_errors(weights[:costs]))
            weights = weights + share * as_errors(weights[:costs])
            errors = self._transposed_step(linear, rows[costs:] + share * carried + weights[costs:] * own)
            multipliers = np.vstack([multipliers, errors[0]])
            carried = np.vstack([carried, errors[1]])
        memory = list(zip(node.inputs, taken.step.formula.memory, strict=True))
        spread(pending.by_state, memory, carried)
        spread(pending.by_integral, memory, weights)
        if self._terms.quadrature:
            spread(pending.by_state, [(i - 1, 1)], for_each_row(weights, before))
        return multipliers, weights

    def _integrand_by_state(self, taken: Taken) -> np.ndarray:
        """Gives the derivatives of the step's integrals by the level before and by its own."""
        terms = self._terms
        return terms.integrand_by_state(taken, self._costs) if terms.quadrature else np.zeros((2, 1, 1))

    def _transposed_step(self, linear: Linear, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Gives the multipliers, and their product with B."""
        multipliers = self._linear.solve(linear, rows, transpose=True)
        if OWED in self._pending.by_state:
            multipliers += self._pending.by_state.pop(OWED)
        if linear.left_out:
            self._pending.by_state[OWED] = linear.left_out * multipliers
        return multipliers, self._linear.couple(linear, multipliers, transpose=True)

    def _step_sums(self, multipliers: np.ndarray, weights: np.ndarray, taken: Taken) -> Sums:
        terms = self._terms
        integrals = weights[0] * terms.integrand(taken) if self._integrals else np.zeros(0)
        gradients = np.zeros((len(multipliers), self._sums.gradients.shape[1]))
        if not self._targets:
            return Sums(gradients, integrals)
        vectors = self._linear.vectors[0], self._targets[0].duplicate()
        for weight, mat in terms.by_parameters(taken):
            for row, multiplier in zip(gradients, multipliers, strict=True):
                row += weight * capi.product(mat, vectors, multiplier, transpose=True)
        vectors[1].destroy()
        if terms.quadrature:
            gradients += for_each_row(weights, terms.integrand_by_parameters(taken, self._costs))
        return Sums(gradients, integrals)

    def _add_to_sums(self, multipliers: np.ndarray, weights: np.ndarray, i: int, taken: Taken) -> None:
        sums = self._step_sums(multipliers, weights, taken)
        self._sums.gradients += sums.gradients[: self._costs]
        self._sums.integrals += sums.integrals
        if self._trajectory.is_controlled:
            self._totals += sums.gradients
            self._term_sizes += np.abs(sums.gradients[: self._costs])
