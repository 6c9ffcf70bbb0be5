"""Parallel-in-time solvers for PETSc.

Importing this package registers the PC types paradin, paradin_jacobi, paradin_parareal and paradin_circulant,
the KSP type parareal and the TS types: at once if PETSc is running, and otherwise as soon as it starts.
"""

from importlib import import_module
from typing import Any

from .errors import ParadinError
from .plugin import library as _library
from .plugin import startup as _startup

__version__ = "0.1.0"

_HOME_OF = {
    "split_communicator": "parallel",
    "set_time_communicator": "integrator",
    "set_time_steps": "integrator",
    "set_time_levels": "preconditioners",
    "set_transfer": "preconditioners",
    "writes_files": "plugin.time_groups",
}
__all__ = ["ParadinError", "__version__", *_HOME_OF]


def __getattr__(name: str) -> Any:
    if name not in _HOME_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def load() -> Any:
        return getattr(import_module(f"{__name__}.{_HOME_OF[name]}"), name)

    if _library.petsc_is_running():
        return load()

    # Importing the function's module now would start PETSc, ahead of the caller's petsc4py.init(sys.argv).
    def deferred(*args: Any, **kwargs: Any) -> Any:
        return load()(*args, **kwargs)

    deferred.__name__ = deferred.__qualname__ = name
    return deferred


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


_startup.attach()
