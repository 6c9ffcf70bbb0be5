"""Spatial transfer operators for a matrix: given by the user, or made from a DM."""

from __future__ import annotations

import math
from functools import reduce
from itertools import product
from operator import matmul

import numpy as np
from petsc4py import PETSc

from paradin_petsc.blocks.rows import all_rows
from paradin_petsc.blocks.transfer import Galerkin
from paradin_petsc.errors import ParadinError
from paradin_petsc.lazy import csr_matrix, identity, kron
from paradin_petsc.parallel.contexts import mark_outdated


def set_transfer(
    target: PETSc.PC | PETSc.Mat, interpolation: PETSc.Mat, restriction: PETSc.Mat | None = None
) -> None:
    """Give a PC, or its matrix, the interpolation from a coarse spatial grid to one time level.

    The restriction is its transpose unless given. Both live on the PC's communicator, or whole on each rank.
    """
    target.compose("paradin_interpolation", interpolation)
    target.compose("paradin_restriction", restriction)
    mark_outdated(target)


def given_transfer(level_size: int, *holders: PETSc.Object) -> Galerkin | None:
    for holder in holders:
        if given := holder.query("paradin_interpolation"):
            interpolation, restriction = all_rows(given), holder.query("paradin_restriction")
            transfer = Galerkin(
                all_rows(restriction) if restriction else interpolation.T.tocsr(), interpolation
            )
            shapes = (transfer.interpolation.shape, transfer.restriction.shape)
            if shapes != ((level_size, transfer.size), (transfer.size, level_size)):
                raise ParadinError(
                    f"the interpolation is {shapes[0]} and the restriction {shapes[1]}, "
                    f"but they must map to and from one time level of {level_size} unknowns"
                )
            return transfer
    return None


def _along_axis(points: int, factor: int, periodic: bool) -> csr_matrix:
    """Linear interpolation from about points / factor evenly spaced nodes."""
    intervals = points if periodic else points - 1
    if intervals < 2:
        return identity(points, format="csr")
    coarse = math.ceil(intervals / factor)
    position = np.arange(points) * coarse / intervals
    left = np.minimum(position.astype(int), coarse - 1)
    nodes = coarse if periodic else coarse + 1
    weights = np.concatenate([1 - (position - left), position - left])
    matrix = csr_matrix((weights, (np.tile(np.arange(points), 2), np.concatenate([left, left + 1]) % nodes)))
    matrix.eliminate_zeros()
    return matrix


def _from_dmda(dm: PETSc.DMDA, level_size: int, factor: int, time_axis: int | None) -> csr_matrix | None:
    """The DMDA may describe one level, or all of them with time as the component or as an axis."""
    sizes, cuts = list(dm.getSizes()), list(dm.getOwnershipRanges())
    periodic = [kind == PETSc.DM.BoundaryType.PERIODIC for kind in dm.getBoundaryType()]
    if time_axis is not None:
        del sizes[time_axis], periodic[time_axis]
        cuts = [[points] for points in sizes]
    elif level_size % math.prod(sizes) and level_size == math.prod(sizes[:-1]) * dm.getDof():
        sizes, cuts = sizes[:-1], cuts[:-1]
    if not sizes or level_size % math.prod(sizes):
        return None
    axes = [_along_axis(points, factor, wraps) for points, wraps in zip(sizes, periodic, strict=False)]
    natural = reduce(kron, reversed(axes)).tocsr()
    # PETSc numbers the nodes rank by rank.
    numbers = np.arange(math.prod(sizes)).reshape(sizes[::-1])
    spans = [
        [slice(end - length, end) for end, length in zip(np.cumsum(cut), cut, strict=True)] for cut in cuts
    ]
    order = np.concatenate([numbers[box].ravel() for box in product(*spans[::-1])])
    return kron(natural[order], identity(level_size // len(order)), format="csr")


def _from_hierarchy(dm: PETSc.DM, factor: int) -> csr_matrix | None:
    """Any other DM halves its own grid."""
    interpolations, coarser = [], []
    try:
        for _ in range(math.ceil(math.log2(factor))):
            coarser.append(dm.coarsen())
            if not coarser[-1]:
                return None
            mat, scaling = coarser[-1].createInterpolation(dm)
            interpolations.append(all_rows(mat))
            mat.destroy()
            scaling.destroy()
            dm = coarser[-1]
    except PETSc.Error:
        return None
    finally:
        for made in coarser:
            made.destroy()
    return reduce(matmul, interpolations)


def transfer_from_dm(
    dm: PETSc.DM | None, level_size: int, factor: int, time_axis: int | None = None
) -> Galerkin:
    interpolation = None
    if dm:
        is_dmda = dm.getType() == "da"
        interpolation = (
            _from_dmda(dm, level_size, factor, time_axis) if is_dmda else _from_hierarchy(dm, factor)
        )
    if interpolation is None or interpolation.shape[0] != level_size:
        raise ParadinError(
            f"-pc_paradin_spatial_coarsening needs the grid of a time level ({level_size} unknowns): "
            "set a DM that can be coarsened, or transfer operators (set_transfer), or drop the option"
        )
    return Galerkin.from_interpolation(interpolation)
