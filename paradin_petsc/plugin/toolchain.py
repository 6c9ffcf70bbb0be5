"""The compilers and flags of the PETSc under petsc4py, read from its configuration without starting it."""

import os
import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ..errors import ParadinError


@dataclass(frozen=True)
class Toolchain:
    directory: Path  # PETSC_DIR
    arch: str  # PETSC_ARCH; empty for an installed PETSc
    library: Path
    variables: dict[str, str]  # petscvariables

    def words(self, variable: str) -> list[str]:
        """A make variable as a list of arguments."""
        known = {**self.variables, "PETSC_DIR": str(self.directory), "PETSC_ARCH": self.arch}
        text = known.get(variable, "")
        for _ in range(4):  # references nest
            text = re.sub(r"\$[({](\w+)[)}]", lambda reference: known.get(reference[1], ""), text)
        return shlex.split(text)

    def command(self, source: Path, output: Path, flags: Sequence[str] = ()) -> list[str]:
        """The command that compiles and links one C or Fortran file."""
        language = "CC" if source.suffix == ".c" else "FC"
        compiler = self.words(language)
        if not compiler:
            raise ParadinError(
                f"the PETSc in {self.directory} has no compiler ({language}) for {source.name}"
            )
        if language == "FC":  # PETSc's macros expand to long lines
            compiler += [flag for flag in self.words("FC_FLAGS") if "line-length" in flag]
        includes = [f"-I{self.directory / 'include'}", f"-I{self.directory / self.arch / 'include'}"]
        includes += self.words(f"PETSC_{language}_INCLUDES")
        libraries = [str(self.library), f"-Wl,-rpath,{self.library.parent}", "-lm"]
        return [*compiler, *flags, *dict.fromkeys(includes), str(source), "-o", str(output), *libraries]


def find_toolchain() -> Toolchain:
    try:
        import petsc4py
    except ImportError as error:
        raise ParadinError(f"petsc4py cannot be imported ({error}); run `paradin doctor`") from None

    config = petsc4py.get_config()
    directory = Path(config["PETSC_DIR"])
    built_for = config.get("PETSC_ARCH", "").split(os.pathsep)
    arch = os.environ["PETSC_ARCH"] if os.environ.get("PETSC_ARCH") in built_for else built_for[0]
    settings = directory / arch / "lib/petsc/conf/petscvariables"
    if not settings.is_file():
        raise ParadinError(f"{settings} is missing; install PETSc's development files (libpetsc-real-dev)")
    lines = settings.read_text(errors="replace")
    variables = dict(re.findall(r"^(\w+)[ \t]*=[ \t]*(.*)$", lines, flags=re.MULTILINE))
    return Toolchain(directory, arch, _shared_library(directory / arch / "lib"), variables)


def _shared_library(folder: Path) -> Path:
    # The versioned name first: programs load that one, and in pip's PETSc libpetsc.so is a copy, not a link.
    # Debian's are libpetsc_real and, with 64-bit indices, libpetsc64_real.
    for pattern in ("libpetsc.so.*", "libpetsc*_*.so.*", "libpetsc.so", "libpetsc.*.dylib", "libpetsc.dylib"):
        for library in sorted(folder.glob(pattern)):
            return library
    raise ParadinError(f"{folder} has no shared PETSc library; configure PETSc --with-shared-libraries")
