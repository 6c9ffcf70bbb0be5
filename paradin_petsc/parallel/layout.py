"""Who owns which time levels, and which rows of a level."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
from mpi4py import MPI

from paradin_petsc.parallel.communicators import RankGrid

Part = TypeVar("Part")


def even_bounds(count: int, parts: int) -> np.ndarray:
    """Bounds of `parts` runs that cover range(count). The first run is never empty."""
    return -(-np.arange(parts + 1, dtype=np.int64) * count // parts)


def deal_levels(count: int, groups: int, stride: int = 1) -> np.ndarray:
    """The owner of each level. Each run of `stride` levels stays together."""
    return np.arange(count, dtype=np.int64) // stride * groups // -(-count // stride)


def place_blocks(owners: np.ndarray, bounds: np.ndarray, load: np.ndarray) -> np.ndarray:
    """For each block, the group with the least `load` from its own first up to the next block's.

    Each choice is added to `load`. Where groups are idle, coarse levels then factor beside the fine ones.
    """
    firsts = owners[bounds[:-1]]
    stops = np.maximum(owners[bounds[1:] - 1] + 1, np.append(firsts[1:], len(load)))
    hosts = []
    for first, stop in zip(firsts.tolist(), stops.tolist(), strict=True):
        hosts.append(first + int(load[first:stop].argmin()))
        load[hosts[-1]] += 1
    return np.array(hosts, dtype=np.int64)


@dataclass(frozen=True)
class Segment:
    """The levels of one block that this time group owns."""

    block: int
    levels: range
    whole: range

    @property
    def opens(self) -> bool:
        return self.levels.start == self.whole.start

    @property
    def closes(self) -> bool:
        return self.levels.stop == self.whole.stop


class Layout:
    """Level n belongs to time group `owners[n]`; rank s of a group has rows `row_bounds[s:s+2]` of it.

    Owners never decrease. A vector is an array of shape `shape`: one row per local level.
    """

    def __init__(self, ranks: RankGrid, owners: np.ndarray, row_bounds: np.ndarray) -> None:
        self.ranks, self.owners, self.row_bounds = ranks, owners, row_bounds
        self.count = len(owners)
        self.levels = range(*map(int, np.searchsorted(owners, [ranks.group, ranks.group + 1])))
        self.rows = range(*map(int, row_bounds[ranks.space.rank : ranks.space.rank + 2]))
        self.level_size = int(row_bounds[-1])
        self.shape = (len(self.levels), len(self.rows))

    @classmethod
    def balanced(cls, ranks: RankGrid, count: int, row_bounds: np.ndarray, stride: int = 1) -> Layout:
        return cls(ranks, deal_levels(count, ranks.groups, stride), row_bounds)

    def owner(self, level: int) -> int:
        return int(self.owners[level])

    @cached_property
    def most_levels(self) -> int:
        """The largest number of levels on one time group."""
        return int(np.bincount(self.owners).max())

    def segments(self, bounds: np.ndarray) -> list[Segment]:
        """This group's share of each block that it touches."""
        if not self.levels:
            return []
        first, last = np.searchsorted(bounds, [self.levels[0], self.levels[-1]], side="right") - 1
        blocks = {m: range(int(bounds[m]), int(bounds[m + 1])) for m in range(first, last + 1)}
        return [
            Segment(m, range(max(whole.start, self.levels.start), min(whole.stop, self.levels.stop)), whole)
            for m, whole in blocks.items()
        ]

    def groups_of(self, levels: range) -> list[int]:
        return list(dict.fromkeys(self.owners[levels.start : levels.stop].tolist()))

    def send(self, values: np.ndarray, level: int) -> MPI.Request:
        """Start sending one level's values to the owner of `level`."""
        return self.ranks.time.Isend(values, self.owner(level))

    def receive(self, level: int, length: int | None = None) -> np.ndarray:
        """Receive one level's values from the owner of `level`."""
        values = np.empty(len(self.rows) if length is None else length)
        self.ranks.time.Recv(values, self.owner(level))
        return values

    def shifted(self, values: np.ndarray, by: int) -> np.ndarray:
        """The vector whose level n is level n - by of `values`, for by = 1 or -1."""
        result = np.empty_like(values)
        if not self.levels:
            return result
        edge_in, edge_out = (0, -1) if by == 1 else (-1, 0)
        source, target = self.levels[edge_in] - by, self.levels[edge_out] + by
        sends = [self.send(values[edge_out], target)] if 0 <= target < self.count else []
        result[::by][1:] = values[::by][:-1]
        result[edge_in] = self.receive(source, values.shape[1]) if 0 <= source < self.count else 0.0
        MPI.Request.Waitall(sends)
        return result

    def fill_earlier(self, values: np.ndarray, outside: np.ndarray | None = None) -> None:
        """`values` ends with the local levels. Fill its rows before them with the levels that came before.

        `outside` ends with the level before the first; without it, such levels are zero.
        """
        mine, depth = self.levels, len(values) - len(self.levels)
        if not mine:
            return
        sends = [
            self.ranks.time.Isend(values[depth + n - mine.start], group)
            for n in mine[-depth:]
            for group in self.groups_of(range(mine.stop, n + depth + 1))
        ]
        for row, n in zip(values, range(mine.start - depth, mine.start), strict=False):
            if n >= 0:
                self.ranks.time.Recv(row, self.owner(n))
            else:
                row[:] = 0 if outside is None else outside[n]
        MPI.Request.Waitall(sends)

    def leading(self, *counts: int) -> list[int]:
        """How many levels from the start have a property, given how many of this group's leading ones do."""
        mine = self.levels
        firsts = np.array([self.count if count == len(mine) else mine.start + count for count in counts])
        self.ranks.world.Allreduce(MPI.IN_PLACE, firsts, MPI.MIN)
        return list(map(int, firsts))

    def sum_blocks(
        self, segments: Sequence[Segment], parts: Sequence[Part], add: Callable[[Part, Part], Part]
    ) -> list[Part]:
        """Add up the segments' parts along a tree. The group that opens a block gets its total."""
        totals, sends = [], []
        for segment, total in zip(segments, parts, strict=True):
            groups = self.groups_of(segment.whole)
            place, distance = groups.index(self.ranks.group), 1
            while distance < len(groups) and not place & distance:
                if place + distance < len(groups):
                    total = add(total, self.ranks.time.recv(source=groups[place + distance], tag=1))
                distance *= 2
            if place:
                sends.append(self.ranks.time.isend(total, groups[place - distance], tag=1))
            else:
                totals.append(total)
        MPI.Request.waitall(sends)
        return totals

    def handed_to(self, other: Layout, parts: Sequence[Part]) -> list[Part]:
        """Each local level's part goes to the group that owns the level in `other`."""
        time, group, mine = self.ranks.time, self.ranks.group, dict(zip(self.levels, parts, strict=True))
        sends = [
            time.isend(part, other.owner(n), tag=1) for n, part in mine.items() if other.owner(n) != group
        ]
        taken = [mine[n] if n in mine else time.recv(source=self.owner(n), tag=1) for n in other.levels]
        MPI.Request.waitall(sends)
        return taken

    def spread_blocks(self, segments: Sequence[Segment], values: np.ndarray) -> list[np.ndarray]:
        """The transpose of `sum_blocks`: each segment gets the value that its block's opener holds."""
        opened = iter(values)
        spread = [next(opened) if segment.opens else None for segment in segments]
        sends = [
            self.ranks.time.Isend(value, group)
            for segment, value in zip(segments, spread, strict=True)
            if value is not None
            for group in self.groups_of(segment.whole)[1:]
        ]
        result = [
            self.receive(segment.whole.start) if value is None else value
            for segment, value in zip(segments, spread, strict=True)
        ]
        MPI.Request.Waitall(sends)
        return result

    def whole_level(self, local: np.ndarray, row_bounds: np.ndarray | None = None) -> np.ndarray:
        """One level's values from all the ranks of this group."""
        if self.ranks.space_ranks == 1:
            return local
        counts = np.diff(self.row_bounds if row_bounds is None else row_bounds)
        whole = np.empty(counts.sum())
        self.ranks.space.Allgatherv(np.ascontiguousarray(local), (whole, counts))
        return whole
