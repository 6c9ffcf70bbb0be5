"""Finds the critical path in the logs of trace.c: CPU time, carried along the messages."""

from __future__ import annotations

from collections import Counter, defaultdict, deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

WORK, SEND, RECEIVE, ENTER, LEAVE = range(5)
EVERYONE = -1
UNTIMED = "untimed"

Record = Sequence[int]  # kind, communicator, rank in it, peer, tag, nanoseconds


@dataclass(frozen=True)
class Link:
    """The end of the longest chain of work that leads to some point of a rank."""

    total: int = 0
    before: Link | None = None
    rank: int = -1
    label: int = 0


def read_log(path: Path) -> list[Record]:
    return list(np.fromfile(path, np.int64).reshape(-1, 6).tolist())


class _Replay:
    def __init__(self, logs: Sequence[Sequence[Record]], labels: Sequence[str]) -> None:
        self.ends = [Link() for _ in logs]
        self.done = 0
        self._labels = labels
        self._messages: dict[tuple[int, ...], deque[Link]] = defaultdict(deque)
        self._entered: dict[tuple[int, int], dict[int, Link]] = defaultdict(dict)
        members = {(record[1], record[2]) for log in logs for record in log if record[0] == ENTER}
        self._sizes = Counter(comm for comm, _ in members)

    def _awaited(self, kind: int, comm: int, rank: int, peer: int, tag: int) -> Link | None:
        if kind == RECEIVE:
            queue = self._messages[comm, peer, rank, tag]
            return queue.popleft() if queue else None
        entered = self._entered[comm, tag]
        if peer != EVERYONE:
            return entered.get(peer)
        if EVERYONE not in entered and len(entered) == self._sizes[comm]:
            entered[EVERYONE] = max(entered.values(), key=lambda link: link.total)
        return entered.get(EVERYONE)

    def follow(self, index: int, log: Sequence[Record]) -> Iterator[None]:
        """Yields whenever the rank has to wait for another."""
        end = self.ends[index]
        for kind, comm, rank, peer, tag, nanoseconds in log:
            if kind == WORK:
                if self._labels[tag] != UNTIMED:
                    end = Link(end.total + nanoseconds, end, index, tag)
            elif kind == SEND:
                self._messages[comm, rank, peer, tag].append(end)
            elif kind == ENTER:
                self._entered[comm, tag][rank] = end
            else:
                while (other := self._awaited(kind, comm, rank, peer, tag)) is None:
                    yield
                end = other if other.total > end.total else end
            self.done += 1
        self.ends[index] = end

    def run(self, logs: Sequence[Sequence[Record]]) -> Link:
        running = [self.follow(index, log) for index, log in enumerate(logs)]
        while running:
            before = self.done
            running = [rank for rank in running if next(rank, "finished") is None]
            if running and self.done == before:
                raise RuntimeError("a rank waits for a message that no log has: the shim misses an MPI call")
        if any(self._messages.values()):
            raise RuntimeError("a message was never received: the shim misses an MPI call")
        return max(self.ends, key=lambda link: link.total)


def critical_path(logs: Sequence[Sequence[Record]], labels: Sequence[str]) -> dict:
    """The path's seconds, and for each label its seconds on the path and on the average rank.

    A label that takes far longer on the path than on the average rank is a serial section.
    """
    link = last = _Replay(logs, labels).run(logs)
    on_path: Counter[int] = Counter()
    ranks = defaultdict(set)
    while link.before is not None:
        on_path[link.label] += link.total - link.before.total
        ranks[link.label].add(link.rank)
        link = link.before
    everywhere: Counter[int] = Counter()
    for log in logs:
        for record in log:
            everywhere[record[4]] += record[5]
    parts = {
        labels[label]: {
            "seconds": nanoseconds / 1e9,
            "mean_rank_seconds": everywhere[label] / len(logs) / 1e9,
            "ranks": len(ranks[label]),
        }
        for label, nanoseconds in on_path.most_common()
    }
    return {"path_seconds": last.total / 1e9, "parts": parts}
