"""The critical path of a run on many time groups, from the times of its windows on one process."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum, auto

from paradin_petsc.integrator.controller import VECTORS_A_LEVEL
from paradin_petsc.newton.guesses import KEPT_LEVELS

Seconds = dict[str, float]  # by the part of the work

SET_UP, STEPPING, MESSAGES = "set-up", "steps and windows", "messages"
GUESS, COARSE_GUESS, RESIDUALS, NEWTON = "guess", "coarse guess", "residuals", "Newton"
ASSEMBLY, FACTORIZATION, PRODUCTS = "assembly", "factorization", "products"
FINE, COARSE, SINGLE = "fine sweeps", "coarse sweeps", "single steps"
IN_SEQUENCE = (STEPPING, COARSE_GUESS, SINGLE)
REDUCTIONS_A_SWEEP = 10  # by PETSc's Newton and KSP, for norms and to agree on failures


class Method(Enum):
    """Names the formula that prices a window."""

    IN_TURN = auto()
    PIPELINE = auto()
    BLOCKS = auto()
    SWEEP = auto()  # this and the next two are PETSc's Newton, with our three PCs
    PARAREAL = auto()
    CIRCULANT = auto()


@dataclass(frozen=True)
class Machine:
    ranks: int
    latency: float  # seconds
    bandwidth: float  # bytes a second
    memory: float  # bytes a rank


@dataclass(frozen=True)
class LevelCosts:
    vector_bytes: float = 0.0
    operator_bytes: float = 0.0  # of a Jacobian with its factors
    function_seconds: float = 0.0
    window_seconds: float = 0.0  # Newton's own work on a window of one level, which no group is spared


@dataclass(kw_only=True)
class TimedWindow:
    """A window as one process has solved it."""

    method: Method
    levels: int
    own: int  # the levels of the fullest group
    stride: int = 1
    blocks: int = 1  # of the Parareal PC
    solved: int = 0
    iterations: int = 0
    sweeps: int = 0
    updates: int = 0  # of single levels, in all sweeps
    jacobians: int = 0
    seconds: Seconds = field(default_factory=lambda: defaultdict(float))

    @property
    def share(self) -> float:
        return self.own / self.levels

    @property
    def count(self) -> int:
        """A run reports each level that it solves by itself as a window."""
        return self.solved if self.method is Method.IN_TURN else 1

    @property
    def groups(self) -> int:
        return math.ceil(self.levels / self.own)


def _pipeline(window: TimedWindow, costs: LevelCosts) -> Seconds:
    """The first wave of solves crosses all levels. The last group then takes every iteration on its own."""
    in_sweep = window.seconds[FINE] / max(window.updates, 1)
    # One process calls the function within its sweep, unless it has logged the calls apart.
    solve = in_sweep if window.seconds[RESIDUALS] else max(in_sweep - costs.function_seconds, 0.0)
    # Taking a change from the group before, and passing it on, is about one more solve.
    crossing = (window.levels - window.own + window.groups - 1) * solve
    return {FINE: crossing + window.own * window.iterations * in_sweep}


def _work(window: TimedWindow, costs: LevelCosts) -> Seconds:
    """The groups share all work, except what is in sequence or passes from one group to the next."""
    seconds = window.seconds
    path = {part: spent * (1 if part in IN_SEQUENCE else window.share) for part, spent in seconds.items()}
    if window.groups > 1 and window.method is not Method.BLOCKS:
        path[NEWTON] = seconds[NEWTON] * window.share + costs.window_seconds * (1 - window.share)
    if window.method is Method.PIPELINE and window.groups > 1:
        path |= _pipeline(window, costs)
    elif window.method is Method.SWEEP:
        path[FINE] = seconds[FINE]
    elif window.method is Method.PARAREAL:
        path[FINE] = seconds[FINE] * max(window.share, 1 / window.blocks)
        path[COARSE] = seconds[COARSE]
    return path


def _messages(window: TimedWindow, costs: LevelCosts, machine: Machine, groups: int) -> float:
    """Every window ends with a broadcast of its last levels."""
    message = machine.latency + costs.vector_bytes / machine.bandwidth
    tree = math.ceil(math.log2(groups))
    others = window.groups - 1
    ending = tree * (machine.latency + min(window.levels, KEPT_LEVELS) * message)
    if window.method in (Method.IN_TURN, Method.PIPELINE, Method.BLOCKS):
        return ending + (others + window.iterations * bool(others)) * message
    a_sweep = others * message
    if window.method is Method.CIRCULANT:  # to the modes and back, with a message to each other group
        a_sweep = 4 * others * (machine.latency + window.share * costs.vector_bytes / machine.bandwidth)
    return ending + window.sweeps * (a_sweep + REDUCTIONS_A_SWEEP * tree * machine.latency)


def window_path(window: TimedWindow, costs: LevelCosts, machine: Machine, groups: int) -> Seconds:
    return _work(window, costs) | {MESSAGES: _messages(window, costs, machine, groups)}


def repeats(windows: Sequence[TimedWindow], steps: int) -> list[float]:
    """Tells how often each window counts in a whole run. A trial's later half stands for what it left out."""
    solved = sum(window.solved for window in windows)
    first, later = len(windows), 0
    while 2 * later < solved:
        first -= 1
        later += windows[first].solved
    return [1.0] * first + [1 + max(steps - solved, 0) / later] * (len(windows) - first)


def critical_path(
    windows: Sequence[TimedWindow], steps: int, costs: LevelCosts, machine: Machine, groups: int
) -> Seconds:
    """Gives the seconds that each part adds to the longest chain of dependent work."""
    total: Counter[str] = Counter()
    for window, times in zip(windows, repeats(windows, steps), strict=True):
        total.update(
            {part: times * spent for part, spent in window_path(window, costs, machine, groups).items()}
        )
    return {part: spent for part, spent in total.most_common() if spent > 0}


def window_bytes(window: TimedWindow, costs: LevelCosts) -> float:
    """Gives the memory that a window takes on its fullest group."""
    if window.method in (Method.IN_TURN, Method.BLOCKS):  # the states, and a fine and a coarse operator
        return window.own * costs.vector_bytes + 2 * costs.operator_bytes
    operators = math.ceil(window.own / window.stride) + (window.method is Method.PARAREAL)
    if window.method is Method.CIRCULANT:  # a complex factor for every two levels
        operators = window.own + 1
    return window.own * VECTORS_A_LEVEL * costs.vector_bytes + operators * costs.operator_bytes
