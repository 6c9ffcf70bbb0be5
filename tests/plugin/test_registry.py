import numpy as np
import pytest
from petsc4py import PETSc

import paradin_petsc


@pytest.mark.parametrize(
    "kind, name, context",
    [
        ("PC", "paradin", "Direct"),
        ("PC", "paradin_jacobi", "BlockJacobi"),
        ("PC", "paradin_parareal", "Parareal"),
        ("PC", "paradin_circulant", "Circulant"),
        ("KSP", "parareal", "PararealIteration"),
        ("TS", "paradin", "Paradin"),
    ],
)
def test_a_type_keeps_its_name_and_its_context(kind, name, context):
    solver = getattr(PETSc, kind)().create(PETSc.COMM_SELF)
    solver.setType(name)
    first = solver.getPythonContext()
    solver.setFromOptions()
    solver.setType(name)
    assert solver.getType() == name
    assert type(first).__name__ == context and solver.getPythonContext() is first
    solver.destroy()


@pytest.mark.parametrize("scalar", [np.complex128, np.float32])
def test_other_scalars_are_refused(scalar, monkeypatch):
    monkeypatch.setattr(PETSc, "ScalarType", scalar)
    pc = PETSc.PC().create(PETSc.COMM_SELF)
    with pytest.raises(PETSc.Error, match=f"real double-precision scalars; this one has {scalar.__name__}"):
        pc.setType("paradin")
    pc.destroy()


def test_public_names():
    functions = set(paradin_petsc.__all__) - {"ParadinError", "__version__"}
    assert {getattr(paradin_petsc, name).__name__ for name in functions} == {
        "split_communicator",
        "set_time_communicator",
        "set_time_steps",
        "set_time_levels",
        "set_transfer",
        "writes_files",
    }
    assert not hasattr(paradin_petsc, "set_nothing")
