"""Makes a TS from a UFL form. This module alone needs DOLFINx, and nothing else of ours imports it."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

from paradin_petsc.errors import ParadinError

try:
    import ufl
    from dolfinx import fem
    from dolfinx.fem.petsc import assemble_matrix, create_matrix
    from dolfinx.la import InsertMode
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        f"paradin_petsc.dolfinx needs DOLFINx, such as conda-forge's fenics-dolfinx: {error}", name=error.name
    ) from error

import numpy as np
from petsc4py import PETSc

__all__ = ["create_ts"]

# One time group compiles a form while the others wait, and DOLFINx would give up after 10 s.
_COMPILE_SECONDS = 300


def create_ts(
    residual: ufl.Form,
    u: fem.Function,
    rate: fem.Function,
    bcs: Iterable[fem.DirichletBC] = (),
    time: fem.Constant | None = None,
    *,
    update: Callable[[float], object] | None = None,
    **form_options: Any,
) -> PETSc.TS:
    """Makes a TS that solves `residual` = 0 for `u`, from the present values of `u` and `time`.

    `rate` stands for du/dt in the form, and is a Function in the space of `u`, which may be mixed.
    `update(t)` sets all other data that change in time, such as the values of `bcs`. It is called for
    times in any order, so it must depend on t alone. `form_options` go to `dolfinx.fem.form`.

    The TS takes backward Euler steps, and matches its final time. Its solution is the vector of `u`.
    In monitors and post-step callbacks, and after `solve` and `step`, `u` has its ghost values, and `time`
    and the data are those of the step.
    """
    bcs = list(bcs)
    _check_functions(u, rate, time)
    _check_form(residual, u, rate, bcs)
    if PETSc.Options().hasName("paradin_time_ranks"):
        form_options["jit_options"] = {"timeout": _COMPILE_SECONDS, **(form_options.get("jit_options") or {})}
    equation = _Equation(residual, u, rate, bcs, time, update, form_options)
    ts = _FormTS().create(u.function_space.mesh.comm)
    ts.equation = equation
    ts.setIFunction(equation.function)
    matrix = equation.create_matrix()
    ts.setIJacobian(equation.jacobian, matrix)
    matrix.destroy()  # the TS holds it
    ts.setSolution(u.x.petsc_vec)
    ts.setEquationType(PETSc.TS.EquationType.IMPLICIT)
    ts.setType(PETSc.TS.Type.BEULER)
    ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
    ts.setTime(0.0 if time is None else float(time.value))
    return ts


def _check_functions(u: fem.Function, rate: fem.Function, time: fem.Constant | None) -> None:
    if not (isinstance(u, fem.Function) and isinstance(rate, fem.Function)):
        raise ParadinError("u and rate must each be one Function; put several fields in a mixed element")
    if u.x.array.dtype != np.float64:
        raise ParadinError(f"u must be real and of double precision, not {u.x.array.dtype}")
    if u.function_space.component():
        raise ParadinError("u is a part of another Function; give the whole, or collapse it")
    if rate is u or rate.function_space != u.function_space:
        raise ParadinError("rate must be a Function of its own in the space of u")
    if time is not None and not (isinstance(time, fem.Constant) and time.ufl_shape == ()):
        raise ParadinError("time must be the scalar fem.Constant that stands for t in the residual")


def _check_form(residual: ufl.Form, u: fem.Function, rate: fem.Function, bcs: list[fem.DirichletBC]) -> None:
    space = u.function_space
    arguments = residual.arguments() if isinstance(residual, ufl.Form) else ()
    if [argument.ufl_function_space() for argument in arguments] != [space]:
        raise ParadinError(
            "the residual must be one UFL form, with a TestFunction of the space of u and no TrialFunction"
        )
    others = [other for other in residual.coefficients() if other is not u and other is not rate]
    parts = [np.shares_memory(other.x.array, whole.x.array) for other in others for whole in (u, rate)]
    if space.mesh.comm.allreduce(any(parts)):
        raise ParadinError("UFL cannot differentiate by u.sub() or u.split(); take the fields by ufl.split")
    if rate not in residual.coefficients():
        raise ParadinError("the residual does not use rate; put it in the place of (u - u_old) / dt")
    if not all(space._cpp_object.contains(bc.function_space) for bc in bcs):
        raise ParadinError("a boundary condition is not on the space of u, or on a subspace of it")


class _Equation:
    """The callbacks of a TS. They work on copies of `u` and `rate`, as they see trial states of any time.

    A Dirichlet condition is the row u - g(t) = 0. Its column stays, so the Jacobian is exact while g changes.
    """

    def __init__(
        self,
        residual: ufl.Form,
        u: fem.Function,
        rate: fem.Function,
        bcs: list[fem.DirichletBC],
        time: fem.Constant | None,
        update: Callable[[float], object] | None,
        form_options: dict[str, Any],
    ) -> None:
        space = u.function_space
        self._u = u
        self._bcs = bcs
        self._time = time
        self._update = update
        self._state = fem.Function(space)
        self._rate = fem.Function(space)
        self._sum = fem.Function(space).x
        self._shift = fem.Constant(space.mesh, 0.0)
        form = ufl.replace(residual, {u: self._state, rate: self._rate})
        derivative = self._shift * ufl.derivative(form, self._rate) + ufl.derivative(form, self._state)
        self._residual = fem.form(form, **form_options)
        self._jacobian = fem.form(derivative, **form_options)
        first, end = u.x.petsc_vec.getOwnershipRange()
        self._owned = end - first
        fixed = np.unique([dof for bc in bcs for dof in bc.dof_indices()[0] if dof < self._owned])
        self._fixed_rows = (first + fixed).astype(PETSc.IntType)

    def create_matrix(self) -> PETSc.Mat:
        """Assembled, since a solver may look at the pattern before it asks for values."""
        matrix = create_matrix(self._jacobian)
        matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        matrix.setOption(PETSc.Mat.Option.NO_OFF_PROC_ZERO_ROWS, True)
        assemble_matrix(matrix, self._jacobian)
        matrix.assemble()
        return matrix

    def function(self, ts: PETSc.TS, t: float, state: PETSc.Vec, rate: PETSc.Vec, out: PETSc.Vec) -> None:
        self._evaluate_at(t, state, rate)
        self._sum.array[:] = 0
        fem.assemble_vector(self._sum.array, self._residual)
        self._sum.scatter_reverse(InsertMode.add)
        for bc in self._bcs:
            bc.set(self._sum.array, self._state.x.array, -1.0)
        out.setArray(self._sum.array[: self._owned])

    def jacobian(
        self,
        ts: PETSc.TS,
        t: float,
        state: PETSc.Vec,
        rate: PETSc.Vec,
        shift: float,
        operator: PETSc.Mat,
        matrix: PETSc.Mat,
    ) -> None:
        self._evaluate_at(t, state, rate)
        self._shift.value = shift
        matrix.zeroEntries()
        assemble_matrix(matrix, self._jacobian)
        matrix.assemble()
        matrix.zeroRows(self._fixed_rows)
        if operator != matrix:  # as under -snes_mf_operator
            operator.assemble()

    def show(self, t: float, state: PETSc.Vec) -> None:
        """Brings the program's own `u` and data up to date."""
        self._load(self._u, state)
        self._set_time(t)

    def _evaluate_at(self, t: float, state: PETSc.Vec, rate: PETSc.Vec) -> None:
        self._load(self._state, state)
        self._load(self._rate, rate)
        self._set_time(t)

    def _load(self, function: fem.Function, values: PETSc.Vec) -> None:
        function.x.array[: self._owned] = values.array_r
        function.x.scatter_forward()

    def _set_time(self, t: float) -> None:
        if self._time is not None:
            self._time.value = t
        if self._update is not None:
            self._update(t)


class _FormTS(PETSc.TS):
    """Shows the state wherever the program looks. A monitor of ours would cost also where it does not."""

    equation: _Equation

    def solve(self, u: PETSc.Vec | None = None) -> None:
        super().solve(u)
        self.equation.show(self.getSolveTime(), self.getSolution() if u is None else u)

    def step(self) -> None:
        super().step()
        self.equation.show(self.getTime(), self.getSolution())

    def setMonitor(self, monitor: Callable[..., None] | None, args: Any = None, kargs: Any = None) -> None:
        equation = self.equation

        def shown(ts: PETSc.TS, step: int, t: float, state: PETSc.Vec, *args: Any, **kargs: Any) -> None:
            assert monitor
            equation.show(t, state)
            monitor(ts, step, t, state, *args, **kargs)

        super().setMonitor(monitor and shown, args, kargs)

    def setPostStep(self, poststep: Callable[..., None] | None, args: Any = None, kargs: Any = None) -> None:
        equation = self.equation

        def shown(ts: PETSc.TS, *args: Any, **kargs: Any) -> None:
            assert poststep
            equation.show(ts.getTime(), ts.getSolution())
            poststep(ts, *args, **kargs)

        super().setPostStep(poststep and shown, args, kargs)
