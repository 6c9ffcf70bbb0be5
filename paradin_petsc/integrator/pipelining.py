"""Which windows go through the pipeline, and which to the SNES."""

from __future__ import annotations

from typing import Any

from paradin_petsc.errors import ParadinError
from paradin_petsc.integrator.equation import Equation
from paradin_petsc.parallel.options import option_text, options_under

LONGEST_PAUSE = 64
_TOLERANCES = ("snes_rtol", "snes_atol", "snes_stol")
_FITTING = {
    "snes_type": ("newtonls",),
    "snes_mf_operator": (),
    "ksp_type": ("preonly",),
    "pc_paradin_form": ("auto", "factored"),
    "pc_paradin_fine_form": ("auto", "factored"),
    "pc_paradin_space_ranks": ("auto",),
}


def _obstacle(equation: Equation, settings: dict[str, Any], chosen_pc: str | None, prefix: str) -> str:
    if chosen_pc not in (None, "paradin"):
        return f"-{prefix}pc_type {chosen_pc}"
    for name, fitting in _FITTING.items():
        if (text := option_text(prefix + name)) is not None and text.strip().lower() not in fitting:
            return f"-{prefix}{name} {text}".strip()
    if settings["update_tol"]:
        return f"-{prefix}ts_paradin_update_tol"
    return "a matrix-free Jacobian" if equation.matrix_free else ""


class Pipelining:
    """After a failure it pauses for some windows, and for twice as many after the next."""

    def __init__(
        self, equation: Equation, settings: dict[str, Any], chosen_pc: str | None, automatic: bool
    ) -> None:
        """`automatic` says that the choice of solver is ours, and that the levels are not tiny."""
        prefix = equation.ts.getOptionsPrefix() or ""
        self.asked = bool(settings["pipeline"])
        self.windows = self.failures = 0
        self._pause = 0 if self.asked else 1  # the first guess is the worst, and wants a line search
        self._next_pause = 1
        if self.asked:
            if obstacle := _obstacle(equation, settings, chosen_pc, prefix):
                raise ParadinError(
                    f"-{prefix}ts_paradin_pipeline solves level by level, as -pc_type paradin does, "
                    f"so it cannot go with {obstacle}: drop one of the two"
                )
            self.enabled = True
        else:
            # Whoever gives options to the SNES, its KSP or its PC wants to see them at work.
            given = options_under(*(prefix + family for family in ("snes_", "ksp_", "pc_")))
            self.enabled = (
                settings["pipeline"] is None
                and automatic
                and all(name.removeprefix(prefix) in _TOLERANCES for name in given)
                and not (equation.is_dense or _obstacle(equation, settings, chosen_pc, prefix))
            )

    def takes_next(self) -> bool:
        self._pause -= 1
        return self.enabled and self._pause < 0

    def succeeded(self) -> None:
        self.windows += 1
        self._next_pause = max(1, self._next_pause // 2)

    def failed(self) -> None:
        self.failures += 1
        self._pause, self._next_pause = self._next_pause, min(LONGEST_PAUSE, 2 * self._next_pause)
