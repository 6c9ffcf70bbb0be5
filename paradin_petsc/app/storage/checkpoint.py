"""The checkpoint file. docs/configs.md describes the format, which every later release must read.

    paradin-checkpoint VERSION \\n   one line of JSON \\n   levels, newest first   SHA-256 of all before

The levels are little-endian float64 in natural order, so the file does not depend on the rank count.
"""

from __future__ import annotations

import hashlib
import json
import math
import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np

from paradin_petsc.app.storage.files import atomic_file, explained, streamed, sync_folder
from paradin_petsc.errors import ParadinError

if TYPE_CHECKING:
    from mpi4py import MPI

MAGIC = b"paradin-checkpoint "
VERSIONS = ("1", "2")
VALUE = np.dtype("<f8")
DIGEST_BYTES = 32
HEADER_LIMIT = 2**24
IMPLIED_BY_FORMAT_1 = {"fields": ["u"], "older_times": [], "order": 0, "next_size": 0.0}
"""Format 2 adds these keys, and is written only where one of them has another value."""


@dataclass(frozen=True)
class Header:
    run: str
    """Ties a checkpoint to the results of the same run."""
    config: dict[str, Any]
    scheme: dict[str, Any]
    """The options that change the answer, and not just the way to it."""
    shape: list[int]
    step: int
    time: float
    earlier_time: float
    error_sums: dict[str, Any]
    versions: dict[str, str]
    fields: list[str]
    older_times: list[float]
    """Of the levels before `earlier_time`, newest first."""
    order: int
    next_size: float

    @property
    def times(self) -> list[float]:
        return [self.time, self.earlier_time, *self.older_times]

    @property
    def unknowns(self) -> int:
        return math.prod(self.shape) * len(self.fields)


def write_checkpoint(path: Path, header: Header, states: Sequence[np.ndarray], space_comm: MPI.Comm) -> None:
    """`states` go with `header.times`. Collective over one time group; a failure is raised on its rank 0."""
    keys, version = asdict(header), 2
    if all(keys[name] == value for name, value in IMPLIED_BY_FORMAT_1.items()):
        keys, version = {name: keys[name] for name in keys if name not in IMPLIED_BY_FORMAT_1}, 1
    start = b"%s%d\n%s\n" % (MAGIC, version, json.dumps(keys, allow_nan=False).encode())
    with streamed(space_comm, [start, *(np.asarray(state, VALUE) for state in states)]) as chunks:
        if space_comm.rank == 0:
            digest = hashlib.sha256()
            with atomic_file(path) as stream:
                for chunk in chunks:
                    digest.update(chunk)
                    stream.write(chunk)
                stream.write(digest.digest())
            sync_folder(path.parent)


def read_header(path: Path) -> Header:
    """The header of a checkpoint whose every byte has been checked."""
    advice = "restore it, or move it away to start from the beginning"
    with explained("read", path), open(path, "rb") as stream:
        if stream.read(len(MAGIC)) != MAGIC:
            raise ParadinError(f"{path} is damaged or is not a paradin checkpoint; {advice}")
        if not _checksum_matches(stream):
            raise ParadinError(f"checkpoint {path} is damaged (its checksum does not match); {advice}")
        stream.seek(len(MAGIC))
        version = stream.readline(32).strip().decode(errors="replace")
        if version not in VERSIONS:
            raise ParadinError(
                f"checkpoint {path} has format version {version}, and this paradin reads 1 and 2; upgrade it"
            )
        try:
            keys = IMPLIED_BY_FORMAT_1 | json.loads(stream.readline(HEADER_LIMIT))
            header = Header(**{name: keys[name] for name in Header.__dataclass_fields__})
            size = stream.tell() + len(header.times) * header.unknowns * VALUE.itemsize + DIGEST_BYTES
        except (ValueError, KeyError, TypeError):
            size = -1
        if size != os.fstat(stream.fileno()).st_size:
            raise ParadinError(f"checkpoint {path} is damaged (its header does not fit its data); {advice}")
    return header


def _checksum_matches(stream: BinaryIO) -> bool:
    remaining = os.fstat(stream.fileno()).st_size - DIGEST_BYTES
    digest = hashlib.sha256()
    stream.seek(0)
    while remaining > 0 and (chunk := stream.read(min(remaining, 2**20))):
        digest.update(chunk)
        remaining -= len(chunk)
    return stream.read() == digest.digest()


def read_states(path: Path, header: Header, rows: range) -> list[np.ndarray]:
    """The given rows of the level at each of `header.times`."""
    states = []
    with explained("read", path), open(path, "rb") as stream:
        for levels_from_end in range(len(header.times), 0, -1):
            first = rows.start - levels_from_end * header.unknowns
            stream.seek(first * VALUE.itemsize - DIGEST_BYTES, os.SEEK_END)
            states.append(np.frombuffer(stream.read(len(rows) * VALUE.itemsize), VALUE).astype(float))
    return states
