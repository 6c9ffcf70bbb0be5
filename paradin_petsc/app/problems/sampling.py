"""Data that depend on time alone, remembered between callbacks."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache

from .spec import Array, Formula

CACHE_BYTES = 2**21


def sampler(formula: Formula, coordinates: Sequence[Array]) -> Callable[[float], Array]:
    """The values of `formula` at fixed points, as a function of time. Callers must not change them.

    Newton returns to each level's time again and again, in any order, so the latest few are kept.
    """
    first = formula.sample(0.0, coordinates)
    if not formula.uses_time:
        return lambda time: first
    entry_bytes = first.nbytes + 256
    remember = lru_cache(maxsize=max(2, CACHE_BYTES // entry_bytes))
    return remember(lambda time: formula.sample(time, coordinates))
