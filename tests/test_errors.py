import pytest
from petsc4py import PETSc

from paradin_petsc.errors import ParadinError, explain


def test_a_petsc_error_is_its_message_alone():
    with pytest.raises(PETSc.Error) as caught:
        PETSc.PC().create(PETSc.COMM_SELF).setType("no_such_pc")
    assert explain(caught.value, " (more)") == "PETSc: Unable to find requested PC type no_such_pc"


@pytest.mark.parametrize(
    "error, words",
    [
        (ParadinError("ours"), "ours"),
        (ValueError("two\n  lines"), "ValueError: two lines (more)"),
        (MemoryError(), "out of memory; use a smaller grid or window, or more nodes"),
    ],
)
def test_an_exception_reads_the_same_after_passing_through_petsc(error, words):
    class Raising:
        def setFromOptions(self, pc):
            raise error

    pc = PETSc.PC().createPython(Raising(), PETSc.COMM_SELF)
    with pytest.raises((type(error), PETSc.Error)) as caught:
        pc.setFromOptions()
    assert explain(caught.value, " (more)") == explain(error, " (more)") == words
