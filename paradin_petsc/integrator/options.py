"""The -ts_paradin_* options as a record, and what the other options say about the solvers."""

from __future__ import annotations

from collections.abc import Container, Iterator
from dataclasses import dataclass

from paradin_petsc.errors import ParadinError
from paradin_petsc.lanes.build import Kernel
from paradin_petsc.levels.equation import Equation
from paradin_petsc.newton.guesses import COARSE_GUESSES
from paradin_petsc.parallel.contexts import context_of
from paradin_petsc.parallel.options import defaults, option_text, tuning_options
from paradin_petsc.plugin import names
from paradin_petsc.schemes.alpha import Alpha
from paradin_petsc.schemes.formulas import KEEP, Scheme

FAMILY = "ts_paradin_"
SMALLEST_FOR_KERNEL = 2000  # unknowns; below, it gains less than loading SciPy costs
_PASSIVE = ("snes_rtol", "snes_atol", "snes_stol", "snes_max_it")
_FIT_FOR_PIPELINE = {
    "snes_mf_operator": (),
    "ksp_type": ("preonly",),
    "pc_paradin_form": ("auto", "factored"),
    "pc_paradin_fine_form": ("auto", "factored"),
    "pc_paradin_space_ranks": ("auto",),
    "snes_type": ("newtonls", names.SNES_PARADIN),
}


@dataclass(frozen=True)
class TSOptions:
    """Holds the -ts_paradin_* options. docs/options.md says what each means."""

    window: str | int
    scheme: str
    keep_type: str | None
    theta: float
    theta_endpoint: bool
    max_order: int
    solver_options: str | None
    time_steps: tuple[float, ...] | None
    period: float | None
    guess: str | None
    guess_coarsening: int
    guess_time_coarsening: int | None
    jacobian_stride: int
    reuse_jacobian: bool | None
    pipeline: bool | None
    watch_function: bool
    update_tol: float | None
    update_norm: str
    safety_factor: float
    # These come with the program's own scheme.
    halves_first_step: bool = False
    alpha: Alpha | None = None

    @classmethod
    def by_default(cls) -> TSOptions:
        return cls(**defaults(FAMILY))

    @property
    def fixed_scheme(self) -> Scheme:
        return Scheme(self.scheme, self.theta, self.theta_endpoint)

    def idle(self, prefix: str, unused: Container[str], has_grids: bool, for_levels: bool) -> Iterator[str]:
        """Gives a notice for each option that was set and has no effect. The stepper names the `unused`."""
        stem, fixed = f"-{prefix}{FAMILY}", f"-{prefix}ts_type {names.TS_PARADIN}"
        keeps = "scheme" not in unused and bool(self.alpha or option_text(f"{stem[1:]}scheme") == KEEP)
        theta = (
            "scheme" not in unused and self.scheme == "theta" and not keeps,
            f"{fixed} {stem}scheme theta",
        )
        coarse = (self.guess in COARSE_GUESSES or (has_grids and not self.guess), f"{stem}guess coarse")
        paper = (bool(self.update_tol), f"{stem}update_tol")
        needs = {
            "scheme": ("scheme" not in unused, fixed),
            "keep_type": (keeps, f"{fixed} {stem}scheme {KEEP}"),
            "max_order": ("max_order" not in unused, f"-{prefix}ts_type {names.TS_BDF}"),
            "time_steps": ("time_steps" not in unused, f"-{prefix}ts_adapt_type none"),
            "pipeline": (bool(self.pipeline) or not for_levels, f"{stem}solver_options window"),
            **dict.fromkeys(("theta", "theta_endpoint"), theta),
            **dict.fromkeys(("guess_coarsening", "guess_time_coarsening"), coarse),
            **dict.fromkeys(("update_norm", "safety_factor"), paper),
        }
        for name, (met, cure) in needs.items():
            if not met and option_text(prefix + FAMILY + name) is not None:
                yield f"{stem}{name} has no effect without {cure}"
        if option_text(f"{prefix}snes_lag_jacobian") is not None and for_levels:
            yield f"-{prefix}snes_lag_jacobian has no effect on windows: see {stem}reuse_jacobian"


