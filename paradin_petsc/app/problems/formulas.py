"""Formulas that users type: read into a tree, checked against an allow-list, and never run as code."""

from __future__ import annotations

import ast
import difflib
import itertools
import keyword
import math
import operator
import re
import unicodedata
import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

from paradin_petsc.errors import ParadinError

LONGEST_FORMULA = 1000
MOST_OPERATORS = 200
DEEPEST_NESTING = 15
LARGEST_EXPONENT = 100

VARIABLES = ("u", "t", "x", "y", "z")
CONSTANTS = {"pi": math.pi, "π": math.pi, "e": math.e}

FUNCTIONS: dict[str, Callable[..., float]] = {
    **{
        name: getattr(math, name)
        for name in "sin cos tan asin acos atan atan2 sinh cosh tanh exp log sqrt erf erfc".split()
    },
    "abs": abs,
    "min": min,
    "max": max,
    "sign": lambda a: (a > 0) - (a < 0),
    "heaviside": lambda a: ((a > 0) + (a >= 0)) / 2,
}
_TWO_ARGUMENTS = ("atan2", "min", "max")
_OTHER_NAMES = {"ln": "log", "arcsin": "asin", "arccos": "acos", "arctan": "atan", "step": "heaviside"}

OPERATORS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
}
_SYMBOLS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "^"}
_TYPESET = {"^": "**", "\u2212": "-", "\u2013": "-", "\u00d7": "*", "·": "*", "²": "**2", "³": "**3"}
_ALLOWED = "use numbers, names, + - * / ^, parentheses and " + ", ".join(FUNCTIONS)
BEYOND_CONFIGS = "for that, write a petsc4py program, as in examples/chemotaxis_ts.py"
_NO_DERIVATIVES = f"formulas have no gradients or other derivatives; {BEYOND_CONFIGS}"
_DIFFERENTIAL = (
    r"grad(ient)?|nabla|div(ergence)?|lap(lac(e|ian))?|curl|diff|deriv(ative)?|d{1,2}_?[xyzt]{0,2}"
)


class FormulaError(ParadinError):
    """A fault in one formula. Whoever read the formula adds where it stands."""


@dataclass(frozen=True)
class Operation:
    """One of OPERATORS or FUNCTIONS, applied to arguments of which at least one holds a variable."""

    name: str
    arguments: tuple[Tree, ...]


# A string is the name of a variable.
Tree = float | str | Operation


def parse(
    text: str, parameters: Mapping[str, float], variables: Collection[str] = (), barred: Collection[str] = ()
) -> Tree:
    """Check `text`, put in the parameters' values and work out all that is constant.

    `barred` names have a meaning elsewhere in the config, and so must not pass for a like-named one here.
    """
    if len(text) > LONGEST_FORMULA:
        raise FormulaError(f"the formula has {len(text)} characters; shorten it to {LONGEST_FORMULA}")
    source = " ".join(unicodedata.normalize("NFKC", text.translate(str.maketrans(_TYPESET))).split())
    if stray := re.search(r"[^\w .,+\-*/()]", source):
        advice = "for a jump, use heaviside(x - 0.5)" if stray[0] in "<>" else _ALLOWED
        if re.search(r"[∇∂]|^[^']*\w'(?!\w)", source):
            advice = _NO_DERIVATIVES
        raise FormulaError(f"{stray[0]!r} is not allowed in a formula; {advice}")
    if len(re.findall(r"\*\*|[-+*/]", source)) > MOST_OPERATORS:
        raise FormulaError(f"the formula has more than {MOST_OPERATORS} operators; simplify it")
    if max(itertools.accumulate((c == "(") - (c == ")") for c in source), default=0) > DEEPEST_NESTING:
        raise FormulaError(f"parentheses are nested more than {DEEPEST_NESTING} deep; simplify the formula")
    # Python's keywords are ordinary names here: lambda is a popular parameter.
    source = re.sub(r"\w+", lambda word: word[0] + "__" * keyword.iskeyword(word[0]), source)
    source = re.sub(r"(?<![\w.])(\d+\.?\d*|\.\d+)[dD]([-+]?\d)", r"\1e\2", source)  # Fortran's 1d-3
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            root = ast.parse(source, mode="eval").body
        return _Reader(parameters, variables, barred).read(root, tower=0)
    except (SyntaxError, ValueError, RecursionError):
        raise FormulaError(f"cannot read {_shorten(text)!r}; {_syntax_advice(source)}") from None


def constant(text: str, parameters: Mapping[str, float]) -> float:
    """The value of a formula that has no variables."""
    value = parse(text, parameters)
    assert isinstance(value, float)
    return value


def new_name(name: str) -> str:
    """`name` as formulas will spell it, if a parameter or a field may be called that."""
    name = unicodedata.normalize("NFKC", name)
    if not name.isidentifier() or name.startswith("_") or name.endswith("__"):
        raise FormulaError("a name is a letter, then letters, digits or underscores")
    if name in (*VARIABLES, *FUNCTIONS, "pi", "π"):
        raise FormulaError(f"{name} already has a meaning in formulas; call it {name}0, say")
    return name


def calculate(name: str, arguments: list[float]) -> float:
    """An operator or function of numbers, in floating point, so that it takes no time however large."""
    try:
        value = (OPERATORS.get(name) or FUNCTIONS[name])(*arguments)
    except (ArithmeticError, ValueError):
        value = math.nan
    if isinstance(value, complex) or not math.isfinite(value):
        shown = [f"{argument:g}" for argument in arguments]
        step = f" {name} ".join(shown) if name in OPERATORS else f"{name}({', '.join(shown)})"
        raise FormulaError(f"{step} is not a finite real number")
    return float(value)


