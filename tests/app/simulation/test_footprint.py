import functools

import pytest
import scipy.sparse
from mpi4py import MPI
from petsc4py import PETSc
from runs import HEAT, shared_folder

from paradin_petsc.app.config import load_config
from paradin_petsc.app.simulation import footprint
from paradin_petsc.app.simulation.settings import merge_settings
from paradin_petsc.errors import ParadinError


@pytest.mark.parametrize("shape", [(500,), (20, 20), (100, 100), (8, 8, 8), (14, 14, 14)])
def test_the_fill_estimate_is_just_below_petscs(shape):
    stencils = [scipy.sparse.diags([-1.0, 3.0, -1.0], [-1, 0, 1], (side, side)) for side in shape]
    matrix = functools.reduce(scipy.sparse.kronsum, stencils).tocsr()
    mat = PETSc.Mat().createAIJ(matrix.shape, csr=(matrix.indptr, matrix.indices, matrix.data))
    pc = PETSc.PC().create()
    pc.setOperators(mat)
    pc.setType("lu")
    pc.setUp()
    assert 0.55 < footprint.factor_entries(shape) / pc.getFactorMatrix().getInfo()["nz_used"] <= 1


def test_only_what_cannot_fit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(footprint, "available_bytes", lambda comm: 8 * 10**9)
    sizes = ["grid.nx=256", "grid.ny=256", "time.steps=480"]
    config = load_config(shared_folder(tmp_path, HEAT) / "run.yaml", sizes)

    def check(**given):
        footprint.require_memory(config, merge_settings({}, given, ranks=1), MPI.COMM_SELF)

    check()
    check(ts_paradin_window="32")
    check(ts_paradin_window="all", ts_paradin_jacobian_stride="8")
    check(ts_paradin_window="all", paradin_fine_pc_type="ilu")
    with pytest.raises(
        ParadinError, match=r"needs at least \d\d\.\d GB.*8\.0 GB is free.*-ts_paradin_window auto"
    ):
        check(ts_paradin_window="all")
