"""The operations that a program is made of: each one's value, derivative and machine code.

All work on real numbers, element by element. A truth value is 0 or 1. Whatever else a function may call is a formula
in these, in recording/formulas.py.
"""

from __future__ import annotations

import decimal
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

Formula = Callable[..., Any]
"""Its first argument is f, and ``f("cos", x)`` applies an operation, to numbers or to expressions."""


class Operation(NamedTuple):
    value: Callable[..., Any]
    """With NumPy."""
    derivative: Formula | None
    """From the result, the operands and their changes. None if the value is constant between jumps."""
    code: Callable[..., str] | str
    """From a `code.emit.Writer` and the operands' registers; or the name of a C function."""
    side: Formula | None = None
    """A whole number that changes exactly where the value jumps or has a kink."""
    level: Callable[..., Any] | None = None
    """The smooth quantity with which `side` rises or falls."""
    jumps: bool = False


SPECIAL = "scipy_"
"""Starts the name of a C function of `scipy.special.cython_special`."""
ON_TABLES = ("search", "take")
"""Their values have the trace's tables as a first argument."""


def _special(name: str) -> Callable[..., Any]:
    def value(*x: Any) -> Any:
        from scipy import special

        return getattr(special, name)(*x)

    return value


def _smooth(value: Any, code: Any, slope: Formula) -> Operation:
    """A function whose `slope`, from the result and the operands, is with respect to its last operand."""

    def derivative(f: Any, result: Any, *operands: Any) -> Any:
        x, changes = operands[: len(operands) // 2], operands[len(operands) // 2 :]
        unknown = sum(f("guarded", change, math.nan) for change in changes[:-1])
        return changes[-1] * slope(f, result, *x) + unknown

    return Operation(value, derivative, code)


def _from_scipy(name: str, slope: Formula) -> Operation:
    return _smooth(_special(name), SPECIAL + name, slope)


def _step(name: str, value: Any, code: Any, level: Callable[..., Any]) -> Operation:
    return Operation(value, None, code, lambda f, *x: f(name, *x), level, jumps=True)


def _comparison(name: str, predicate: str) -> Operation:
    def code(w: Any, a: str, b: str) -> str:
        return w.select(w.compare(predicate, a, b), w.constant(1), w.constant(0))

    return _step(name, lambda a, b: getattr(np, name)(a, b) * 1.0, code, np.subtract)


def _extreme(value: Any, order: slice) -> Operation:
    """The first operand counts unless the second lies beyond it. NaN spreads, as in NumPy."""

    def side(f: Any, a: Any, b: Any) -> Any:
        return f("less", *(a, b)[order])

    def code(w: Any, a: str, b: str) -> str:
        return w.select(w.compare("uno", b, b), b, w.select(w.compare("olt", *(a, b)[order]), b, a))

    return Operation(value, lambda f, r, a, b, da, db: f("where", side(f, a, b), db, da), code, side, np.subtract)


def _rounding(name: str) -> Operation:
    return _step(name, getattr(np, name), lambda w, x: w.intrinsic(name, x), np.positive)


def _remainder_code(w: Any, a: str, b: str) -> str:
    rest = w.library("fmod", a, b)
    is_opposite = w.compare("olt", w.arithmetic("fmul", rest, w.intrinsic("copysign", w.constant(1), b)), w.constant(0))
    return w.select(is_opposite, w.arithmetic("fadd", rest, b), rest)


def _exp_code(w: Any, x: str) -> str:
    """2ᵏ times Taylor's series for x − k ln 2, within an ulp. The C library's function takes one slot at a time."""

    def times_plus(a: Any, b: Any, c: Any) -> str:
        a, b, c = (v if isinstance(v, str) else w.constant(v) for v in (a, b, c))
        return w.intrinsic("fmuladd", a, b, c)

    for predicate, limit in (("olt", w.constant(-746)), ("ogt", w.constant(710))):
        x = w.select(w.compare(predicate, x, limit), limit, x)
    k = w.intrinsic("rint", w.arithmetic("fmul", x, w.constant(1 / math.log(2))))
    r = times_plus(k, -_LN2_REST, times_plus(k, -_LN2_FIRST_BITS, x))
    square = w.arithmetic("fmul", r, r)
    terms, power = [times_plus(r, 1 / math.factorial(i + 1), 1 / math.factorial(i)) for i in range(2, 14, 2)], square
    while len(terms) > 1:  # Estrin's scheme
        pairs = [times_plus(terms[i + 1], power, terms[i]) for i in range(0, len(terms) - 1, 2)]
        terms, power = pairs + terms[2 * len(pairs) :], w.arithmetic("fmul", power, power)
    result = w.arithmetic("fadd", times_plus(terms[0], square, r), w.constant(1))
    half = w.intrinsic("rint", w.arithmetic("fmul", k, w.constant(0.5)))  # 2ᵏ alone may be out of range.
    for exponent in (half, w.arithmetic("fsub", k, half)):
        result = w.arithmetic("fmul", result, w.power_of_two(exponent))
    return result


def _remainder(name: str, code: Any) -> Operation:
    def side(f: Any, a: Any, b: Any) -> Any:
        return f("rint", (a - f(name, a, b)) / b)

    def derivative(f: Any, r: Any, a: Any, b: Any, da: Any, db: Any) -> Any:
        return da - db * side(f, a, b)

    return Operation(getattr(np, name), derivative, code, side, np.divide, jumps=True)


def _search(tables: Any, x: Any, start: Any, count: Any) -> Any:
    """How many of the `count` ascending entries from `start` on are at most x."""
    x, start, count = np.broadcast_arrays(x, start, count)
    found = np.zeros(x.shape)
    for first in np.unique(start).tolist():
        mine = start == first
        found[mine] = tables[int(first) : int(first + count[mine][0])].searchsorted(x[mine], "right")
    return np.where(np.isnan(x), 0.0, found)


def _take(tables: Any, place: Any) -> Any:
    return tables[np.where((place > 0) & (place <= len(tables) - 1), place, 0).astype(int)]


def _pow_derivative(f: Any, r: Any, a: Any, b: Any, da: Any, db: Any) -> Any:
    return f("guarded", b * da, f("pow", a, b - 1)) + f("guarded", r * db, f("log", a))


def _trigamma(f: Any, r: Any, x: Any) -> Any:
    """By reflection, recurrence and the asymptotic series (Abramowitz and Stegun, 6.4.6, 6.4.7 and 6.4.12)."""
    is_left = f("less", x, 0.5)
    z = f("where", is_left, 1 - x, x)
    inverse, series = 1 / (z + 12), 0.0
    for bernoulli in (7 / 6, -691 / 2730, 5 / 66, -1 / 30, 1 / 42, -1 / 30, 1 / 6):
        series = (series + bernoulli) * inverse**2
    right = inverse * (1 + 0.5 * inverse + series) + sum((z + k) ** -2 for k in range(12))
    return f("where", is_left, (math.pi / f("sin", math.pi * x)) ** 2 - right, right)


def _exprel_slope(f: Any, r: Any, x: Any) -> Any:
    series = 0.0
    for k in range(10, 0, -1):
        series = series * x + k / math.factorial(k + 1)
    return f("where", f("less", f("absolute", x), 0.1), series, (f("exp", x) - r) / x)


def _bessel(name: str, lower: float, upper: float) -> Operation:
    return _from_scipy(name, lambda f, r, v, x: lower * f(name, v - 1, x) + upper * f(name, v + 1, x))


_LN2_FIRST_BITS = math.ldexp(math.floor(math.ldexp(math.log(2), 32)), -32)
_LN2_REST = float(decimal.Context(40).ln(2) - decimal.Decimal(_LN2_FIRST_BITS))
_ERF = 2 / math.sqrt(math.pi)

OPERATIONS: dict[str, Operation] = {
    "add": Operation(np.add, lambda f, r, a, b, da, db: da + db, lambda w, *x: w.arithmetic("fadd", *x)),
    "subtract": Operation(np.subtract, lambda f, r, a, b, da, db: da - db, lambda w, *x: w.arithmetic("fsub", *x)),
    "multiply": Operation(
        np.multiply, lambda f, r, a, b, da, db: da * b + a * db, lambda w, *x: w.arithmetic("fmul", *x)
    ),
    "divide": Operation(  # Its guard keeps 1 / (1 + exp(x)) flat past overflow.
        np.divide,
        lambda f, r, a, b, da, db: (da - f("guarded", r, db)) * f("divide", 1, b),
        lambda w, *x: w.arithmetic("fdiv", *x),
    ),
    "negative": Operation(np.negative, lambda f, r, a, da: -da, lambda w, x: w.arithmetic("fneg", x)),
    # The product, but zero if the first operand is: a norm at rest has an infinite slope and no change.
    "guarded": Operation(
        lambda a, b: np.where(a == 0, 0.0, a * b),
        lambda f, r, a, b, da, db: da * b + a * db,
        lambda w, a, b: w.select(w.compare("oeq", a, w.constant(0)), w.constant(0), w.arithmetic("fmul", a, b)),
    ),
    "where": Operation(
        np.where,
        lambda f, r, c, a, b, dc, da, db: f("where", c, da, db),
        lambda w, c, a, b: w.select(w.compare("une", c, w.constant(0)), a, b),
    ),
    "less": _comparison("less", "olt"),
    "less_equal": _comparison("less_equal", "ole"),
    "equal": _comparison("equal", "oeq")._replace(side=None, level=None),  # It lasts no time.
    "floor": _rounding("floor"),
    "trunc": _rounding("trunc"),
    "rint": _rounding("rint"),
    "fmod": _remainder("fmod", "fmod"),
    "remainder": _remainder("remainder", _remainder_code),
    "maximum": _extreme(np.maximum, slice(None)),
    "minimum": _extreme(np.minimum, slice(None, None, -1)),
    "absolute": Operation(
        np.absolute,
        lambda f, r, x, dx: dx * (f("less", 0, x) - f("less", x, 0)),
        lambda w, x: w.intrinsic("fabs", x),
        lambda f, x: f("less", x, 0),
        np.positive,
    ),
    "search": _step("search", _search, lambda w, *x: w.on_tables("search", *x), lambda x, *_: x)._replace(jumps=False),
    "take": Operation(_take, None, lambda w, x: w.on_tables("take", x)),
    "pow": Operation(np.power, _pow_derivative, "pow"),
    "sqrt": Operation(np.sqrt, lambda f, r, x, dx: f("guarded", dx, 0.5 / r), lambda w, x: w.intrinsic("sqrt", x)),
    "cbrt": _smooth(np.cbrt, "cbrt", lambda f, r, x: 1 / (3 * r * r)),
    "exp": _smooth(np.exp, _exp_code, lambda f, r, x: r),
    "exp2": _smooth(np.exp2, "exp2", lambda f, r, x: math.log(2) * r),
    "expm1": _smooth(np.expm1, "expm1", lambda f, r, x: f("exp", x)),
    "log": _smooth(np.log, "log", lambda f, r, x: 1 / x),
    "log2": _smooth(np.log2, "log2", lambda f, r, x: 1 / math.log(2) / x),
    "log10": _smooth(np.log10, "log10", lambda f, r, x: 1 / math.log(10) / x),
    "log1p": _smooth(np.log1p, "log1p", lambda f, r, x: 1 / (1 + x)),
    "sin": _smooth(np.sin, "sin", lambda f, r, x: f("cos", x)),
    "cos": _smooth(np.cos, "cos", lambda f, r, x: -f("sin", x)),
    "tan": _smooth(np.tan, "tan", lambda f, r, x: 1 + r * r),
    "arcsin": _smooth(np.arcsin, "asin", lambda f, r, x: (1 - x * x) ** -0.5),
    "arccos": _smooth(np.arccos, "acos", lambda f, r, x: -((1 - x * x) ** -0.5)),
    "arctan": _smooth(np.arctan, "atan", lambda f, r, x: 1 / (1 + x * x)),
    "arctan2": Operation(np.arctan2, lambda f, r, a, b, da, db: (b * da - a * db) / (a * a + b * b), "atan2"),
    "hypot": Operation(np.hypot, lambda f, r, a, b, da, db: f("guarded", a * da + b * db, 1 / r), "hypot"),
    "sinh": _smooth(np.sinh, "sinh", lambda f, r, x: f("cosh", x)),
    "cosh": _smooth(np.cosh, "cosh", lambda f, r, x: f("sinh", x)),
    "tanh": _smooth(np.tanh, "tanh", lambda f, r, x: 1 - r * r),
    "arcsinh": _smooth(np.arcsinh, "asinh", lambda f, r, x: (x * x + 1) ** -0.5),
    "arccosh": _smooth(np.arccosh, "acosh", lambda f, r, x: (x * x - 1) ** -0.5),
    "arctanh": _smooth(np.arctanh, "atanh", lambda f, r, x: 1 / (1 - x * x)),
    "erf": _smooth(_special("erf"), "erf", lambda f, r, x: _ERF * f("exp", -(x * x))),
    "erfc": _smooth(_special("erfc"), "erfc", lambda f, r, x: -_ERF * f("exp", -(x * x))),
    "gamma": _smooth(_special("gamma"), "tgamma", lambda f, r, x: r * f("psi", x)),
    "gammaln": _smooth(_special("gammaln"), "lgamma", lambda f, r, x: f("psi", x)),
    "psi": _from_scipy("psi", _trigamma),
    "erfcx": _from_scipy("erfcx", lambda f, r, x: 2 * x * r - _ERF),
    "erfinv": _from_scipy("erfinv", lambda f, r, x: f("exp", r * r) / _ERF),
    "dawsn": _from_scipy("dawsn", lambda f, r, x: 1 - 2 * x * r),
    "expi": _from_scipy("expi", lambda f, r, x: f("exp", x) / x),
    "exp1": _from_scipy("exp1", lambda f, r, x: -f("exp", -x) / x),
    "expit": _from_scipy("expit", lambda f, r, x: r * f("expit", -x)),
    "exprel": _from_scipy("exprel", _exprel_slope),
    "gammainc": _from_scipy("gammainc", lambda f, r, a, x: f("pow", x, a - 1) * f("exp", -x - f("gammaln", a))),
    "jv": _bessel("jv", 0.5, -0.5),
    "yv": _bessel("yv", 0.5, -0.5),
    "iv": _bessel("iv", 0.5, 0.5),
    "kv": _bessel("kv", -0.5, -0.5),
}


def with_numpy(tables: Any) -> Callable[..., Any]:
    """The f of a `Formula`, for numbers."""

    def apply(name: str, *operands: Any) -> Any:
        return OPERATIONS[name].value(*((tables, *operands) if name in ON_TABLES else operands))

    return apply
