"""Builds the C loader, once for each combination of PETSc, Python and installed package."""

import os
import sys
import sysconfig
from importlib.util import find_spec
from pathlib import Path

from ..errors import ParadinError
from . import factor_package
from .building import c_string, ensure_built
from .registry import CONTEXT_CLASSES
from .toolchain import Toolchain, find_toolchain

SOURCE = Path(__file__).with_name("loader.c")
FILE_NAME = "libparadin.so"  # PETSc derives PetscDLLibraryRegister_paradin from it


def ensure_loader() -> Path:
    """The loader's path, after building it if no cache has it."""
    toolchain, python = find_toolchain(), _python_library()
    libraries = [str(python), f"-Wl,-rpath,{python.parent}", "-ldl"]
    if sys.platform == "linux":
        libraries.append("-Wl,-z,nodelete")  # PetscFinalize closes the loader, while Python lives on
    loader = ensure_built(toolchain, SOURCE, FILE_NAME, _header(toolchain), libraries)
    ensure_accessors()  # now, as the nodes that run the program may have no compiler
    _compile_package()
    return loader


def _compile_package() -> None:
    """pip does this for a wheel. Under PYTHONDONTWRITEBYTECODE, a checkout would be compiled in every run."""
    from compileall import compile_dir

    if os.access(package := SOURCE.parents[1], os.W_OK):
        compile_dir(package, quiet=2)


def ensure_accessors() -> Path:
    return ensure_built(find_toolchain(), SOURCE.with_name("accessors.c"), "libparadin_accessors.so")


def _header(toolchain: Toolchain) -> str:
    prologue = (
        "import sys\n"
        f"sys.path += [folder for folder in {_package_folders()!a} if folder not in sys.path]\n"
        "import paradin_petsc.plugin.host as _paradin\n"
    )
    package, obstacle = factor_package.locate()
    strings = {
        "FACTOR_PACKAGE": package,
        "FACTOR_OBSTACLE": obstacle,
        "PETSC_LIBRARY": str(toolchain.library.resolve()),
        "PYTHON_EXECUTABLE": _python_executable(),
        "PYTHON_PROLOGUE": prologue,
    }
    lines = [f"#define {name} {c_string(text)}" for name, text in strings.items()]
    types = [*CONTEXT_CLASSES, *((kind, "python") for kind in ("PC", "KSP", "SNES", "TS"))]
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
