"""The programs, their arguments, and what counts as the same accuracy.

python -m benchmarks.programs.catalog    # prints each program's command and its error as shipped
"""

from __future__ import annotations

import hashlib
import math
import os
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.cases import ROOT
from benchmarks.jobs import ONE_THREAD, say
from paradin_petsc.app.trial.runs import Run, difference, execute, probed
from paradin_petsc.plugin.loader import ensure_loader
from paradin_petsc.plugin.toolchain import find_toolchain

VARIABLES = {**ONE_THREAD, "PETSC_OPTIONS": None, "DISPLAY": None}
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "paradin-petsc/programs"
TOLERANCES = [float(f"{10 ** (-half / 2):.1g}") for half in range(2, 20)]
REFERENCE_SECONDS = 600


@dataclass(frozen=True)
class Program:
    """`arguments` has a place for the grid's size. `reference` makes a run far more accurate than shipped."""

    sources: tuple[str, ...]
    title: str
    arguments: str
    end: float
    size: int
    small_size: int
    reference: str
    shipped: str = ""  # options of the shipped run alone
    end_power: int = 0  # the program's time scale grows as this power of the size


PROGRAMS = {
    "ex5": Program(
        ("advection-diffusion-reaction/ex5.c", "advection-diffusion-reaction/reaction_diffusion.c"),
        "Gray-Scott, 2D",
        "-da_grid_x {n} -da_grid_y {n}",
        500,
        196,
        64,
        "-ts_type rk -ts_rk_type 5dp -ts_rtol 1e-10 -ts_atol 1e-10",
    ),
    "ex13": Program(
        ("ex13.c",),
        "heat, 2D",
        "-da_grid_x {n} -da_grid_y {n} -ts_dt 0.0005",
        0.1,
        208,
        24,
        "-ts_type bdf -ts_bdf_order 4 -ts_rtol 1e-8 -ts_atol 1e-8 -ts_dt 1e-7 -pc_type lu "
        "-snes_lag_preconditioner 10 -snes_lag_preconditioner_persists",
    ),
    "ex25": Program(
        ("ex25.c",),
        "Brusselator, 1D",
        "-da_grid_x {n} -ts_dt 0.05",
        10,
        130000,
        500,
        "-ts_type bdf -ts_bdf_order 5 -ts_dt 1e-3 -snes_fd_color -ts_rtol 1e-7 -ts_atol 1e-7",
        # Those of its test. Its default, IMEX on an equation marked as a DAE, is 19% off at any step size.
        shipped="-ts_type rosw -ts_rosw_type 2p -ts_adapt_type none",
    ),
    "ex26": Program(
        ("ex26.c",),
        "driven cavity, 2D",
        "-da_grid_x {n} -da_grid_y {n} -lidvelocity 100 -grashof 1e3 -ts_dt 1",
        100,
        76,
        24,
        "-ts_type bdf -ts_bdf_order 3 -ts_adapt_type none -ts_dt 0.25 -pc_type lu "
        "-snes_lag_preconditioner 20 -snes_lag_preconditioner_persists",
        end_power=2,
    ),
    "ex45": Program(
        ("ex45.c",),
        "heat, finite elements",
        "-sol_type trig_trig -dm_plex_simplex 0 -dm_plex_box_faces {n},{n} -temp_petscspace_degree 2 "
        "-ts_dt 0.01",
        2,
        32,
        6,
        "-ts_type bdf -ts_bdf_order 3 -ts_adapt_type none -ts_dt 0.005 -pc_type lu -snes_lag_jacobian 20 "
        "-snes_lag_jacobian_persists -snes_rtol 1e-10",
    ),
}
# Long runs of finite-element programs. The path of our own is absolute, and so stays as it is.
ELEMENTS = {
    "ex45-long": replace(
        PROGRAMS["ex45"],
        end=20,
        reference="-ts_type bdf -ts_bdf_order 5 -ts_rtol 1e-10 -ts_atol 1e-10 -ts_dt 1e-5 -pc_type lu "
        "-snes_type ksponly",
    ),
    "cahn-hilliard": Program(
        (str(ROOT / "benchmarks/programs/cahn_hilliard.c"),),
        "Cahn-Hilliard, finite elements",
        "-dm_plex_simplex 0 -dm_plex_box_faces {n},{n} -petscspace_degree 2 -pc_type lu -ts_dt 1e-3",
        6,
        32,
        6,
        "-ts_type bdf -ts_bdf_order 5 -ts_rtol 1e-9 -ts_atol 1e-9 -ts_dt 1e-6 -snes_lag_jacobian 10 "
        "-snes_lag_jacobian_persists -ts_max_snes_failures -1 -ts_adapt_dt_min 1e-6",
    ),
}


class RaceGrid(NamedTuple):
    """A grid on which the best stock options take 5 s or more."""

    size: int
    tolerance: float  # where the search for our loosest one starts
    reference: str  # quicker than the program's own


