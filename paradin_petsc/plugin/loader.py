"""Builds the C loader, once for each combination of PETSc, Python and installed package."""

import contextlib
import fcntl
import hashlib
import os
import re
import subprocess
import sys
import sysconfig
import tempfile
from importlib.util import find_spec
from pathlib import Path

from ..errors import ParadinError
from .registry import CONTEXT_CLASSES
from .toolchain import Toolchain, find_toolchain

SOURCE = Path(__file__).with_name("loader.c")
FILE_NAME = "libparadin.so"  # PETSc derives PetscDLLibraryRegister_paradin from it


def ensure_loader() -> Path:
    """The loader's path, after building it if no cache has it."""
    toolchain = find_toolchain()
    header = _header(toolchain)
    name = f"loader-{_fingerprint(toolchain, header)}"
    candidates = [cache / name / FILE_NAME for cache in _caches()]
    for candidate in candidates:
        if os.path.isfile(candidate):
            return candidate
    obstacles = []
    for candidate in candidates:
        try:
            _build(toolchain, header, candidate)
        except OSError as error:
            obstacles.append(f"{candidate.parent}: {error.strerror}")
        else:
            return candidate
    raise ParadinError(
        f"nowhere to keep the C loader ({'; '.join(obstacles) or 'no usable path'}); "
        "set XDG_CACHE_HOME to a writable folder with no space or comma in its path"
    )


def _caches() -> list[Path]:
    """The user's cache, then the installation's, which an image or a site can fill for all its users."""
    roots = [os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), f"{sys.prefix}/share"]
    # The shell splits $(paradin plugin) at spaces, and PETSc splits -dll_append at commas.
    usable = [root for root in roots if os.path.isabs(root) and not re.search(r"[\s,]", root)]
    return [Path(root, "paradin-petsc") for root in usable]


def _header(toolchain: Toolchain) -> str:
    prologue = (
        "import sys\n"
        f"sys.path += [folder for folder in {_package_folders()!a} if folder not in sys.path]\n"
        "import paradin_petsc.plugin.host as _paradin\n"
    )
    strings = {
        "PETSC_LIBRARY": str(toolchain.library.resolve()),
        "PYTHON_EXECUTABLE": _python_executable(),
        "PYTHON_PROLOGUE": prologue,
    }
    lines = [f"#define {name} {_c_string(text)}" for name, text in strings.items()]
    types = [*CONTEXT_CLASSES, ("PC", "python"), ("KSP", "python"), ("TS", "python")]
    lines.append("#define FOR_EACH_TYPE(DO) " + " ".join(f"DO({kind}, {name})" for kind, name in types))
    return "\n".join(lines) + "\n"


def _python_executable() -> str:
    """One spelling for bin/python, bin/python3 and bin/python3.x, so that they share a loader."""
    usual = Path(sys.executable).with_name("python3")
    return str(usual) if usual.exists() and usual.samefile(sys.executable) else sys.executable


def _package_folders() -> list[str]:
    """Where our imports are now: a module system may have put them on a PYTHONPATH that the program lacks."""
    specs = [find_spec(package) for package in ("paradin_petsc", "petsc4py", "mpi4py", "numpy", "scipy")]
    return list(dict.fromkeys(str(Path(spec.origin).parents[1]) for spec in specs if spec and spec.origin))


def _c_string(text: str) -> str:
    return '"' + "".join(f"\\{byte:03o}" for byte in os.fsencode(text)) + '"'


def _fingerprint(toolchain: Toolchain, header: str) -> str:
    parts = [SOURCE.read_text(), header, str(_python_library()), repr(toolchain.variables)]
    return hashlib.sha256("\0".join(parts).encode(errors="replace")).hexdigest()[:16]


def _python_library() -> Path:
    setting = sysconfig.get_config_var
    for folder in (
        setting("LIBDIR"),
        f"{sys.base_prefix}/lib",
        f"{setting('LIBDIR')}/{setting('MULTIARCH')}",
    ):
        for suffix in ("so.1.0", "so", "dylib"):
            library = Path(f"{folder}/libpython{setting('LDVERSION')}.{suffix}")
            if library.is_file():
                return library
    raise ParadinError(
        f"{sys.executable} has no shared library, which C and Fortran programs need; "
        f"install libpython{setting('LDVERSION')}, or use a Python configured with --enable-shared"
    )


def _build(toolchain: Toolchain, header: str, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    with open(target.parent / "lock", "w") as lock:
        # The lock only saves work. Where a file system has none, the rename below still keeps readers safe.
        with contextlib.suppress(OSError):
            fcntl.flock(lock, fcntl.LOCK_EX)
        if target.is_file():
            return
        with tempfile.TemporaryDirectory(dir=target.parent) as scratch:
            Path(scratch, "paradin_build.h").write_text(header)
            _compile(toolchain, Path(scratch, FILE_NAME))
            os.replace(Path(scratch, FILE_NAME), target)


def _compile(toolchain: Toolchain, output: Path) -> None:
    python = _python_library()
    command = toolchain.command(SOURCE, output, ["-shared", "-fPIC", f"-I{output.parent}"])
    command += [str(python), f"-Wl,-rpath,{python.parent}", "-ldl"]
    if sys.platform == "linux":
        command.append("-Wl,-z,nodelete")  # PetscFinalize closes the loader, while Python lives on
    try:
        compiled = subprocess.run(command, capture_output=True, text=True, errors="replace")
    except OSError as error:
        raise ParadinError(f"cannot run PETSc's C compiler {command[0]}: {error.strerror}") from None
    if compiled.returncode:
        raise ParadinError(f"{command[0]} could not build the C loader:\n{compiled.stderr.strip()}")
