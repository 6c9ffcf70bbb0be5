"""Our PETSc types, under their own names. Each is PETSc's `python` type with a context class, renamed."""

import ctypes
from functools import partial
from typing import Any

from ..errors import ParadinError
from . import factor_package, library, names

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
_OWN_TYPE = b"paradin_own_type"
_constructors: list[object] = []  # PETSc keeps only their addresses


def register_types() -> None:
    _note_stock_types()
    factor_package.register()
    for kind, name in CONTEXT_CLASSES:
        constructor = _Constructor(partial(_construct_for_petsc, kind, name))
        _constructors.append(constructor)
        library.call(f"{kind}Register", name.encode(), constructor)


def _note_stock_types() -> None:
    """A TS keeps no trace of the type that it had, so PETSc's constructors are made to leave one.

    loader.c has a twin.
    """
    from petsc4py import PETSc

    library.call("TSInitializePackage")
    table = ctypes.c_void_p.in_dll(library.petsc_library(), "TSList")
    for name in {name for key, name in vars(PETSc.TS.Type).items() if key.isupper()} - {"python"}:
        stock = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.c_void_p)()
        library.call("PetscFunctionListFind_Private", table, name.encode(), ctypes.byref(stock))
        if stock:
            _constructors.append(_Constructor(partial(_construct_stock_type, stock, name)))
            library.call("TSRegister", name.encode(), _constructors[-1])


def _construct_stock_type(stock: Any, name: str, address: int) -> int:
    from petsc4py import PETSc

    note = PETSc.IS().create(PETSc.COMM_SELF)
    note.setName(name)
    library.call("PetscObjectCompose", ctypes.c_void_p(address), _OWN_TYPE, ctypes.c_void_p(note.handle))
    note.destroy()
    return int(stock(address))


def programs_own_type(ts: Any) -> str:
    """The last of PETSc's own types that the TS had, or ''."""
    note = ts.query(_OWN_TYPE.decode())
    return str(note.getName()) if note else ""


def construct(kind: str, name: str, address: int) -> None:
    """Give the PC, KSP, SNES or TS at `address` the type `name`."""
    # Not at the top: importing it starts PETSc and MPI.
    from ..parallel.contexts import require_real_double

    require_real_double()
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