RACE_GRIDS = {
    "ex5": RaceGrid(320, 3e-4, "-ts_type rk -ts_rk_type 5dp -ts_rtol 1e-7 -ts_atol 1e-7"),
    "ex13": RaceGrid(
        640,
        1e-3,
        "-ts_type bdf -ts_bdf_order 2 -ts_adapt_type none -ts_dt 0.001 -pc_type lu -snes_rtol 1e-6 "
        "-snes_lag_preconditioner 20 -snes_lag_preconditioner_persists",
    ),
    "ex25": RaceGrid(PROGRAMS["ex25"].size, 3e-4, PROGRAMS["ex25"].reference),
    "ex26": RaceGrid(
        152, 0.1, "-ts_type bdf -ts_bdf_order 3 -ts_adapt_type none -ts_dt 8 -pc_factor_levels 4"
    ),
    "ex45": RaceGrid(128, 3e-3, "-ts_type rosw -ts_adapt_type none -ts_dt 0.1 -ksp_type cg -pc_type icc"),
}
_ADJOINT = ("advection-diffusion-reaction/ex5adj.c", *PROGRAMS["ex5"].sources[1:])
KNOWN = PROGRAMS | ELEMENTS | {"ex5adj": replace(PROGRAMS["ex5"], sources=_ADJOINT)}


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:12]


@cache
def compiled(name: str, sources: tuple[str | Path, ...]) -> Path:
    """Builds a program in the user's cache. A relative path is that of one of PETSc's TS tutorials."""
    toolchain = find_toolchain()
    tutorials = toolchain.directory / "share/petsc/examples/src/ts/tutorials"
    main, *others = (tutorials / source for source in sources)
    if not main.exists():
        raise SystemExit(f"{main} is missing: install PETSc's examples package")
    texts = [path.read_bytes() for path in (main, *others, *sorted(main.parent.glob("*.h")))]
    binary = CACHE / digest(toolchain.library.resolve(), texts) / name
    if not binary.exists():
        binary.parent.mkdir(parents=True, exist_ok=True)
        built = execute(toolchain.command(main, binary, ["-O2", "-w", *map(str, others)]))
        if built.status:
            raise SystemExit(f"{main} does not compile:\n{built.output}")
    return binary


def build(name: str) -> Path:
    return compiled(name, KNOWN[name].sources)


def tolerance_options(tolerance: float) -> list[str]:
    return ["-ts_rtol", f"{tolerance:g}", "-ts_atol", f"{tolerance:g}"]


@cache
def _loader() -> str:
    return str(ensure_loader())


def our_options(groups: int, ts_type: str = "paradin_bdf") -> list[str]:
    return ["-dll_append", _loader(), "-ts_type", ts_type, "-paradin_time_ranks", str(groups)]


class Sized:
    """A program on one grid. Its reference and its error as shipped are kept in the user's cache."""

    def __init__(self, name: str, small: bool = False, size: int | None = None) -> None:
        self.name, self.program = name, KNOWN[name]
        size = size or (self.program.small_size if small else self.program.size)
        self.end = float(f"{self.program.end * (size / self.program.size) ** self.program.end_power:.3g}")
        ending = f"-ts_max_time {self.end:g} -ts_exact_final_time matchstep"
        self.arguments = f"{self.program.arguments.format(n=size)} {ending}"

    def command(self, options: Sequence[str] = ()) -> list[str]:
        return [str(build(self.name)), *self.arguments.split(), *options]

    def run(
        self,
        options: Sequence[str] = (),
        ranks: int = 1,
        variables: Mapping[str, str] | None = None,
        **limits: Any,
    ) -> Run:
        return probed(self.command(options), ranks, variables={**VARIABLES, **(variables or {})}, **limits)

    def _kept_state(self, options: str) -> np.ndarray:
        path = build(self.name).with_name(f"{self.name}-{digest(self.arguments, options)}.npy")
        if not path.exists():
            run = self.run(options.split(), seconds=REFERENCE_SECONDS)
            if not self._arrived(run):
                raise SystemExit(f"{shlex.join(self.command(options.split()))} fails:\n{run.output[-1500:]}")
            say(f"{self.name}, {options or 'as shipped'}: {run.cpu_seconds:.1f} s")
            np.save(path, run.state)
        return np.load(path)

    @cached_property
    def reference(self) -> np.ndarray:
        return self._kept_state(self.program.reference)

    @cached_property
    def allowed_error(self) -> float:
        return difference(self._kept_state(self.program.shipped), self.reference)

    def _arrived(self, run: Run) -> bool:
        return run.status == 0 and run.solved and math.isclose(run.time, self.end)

    def error(self, run: Run, in_space: bool = False) -> float:
        """Ranks in space number the unknowns differently, so their values are compared in sorted order.

        That can only make the error smaller, to the rival's advantage.
        """
        if not self._arrived(run):
            return math.inf
        if in_space:
            return difference(np.sort(run.state), np.sort(self.reference))
        return difference(run.state, self.reference)


class Raced(Sized):
    """A program on the larger grid of its race.

    The stock options and the allowed error come from the grid of the search, since a run as shipped would
    take minutes here. An error in time hardly depends on the grid.
    """

    def __init__(self, name: str, small: bool = False) -> None:
        size, self.first_tolerance, reference = RACE_GRIDS[name]
        super().__init__(name, small, None if small else size)
        self._searched = Sized(name, small)
        if not small:
            self.program = replace(self.program, reference=reference)

    @cached_property
    def allowed_error(self) -> float:
        return self._searched.allowed_error

    def rescaled(self, options: str) -> list[str]:
        """Gives options from the search with the same number of steps, where the time scale differs."""
        words = options.split()
        if "-ts_dt" in words:
            place = words.index("-ts_dt") + 1
            words[place] = repr(float(words[place]) * self.end / self.program.end)
        return words


if __name__ == "__main__":
    for sized in map(Sized, PROGRAMS):
        print(
            shlex.join(sized.command()),
            f"    as shipped, add '{sized.program.shipped}': error {sized.allowed_error:.2e}",
            sep="\n",
        )
