"""PETSc's own time steppers as the baseline: their default solver, and what to say about them."""

from petsc4py import PETSc

from paradin_petsc.app.simulation.settings import Options
from paradin_petsc.blocks.level_solver import reason_name, use_lu

DIRECT = ("lu", "cholesky", "redundant")


def set_stepper_defaults(ts: PETSc.TS, options: Options) -> None:
    """LU, like the level solver of the paradin types. Options still override all of this."""
    ksp = ts.getSNES().getKSP()
    pc_type = options.get("pc_type") or "lu"
    if pc_type in DIRECT:
        ksp.setType("preonly")
    if pc_type == "lu":
        use_lu(ksp)


def describe_stepper(ts: PETSc.TS) -> dict[str, str | int]:
    if not ts.getSNESIterations():
        return {}
    ksp = ts.getSNES().getKSP()
    return {"ksp": ksp.getType(), "pc": ksp.getPC().getType()}


def stepper_failure(ts: PETSc.TS, adaptive: bool) -> str:
    if ts.getConvergedReason() >= 0:
        return ""
    snes = ts.getSNES()
    cause = reason_name(PETSc.TS.ConvergedReason, ts.getConvergedReason())
    if snes.getConvergedReason() < 0:
        cause = f"Newton: {reason_name(PETSc.SNES.ConvergedReason, snes.getConvergedReason())}"
    if snes.getKSP().getConvergedReason() < 0:
        linear = reason_name(PETSc.KSP.ConvergedReason, snes.getKSP().getConvergedReason())
        cause += f", linear solver: {linear}"
    advice = "-ts_adapt_monitor shows why" if adaptive else "try more time steps, or -snes_monitor to see why"
    return f"step {ts.getStepNumber() + 1}, from t = {ts.getTime():g}, failed ({cause}); {advice}"
