"""Builds our C files against the installed PETSc, once for each combination of what goes into them."""

import contextlib
import fcntl
import hashlib
import os
import re
import sys
from collections.abc import Sequence
from pathlib import Path

from ..errors import ParadinError
from .toolchain import Toolchain


def ensure_built(
    toolchain: Toolchain, source: Path, file_name: str, header: str = "", libraries: Sequence[str] = ()
) -> Path:
    """The shared library's path, after building it if no cache has it.

    `header` is its paradin_build.h, and `libraries` are the last words of the compiler's command.
    """
    parts = [
        *(file.read_text() for file in (source, *sorted(source.parent.glob("*.h")))),
        header,
        *libraries,
        repr(toolchain.variables),
        str(toolchain.library.resolve()),
    ]
    fingerprint = hashlib.sha256("\0".join(parts).encode(errors="replace")).hexdigest()[:16]
    candidates = [cache / f"{source.stem}-{fingerprint}" / file_name for cache in _caches()]
    for candidate in candidates:
        if os.path.isfile(candidate):
            return candidate
    obstacles = []
    for candidate in candidates:
        try:
            _build(toolchain, source, header, libraries, candidate)
        except OSError as error:
            obstacles.append(f"{candidate.parent}: {error.strerror}")
        else:
            return candidate
    raise ParadinError(
        f"nowhere to keep the C {source.stem} ({'; '.join(obstacles) or 'no usable path'}); "
        "set XDG_CACHE_HOME to a writable folder with no space or comma in its path"
    )


def _caches() -> list[Path]:
    """The user's cache, then the installation's, which an image or a site can fill for all its users."""
    roots = [os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), f"{sys.prefix}/share"]
    # The shell splits $(paradin plugin) at spaces, and PETSc splits -dll_append at commas.
    usable = [root for root in roots if os.path.isabs(root) and not re.search(r"[\s,]", root)]
    return [Path(root, "paradin-petsc") for root in usable]


def _build(toolchain: Toolchain, source: Path, header: str, libraries: Sequence[str], target: Path) -> None:
    import tempfile  # most runs build nothing, and need not wait for these imports

    target.parent.mkdir(parents=True, exist_ok=True)
    with open(target.parent / "lock", "w") as lock:
        # The lock only saves work. Where a file system has none, the rename below still keeps readers safe.
        with contextlib.suppress(OSError):
            fcntl.flock(lock, fcntl.LOCK_EX)
        if target.is_file():
            return
        with tempfile.TemporaryDirectory(dir=target.parent) as scratch:
            Path(scratch, "paradin_build.h").write_text(header)
            output = Path(scratch, target.name)
            _compile(
                [*toolchain.command(source, output, ["-shared", "-fPIC", f"-I{scratch}"]), *libraries], source
            )
            os.replace(output, target)


def _compile(command: list[str], source: Path) -> None:
    import subprocess

    try:
        compiled = subprocess.run(command, capture_output=True, text=True, errors="replace")
    except OSError as error:
        raise ParadinError(f"cannot run PETSc's C compiler {command[0]}: {error.strerror}") from None
    if compiled.returncode:
        raise ParadinError(f"{command[0]} could not build the C {source.stem}:\n{compiled.stderr.strip()}")
