"""The levels that the steps went through, dealt to the time groups in turn."""

from __future__ import annotations

import tempfile
from collections.abc import Iterable, Sequence
from typing import IO, NamedTuple

import numpy as np
from mpi4py import MPI

from paradin_petsc.errors import ParadinError
from paradin_petsc.parallel.communicators import RankGrid
from paradin_petsc.parallel.faults import Faults
from paradin_petsc.schemes.formulas import Step, error_weights
from paradin_petsc.schemes.history import History

BLOCK_BYTES = 2**23  # NumPy asks for huge pages for this much


class Shelf:
    """Holds numbered states in memory, and past `room` bytes in a file that has no name."""

    def __init__(self, rows: int, room: float, folder: str) -> None:
        self._rows, self._bytes, self._folder = rows, 8 * max(1, rows), folder
        self._in_block = max(1, int(min(BLOCK_BYTES, room) // self._bytes))
        self._in_memory = int(room // self._bytes)
        self._blocks: list[np.ndarray] = []
        self._file: IO[bytes] | None = None

    def _seek(self, slot: int) -> IO[bytes]:
        self._file = self._file or tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
        self._file.seek((slot - self._in_memory) * self._bytes)
        return self._file

    def put(self, slot: int, state: np.ndarray) -> None:
        if slot >= self._in_memory:
            self._seek(slot).write(state.tobytes())
            return
        if slot == len(self._blocks) * self._in_block:
            self._blocks.append(np.empty((self._in_block, self._rows)))
        self.get(slot)[:] = state

    def get(self, slot: int) -> np.ndarray:
        if slot >= self._in_memory:
            return np.frombuffer(self._seek(slot).read(8 * self._rows))
        return np.asarray(self._blocks[slot // self._in_block][slot % self._in_block])

    def close(self) -> None:
        self._blocks = []
        if self._file:
            self._file.close()


class Node(NamedTuple):
    """Is one level. Without a `step` the program put it there, and derivatives pass through it unchanged."""

    time: float
    number: int  # of the TS's step that it is part of
    step: Step | None = None
    inputs: tuple[int, ...] = ()  # the nodes that the step looked back on, the latest first
    error_weights: tuple[tuple[int, float], ...] = ()  # of the nodes in its local error, under error control


class Trajectory:
    """All groups know all nodes, and each holds the states of its share. Every method is collective."""

    def __init__(self, faults: Faults, shelf: Shelf) -> None:
        self.faults = faults  # of the solver that saves to it
        self._ranks = RankGrid(faults.ranks.world, faults.ranks.space_ranks)  # it may outlive that solver
        self._shelf = shelf
        self.nodes: list[Node] = []
        self.first = 0  # the TS's step number at the start
        self.is_controlled = False  # whether error control has chosen steps
        self._ends: list[int] = []  # the node that the TS had at each step number from there on
        self._last: np.ndarray | None = None

    def node(self, number: int) -> int:
        if not 0 <= number - self.first < len(self._ends):
            last = self.first + len(self._ends) - 1
            raise ParadinError(f"step {number} was not saved: the trajectory has {self.first} to {last}")
        return self._ends[number - self.first]

    def _append(self, node: Node, state: np.ndarray) -> None:
        slot, owner = divmod(len(self.nodes), self._ranks.groups)
        if owner == self._ranks.group:
            with self.faults.at("the trajectory could not be saved at t =", node.time):
                self._shelf.put(slot, state)
        self.nodes.append(node)
        self._last = state

    def _find(self, time: float) -> int | None:
        return next((i for i in reversed(range(len(self.nodes))) if self.nodes[i].time == time), None)

    def begin(self, number: int, history: History) -> None:
        self.nodes = []
        self.first = number
        self.is_controlled = False
        self._ends = [len(history) - 1]
        for time, state in zip(history.times, history.states, strict=True):
            self._append(Node(time, number), state.copy())

    def _pass_to(self, number: int, time: float, state: np.ndarray, anyway: bool) -> None:
        same = self._last is not None and self.nodes[-1].time == time and np.array_equal(state, self._last)
        if self._ranks.on_any_rank(anyway or not same)[0]:
            self._append(Node(time, number), state)

    def settle(self, number: int, time: float, state: np.ndarray, event: bool) -> None:
        """Notes the state that the TS has after a step and its events."""
        if number == self.first + len(self._ends) - 1:
            self._pass_to(number - 1, time, state, event)
            self._ends[-1] = len(self.nodes) - 1

    def add(
        self, number: int, before: History, parts: Sequence[tuple[Step, History]], controlled: bool
    ) -> None:
        """Takes the TS's step `number` in the place of all that came after it, such as one rolled back."""
        known = 0 <= number - self.first < len(self._ends)
        if known and self._ends[number - self.first] < len(self.nodes) - 1:
            del self._ends[number - self.first + 1 :], self.nodes[self._ends[-1] + 1 :]
            self._last = None
        if not known or (len(before) > 1 and self._find(before.times[0]) is None):
            self.begin(number, before)
        self._pass_to(number, before.times[-1], before.states[-1].copy(), anyway=False)
        self.is_controlled |= controlled
        for step, history in parts:
            order = step.formula.degree
            found = (self._find(time) for time in history.times[-2 : -2 - order - controlled : -1])
            earlier = tuple(node for node in found if node is not None)
            weights: tuple[tuple[int, float], ...] = ()
            if controlled and len(earlier) > order:
                # The stepper's estimate is of the error a step adds in the end, over the steps that follow.
                shares = np.divide(error_weights(order, history.sizes), step.formula.alpha * step.size)
                weights = tuple(zip((len(self.nodes), *earlier), shares.tolist(), strict=True))
            node = Node(history.times[-1], number, step, earlier[:order], weights)
            self._append(node, history.states[-1].copy())
        self._ends[number - self.first + 1 :] = [len(self.nodes) - 1]

    def _held(self, node: int) -> np.ndarray:
        return self._shelf.get(node // self._ranks.groups)

    def state(self, node: int, rows: int) -> np.ndarray:
        owner = node % self._ranks.groups
        state = self._held(node).copy() if owner == self._ranks.group else np.empty(rows)
        self._ranks.time.Bcast(state, owner)
        return state

    def gather(self, wanted: Sequence[Iterable[int]], rows: int) -> dict[int, np.ndarray]:
        """Brings each group the states of the nodes that it has `wanted`, and gives this group's."""
        ranks, mine, requests = self._ranks, {}, []
        for group, nodes in enumerate(wanted):
            for node in sorted(set(nodes)):
                owner = node % ranks.groups
                if group == ranks.group:
                    mine[node] = self._held(node) if owner == group else np.empty(rows)
                    requests += [ranks.time.Irecv(mine[node], owner)] if owner != group else []
                elif owner == ranks.group:
                    requests.append(ranks.time.Isend(self._held(node), group))
        MPI.Request.Waitall(requests)
        return mine

    def destroy(self) -> None:
        self._shelf.close()
        self._ranks.destroy()