@dataclass(frozen=True)
class SolverChoices:
    """Sums up what the user has said of SNES, KSP and PC. Monitors and views say nothing."""

    window_pc: str | None = None
    for_levels: bool = False  # -ksp_* and -pc_* are meant for one step, and so cannot serve a window
    programs_solver: bool = False  # the TS's own KSP serves the levels
    tuned: bool = False  # options or a matrix-free Jacobian call for PETSc's Newton and KSP
    pipeline_asked: bool = False
    takes_blocks: bool = False  # the PC is Parareal, and no option says what its blocks are


def levels_choices(programs_solver: bool) -> SolverChoices:
    return SolverChoices(for_levels=True, programs_solver=programs_solver, pipeline_asked=True)


def _tunes(prefix: str, *families: str) -> bool:
    """Tells whether an option of these families says how to solve, and not what to show or when to stop."""
    given = tuning_options(*(prefix + family for family in families))
    return any(name.removeprefix(prefix) not in _PASSIVE for name in given)


def _kernel_serves(equation: Equation, prefix: str) -> bool:
    """The kernel stands in for PETSc's plain LU of a large sparse matrix, and for nothing else."""
    pc, operator = equation.snes.getKSP().pc, equation.operator
    given = tuning_options(f"{prefix}pc_")
    plain = (
        pc.getType() == "lu"
        and pc.getFactorSolverType() in (None, "petsc")
        and given in ([], [f"{prefix}pc_type"])
    )
    sparse = (
        bool(operator) and operator == equation.preconditioner and operator.getType() in ("seqaij", "seqbaij")
    )
    return bool(plain and sparse and equation.size >= SMALLEST_FOR_KERNEL)


def read_solver_choices(
    equation: Equation, options: TSOptions, addressee: str, kernel: Kernel | None
) -> SolverChoices:
    """-ksp_* and -pc_* go to the `addressee`, the levels or the window, unless an option says otherwise.

    The addressee `pipeline` stands for a scheme whose windows only that and the circulant PC can solve.
    """
    ts = equation.ts
    prefix, ksp = ts.getOptionsPrefix() or "", ts.getSNES().getKSP()
    pc_type, ksp_type = (option_text(f"{prefix}{kind}_type") for kind in ("pc", "ksp"))
    implied = names.PARAREAL if ksp_type == names.KSP_PARAREAL else None
    ours = ksp.pc.getType() if context_of(ksp.pc) else implied
    asked = bool(options.pipeline) or option_text(f"{prefix}snes_type") == names.SNES_PARADIN
    if (options.solver_options or addressee) == "levels" and not ours and not options.update_tol:
        is_ours = _tunes(prefix, "paradin_fine_") or (kernel and _kernel_serves(equation, prefix))
        return levels_choices(programs_solver=not is_ours)
    pc_type = pc_type or ours
    obstacles = [f"-{prefix}pc_type {pc_type}"] if pc_type not in (None, names.DIRECT) else []
    for name, fitting in _FIT_FOR_PIPELINE.items():
        if (text := option_text(prefix + name)) is not None and text.strip().lower() not in fitting:
            obstacles.append(f"-{prefix}{name} {text}".strip())
    obstacles += [f"-{prefix}{FAMILY}update_tol"] * bool(options.update_tol)
    obstacles += ["a matrix-free Jacobian"] * equation.matrix_free
    if addressee == "pipeline" and pc_type != names.CIRCULANT:
        if ours not in (None, names.DIRECT) or options.update_tol or options.solver_options == "window":
            cause = obstacles[0] if obstacles else f"-{prefix}{FAMILY}solver_options window"
            raise ParadinError(
                f"{cause} cannot serve generalized alpha: drop it, or use -{prefix}pc_type {names.CIRCULANT}"
            )
        if obstacles and not ours:
            return read_solver_choices(equation, options, "levels", kernel)
        return SolverChoices(pc_type, pipeline_asked=True)
    if asked and obstacles:
        raise ParadinError(
            f"-{prefix}ts_paradin_pipeline and -{prefix}snes_type paradin solve level by level, as "
            f"-pc_type paradin does, so they cannot go with {obstacles[0]}: drop one"
        )
    tuned = bool(obstacles) or _tunes(prefix, "snes_", "ksp_", "pc_")
    takes_blocks = pc_type == names.PARAREAL and not (equation.matrix_free or _tunes(prefix, "pc_paradin_"))
    return SolverChoices(pc_type, tuned=tuned, pipeline_asked=asked, takes_blocks=takes_blocks)
