"""SciPy's functions, imported at their first call.

SciPy takes longer to load than all the rest, and a run on the program's own solver never calls it.
"""

import gc
from collections.abc import Callable
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

__all__ = [
    "connected_components",
    "csr_matrix",
    "dgbtrf",
    "dgbtrs",
    "identity",
    "import_quickly",
    "kron",
    "vstack",
]


def import_quickly(name: str) -> ModuleType:
    """Imports a large package without garbage collection, which would add a tenth to the time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        return import_module(name)
    finally:
        if was_enabled:
            gc.enable()


def _deferred(module: str, name: str) -> Callable[..., Any]:
    load = cache(lambda: getattr(import_quickly(module), name))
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