def _shorten(text: str) -> str:
    return text if len(text) <= 60 else text[:57] + "..."


def _syntax_advice(source: str) -> str:
    if source.count("(") != source.count(")"):
        return "its parentheses do not pair up (inside { } or [ ], put a formula with a comma in quotes)"
    if re.search(r"\d[ ,]\d", source):
        return "write numbers with a decimal point, and no commas or spaces"
    return "look for a missing or extra operator, and write products with *, as in 2*x"


@dataclass(frozen=True)
class _Reader:
    parameters: Mapping[str, float]
    variables: Collection[str]
    barred: Collection[str]

    def read(self, node: ast.expr, tower: int) -> Tree:
        """`tower` counts the exponents that `node` stands in."""
        match node:
            case ast.Constant(value=int() | float() as value):
                if abs(value) > 1e308:
                    raise FormulaError("a number is too large; the limit is 1e308")
                return float(value)
            case ast.Name(id=name):
                return self._look_up(name.removesuffix("__") if keyword.iskeyword(name[:-2]) else name)
            case ast.UnaryOp(op=ast.UAdd() | ast.USub() as sign, operand=operand):
                factor = -1.0 if isinstance(sign, ast.USub) else 1.0
                return _apply("*", [factor, self.read(operand, tower)])
            case ast.BinOp(op=ast.Pow()):
                return self._power(node, tower)
            case ast.BinOp(left=left, op=symbol, right=right) if type(symbol) in _SYMBOLS:
                sides = [self.read(left, tower), self.read(right, tower)]
                return _apply(_SYMBOLS[type(symbol)], sides)
            case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
                function = self._function(name, len(arguments))
                return _apply(function, [self.read(argument, tower) for argument in arguments])
            case ast.Tuple():
                raise FormulaError(
                    "a comma is out of place; write numbers with a decimal point and no commas"
                )
        raise FormulaError(f"{_shorten(ast.unparse(node))!r} is not allowed in a formula; {_ALLOWED}")

    def _power(self, node: ast.BinOp, tower: int) -> Tree:
        if tower > 1 or (isinstance(node.right, ast.BinOp) and isinstance(node.right.op, ast.Pow)):
            raise FormulaError("a tower of powers is not allowed; write a^(b^2) as a^(b*b), or use exp")
        base = self.read(node.left, tower)
        exponent = self.read(node.right, tower + 1)
        if isinstance(exponent, float) and not isinstance(base, float) and abs(exponent) > LARGEST_EXPONENT:
            raise FormulaError(f"the power {exponent:g} is too large; the limit is {LARGEST_EXPONENT}")
        return _apply("^", [base, exponent])

    def _look_up(self, name: str) -> Tree:
        """Letter case matters only where it tells two names apart, as with T and t."""
        known: dict[str, Tree] = {**CONSTANTS, **{v: v for v in self.variables}, **self.parameters}
        usable = ", ".join([*self.variables, *self.parameters, "pi"])
        alike = [other for other in {*known, *self.barred} if other.lower() == name.lower()]
        meant = alike[0] if len(alike) == 1 and name not in VARIABLES else name
        if meant in known and meant not in self.barred:
            return known[meant]
        if name.lower() in FUNCTIONS:
            raise FormulaError(f"{name} is a function; write {name}(...)")
        if meant in self.barred or name.lower() in VARIABLES:
            raise FormulaError(f"{name} cannot appear here; this value may use {usable}")
        for field in set(self.variables) - set("txyz"):  # u_x, ux, du, dudx or grad_u
            if re.fullmatch(rf"(d2?|grad_?|lap_?|Δ)?{field}(_?d?[xyzt]{{1,2}}2?)?", name):
                raise FormulaError(f"unknown name {name!r}; {_NO_DERIVATIVES}")
        close = difflib.get_close_matches(name, known, n=1)
        advice = f"did you mean {close[0]}?" if close else f"this value may use {usable}"
        raise FormulaError(f"unknown name {_shorten(name)!r}; {advice}")

    def _function(self, name: str, count: int) -> str:
        function = name.lower()
        if function not in FUNCTIONS:
            if name in self.parameters or function in (*self.variables, *CONSTANTS):
                raise FormulaError(f"{name} is not a function; for a product, write {name}*(...)")
            if re.fullmatch(_DIFFERENTIAL, function):
                raise FormulaError(f"the function {name!r} is not allowed; {_NO_DERIVATIVES}")
            close = difflib.get_close_matches(_OTHER_NAMES.get(function, function), FUNCTIONS, n=1)
            advice = f"did you mean {close[0]}?" if close else _ALLOWED
            raise FormulaError(f"the function {_shorten(name)!r} is not allowed; {advice}")
        needed = 2 if function in _TWO_ARGUMENTS else 1
        if count != needed:
            raise FormulaError(f"{function} takes {needed} argument{'s' * (needed > 1)}, not {count}")
        return function


def _apply(name: str, arguments: list[Tree]) -> Tree:
    numbers = [argument for argument in arguments if isinstance(argument, float)]
    return calculate(name, numbers) if len(numbers) == len(arguments) else Operation(name, tuple(arguments))
