"""`-pc_factor_mat_solver_type paradin`: builds package.c, the kernel as one of PETSc's LU packages."""

from pathlib import Path

from paradin_petsc.lanes.build import WIDTHS, numeric_part, symbolic_part
from paradin_petsc.plugin.building import c_string, ensure_built
from paradin_petsc.plugin.toolchain import find_toolchain


def ensure_package() -> Path:
    """The path of the package's library, after building it and the kernel for every kind of processor."""
    forms = [
        f"{{{width}, {c_string(numeric_part(width, 1, 1))}, {c_string(numeric_part(width, 1, width))}}}"
        for width in WIDTHS
    ]
    header = f"#define SYMBOLIC_PART {c_string(symbolic_part())}\n#define NUMERIC_PARTS {', '.join(forms)}\n"
    source = Path(__file__).with_name("package.c")
    return ensure_built(find_toolchain(), source, "libparadin_factor.so", header, ["-O2", "-ldl"])
