"""The operations that a program is made of: each one's value, derivative and machine code.

All work on real numbers, element by element. A truth value is 0 or 1. Whatever else a function may call is a formula
in these, in recording/formulas.py.
"""

from __future__ import annotations

import decimal
import math
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hbpc_dask.jit.unit import SPECIAL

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


ON_TABLES = ("search", "locate", "take")
"""Their values have the trace's tables as a first argument."""
ASYMPTOTIC_FROM = 50.0
"""From here on, six terms of an asymptotic series in 1/2x² are exact to rounding."""
PSI_SERIES_FROM = 1e5
"""There the series and the difference of two values both err by about 1e-10 of the result."""
SQUARES_OVERFLOW, RESCALING = 2.0**500, 2.0**600
"""Beyond the first or its inverse, a square may leave the range of floats. The second brings a number back."""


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
        return _truth_code(w, w.compare(predicate, a, b))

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
    return w.intrinsic("copysign", w.select(is_opposite, w.arithmetic("fadd", rest, b), rest), b)


def _truth_code(w: Any, condition: str) -> str:
    return w.select(condition, w.constant(1), w.constant(0))


def _signbit_code(w: Any, x: str) -> str:
    return _truth_code(w, w.compare("olt", w.intrinsic("copysign", w.constant(1), x), w.constant(0)))


def _dominates_code(w: Any, a: str, b: str) -> str:
    return _truth_code(w, w.compare("oge", w.intrinsic("fabs", a), w.intrinsic("fabs", b)))


def _hypot_code(w: Any, a: str, b: str) -> str:
    """The root of the scaled squares. The C library's function takes one slot at a time."""
    a, b = w.intrinsic("fabs", a), w.intrinsic("fabs", b)
    size = w.arithmetic("fadd", a, b)
    is_large = w.compare("ogt", size, w.constant(SQUARES_OVERFLOW))
    is_small = w.compare("olt", size, w.constant(1 / SQUARES_OVERFLOW))

    def scaled(x: str, factor: float) -> str:
        otherwise = w.select(is_small, w.constant(factor), w.constant(1))
        return w.arithmetic("fmul", x, w.select(is_large, w.constant(1 / factor), otherwise))

    squares = [w.arithmetic("fmul", x, x) for x in (scaled(a, RESCALING), scaled(b, RESCALING))]
    result = scaled(w.intrinsic("sqrt", w.arithmetic("fadd", *squares)), 1 / RESCALING)
    for x in (a, b):  # An infinity counts even beside NaN.
        result = w.select(w.compare("oeq", x, w.constant(math.inf)), x, result)
    return result


def _inverse_length(f: Any, length: Any) -> Any:
    """It is finite at zero, so that a vector at rest has no direction and no change."""
    return 1 / f("maximum", length, sys.float_info.min)


def _hypot_derivative(f: Any, r: Any, a: Any, b: Any, da: Any, db: Any) -> Any:
    inverse = _inverse_length(f, r)
    return a * inverse * da + b * inverse * db


def _arctan2_derivative(f: Any, r: Any, a: Any, b: Any, da: Any, db: Any) -> Any:
    inverse = _inverse_length(f, f("hypot", a, b))
    return (b * inverse * da - a * inverse * db) * inverse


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
    """How many of the `count` ascending entries from `start` on are at most x. NaN comes after all, as in NumPy."""
    x, start, count = np.broadcast_arrays(x, start, count)
    found = np.zeros(x.shape)
    for first in np.unique(start).tolist():
        mine = start == first
        found[mine] = tables[int(first) : int(first + count[mine][0])].searchsorted(x[mine], "right")
    return found


def _take(tables: Any, place: Any) -> Any:
    return tables[np.where((place > 0) & (place <= len(tables) - 1), place, 0).astype(int)]


def _pow_derivative(f: Any, r: Any, a: Any, b: Any, da: Any, db: Any) -> Any:
    """A whole exponent has a derivative also where rounding has left a zero base negative."""
    return f("guarded", b * da, f("pow", a, b - 1)) + f("guarded", r * db, f("log", f("absolute", a)))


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


