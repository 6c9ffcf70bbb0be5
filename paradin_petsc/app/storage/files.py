"""Files that are either whole or absent, whenever the process dies and however full the disk is."""

from __future__ import annotations

import errno
import fcntl
import json
import math
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np

from paradin_petsc.errors import ParadinError

if TYPE_CHECKING:  # `paradin plot` uses this module, and must not start MPI
    from mpi4py import MPI

LOCK_PATIENCE_SECONDS = 3.0
"""The ranks of a killed mpiexec outlive it by a moment."""


@contextmanager
def explained(action: str, path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise ParadinError(f"cannot {action} {path}: {error.strerror or error}") from error


def unfinished_name(path: Path) -> Path:
    return path.with_name(f".{path.name}.part")


@contextmanager
def atomic_file(path: Path) -> Iterator[BinaryIO]:
    """Write beside `path` and rename at the end, so that a failure leaves what was there."""
    with explained("write", path):
        target = Path(os.path.realpath(path))
        part = unfinished_name(target)
        try:
            with open(part, "wb") as stream:
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            os.replace(part, target)
        except BaseException:
            with suppress(OSError):
                part.unlink()
            raise


def plain(data: Any) -> Any:
    """`data` as strict JSON can hold it: NaN and infinity become null."""
    if isinstance(data, dict):
        return {key: plain(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [plain(value) for value in data]
    if isinstance(data, np.generic):
        return plain(data.item())
    return None if isinstance(data, float) and not math.isfinite(data) else data


def write_json(path: Path, report: dict[str, Any]) -> None:
    text = json.dumps(plain(report), indent=2).encode() + b"\n"
    if path.is_symlink() or (path.exists() and not path.is_file()):  # such as /dev/stdout
        with explained("write", path):
            path.write_bytes(text)
    else:
        with atomic_file(path) as stream:
            stream.write(text)


def sync_folder(folder: Path) -> None:
    """Make the renames in a folder survive a power cut, where the file system can."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def prepare_to_write(path: Path) -> None:
    """Make the folder, and fail now rather than after the solve."""
    with explained("write", path):
        if path.is_dir():
            raise ParadinError(f"cannot write {path}: it is a folder")
        path.parent.mkdir(parents=True, exist_ok=True)
        if not os.access(path if path.exists() else path.parent, os.W_OK):
            raise ParadinError(f"cannot write {path}: Permission denied")


@contextmanager
def claimed(path: Path) -> Iterator[None]:
    """Keep other runs away from `path`. The system drops the claim when the process dies."""
    lock = path.with_name(f".{path.name}.lock")
    deadline = time.monotonic() + LOCK_PATIENCE_SECONDS
    with explained("write", path):
        while (descriptor := _try_lock(lock)) is None:
            if time.monotonic() > deadline:
                raise ParadinError(f"another run is writing {path}; wait for it, or choose another file")
            time.sleep(0.05)
    try:
        yield
    finally:
        with suppress(OSError):
            lock.unlink()
        os.close(descriptor)


def _try_lock(lock: Path) -> int | None:
    descriptor = os.open(lock, os.O_RDWR | os.O_CREAT, 0o666)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        if os.path.samestat(os.fstat(descriptor), os.stat(lock)):  # else its holder has just removed it
            return descriptor
    except OSError as error:
        if error.errno not in (errno.EAGAIN, errno.EACCES, errno.ENOENT):
            return descriptor  # some parallel file systems have no locks
    os.close(descriptor)
    return None


def _stream(comm: MPI.Comm, parts: list[bytes | np.ndarray]) -> Iterator[bytes]:
    for part in parts:
        if isinstance(part, bytes):
            yield part
            continue
        yield part.tobytes()
        for rank in range(1, comm.size):
            comm.send(None, dest=rank)  # asked for one at a time, so that slabs never pile up here
            yield comm.recv(source=rank)


@contextmanager
def streamed(comm: MPI.Comm, parts: list[bytes | np.ndarray]) -> Iterator[Iterator[bytes]]:
    """The bytes of a file for rank 0 to write, holding one rank's slab at a time. Collective.

    A `bytes` part is rank 0's own. An array part stands for the arrays of all ranks, in rank order.
    """
    if comm.rank > 0:
        for part in parts:
            if not isinstance(part, bytes):
                comm.recv(source=0)
                comm.send(part.tobytes(), dest=0)
    chunks = _stream(comm, parts if comm.rank == 0 else [])
    try:
        yield chunks
    finally:
        for _ in chunks:  # after a failed write, the other ranks are still waiting to send
            pass
