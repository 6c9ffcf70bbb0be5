"""Merges the config's petsc section with the options given to PETSc. No PETSc calls here."""

from collections.abc import Mapping
from dataclasses import dataclass

from paradin_petsc.errors import ParadinError
from paradin_petsc.plugin.names import KSP_PARAREAL, PARAREAL, PC_TYPES, TS_BDF, TS_PARADIN, TS_TYPES

Options = Mapping[str, str | None]

TIME_RANKS = "paradin_time_ranks"
LEVEL_SOLVER = "paradin_fine_"
STEP_SIZES = ("ts_dt", "ts_time_step", "ts_paradin_time_steps")
PROCESS_OPTIONS = (
    *("help", "version", "info", "log_", "options_", "malloc", "memory_view", "objects_dump", "citations"),
    *("fp_trap", "no_signal_handler", "on_error_", "get_total_flops", "mpidump", "nox", "skip_petscrc"),
)
"""Starts of the options that PETSc reads as it initializes or finalizes."""

_ADAPTIVE_TYPES = (TS_BDF, "bdf", "arkimex", "dirk", "rosw", "glle", "sundials", "radau5")
_PC_OPTIONS = ("pc_paradin_", LEVEL_SOLVER, "paradin_coarse_")
_KSP_REPORTS = ("ksp_monitor", "ksp_view", "ksp_converged_reason")


@dataclass(frozen=True)
class RunOptions:
    """The PETSc options of one run, from its config, the environment and the command line."""

    options: dict[str, str | None]
    """Everything that the solve sees, without the dash."""
    optional: frozenset[str]
    """Options that the chosen solver may well not read, through no fault of the user's."""
    time_groups: int

    @property
    def ts_type(self) -> str:
        return self.options["ts_type"] or ""

    @property
    def all_at_once(self) -> bool:
        return self.ts_type in TS_TYPES

    @property
    def takes_configured_steps(self) -> bool:
        return self.ts_type in (TS_PARADIN, "beuler")

    @property
    def adaptive(self) -> bool:
        default = "basic" if self.ts_type in _ADAPTIVE_TYPES else "none"
        return self.options.get("ts_adapt_type", default) != "none"


def merge_settings(configured: Options, given: Options, ranks: int) -> RunOptions:
    """`given` (the command line and the environment) wins, and takes along what only made sense before."""
    merged = {"ts_type": TS_PARADIN, **configured, **given}
    if not merged["ts_type"]:
        raise ParadinError("-ts_type needs a value, such as paradin or beuler")
    time_groups = _time_groups(merged.pop(TIME_RANKS, str(ranks)))
    if merged["ts_type"] in TS_TYPES:
        options = dict(merged)
        if merged.get("ksp_type") == KSP_PARAREAL and "ksp_type" not in given and not has_our_pc(merged):
            del options["ksp_type"]  # it iterates with our PC only
    else:
        if TIME_RANKS in given and time_groups != 1:
            raise ParadinError(
                f"-{TIME_RANKS} needs -ts_type paradin or paradin_bdf, not {merged['ts_type']}"
            )
        time_groups = 1
        options = {**_as_level_solver(_for_stepping(configured)), **_as_level_solver(given)}
        options.pop(TIME_RANKS, None)
    optional = {name for name in configured if name not in given and _may_be_moot(name, configured, merged)}
    return RunOptions(options, frozenset(optional & set(options)), time_groups)


def _time_groups(text: str | None) -> int:
    if text is None or not (text.isascii() and text.isdigit()) or len(text) > 9 or int(text) < 1:
        raise ParadinError(f"-{TIME_RANKS} needs a whole number of at least 1, not '{text or ''}'")
    return int(text)


def has_our_pc(options: Options) -> bool:
    return options.get("pc_type") in (None, *PC_TYPES)


def _for_stepping(configured: Options) -> dict[str, str | None]:
    """The config without what it says about the all-at-once solve."""
    dropped: tuple[str, ...] = ("ts_paradin_", "pc_paradin_", "ksp_parareal_", "paradin_coarse_")
    if configured.get("ksp_type") == KSP_PARAREAL:
        dropped += ("ksp_",)
    if "pc_type" in configured and has_our_pc(configured):
        dropped += ("ksp_", "pc_")
    return {
        name: value
        for name, value in configured.items()
        if name.startswith(_KSP_REPORTS) or not name.startswith(dropped)
    }


def _as_level_solver(options: Options) -> dict[str, str | None]:
    """A time stepper's linear solver is its level solver: -paradin_fine_pc_type stands for -pc_type."""
    renamed = {
        name.removeprefix(LEVEL_SOLVER): options[name] for name in options if name.startswith(LEVEL_SOLVER)
    }
    return {
        **renamed,
        **{name: value for name, value in options.items() if not name.startswith(LEVEL_SOLVER)},
    }


def _may_be_moot(name: str, configured: Options, merged: Options) -> bool:
    """Whether a config option belongs to an object whose type is no longer the one it was written for."""
    if name.startswith(_PC_OPTIONS) and merged.get("pc_type") not in (None, PARAREAL):
        return True
    if name.startswith("ksp_parareal_") and not has_our_pc(merged):
        return True
    for family in ("ts_", "snes_", "ksp_", "pc_", f"{LEVEL_SOLVER}ksp_", f"{LEVEL_SOLVER}pc_"):
        if name.startswith(family) and configured.get(f"{family}type") != merged.get(f"{family}type"):
            return f"{family}type" in configured
    return False
