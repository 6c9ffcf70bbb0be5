"""Checked formulas as SymPy expressions: their derivatives, and their vectorized NumPy functions."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
import sympy
from scipy import special
from sympy.printing.numpy import NumPyPrinter

from .formulas import FUNCTIONS, LARGEST_EXPONENT, OPERATORS, FormulaError, Tree, calculate
from .spec import AXIS_NAMES, Formula, Term

Expression: TypeAlias = sympy.Expr

T = sympy.Symbol("t")
POINT = sympy.symbols(AXIS_NAMES)

# The size of a second derivative grows about as the cube of this.
MOST_OPERATIONS_TO_MANUFACTURE = 100


# SymPy's own versions of these five reason about complex numbers and orderings, slowly, and their
# derivatives hold delta functions. These have just the derivative that Newton's method needs.
class _Jump(sympy.Function):
    def fdiff(self, argindex: int = 1) -> Expression:
        return sympy.S.Zero


class _Sign(_Jump):
    pass


class _Step(_Jump):
    pass


class _Magnitude(sympy.Function):
    def fdiff(self, argindex: int = 1) -> Expression:
        return _Sign(self.args[0])


class _Larger(sympy.Function):
    def fdiff(self, argindex: int = 1) -> Expression:
        return _Step(self.args[argindex - 1] - self.args[2 - argindex])


class _Smaller(sympy.Function):
    def fdiff(self, argindex: int = 1) -> Expression:
        return _Step(self.args[2 - argindex] - self.args[argindex - 1])


# Its hyperbolic functions take exponential time to nest, as it keeps asking whether they are real.
class _Sinh(sympy.Function):
    def fdiff(self, argindex: int = 1) -> Expression:
        return _Cosh(self.args[0])


class _Cosh(sympy.Function):
    def fdiff(self, argindex: int = 1) -> Expression:
        return _Sinh(self.args[0])


class _Tanh(sympy.Function):
    def fdiff(self, argindex: int = 1) -> Expression:
        return 1 - self**2


_NOT_SMOOTH = {"sign": _Sign, "heaviside": _Step, "abs": _Magnitude, "max": _Larger, "min": _Smaller}
_OWN = {**_NOT_SMOOTH, "sinh": _Sinh, "cosh": _Cosh, "tanh": _Tanh}
_FUNCTIONS = {name: _OWN.get(name) or getattr(sympy, name) for name in FUNCTIONS}


def _whole_power(base: Any, exponent: int) -> Any:
    """NumPy's general power is many times slower than a few products."""
    result = base * base
    for _ in range(exponent - 2):
        result = result * base
    return result


_NUMERICAL: dict[str, Callable[..., Any]] = {
    "_Sign": np.sign,
    "_Step": lambda a: np.heaviside(a, 0.5),
    "_Magnitude": np.abs,
    "_Larger": np.maximum,
    "_Smaller": np.minimum,
    "_Sinh": np.sinh,
    "_Cosh": np.cosh,
    "_Tanh": np.tanh,
    "_whole_power": _whole_power,
    "erf": special.erf,
    "erfc": special.erfc,
}


class _Printer(NumPyPrinter):
    def _print_Float(self, number: Expression) -> str:
        return repr(float(number))  # SymPy would keep only 15 digits

    _print_Integer = _print_Float  # a huge one would turn an array into Python objects

    def _print_erf(self, call: Expression) -> str:
        return f"{type(call).__name__}({self._print(call.args[0])})"

    _print_erfc = _print_erf

    def _print_Pow(self, power: Expression, rational: bool = False) -> str:
        if power.exp.is_Integer and 3 <= power.exp <= 8:
            return f"_whole_power({self._print(power.base)}, {power.exp})"
        return str(super()._print_Pow(power, rational))


def _fields_in(formula: Expression) -> dict[int, sympy.Symbol]:
    return dict(sorted((int(s.name[1:]), s) for s in formula.free_symbols if s.name.startswith("u")))


def expression(tree: Tree, fields: Sequence[str] = ()) -> Expression:
    """The SymPy form of a checked formula. Fields become u0, u1, ..., so no user's name is in code."""
    if isinstance(tree, str):
        return sympy.Symbol(f"u{fields.index(tree)}" if tree in fields else tree)
    if isinstance(tree, float):
        # Floats, on the whole, so that SymPy never starts on exact arithmetic with huge numbers.
        return sympy.Integer(int(tree)) if tree in (-1, 0, 1) else sympy.Float(tree)
    arguments = [expression(argument, fields) for argument in tree.arguments]
    if not any(argument.free_symbols for argument in arguments):  # the variables have cancelled
        return expression(calculate(tree.name, [float(argument) for argument in arguments]))
    if tree.name == "^" and arguments[1].is_Number and (2 * float(arguments[1])).is_integer():
        arguments[1] = sympy.Rational(float(arguments[1]))
    result = (OPERATORS.get(tree.name) or _FUNCTIONS[tree.name])(*arguments)
    if tree.name not in "+-":
        _require_real_and_finite(result)
    return result


