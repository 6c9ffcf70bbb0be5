"""SciPy's functions, imported at their first call.

SciPy takes longer to load than all the rest, and a run on the program's own solver never calls it.
"""

from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING, Any

__all__ = ["connected_components", "csr_matrix", "dgbtrf", "dgbtrs", "identity", "kron", "vstack"]


def _deferred(module: str, name: str) -> Callable[..., Any]:
    load = cache(lambda: getattr(import_module(module), name))
    return lambda *args, **kwargs: load()(*args, **kwargs)


if TYPE_CHECKING:
    from scipy.linalg.lapack import dgbtrf, dgbtrs
    from scipy.sparse import csr_matrix, identity, kron, vstack
    from scipy.sparse.csgraph import connected_components
else:
    dgbtrf = _deferred("scipy.linalg.lapack", "dgbtrf")
    dgbtrs = _deferred("scipy.linalg.lapack", "dgbtrs")
    csr_matrix = _deferred("scipy.sparse", "csr_matrix")
    identity = _deferred("scipy.sparse", "identity")
    kron = _deferred("scipy.sparse", "kron")
    vstack = _deferred("scipy.sparse", "vstack")
    connected_components = _deferred("scipy.sparse.csgraph", "connected_components")
