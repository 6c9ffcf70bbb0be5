"""The checkpoint file. docs/output.md describes the format, which every later release must read.

    paradin-checkpoint 1 \\n   header as one line of JSON \\n   state   earlier state   SHA-256 of all before

The states are little-endian float64 in natural order, so the file does not depend on the rank count.
"""

from __future__ import annotations

import hashlib
import json
import os
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np

from paradin_petsc.errors import ParadinError
from paradin_petsc.storage.files import atomic_file, explained, streamed, sync_folder

if TYPE_CHECKING:
    from mpi4py import MPI

MAGIC = b"paradin-checkpoint "
VERSION = 1
VALUE = np.dtype("<f8")
DIGEST_BYTES = 32
HEADER_LIMIT = 2**24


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


def write_checkpoint(
    path: Path, header: Header, state: np.ndarray, earlier_state: np.ndarray, space_comm: MPI.Comm
) -> None:
    """Collective over one time group. A failure is raised on its rank 0 only."""
    start = b"%s%d\n%s\n" % (MAGIC, VERSION, json.dumps(asdict(header), allow_nan=False).encode())
    with streamed(space_comm, [start, state.astype(VALUE), earlier_state.astype(VALUE)]) as chunks:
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
        if version != str(VERSION):
            raise ParadinError(
                f"checkpoint {path} has format version {version}, and this paradin reads {VERSION}; "
                "upgrade it"
            )
        try:
            fields = json.loads(stream.readline(HEADER_LIMIT))
            header = Header(**{name: fields[name] for name in Header.__dataclass_fields__})
            size = stream.tell() + 2 * int(np.prod(header.shape)) * VALUE.itemsize + DIGEST_BYTES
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


def read_states(path: Path, header: Header, rows: range) -> tuple[np.ndarray, np.ndarray]:
    """The given rows of the state, and of the one before it."""
    unknowns = int(np.prod(header.shape))
    states = []
    with explained("read", path), open(path, "rb") as stream:
        for levels_from_end in (2, 1):
            stream.seek(
                (rows.start - levels_from_end * unknowns) * VALUE.itemsize - DIGEST_BYTES, os.SEEK_END
            )
            states.append(np.frombuffer(stream.read(len(rows) * VALUE.itemsize), VALUE).astype(float))
    return states[0], states[1]
