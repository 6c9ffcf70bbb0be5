"""The last few accepted levels, which every time group holds."""

from __future__ import annotations

from collections import deque

import numpy as np

KEPT = 4  # enough for cubic extrapolation


class History:
    """Index -1 is the current level."""

    def __init__(self) -> None:
        self.times: deque[float] = deque(maxlen=KEPT)
        self.states: deque[np.ndarray] = deque(maxlen=KEPT)

    def __len__(self) -> int:
        return len(self.times)

    def append(self, time: float, state: np.ndarray) -> None:
        self.times.append(time)
        self.states.append(state)

    def pop(self) -> None:
        self.times.pop()
        self.states.pop()

    def clear(self) -> None:
        self.times.clear()
        self.states.clear()

    @property
    def last_step(self) -> float | None:
        return self.times[-1] - self.times[-2] if len(self) > 1 else None

    @property
    def earlier_state(self) -> np.ndarray:
        """The level before the current one; at a start, the current one."""
        return self.states[-min(2, len(self))]

    def differences(self, points: int = KEPT) -> np.ndarray:
        """Divided differences of the last `points` levels, from the current one backwards."""
        times, states = list(reversed(self.times))[:points], list(reversed(self.states))[:points]
        table = np.empty((len(states), len(states[0])))
        table[0] = states[0]
        for order in range(1, len(table)):
            lower = states if order == 1 else table
            for i in range(len(table) - 1, order - 1, -1):
                np.subtract(lower[i], lower[i - 1], out=table[i])
                table[i] *= 1 / (times[i] - times[i - order])
        return table

    def weights(self, time: float) -> np.ndarray:
        """The factors of `differences` in the polynomial through the levels."""
        return np.cumprod([1.0, *(time - known for known in list(reversed(self.times))[:-1])])