def _require_real_and_finite(formula: Expression) -> None:
    for part in sympy.preorder_traversal(formula):
        if part in (sympy.zoo, sympy.I) or (part.is_Number and not math.isfinite(float(part))):
            raise FormulaError("the formula is not a finite real number; look for a division by zero")
        if part.is_Pow and part.exp.is_Number and abs(part.exp) > 10 * LARGEST_EXPONENT:
            raise FormulaError("a tower of powers is not allowed")


@lru_cache(maxsize=64)  # equal expressions give one Formula, which the scheme then evaluates once
def vectorized(formula: Expression, dimension: int) -> Formula:
    _require_real_and_finite(formula)
    if not formula.free_symbols:
        return Formula.constant(float(formula))
    settings = {"fully_qualified_modules": False, "inline": True, "allow_unknown_functions": True}
    fields = _fields_in(formula)
    arguments = (*fields.values(), T, *POINT[:dimension])
    function = sympy.lambdify(arguments, formula, [_NUMERICAL, "numpy"], _Printer(settings), cse=True)
    return Formula(lambda u, *at: function(*[u[k] for k in fields], *at), uses_time=formula.has(T))


@lru_cache(maxsize=64)
def term(formula: Expression, dimension: int) -> Term | None:
    """A coefficient with its derivatives, or None if it is zero."""
    if formula == 0:
        return None
    value = vectorized(formula, dimension)
    slopes = {field: formula.diff(symbol) for field, symbol in _fields_in(formula).items()}
    return Term(value, {field: _slope(slope, dimension) for field, slope in slopes.items() if slope != 0})


def _slope(slope: Expression, dimension: int) -> Formula:
    function = vectorized(slope, dimension).function
    if not slope.has(sympy.log) and all(p.exp.is_Number and p.exp > 0 for p in slope.atoms(sympy.Pow)):
        return Formula(function)
    # sqrt(abs(u)), say, has no slope at 0. Newton can do with any finite one there: the residual decides.
    return Formula(lambda *at: np.nan_to_num(function(*at), posinf=0.0, neginf=0.0))


def split_source(source: Expression, dimension: int) -> tuple[Term | None, Formula | None]:
    """The part of a source that depends on the fields, and the part that does not."""
    forcing, reaction = source.as_independent(sympy.Symbol("u0"), *_fields_in(source).values(), as_Add=True)
    return term(reaction, dimension), None if forcing == 0 else vectorized(forcing, dimension)


def outward_derivative(solution: Expression, direction: int, outward: int) -> Expression:
    return outward * solution.diff(POINT[direction])


def manufactured_forcing(
    own: int,
    solutions: Sequence[Expression],
    flux: Sequence[Expression],
    viscosity: Expression,
    source: Expression,
) -> Expression:
    """What must be added to `source` for `solutions` to solve the equation of field number `own`."""
    if any(s.has(*_NOT_SMOOTH.values()) for s in solutions) or any(
        part.has(_Jump) for part in (*flux, viscosity)
    ):
        raise FormulaError(
            "the exact solution must be free of abs, min, max, sign and heaviside, "
            "and the flux and viscosity free of sign and heaviside"
        )
    if max(part.count_ops() for part in (*solutions, viscosity, *flux)) > MOST_OPERATIONS_TO_MANUFACTURE:
        raise FormulaError(
            f"the exact solution, flux and viscosity may have {MOST_OPERATIONS_TO_MANUFACTURE} "
            "operations each; shorten them, or write the source out"
        )
    solved = {sympy.Symbol(f"u{field}"): solution for field, solution in enumerate(solutions)}

    def derivative(term: Expression, x: sympy.Symbol) -> Expression:
        return term.diff(x) + sum(term.diff(u) * solution.diff(x) for u, solution in solved.items())

    forcing = solutions[own].diff(T) - source
    for along, x in zip(flux, POINT, strict=False):
        gradient = solutions[own].diff(x)
        forcing += derivative(along, x) - viscosity * gradient.diff(x) - derivative(viscosity, x) * gradient
    return forcing.xreplace(solved)
