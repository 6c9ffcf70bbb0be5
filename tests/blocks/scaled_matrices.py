"""Well-conditioned matrices that need pivoting, spoilt by negligible entries and by units."""

import numpy as np
import scipy.sparse as sp


def ladder(rng, size):
    """A circuit with a voltage source."""
    level = np.zeros((size + 1, size + 1))
    level[:-1, :-1] = rng.uniform(2.05, 3) * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1)
    level[0, -1] = level[-1, 0] = 1
    return level


def drift(rng, size):
    """A Gaussian kernel off the diagonal, whose tails fall to nothing, and a multiplier."""
    place = np.arange(size)
    level = np.zeros((size + 1, size + 1))
    level[:-1, :-1] = 4 * np.eye(size) - np.exp(-((place[:, None] - place - rng.integers(1, 4)) ** 2) / 2)
    level[0, -1] = level[-1, 0] = 1
    return level


def control(rng, size):
    """The optimality system of a controlled chain."""
    dynamics = np.hstack([np.eye(size) - rng.uniform(0.2, 0.9) * np.eye(size, k=-1), np.eye(size)])
    cost = np.diag(rng.uniform(0.1, 1, 2 * size))
    return np.block([[cost, dynamics.T], [dynamics, np.zeros((size, size))]])


def shuffled(rng, size):
    """A dominant matrix whose equations are listed in any order."""
    links = sp.random(size, size, 3 / size, random_state=int(rng.integers(2**31))).toarray()
    return rng.permutation(links + np.diag(1 + links.sum(axis=1)))


KINDS = ladder, drift, control, shuffled


def with_negligible_entries(rng, level):
    """Along some diagonals, on one side, as leaks and tails are, and here and there."""
    size = len(level)
    tiny = sum(10 ** -rng.uniform(15, 120) * np.eye(size, k=k) for k in rng.integers(-6, 7, 2))
    return level + tiny + (rng.random(level.shape) < 1 / size) * 10 ** -rng.uniform(15, 200, level.shape)


def units(rng, size):
    """For a few fields in a row, or for every unknown."""
    fields = rng.choice([2, 3, size])
    return (10 ** rng.uniform(-15, 15, fields))[np.arange(size) * fields // size]
