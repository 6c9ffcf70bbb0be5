"""One time level as a binary legacy VTK file, which ParaView, VisIt, VTK and meshio all read."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from paradin_petsc.errors import ParadinError

VALUE = np.dtype(">f8")


@dataclass(frozen=True)
class Level:
    axes: list[np.ndarray]
    """Coordinates along x, y and z; an axis that the problem lacks has one point."""
    fields: dict[str, np.ndarray]
    """Each is indexed [z, y, x]."""
    errors: dict[str, np.ndarray]
    """By field; empty without an exact solution."""


def _error_name(field: str, fields: int) -> str:
    return "error" if fields == 1 else f"error_{field}"


def level_parts(
    title: str, axes: Sequence[np.ndarray], names: Sequence[str], state: np.ndarray, exact: np.ndarray | None
) -> list[bytes | np.ndarray]:
    """The file in order: text, and this rank's slab of each array. `state` interleaves the fields."""
    arrays = {name: state[k :: len(names)] for k, name in enumerate(names)}
    if exact is not None:
        for k, name in enumerate(names):
            arrays[_error_name(name, len(names))] = arrays[name] - exact[k :: len(names)]
    padded = [*axes, *[np.zeros(1)] * (3 - len(axes))]
    points = math.prod(len(axis) for axis in padded)
    spacing = [(axis[-1] - axis[0]) / (len(axis) - 1) if len(axis) > 1 else 1 for axis in padded]
    header = (
        f"# vtk DataFile Version 3.0\n{title}\nBINARY\nDATASET STRUCTURED_POINTS\n"
        f"DIMENSIONS {' '.join(str(len(axis)) for axis in padded)}\n"
        f"ORIGIN {' '.join(repr(float(axis[0])) for axis in padded)}\n"
        f"SPACING {' '.join(repr(float(step)) for step in spacing)}\n"
        f"POINT_DATA {points}\nSCALARS {names[0]} double 1\nLOOKUP_TABLE default\n"
    )
    parts: list[bytes | np.ndarray] = [header.encode(), arrays.pop(names[0]).astype(VALUE), b"\n"]
    if arrays:  # as a FIELD, because VTK's reader skips any SCALARS after the first
        parts.append(f"FIELD FieldData {len(arrays)}\n".encode())
    for name, values in arrays.items():
        parts += [f"{name} 1 {points} double\n".encode(), values.astype(VALUE), b"\n"]
    return parts


def read_level(path: Path) -> Level:
    level = map_level(path)
    fields, errors = (
        {name: np.array(values, float) for name, values in arrays.items()}
        for arrays in (level.fields, level.errors)
    )
    return Level(level.axes, fields, errors)


def map_level(path: Path) -> Level:
    """Opens the files that `level_parts` describes, and no others. Values are read only as they are used."""
    try:
        with open(path, "rb") as stream:
            lines = [stream.readline(256).split() for _ in range(10)]
            counts = [int(word) for word in lines[4][1:]]
            shape = (counts[2], counts[1], counts[0])
            if not 0 < math.prod(shape) * VALUE.itemsize < path.stat().st_size:
                raise ValueError
            axes = [float(lines[5][i + 1]) + float(lines[6][i + 1]) * np.arange(counts[i]) for i in range(3)]
            arrays = {lines[8][1].decode(): _map_array(stream, shape)}
            for _ in range(int((stream.readline(256).split() or [b"0"])[-1])):
                name = stream.readline(256).split()[0].decode()
                arrays[name] = _map_array(stream, shape)
        fields = {name: values for name, values in arrays.items() if name.split("_")[0] != "error"}
        errors = {
            name: arrays[_error_name(name, len(fields))] for name in fields if len(arrays) > len(fields)
        }
        return Level(axes, fields, errors)
    except OSError as error:
        raise ParadinError(f"cannot read {path}: {error.strerror}") from error
    except (ValueError, LookupError):
        raise ParadinError(f"{path} is damaged, or was not written by paradin") from None


def _map_array(stream: BinaryIO, shape: tuple[int, int, int]) -> np.ndarray:
    start = stream.tell()
    values = np.memmap(stream, VALUE, "r", start, shape)
    stream.seek(start + values.nbytes + 1)
    return np.asarray(values)
