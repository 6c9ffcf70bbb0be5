"""The backward sweep. The groups take runs of steps in turn, and each prepares its own while others sweep."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from paradin_petsc.levels.equation import Equation
from paradin_petsc.parallel import capi
from paradin_petsc.parallel.faults import Faults
from paradin_petsc.sensitivity.linearized import Linearizer
from paradin_petsc.sensitivity.terms import Taken, Terms
from paradin_petsc.sensitivity.trajectory import Trajectory

# In the place of a node: what is pending there, times the next step's Jacobian, adds to its level's.
OWED = -1
IN_A_BATCH = 32  # steps a group: between batches, all groups wait for each other and exchange states

Result = TypeVar("Result")


class Adjoint:
    """Goes back through the nodes of a trajectory, as far at a time as the program lets it."""

    def __init__(
        self, equation: Equation, faults: Faults, trajectory: Trajectory, linear: Linearizer
    ) -> None:
        self._equation, self._faults, self._ranks = equation, faults, faults.ranks
        self._trajectory, self._linear = trajectory, linear
        self.node = -1  # where the sweep stands
        # The costs' derivatives by the levels that steps have looked back on, with a row for each cost.
        self._pending: dict[int, np.ndarray] = {}
        self._weights: dict[int, float] = {}  # the same by the integrals' values
        self._runs: list[range] = []  # of the batch, the latest first; run i is that of group i % groups
        self._states: dict[int, np.ndarray] = {}
        self._taken: dict[int, Taken] = {}  # of this group's run
        self._prepared = -1  # the last round of runs that this group has made ready

    def sweep(self, terms: Terms, top: int, bottom: int) -> None:
        """Takes the program's gradients from the node `top` back to the node `bottom`."""
        by_state, by_parameters = self._equation.ts.getCostGradients()
        given = np.array([capi.values_of(vec) for vec in by_state])
        if top != self.node or any(held.shape != given.shape for held in self._pending.values()):
            self._pending, self._weights, self._runs = {}, defaultdict(float, {top: 1.0}), []
            self._linear.forget()
        # The program sees the sum, which is the derivative by a change of all those levels alike.
        self._pending[top] = given - sum(held for node, held in self._pending.items() if node != top)
        self.node, self._terms, self._targets = -1, terms, list(by_parameters or ())
        integrals = (
            [terms.quadrature.getSolution()] if terms.quadrature and not terms.integrates_forward else []
        )
        self._sums = [np.zeros(vec.getLocalSize()) for vec in (*self._targets, *integrals)]
        while top > bottom:
            top = self._go_back(top, bottom)
        for vec, values in zip(by_state, sum(self._pending.values(), np.zeros_like(given)), strict=True):
            capi.assign(vec, values)
        for vec, total in zip((*self._targets, *integrals), self._sums, strict=True):
            self._ranks.time.Allreduce(MPI.IN_PLACE, total)
            capi.assign(vec, capi.values_of(vec) + total)
        self.node = bottom

    def _go_back(self, top: int, bottom: int) -> int:
        """Goes to the end of a batch, or to `bottom`, and returns the node that it has reached."""
        nodes, ranks = self._trajectory.nodes, self._ranks
        if nodes[top].step is None:
            self._pending[top - 1] = self._pending.get(top - 1, 0) + self._pending.pop(top)
            self._weights[top - 1] += self._weights.pop(top)
            return top - 1
        if not self._runs or top not in range(self._runs[-1][0], self._runs[0].stop):
            self._begin_batch(top)
        bottom = max(bottom, self._runs[-1][0] - 1)
        for i in range(top, bottom, -1):
            for node, weight in zip(nodes[i].inputs, self._memory(i), strict=True):
                self._weights[node] += weight * self._weights[i]
        spans = [range(min(top, run[-1]), max(bottom, run[0] - 1), -1) for run in self._runs]
        turns = [i for i, span in enumerate(spans) if span]
        sends: list[MPI.Request] = []
        for turn in turns:
            self._prepare(turn // ranks.groups, bottom, sends)
            if turn % ranks.groups == ranks.group:
                if turn != turns[0] and ranks.groups > 1:
                    self._pending = ranks.time.recv(source=(turn - 1) % ranks.groups)
                found = ((i, self._attempt(i, self._solve)) for i in spans[turn] if self._pending)
                solved = [(i, multipliers) for i, multipliers in found if multipliers is not None]
                if len(solved) < len(spans[turn]):
                    self._pending = {}  # which tells the next group to do nothing
                # A send may get on only while its sender is in MPI, and the last group alone need not wait.
                if turn != turns[-1] and ranks.group + 1 < ranks.groups:
                    ranks.time.send(self._pending, ranks.group + 1)
                elif turn != turns[-1] and ranks.groups > 1:
                    sends.append(ranks.time.isend(self._pending, 0))
                for i, multipliers in solved:
                    self._attempt(i, partial(self._add_to_sums, multipliers))
        MPI.Request.Waitall(sends)
        self._faults.agree()
        if ranks.groups > 1:
            self._pending = ranks.time.bcast(self._pending, turns[-1] % ranks.groups)
        return bottom

    def _memory(self, i: int) -> tuple[float, ...]:
        step = self._trajectory.nodes[i].step
        return step.formula.memory if step else ()

    def _begin_batch(self, top: int) -> None:
        """It ends where the program stepped in, as the function may be another before that."""
        nodes, groups, width = self._trajectory.nodes, self._ranks.groups, self._linear.width
        first = top
        while nodes[first - 1].step is not None and top - first + 1 < groups * IN_A_BATCH:
            first -= 1
        self._runs = [range(max(first, stop - width), stop) for stop in range(top + 1, first, -width)]
        wanted = [
            [node for run in self._runs[group::groups] for i in run for node in (i, *nodes[i].inputs)]
            for group in range(groups)
        ]
        self._states = {}  # before the next batch's take their room
        self._states, self._prepared = self._trajectory.gather(wanted, self._equation.x.getLocalSize()), -1

    def _prepare(self, round: int, bottom: int, sends: list[MPI.Request]) -> None:
        """All groups make a run ready at once, when the first of those has its turn."""
        turn, self._prepared, done = round * self._ranks.groups + self._ranks.group, round, self._prepared
        if round == done or turn >= len(self._runs):
            return
        self._taken = {}
        for i in self._runs[turn]:
            (_, last_number, last, _), (_, number, step, inputs) = self._trajectory.nodes[i - 1 : i + 1]
            assert step is not None
            twin = (
                i - 1 > bottom and last_number < number and last is not None and last.formula is step.formula
            )
            self._taken[i] = Taken(
                number, step, np.array([self._states[n] for n in (*inputs[::-1], i)]), twin
            )
        steps, exposed = list(self._taken.values()), [one for i, one in self._taken.items() if i <= bottom]

        def begin(taken: Taken) -> bool:
            MPI.Request.Testall(sends)  # lets them get on
            return taken in exposed

        prepare = partial(self._linear.prepare, steps, begin)
        self._faults.attempt("Jacobian", steps[0].step.time, prepare)

    def _attempt(self, i: int, work: Callable[[int, Taken], Result]) -> Result | None:
        taken = self._taken[i]
        with taken.shown(self._equation):
            return self._faults.attempt("adjoint", taken.step.time, partial(work, i, taken))

    def _solve(self, i: int, taken: Taken) -> np.ndarray:
        """Gives the multipliers of the step's equation, and passes the derivatives to the levels before."""
        pending, inputs, rhs = self._pending, self._trajectory.nodes[i].inputs, self._pending.pop(i)
        if self._terms.quadrature:
            before, own = self._weights[i] * self._terms.integrand_by_state(taken, len(rhs))
            rhs, pending[i - 1] = rhs + own, pending.get(i - 1, 0) + before
        linear = self._linear.take(taken)
        multipliers = self._linear.solve(linear, rhs, transpose=True) + pending.pop(OWED, 0)
        if linear.left_out:
            pending[OWED] = linear.left_out * multipliers
        carried = self._linear.couple(linear, multipliers, transpose=True)
        for node, weight in zip(inputs, self._memory(i), strict=True):
            pending[node] = pending.get(node, 0) + weight * carried
        return multipliers

    def _add_to_sums(self, multipliers: np.ndarray, i: int, taken: Taken) -> None:
        terms, costs = self._terms, len(self._targets)
        if len(self._sums) > costs:
            self._sums[-1] += self._weights[i] * terms.integrand(taken)
        if not costs:
            return
        rows, source, product = np.zeros((costs, len(self._sums[0]))), self._linear.vectors[0], PETSc.Vec()
        for weight, mat in terms.by_parameters(taken):
            product = product or self._targets[0].duplicate()
            for row, multiplier in zip(rows, multipliers, strict=True):
                row += weight * capi.product(mat, (source, product), multiplier, transpose=True)
        product.destroy()
        rows += self._weights[i] * terms.integrand_by_parameters(taken, costs)
        for total, row in zip(self._sums, rows, strict=False):
            total += row
