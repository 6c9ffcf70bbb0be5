"""The programs of the long runs, and what counts as solving their steps."""

from __future__ import annotations

import math
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.jobs import say
from benchmarks.programs.catalog import PROGRAMS, VARIABLES, compiled, digest
from paradin_petsc.app.trial.runs import Run, difference, probed

HERE = Path(__file__).parent
SMALL_STEPS = 64
SHARE = 0.1  # of the steps' own error, by which a run may differ from the converged steps
RUN_SECONDS = 600
CONVERGED = (
    "-snes_rtol 1e-6 -snes_stol 1e-11 -ksp_rtol 1e-4 -ts_theta_initial_guess_extrapolate "
    "-snes_lag_jacobian 10 -snes_lag_jacobian_persists"
)


@dataclass(frozen=True)
class Scheme:
    stock: str
    ours: str
    order: int


EULER = Scheme("-ts_type beuler", "", 1)
MIDPOINT = Scheme("-ts_type theta", "-ts_paradin_scheme theta", 2)
NEWMARK = Scheme("-ts_type alpha2", "", 2)


@dataclass(frozen=True)
class Program:
    title: str
    sources: tuple[str | Path, ...]
    arguments: str
    small_arguments: str
    step: float  # a power of 2, so that no last step is cut
    steps: int
    scheme: Scheme = EULER
    solver: str = ""  # for the converged steps


_LINEAR = "-snes_type ksponly -ksp_type preonly -pc_type lu -snes_lag_jacobian -2"
# PETSc's alpha2 takes the velocity from its last function call, so ksponly is wrong. Its first Jacobians
# are those of half steps.
_AFTER_HALVES = "-ksp_type preonly -pc_type lu -snes_lag_jacobian 100 -snes_rtol 1e-10 -snes_max_it 200"
_ELEMENTS = "-sol_type trig_trig -dm_plex_simplex 0 -temp_petscspace_degree 2 -dm_plex_box_faces"
_HEAT = (HERE / "heat.c",)
# Each is so large that the best stock options take 5 s or more.
SMOOTH = {
    "heat2d": Program(
        "heat, 128x128", _HEAT, "-n 128", "-n 12", 2**-10, 8192, solver="-pc_type lu -snes_lag_jacobian 50"
    ),
    "heat3d": Program(
        "heat, 32x32x16", _HEAT, "-n 32 -layers 16 -power 100", "-n 8 -layers 4", 2**-10, 12288
    ),
    "ex5": Program(
        "Gray-Scott, 224x224",
        PROGRAMS["ex5"].sources,
        "-da_grid_x 224 -da_grid_y 224",
        "-da_grid_x 24 -da_grid_y 24",
        2**-2,
        4096,
    ),
    "ex45": Program(
        "heat, 16x16 Q2 elements",
        PROGRAMS["ex45"].sources,
        f"{_ELEMENTS} 16,16",
        f"{_ELEMENTS} 3,3",
        2**-8,
        4096,
        solver=_LINEAR,
    ),
}
# On these, blocks in time converge slowly or not at all.
HARD = {
    "wave": Program("wave, 80x80", (HERE / "wave.c",), "-n 80", "-n 10", 2**-10, 16384, MIDPOINT, _LINEAR),
    "sound": Program(
        "sound, 128x128", (HERE / "sound.c",), "-n 128", "-n 10", 2**-10, 12288, NEWMARK, _AFTER_HALVES
    ),
    "front": Program("front, 128x128", (HERE / "front.c",), "-n 128", "-n 16", 2**-12, 16384),
}
RACED = (*SMOOTH, "sound")  # against PETSc's stepper


class LongRun:
    """A program with its steps. The converged steps are kept in the user's cache."""

    def __init__(self, name: str, small: bool = False) -> None:
        self.name = name
        self.program = (SMOOTH | HARD)[name]
        self.steps = SMALL_STEPS if small else self.program.steps
        self.arguments = self.program.small_arguments if small else self.program.arguments

    @cached_property
    def executable(self) -> Path:
        return compiled(Path(self.program.sources[0]).stem, self.program.sources)

    def end(self, midway: bool) -> float:
        return self.program.step * self.steps / (2 if midway else 1)

    def options(self, midway: bool = False) -> list[str]:
        """Gives the options that state the problem and its steps."""
        steps = f"-ts_dt {self.program.step} -ts_max_time {self.end(midway):g}"
        words = f"{self.arguments} {self.program.scheme.stock} {steps} -ts_exact_final_time matchstep"
        return words.split()

    def command(self, options: Sequence[str] = (), midway: bool = False) -> list[str]:
        """Gives the command for one rank. Of an option that is given twice, PETSc takes the last."""
        return [str(self.executable), *self.options(midway), *options]

    def run(self, options: Sequence[str], ranks: int = 1, midway: bool = False, **how: Any) -> Run:
        how = {"variables": VARIABLES, "seconds": RUN_SECONDS} | how
        return probed(self.command(options, midway), ranks, **how)

    def _converged(self, midway: bool, step: float) -> np.ndarray:
        key = digest(self.arguments, self.program.scheme.stock, self.end(midway), step)
        path = self.executable.with_name(f"{self.name}-{key}.npy")
        if not path.exists():
            options = f"{CONVERGED} {self.program.solver} -ts_dt {step}".split()
            run = self.run(options, midway=midway)
            if not (run.status == 0 and run.solved):
                raise SystemExit(f"{shlex.join(self.command(options, midway))} fails:\n{run.output[-1500:]}")
            say(f"{self.name}: {run.steps} converged steps take {run.cpu_seconds:.1f} s")
            np.save(path, run.state)
        return np.load(path)

    def own_error(self, midway: bool) -> float:
        """Gives Richardson's estimate of the steps' error, from steps that are twice as long."""
        fine, coarse = (self._converged(midway, times * self.program.step) for times in (1, 2))
        return difference(coarse, fine) / (2**self.program.scheme.order - 1)

    def excess(self, run: Run, midway: bool = False) -> float:
        """Gives a run's distance from the converged steps over the allowed one. Up to 1 counts."""
        if not (run.status == 0 and run.solved and math.isclose(run.time, self.end(midway))):
            return math.inf
        gap = difference(run.state, self._converged(midway, self.program.step))
        return gap / (SHARE * self.own_error(midway))