def _asymptotic_slope(f: Any, x: Any, nearer: Any, sign: float, factor: float) -> Any:
    """The slope of erfcx or of Dawson's integral. The terms of its formula, `nearer`, cancel for a large x.

    The series is that of Abramowitz and Stegun, 7.1.23. Dawson's integral has it without the changes of sign.
    """
    u, series = sign * 0.5 * (1 / x) ** 2, 0.0
    for odd in range(11, 0, -2):
        series = odd * u * (1 + series)
    return f("where", f("less", ASYMPTOTIC_FROM, x), factor * series, nearer)


def _gamma_density(f: Any, r: Any, a: Any, x: Any) -> Any:
    """The slope of gammainc. Past 1 the power may overflow, and at 0 its logarithm has no derivative."""
    exponent = -x - f("gammaln", a)
    below_one = f("pow", x, a - 1) * f("exp", exponent)
    return f("where", f("less", x, 1), below_one, f("exp", exponent + (a - 1) * f("log", x)))


def _beta_derivative(f: Any, r: Any, a: Any, b: Any, da: Any, db: Any) -> Any:
    def psi_difference(x: Any, step: Any) -> Any:
        """ψ(x) − ψ(x + step). Far out the two cancel, and two terms of Abramowitz and Stegun's 6.3.18 serve."""
        ratio = f("divide", step, x)
        far = -f("log1p", ratio) - 0.5 * ratio / (x + step)
        is_far = f("less", PSI_SERIES_FROM, f("minimum", x, x + step))
        return f("where", is_far, far, f("psi", x) - f("psi", x + step))

    return r * (da * psi_difference(a, b) + db * psi_difference(b, a))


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
    # A zero with its operand's sign, or NaN if that is not finite. Unlike a product, it adds nothing to a Jacobian.
    "times_zero": Operation(lambda x: x * 0.0, None, lambda w, x: w.arithmetic("fmul", x, w.constant(0))),
    # The nearest float32
    "single": Operation(lambda x: np.float64(np.float32(x)), lambda f, r, x, dx: dx, lambda w, x: w.single(x)),
    "where": Operation(
        np.where,
        lambda f, r, c, a, b, dc, da, db: f("where", c, da, db),
        lambda w, c, a, b: w.select(w.compare("une", c, w.constant(0)), a, b),
    ),
    "less": _comparison("less", "olt"),
    "less_equal": _comparison("less_equal", "ole"),
    "equal": _comparison("equal", "oeq")._replace(side=None, level=None),  # It lasts no time.
    "signbit": _step("signbit", lambda x: np.signbit(x) * 1.0, _signbit_code, np.positive),
    # |a| ≥ |b|. It chooses between formulas for one smooth function, so it is no switch.
    "dominates": Operation(lambda a, b: (np.abs(a) >= np.abs(b)) * 1.0, None, _dominates_code),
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
    # The same, among knots at which the function is smooth. So it is no switch.
    "locate": Operation(_search, None, lambda w, *x: w.on_tables("search", *x)),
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
    "arcsin": _smooth(np.arcsin, "asin", lambda f, r, x: ((1 - x) * (1 + x)) ** -0.5),
    "arccos": _smooth(np.arccos, "acos", lambda f, r, x: -(((1 - x) * (1 + x)) ** -0.5)),
    "arctan": _smooth(np.arctan, "atan", lambda f, r, x: 1 / (1 + x * x)),
    "arctan2": Operation(np.arctan2, _arctan2_derivative, "atan2"),
    "hypot": Operation(np.hypot, _hypot_derivative, _hypot_code),
    "sinh": _smooth(np.sinh, "sinh", lambda f, r, x: f("cosh", x)),
    "cosh": _smooth(np.cosh, "cosh", lambda f, r, x: f("sinh", x)),
    "tanh": _smooth(np.tanh, "tanh", lambda f, r, x: 1 - r * r),
    "arcsinh": _smooth(np.arcsinh, "asinh", lambda f, r, x: 1 / f("hypot", x, 1)),
    "arccosh": _smooth(np.arccosh, "acosh", lambda f, r, x: (x - 1) ** -0.5 * (x + 1) ** -0.5),
    "arctanh": _smooth(np.arctanh, "atanh", lambda f, r, x: 1 / ((1 - x) * (1 + x))),
    "erf": _smooth(_special("erf"), "erf", lambda f, r, x: _ERF * f("exp", -(x * x))),
    "erfc": _smooth(_special("erfc"), "erfc", lambda f, r, x: -_ERF * f("exp", -(x * x))),
    "gamma": _from_scipy("gamma", lambda f, r, x: r * f("psi", x)),
    "gammaln": _from_scipy("gammaln", lambda f, r, x: f("psi", x)),
    "psi": _from_scipy("psi", _trigamma),
    "erfcx": _from_scipy("erfcx", lambda f, r, x: _asymptotic_slope(f, x, 2 * x * r - _ERF, -1, _ERF)),
    "erfinv": _from_scipy("erfinv", lambda f, r, x: f("exp", r * r) / _ERF),
    "erfcinv": _from_scipy("erfcinv", lambda f, r, x: -f("exp", r * r) / _ERF),
    "dawsn": _from_scipy("dawsn", lambda f, r, x: _asymptotic_slope(f, f("absolute", x), 1 - 2 * x * r, 1, -1)),
    "expi": _from_scipy("expi", lambda f, r, x: f("exp", x) / x),
    "exp1": _from_scipy("exp1", lambda f, r, x: -f("exp", -x) / x),
    "expit": _from_scipy("expit", lambda f, r, x: r * f("expit", -x)),
    "logit": _from_scipy("logit", lambda f, r, x: 1 / (x * (1 - x))),
    "log_expit": _from_scipy("log_expit", lambda f, r, x: f("expit", -x)),
    "exprel": _from_scipy("exprel", _exprel_slope),
    "gammainc": _from_scipy("gammainc", _gamma_density),
    "gammaincc": _from_scipy("gammaincc", lambda *x: -_gamma_density(*x)),
    "beta": Operation(_special("beta"), _beta_derivative, SPECIAL + "beta"),
    "j0": _from_scipy("j0", lambda f, r, x: -f("j1", x)),
    "y0": _from_scipy("y0", lambda f, r, x: -f("y1", x)),
    "i0": _from_scipy("i0", lambda f, r, x: f("i1", x)),
    "k0": _from_scipy("k0", lambda f, r, x: -f("k1", x)),
    "j1": _from_scipy("j1", lambda f, r, x: 0.5 * (f("j0", x) - f("jv", 2, x))),
    "y1": _from_scipy("y1", lambda f, r, x: f("y0", x) - r / x),
    "i1": _from_scipy("i1", lambda f, r, x: 0.5 * (f("i0", x) + f("iv", 2, x))),
    "k1": _from_scipy("k1", lambda f, r, x: -f("k0", x) - r / x),
    "jv": _bessel("jv", 0.5, -0.5),
    "yv": _bessel("yv", 0.5, -0.5),
    "yn": _bessel("yn", 0.5, -0.5),
    "iv": _bessel("iv", 0.5, 0.5),
    "kv": _bessel("kv", -0.5, -0.5),
}


def as_products(f: Any, one: Any, base: Any, exponent: float) -> Any:
    """A whole or half power other than 0, by products and a square root, which vector units have."""
    known = {1.0: base}

    def power(k: float) -> Any:
        if k in (0.5, -1):
            return f("sqrt", base) if k == 0.5 else f("divide", one, base)
        if k not in known:
            part = k - 0.5 if k % 1 else int(k / 2)
            known[k] = f("multiply", power(part), power(k - part))
        return known[k]

    return power(exponent)


def with_numpy(tables: Any) -> Callable[..., Any]:
    """The f of a `Formula`, for numbers."""

    def apply(name: str, *operands: Any) -> Any:
        return OPERATIONS[name].value(*((tables, *operands) if name in ON_TABLES else operands))

    return apply
