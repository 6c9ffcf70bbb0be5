"""Builds our C files against the installed PETSc, once for each combination of what goes into them."""

import contextlib
import errno
import fcntl
import hashlib
import mmap
import os
import re
import sys
from collections.abc import Sequence
from pathlib import Path

from ..errors import ParadinError
from .toolchain import Toolchain

_LIBRARY_HEAD = 4096  # bytes that hold the sizes of a library's parts, and its build ID


def ensure_built(
    toolchain: Toolchain, source: Path, file_name: str, header: str = "", libraries: Sequence[str] = ()
) -> Path:
    """The shared library's path, after building it if no cache has it whole.

    `header` is its paradin_build.h, and `libraries` are the last words of the compiler's command.
    """
    folder = f"{source.stem}-{_fingerprint(toolchain, source, [header, *libraries])}"
    candidates = [cache / folder / file_name for cache in _caches()]
    for candidate in candidates:
        with contextlib.suppress(OSError):
            _require_usable(candidate)
            return candidate
    obstacles = []
    for candidate in candidates:
        try:
            _build(toolchain, source, header, libraries, candidate)
            _require_usable(candidate)
        except OSError as error:
            obstacles.append(f"{candidate.parent}: {error.strerror}")
        else:
            return candidate
    raise ParadinError(
        f"nowhere to keep the C {source.stem} ({'; '.join(obstacles) or 'no usable path'}); "
        "set XDG_CACHE_HOME to a folder that you may write and run programs in, "
        "with no space or comma in its path"
    )


def c_string(text: str | Path) -> str:
    """A literal for a header, whatever bytes the text has."""
    return '"' + "".join(f"\\{byte:03o}" for byte in os.fsencode(text)) + '"'


def _fingerprint(toolchain: Toolchain, source: Path, settings: Sequence[str]) -> str:
    texts = [file.read_text() for file in (source, *sorted(source.parent.glob("*.h")))]
    parts = [*texts, *settings, repr(toolchain.variables), str(toolchain.library.resolve())]
    digest = hashlib.sha256("\0".join(parts).encode(errors="replace"))
    if private_headers := re.findall(r"<(petsc/private/\w+\.h)>", texts[0]):
        # A PETSc that is built again in the same place may have moved its private fields.
        for name in private_headers:
            with contextlib.suppress(OSError):  # the compiler will say that it is missing
                digest.update((toolchain.directory / "include" / name).read_bytes())
        with open(toolchain.library, "rb") as library:
            digest.update(library.read(_LIBRARY_HEAD))
    return digest.hexdigest()[:16]


def _seal(library: Path) -> str:
    """The name of the empty file that vouches for this content. Loading half a library can crash."""
    return f"{hashlib.sha256(library.read_bytes()).hexdigest()[:16]}.whole"


def _is_whole(library: Path) -> bool:
    return library.is_file() and library.with_name(_seal(library)).exists()


def _require_usable(library: Path) -> None:
    """Raises OSError if the file is missing or damaged, or may not run, as on a `noexec` mount."""
    if not _is_whole(library):
        raise OSError(errno.ENOEXEC, "the library is damaged")
    with open(library, "rb") as file:
        mmap.mmap(file.fileno(), 0, mmap.MAP_PRIVATE, mmap.PROT_READ | mmap.PROT_EXEC).close()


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
        # The lock only saves work. Where a file system has none, `_publish` still keeps readers safe.
        with contextlib.suppress(OSError):
            fcntl.flock(lock, fcntl.LOCK_EX)
        if _is_whole(target):
            return
        with tempfile.TemporaryDirectory(dir=target.parent) as scratch:
            Path(scratch, "paradin_build.h").write_text(header)
            output = Path(scratch, target.name)
            _compile(
                [*toolchain.command(source, output, ["-shared", "-fPIC", f"-I{scratch}"]), *libraries], source
            )
            _publish(output, target)


def _publish(built: Path, target: Path) -> None:
    """Keep the first whole library: on NFS, one that is replaced goes stale for the nodes that run it."""
    target.with_name(_seal(built)).touch()
    try:
        os.link(built, target)
    except OSError:  # there is one already, or the file system has no links
        if not _is_whole(target):
            os.replace(built, target)


def _compile(command: list[str], source: Path) -> None:
    import subprocess

    try:
        compiled = subprocess.run(command, capture_output=True, text=True, errors="replace")
    except OSError as error:
        raise ParadinError(f"cannot run PETSc's C compiler {command[0]}: {error.strerror}") from None
    if compiled.returncode:
        raise ParadinError(f"{command[0]} could not build the C {source.stem}:\n{compiled.stderr.strip()}")
