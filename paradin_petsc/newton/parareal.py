"""Newton-Parareal on one time group: blocks of levels that go in lockstep on one kept factor.

Parareal is due to Lions, Maday and Turinici (2001), and its use within Newton to Paudel and Yamaleev
(arXiv:2506.10820). A sweep gives every level one chord update. The coarse propagator then tells each block
how its start has changed, and that change is spread along the block.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np

from paradin_petsc.levels.acceptance import SLOW_RATE, Evidence, Measures, Progress, follow, judge
from paradin_petsc.levels.level import Level
from paradin_petsc.levels.operator import StepOperator
from paradin_petsc.newton.chord import Chord
from paradin_petsc.newton.chunks import Chunk
from paradin_petsc.newton.coarse import KNOWN_NODES, CoarsePropagator
from paradin_petsc.newton.link import Link
from paradin_petsc.newton.rules import RATE_CHANGE, gives_up
from paradin_petsc.newton.window import Rows, Window
from paradin_petsc.parallel.events import logged
from paradin_petsc.schemes.formulas import lagrange

SPLINE_NODES = 4
LEAST_KEPT_RATE = 0.05  # that is taken over from the window before
GUESS_ROWS = 1 + KNOWN_NODES  # that each group passes on


@lru_cache(maxsize=8)
def _interpolation(length: int, blocks: int, halo: int, first_node: int) -> np.ndarray:
    """Gives the weights of the nodes in each level, by cubics. Node 0 starts the first block."""
    nodes = range(1 - KNOWN_NODES, blocks + 1)
    weights = np.zeros((halo + blocks * length, len(nodes)))
    for row, level in zip(weights, range(1 - halo, blocks * length + 1), strict=True):
        lowest = max(first_node, min((level - 1) // length - 1, blocks + 1 - SPLINE_NODES))
        near = range(lowest, min(lowest + SPLINE_NODES, blocks + 1))
        row[near.start - nodes.start : near.stop - nodes.start] = lagrange([level / length - n for n in near])
    return weights


def coarse_guess(window: Window, coarse: CoarsePropagator, link: Link, memory: Rows) -> bool:
    """Fills the group's levels, and those before them, from coarse steps. It is pipelined through `link`."""
    length = window.plan.block_length
    mine = window.layout.levels
    blocks = len(mine) // length
    steps = window.steps[mine.start : mine.stop]
    rows = memory.take(GUESS_ROWS + blocks)
    coarse.begin(steps[0], window.plan, window.history)
    if not mine.start:
        coarse.first_state(window.history, steps[0], rows[:GUESS_ROWS])
    else:
        window.u.fill(0)  # the first write to fresh memory is slow, and now there is time for it
        if link.receive(rows[:GUESS_ROWS]) is None:
            return False
    if coarse.has_failed or not coarse.guess(steps, rows):
        return False
    link.send(rows[[0, *range(-KNOWN_NODES, 0)]])
    halo = window.depth if mine.start else 0
    first_node = max(1 - KNOWN_NODES, -(mine.start // length))
    np.matmul(
        _interpolation(length, blocks, halo, first_node), rows[1:], out=window.states[window.halo - halo :]
    )
    if not mine.start:
        window.states[: window.halo] = window.history.last(window.halo)
    return True


def middle_operator(window: Window, chord: Chord, coarse: CoarsePropagator) -> StepOperator | None:
    """Gives the group one Jacobian, from the middle of its levels, unless its old one still serves."""
    middle = window.levels[len(window.levels) // 2]
    kept = chord.jacobians.attach([middle]) if coarse.is_current else None
    if kept is None and (kept := chord.jacobians.renew([middle])) is not None:
        coarse.renew(kept[0].operator, middle.point())
    if kept is None or chord.faults.in_group():
        return None
    return kept[0].operator


class BlockChunk(Chunk):
    """Judges each block as one level is judged: by how far its states change, against the block's move."""

    def __init__(
        self, window: Window, chord: Chord, coarse: CoarsePropagator, evidence: Evidence, memory: Rows
    ) -> None:
        """`evidence` is from the window before, and its age is the number of levels that a group had."""
        super().__init__(window, chord)
        self._coarse = coarse
        self._length = window.plan.block_length
        self._count = count = len(window.levels) // self._length
        self._progress = [Progress() for _ in range(count)]
        rate = max(RATE_CHANGE * evidence.seen_rate, LEAST_KEPT_RATE, evidence.rate)
        self._evidence = [replace(evidence, rate=min(SLOW_RATE, rate)) for _ in range(count)]
        self._operator: StepOperator | None = None
        rows = memory.take(7 * count).reshape(7, count, window.u.shape[1])
        self._residuals, self._updates, self._allowed = rows[:3]
        self._drops = rows[3]  # what the sweep has taken from each block so far
        # The changes that the coarse propagator brings each block.
        self._starts, self._stages, self._ends = rows[4:]
        self._has_changed = [False] * count
        self._swept: dict[int, Measures] = {}  # the blocks of this iteration's sweep
        self._norms = [0.0] * count  # of each block's residual, at its last sweep
        self.first_size = 0.0  # the geometric mean over the blocks, in the first iteration
        self._suspect = 0  # the level with the largest residual
        self.stale = True

    @property
    def evidence(self) -> Evidence:
        """Gives that of the block that has converged the most slowly."""
        return max(self._evidence, key=lambda seen: (seen.answered is None, seen.seen_rate))

    def _weigh(self, block: int) -> None:
        """A block may leave as much as its two halves, each taken for one step. The state may turn back."""
        levels = self.window.levels[block * self._length : (block + 1) * self._length]
        middle = self._length // 2
        allowed = self._allowed[block]
        of_first_half = self._updates[block]
        for half, out in ((levels[:middle], of_first_half), (levels[middle:], allowed)):
            last = half[-1]
            self.chord.tolerance.weigh(Level(last.step, last.rows, last.u, half[0].before, len(half)), out)
        allowed += of_first_half

    def evaluate(self, is_final: bool) -> bool:
        self._swept = {}
        if self.passed:
            return True
        if self._operator is None:
            self._operator = middle_operator(self.window, self.chord, self._coarse)
            if self._operator is None:
                return False
            self._operator.factor()
            self._coarse.operator.factor()
        blocks = [block for block, progress in enumerate(self._progress) if not progress.passed]
        with logged("FineSolve", len(blocks) * self._length):
            is_finite = self._sweep(self._operator, blocks)
        return is_finite and not self.chord.faults.in_group()

    def _sweep(self, operator: StepOperator, blocks: list[int]) -> bool:
        """Moves each level of these blocks along with the one before it, and then gives it a chord update."""
        window = self.window
        chord = self.chord
        residuals = self._residuals[: len(blocks)]
        updates = self._updates[: len(blocks)]
        for block in blocks:
            self._weigh(block)
            self._drops[block] = 0
        sizes = dict.fromkeys(blocks, 0.0)
        squares = dict.fromkeys(blocks, 0.0)
        worst = 0.0
        shift = window.levels[0].step.formula.shift
        for j in range(self._length):
            for block, residual in zip(blocks, residuals, strict=True):
                index = block * self._length + j
                window.levels[index].u -= self._drops[block]
                chord.residuals.evaluate(window.levels[index], residual, window.sample(index))
                if not math.isfinite(chord.equation.space.norm(residual)):
                    self.norms.append(math.nan)
                    return False
            operator.solve(residuals, shift, chord.tolerance.linear_rtol, out=updates)
            for block, residual, update in zip(blocks, residuals, updates, strict=True):
                index = block * self._length + j
                level = window.levels[index]
                level.u -= update
                self._drops[block] += update
                found = chord.measure(level, operator, self._drops[block], residual, self._allowed[block])
                if found.size == math.inf:
                    return False
                sizes[block] = max(sizes[block], found.size)
                squares[block] += found.norm**2
                if found.bound > worst:
                    worst = found.bound
                    self._suspect = index
        self._swept = {block: Measures(sizes[block], 0.0, 0.0, math.sqrt(squares[block])) for block in blocks}
        return True

    def propagate(self, earlier: np.ndarray | None) -> np.ndarray:
        window = self.window
        starts = self._starts
        ends = self._ends
        halo = window.states[window.halo - window.depth : window.halo]
        starts[0] = 0
        if earlier is not None:
            np.subtract(earlier[-1], halo[-1], out=starts[0])
            halo[:] = earlier
        with logged("CoarseSolve"):
            for block in range(self._count):
                if block:
                    swept = self._drops[block - 1] if block - 1 in self._swept else 0.0
                    np.subtract(ends[block - 1], swept, out=starts[block])
                self._has_changed[block] = bool(block) or earlier is not None
                if self._has_changed[block]:
                    self._coarse.carry(starts[block], self._stages[block], ends[block])
                else:
                    ends[block] = 0
        self._spread(self._count - 1)  # the others can wait until the next group has its start
        return window.states[-window.depth :]

    def _spread(self, block: int) -> None:
        if self._has_changed[block]:
            rows = self.window.u[block * self._length : (block + 1) * self._length]
            early = self._coarse.stage_levels
            self.chord.passes.add_ramp(rows[:early], self._starts[block], self._stages[block])
            self.chord.passes.add_ramp(rows[early:], self._stages[block], self._ends[block])

    def judge(self) -> bool:
        assert self._operator is not None
        for block, progress in enumerate(self._progress):
            if block < self._count - 1:
                self._spread(block)
            start = self._starts[block]
            level = self.window.levels[0]
            size = self.chord.measure(level, self._operator, start, start, self._allowed[block]).size
            if (found := self._swept.get(block)) is None:
                follow(progress, size)
            else:
                self._norms[block] = found.norm
                found = found._replace(size=max(size, found.size))
                judge(progress, found, self._evidence[block], len(self.window.levels), False)
        self.passed = all(progress.passed for progress in self._progress)
        if not self._swept:
            return True
        sizes = [self._progress[block].size for block in self._swept]
        if not self.sizes:
            self.first_size = math.prod(size ** (1 / len(sizes)) for size in sizes)
        self.sizes.append(max(sizes))
        self.norms.append(math.hypot(*self._norms))
        return self.passed or not (
            gives_up(self.sizes, self.norms, self.window.plan.most_iterations) or self._is_slow()
        )

    def _is_slow(self) -> bool:
        """Tells whether the sweeps, at their rate so far, would take longer than the plan can afford."""
        done = len(self.sizes)
        if done < 2 or self.sizes[-1] < SLOW_RATE * self.sizes[-2]:
            return False
        rate = (self.sizes[-1] / self.sizes[0]) ** (1 / (done - 1))
        return rate >= 1 or self.sizes[-1] * rate ** (self.window.plan.most_iterations - done) > 1

    def trusted(self) -> int:
        levels = self.window.levels
        chord = self.chord
        operator = self._operator
        if operator is None or not self.passed:
            return 0
        for index in sorted({0, self._suspect, len(levels) - 1}):
            if not chord.is_sound(levels[index], operator, self._allowed[index // self._length]):
                return 0
        for index, level in enumerate(levels):
            travelled = self._progress[index // self._length].travelled * self._length
            is_smooth = chord.is_smooth(level, travelled, index > 0 or self.window.depth > 1)
            if not chord.has_steppers_root(level, operator, True, is_smooth):
                return index
        return len(levels)
