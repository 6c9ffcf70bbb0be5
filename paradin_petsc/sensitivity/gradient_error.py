"""Judges the estimate that a backward sweep makes of its own error.

A step's local error, as a sum over the last levels of a perturbed solution, is weighed by the step's adjoint
(Cao and Petzold, SIAM J. Sci. Comput. 26, 2004). The sum over all steps is the error of the cost's
derivative. It is one more linear function of the levels, so the sweep takes it back beside the cost.
"""

from __future__ import annotations

import numpy as np
from mpi4py import MPI

from paradin_petsc.levels.space import Space

CANCELLED = 0.1  # of the sum of its terms' sizes: a smaller gradient, as at an optimum, is judged as this
FADED = 1e-3  # of an adjoint's largest size in the sweep, likewise
FEW_PARAMETERS = 32  # so many may each have units of their own. More are taken to be one field.


def _worst(errors: np.ndarray, sizes: np.ndarray) -> float:
    return float(np.divide(errors, sizes, out=np.zeros_like(errors), where=sizes > 0).max(initial=0))


def error_by_state(space: Space, rows: np.ndarray, peak: np.ndarray, scales: np.ndarray) -> float:
    """Gives the largest relative error of a cost's adjoint, for changes of the unknowns by their `scales`."""
    sizes, errors, peaks = space.reduced(np.abs(np.vstack([rows, peak])) @ scales).reshape(3, -1)
    return _worst(errors, np.maximum(sizes, FADED * peaks))


def error_by_parameters(space: Space, rows: np.ndarray, term_sizes: np.ndarray) -> float:
    """Gives the largest relative error of a derivative by the parameters."""
    gradient, errors = np.split(np.abs(rows), 2)
    sizes = np.maximum(gradient, CANCELLED * term_sizes)
    if space.comm.allreduce(rows.shape[1]) > FEW_PARAMETERS:
        errors, sizes = space.reduced(np.sum([errors, sizes], axis=2))
    return float(space.comm.allreduce(_worst(errors, sizes), MPI.MAX))
