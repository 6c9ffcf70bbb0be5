"""Newton-Parareal on one time group: blocks of levels that go in lockstep on one kept factor.

Parareal is due to Lions, Maday and Turinici (2001), and its use within Newton to Paudel and Yamaleev
(arXiv:2506.10820). A sweep gives every level one chord update. The coarse propagator then tells each block
how its start has changed, and that change is spread along the block.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from paradin_petsc.levels.acceptance import SLOW_RATE, Evidence, Measures, Progress, follow, judge
from paradin_petsc.levels.level import Level
from paradin_petsc.levels.operator import StepOperator
from paradin_petsc.newton.chord import Chord
from paradin_petsc.newton.chunks import Chunk
from paradin_petsc.newton.coarse import KNOWN_NODES, CoarsePropagator
from paradin_petsc.newton.link import Link
from paradin_petsc.newton.rules import gives_up
from paradin_petsc.newton.window import Rows, Window
from paradin_petsc.parallel.events import logged
from paradin_petsc.schemes.formulas import lagrange

SPLINE_NODES = 4
# A rate from the window before is of other times, so it is taken to have grown by this, and to at least this.
RATE_CHANGE = 3.0
LEAST_KEPT_RATE = 0.05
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
    elif link.receive(rows[:GUESS_ROWS]) is None:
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
        self, window: Window, chord: Chord, coarse: CoarsePropagator, evidence: list[Evidence], memory: Rows
    ) -> None:
        """`evidence` has an entry for each block, from earlier windows with blocks of this length."""
        super().__init__(window, chord)
        self._coarse = coarse
        self._evidence = evidence
        for seen in evidence:
            seen.rate = min(SLOW_RATE, max(RATE_CHANGE * seen.seen_rate, LEAST_KEPT_RATE, seen.rate))
        self._length = window.plan.block_length
        self._count = count = len(window.levels) // self._length
        self._progress = [Progress() for _ in range(count)]
        self._operator: StepOperator | None = None
        rows = memory.take(7 * count).reshape(7, count, window.u.shape[1])
        self._residuals, self._updates, self._allowed = rows[:3]
        self._drops = rows[3]  # what the sweep has taken from each block so far
        # The changes that the coarse propagator brings each block.
        self._starts, self._stages, self._ends = rows[4:]
        self._has_changed = [False] * count
        self._swept: list[Measures] | None = None  # for each block, in this iteration
        self._suspect = 0  # the level with the largest residual
        self.stale = True

    def _whole(self, block: int) -> Level:
        """Gives a block as if it were one step."""
        first, last = (self.window.levels[block * self._length + j] for j in (0, self._length - 1))
        return Level(last.step, last.rows, last.u, first.before)

    def evaluate(self, is_final: bool) -> bool:
        self._swept = None
        if self.passed:
            return True
        if self._operator is None:
            self._operator = middle_operator(self.window, self.chord, self._coarse)
            if self._operator is None:
                return False
            self._operator.factor()
            self._coarse.operator.factor()
        with logged("FineSolve", len(self.window.levels)):
            self._swept = self._sweep(self._operator)
        return self._swept is not None and not self.chord.faults.in_group()

    def _sweep(self, operator: StepOperator) -> list[Measures] | None:
        """Moves each level along with the one before it, and then gives it a chord update."""
        window = self.window
        chord = self.chord
        length = self._length
        blocks = range(self._count)
        for block in blocks:
            chord.tolerance.weigh(self._whole(block), self._allowed[block])
        sizes = [0.0] * self._count
        squares = [0.0] * self._count
        worst = 0.0
        shift = window.levels[0].step.formula.shift
        rtol = chord.tolerance.linear_rtol
        self._drops.fill(0)
        for j in range(length):
            abreast = window.u[j::length]
            if j:
                abreast -= self._drops
            for block in blocks:
                index = block * length + j
                chord.residuals.evaluate(window.levels[index], self._residuals[block], window.sample(index))
            if not math.isfinite(chord.equation.space.norm(self._residuals.ravel())):
                self.norms.append(math.nan)
                return None
            operator.solve(self._residuals, shift, rtol, out=self._updates)
            abreast -= self._updates
            self._drops += self._updates
            for block in blocks:
                vectors = self._drops[block], self._residuals[block], self._allowed[block]
                found = chord.measure(window.levels[block * length + j], operator, *vectors)
                if found.size == math.inf:
                    return None
                sizes[block] = max(sizes[block], found.size)
                squares[block] += found.norm**2
                if found.bound > worst:
                    worst = found.bound
                    self._suspect = block * length + j
        return [
            Measures(size, 0.0, 0.0, math.sqrt(square)) for size, square in zip(sizes, squares, strict=True)
        ]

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
                    swept = 0.0 if self._swept is None else self._drops[block - 1]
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
            if self._swept is None:
                follow(progress, size)
            else:
                found = self._swept[block]._replace(size=max(size, self._swept[block].size))
                judge(progress, found, self._evidence[block], 1.0, False)
        self.passed = all(progress.passed for progress in self._progress)
        if self._swept is None:
            return True
        self.sizes.append(max(progress.size for progress in self._progress))
        self.norms.append(math.hypot(*(found.norm for found in self._swept)))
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
