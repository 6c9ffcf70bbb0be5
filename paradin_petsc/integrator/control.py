"""How long a window is, and which solver it gets."""

from __future__ import annotations

import math

from paradin_petsc.blocks import costs

LONGEST = 1_000_000  # levels in a window of `all`
FIRST_BLIND = 32  # longest first window that starts from a constant guess
OVERHEAD_UNKNOWNS = 2048  # a rank needs about this many unknowns to outweigh a window's fixed costs
MOST_LEVELS_A_GROUP = 8
EXPECTED_PARAREAL_ITERATIONS = 4.0
LONGEST_PATIENCE = 16
LEVEL_OVERHEAD_BYTES = 20_000  # its Mat, Vecs and KSP


def level_bytes(rows: int, level_size: int, stride: int = 1) -> float:
    """A level's vectors and its share of the matrices and sparse factors on one rank, roughly."""
    return LEVEL_OVERHEAD_BYTES + 8.0 * rows * (30 + (30 + 6 * math.log2(level_size + 1)) / stride)


class WindowControl:
    """Shrinks the window when Newton fails, down to 0 for a single step, and grows it again later.

    It goes by iteration counts and not by clocks, so that a run can be repeated exactly.
    """

    def __init__(
        self,
        setting: str | int,
        groups: int,
        rows: int,
        levels_that_fit: int,
        blind: bool,
        direct_only: bool = False,
    ) -> None:
        """`rows` is the most that a rank has of a level; `blind` says that the first guess is constant."""
        self._groups, self._automatic = groups, setting == "auto"
        self._parareal_iterations = math.inf if direct_only else EXPECTED_PARAREAL_ITERATIONS
        most = max(1, min(MOST_LEVELS_A_GROUP, levels_that_fit // 2))
        self._for_direct = groups * max(1, min(most, OVERHEAD_UNKNOWNS // max(rows, 1)))
        # Parareal's coarse sweep is the same for any window, so longer ones suit it.
        self._for_parareal = groups * most
        self.asked = LONGEST if isinstance(setting, str) else setting
        self._fixed = min(self.asked, groups * max(1, levels_that_fit))
        self.size = min(self.target, FIRST_BLIND) if self._automatic and blind else self.target
        self._successes, self._patience, self._fewest, self._just_grew = 0, 1, math.inf, False

    @property
    def target(self) -> int:
        if not self._automatic:
            return self._fixed
        return self._for_parareal if self.pc_type(self._for_parareal) != "paradin" else self._for_direct

    def _sweep(self, levels: int) -> float:
        return costs.parareal_sweep(levels, costs.quickest_blocks(levels, self._groups), self._groups)

    def pc_type(self, levels: int) -> str:
        """The direct solver solves one level after another; Parareal must need clearly fewer solves."""
        solves = self._parareal_iterations * self._sweep(levels) + costs.SPARSE_FACTOR_SOLVES
        return "paradin_parareal" if 1.25 * solves < levels else "paradin"

    def worthwhile_iterations(self, levels: int) -> int:
        """Past this many, Parareal has cost twice what the direct solver would."""
        return math.ceil(2 * levels / self._sweep(levels))

    def parareal_took(self, iterations: float) -> None:
        self._parareal_iterations = iterations

    def failed(self, tried: int, solved: int) -> None:
        self.size = min(tried - 1, max(solved, tried // 2))
        # Growing again too soon wastes whole windows, so wait longer each time that it does.
        if self._just_grew:
            self._patience = min(LONGEST_PATIENCE, 2 * self._patience)
        self._successes, self._just_grew = 0, False

    def stepped(self) -> None:
        self._count_success(grow=True)

    def succeeded(self, levels: int, iterations: int) -> None:
        self._fewest = min(self._fewest, max(iterations, 2))
        spare = self._automatic and levels > self._groups
        if spare and iterations > 2 * self._fewest + 8:
            self.failed(levels, self._groups)
            return
        if self._just_grew:
            self._patience = max(1, self._patience // 2)
        self._count_success(grow=not spare or iterations <= self._fewest + 6)

    def _count_success(self, grow: bool) -> None:
        self._successes += 1
        self._just_grew = grow and self._successes >= self._patience and self.size < self.target
        if self._just_grew:
            self.size, self._successes = max(1, 2 * self.size), 0
        self.size = min(self.size, self.target)
