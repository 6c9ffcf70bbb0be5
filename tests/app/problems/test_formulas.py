import numpy as np
import pytest
from scipy import special

from paradin_petsc.app.problems import formulas, symbolic
from paradin_petsc.app.problems.formulas import FormulaError

U, X = np.array([0.2, 0.45, 0.9]), np.array([0.7, 0.1, 0.5])
PARAMETERS = {"nu": 0.1, "T": 4.0, "lambda": 3.0, "gamma": 2.0, "ν": 5.0}


def term(text):
    return symbolic.term(symbolic.expression(formulas.parse(text, PARAMETERS, ("u", "x", "t")), ["u"]), 1)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2*u^2 + 1", 2 * U**2 + 1),
        ("-u^2", -(U**2)),
        ("u^-3 + u**5 + u^1.5", U**-3 + U**5 + U**1.5),
        ("1/3*u", U / 3),
        ("x/u^3/2", X / U**3 / 2),
        ("e^(-u^2) + 2^u", np.exp(-(U**2)) + 2**U),
        ("SIN(PI*U)*NU", np.sin(np.pi * U) / 10),
        ("T*t*u", 8 * U),
        ("lambda*u + gamma + ν", 3 * U + 7),
        ("2\u00d7u² \u2212 π", 2 * U**2 - np.pi),
        ("1d-3*u\n + 1E1", U / 1000 + 10),
        ("cos(u) + tan(u) + asin(u) + 2*acos(u)", np.cos(U) + np.tan(U) + np.arcsin(U) + 2 * np.arccos(U)),
        ("atan(u) + atan2(u, x)", np.arctan(U) + np.arctan2(U, X)),
        ("sinh(u) + 2*cosh(u) + tanh(u)", np.sinh(U) + 2 * np.cosh(U) + np.tanh(U)),
        ("exp(u) + log(u) + 1/sqrt(u)", np.exp(U) + np.log(U) + U**-0.5),
        ("erf(u) + 3*erfc(u)", special.erf(U) + 3 * special.erfc(U)),
        ("min(u, x) + 2*max(x, u)", np.minimum(U, X) + 2 * np.maximum(U, X)),
        ("abs(u - x) + u*sign(u - x) + heaviside(u - x)", abs(U - X) + U * np.sign(U - X) + (U > X)),
        ("u*(heaviside(0) + sign(-2) + max(1, 3))", 2.5 * U),
    ],
)
def test_values_and_slopes(text, expected):
    value, slope = term(text).value.function, term(text).slopes[0].function
    np.testing.assert_allclose(value([U], 2.0, X), expected, rtol=2e-15)
    difference = (value([U + 1e-6], 2.0, X) - value([U - 1e-6], 2.0, X)) / 2e-6
    np.testing.assert_allclose(slope([U], 2.0, X), difference, rtol=1e-6)


def test_terms_that_vanish_are_absent():
    assert term("0*u") is None and term("x - x") is None
    assert term("nu*x").slopes == {}


def test_the_deepest_nesting_allowed_compiles():
    text, expected = "u", U
    for _ in range(formulas.DEEPEST_NESTING):
        text, expected = f"tanh({text} + x)", np.tanh(expected + X)
    np.testing.assert_allclose(term(text).value.function([U], 0.0, X), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os')", "not allowed"),
        ("__import__(u)", "function '__import__' is not allowed"),
        ("import os", "cannot read"),
        ("open(u)", "function 'open' is not allowed"),
        ("eval(x)", "function 'eval' is not allowed"),
        ("u.real", "'u.real' is not allowed"),
        ("().__class__", "not allowed"),
        ("sin.__call__(u)", "not allowed"),
        ("u[0]", "not allowed"),
        ("(lambda: 1)()", "not allowed"),
        ("(x for x in u)", "cannot read"),
        ("sin(*u)", "not allowed"),
        ("max(u, x, **u)", "not allowed"),
        ("u // 2", "not allowed"),
        ("2j*u", "not allowed"),
        ("True", "unknown name 'True'"),
        ("9**9**9**9", "tower of powers"),
        ("9^9^9", "tower of powers"),
        ("u^(u^u)", "tower of powers"),
        ("9^-9^-9^-9", "tower of powers"),
        ("((u^99)^99)^99", "tower of powers"),
        ("((9^99)^99)^99", "not a finite real number"),
        ("((u - u + 9)^99)^99", "not a finite real number"),
        ("exp(exp(exp(9)))", "not a finite real number"),
        ("u^1000000", "limit is 100"),
        ("1e999", "too large"),
        ("u/0", "division by zero"),
        ("sqrt(-1)*u", "not a finite real number"),
        ("(-8)^0.5", "not a finite real number"),
        pytest.param("u+" * 500 + "u", "shorten it to 1000", id="long"),
        pytest.param("u+" * 201 + "u", "more than 200 operators", id="many"),
        pytest.param("(" * 16 + "u" + ")" * 16, "more than 15 deep", id="deep"),
        ("2u", r"as in 2\*x"),
        ("nu(1 + u)", r"write nu\*"),
        ("sin(u", "parentheses"),
        ("0,5*u", "decimal point"),
        ("x < 0.5", "heaviside"),
        ("ln(u)", "did you mean log"),
        ("gama*u", "did you mean gamma"),
        ("y", "y cannot appear here"),
        ("max(u)", "takes 2 arguments"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(FormulaError, match=message):
        term(text)
