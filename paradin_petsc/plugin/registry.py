"""Our PETSc types, under their own names. Each is PETSc's `python` type with a context class, renamed."""

import ctypes
from functools import partial

from ..errors import ParadinError
from ..lazy import import_quickly
from . import factor_package, library, names, own_scheme

CONTEXT_CLASSES = {
    ("PC", names.DIRECT): "paradin_petsc.preconditioners.Direct",
    ("PC", names.JACOBI): "paradin_petsc.preconditioners.BlockJacobi",
    ("PC", names.PARAREAL): "paradin_petsc.preconditioners.Parareal",
    ("PC", names.CIRCULANT): "paradin_petsc.preconditioners.Circulant",
    ("KSP", names.KSP_PARAREAL): "paradin_petsc.preconditioners.PararealIteration",
    ("SNES", names.SNES_PARADIN): "paradin_petsc.newton.PipelinedNewton",
    ("TS", names.TS_PARADIN): "paradin_petsc.integrator.Paradin",
    ("TS", names.TS_BDF): "paradin_petsc.integrator.ParadinBdf",
}

_Constructor = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p)
_constructors: list[object] = []  # PETSc keeps only their addresses


def register_types() -> None:
    own_scheme.note_stock_types()
    factor_package.register()
    for kind, name in CONTEXT_CLASSES:
        constructor = _Constructor(partial(_construct_for_petsc, kind, name))
        _constructors.append(constructor)
        library.call(f"{kind}Register", name.encode(), constructor)


def construct(kind: str, name: str, address: int) -> None:
    """Give the PC, KSP, SNES or TS at `address` the type `name`."""
    # Not at the top: importing it starts PETSc and MPI.
    from ..parallel.contexts import require_real_double

    require_real_double()
    import_quickly(CONTEXT_CLASSES[kind, name].rpartition(".")[0])
    handle = ctypes.c_void_p(address)
    library.call(f"{kind}SetType", handle, b"python")
    library.call(f"{kind}PythonSetType", handle, CONTEXT_CLASSES[kind, name].encode())
    # Without the name, the next setFromOptions would see another type and build the object again.
    library.call("PetscObjectChangeTypeName", handle, name.encode())


def _construct_for_petsc(kind: str, name: str, address: int) -> int:
    # An exception cannot cross a ctypes callback, so it travels on as a PETSc error.
    try:
        construct(kind, name, address)
    except BaseException as error:
        cause = str(error) if isinstance(error, ParadinError) else f"{type(error).__name__}: {error}"
        return library.raise_in_petsc(f"{kind}Create_{name}", cause)
    return 0
