"""Finds out whether a program has only rescaled its derivatives, or combined them with one another."""

from __future__ import annotations

import numpy as np

from paradin_petsc.levels.space import Space

MISFIT = 1e-11  # what rounding may leave of a new row
MOST_CANCELLATION = 1e3  # a combination magnifies the errors of the old rows by this much


def find_mixing(space: Space, old: np.ndarray, new: np.ndarray) -> np.ndarray | None:
    """Gives a matrix C for which new = C old to rounding, if there is one. Collective.

    Rows and columns are scaled first, so that the units of neither decide.
    """
    count = len(old)
    rows = np.vstack([old, new])
    sizes = np.array([space.largest(row) or 1.0 for row in rows])
    if not np.isfinite(sizes).all():
        return None
    rows /= sizes[:, None]
    rows /= np.maximum(np.abs(rows).max(axis=0), np.finfo(float).tiny / MISFIT)
    # The triangles of all ranks' QR factors make a small least-squares problem with the same solution.
    triangle = np.linalg.qr(rows.T, mode="r") if rows.size else rows.T
    stacked = np.vstack(space.comm.allgather(triangle))
    basis = stacked[:, :count]
    wanted = stacked[:, count:]
    mixing = np.linalg.lstsq(basis, wanted, rcond=MISFIT / 10)[0]
    norms = np.linalg.norm(wanted, axis=0)
    misfits = np.linalg.norm(basis @ mixing - wanted, axis=0)
    terms = np.linalg.norm(basis, axis=0) @ np.abs(mixing)
    if (misfits <= MISFIT * norms).all() and (terms <= MOST_CANCELLATION * norms).all():
        return np.asarray(sizes[count:, None] * mixing.T / sizes[:count])
    return None
