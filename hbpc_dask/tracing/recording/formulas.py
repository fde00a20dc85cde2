"""NumPy's and SciPy's elementwise functions, real and complex, as formulas in the real operations.

Their operands are doubles, or truth values if all are. dtypes.py sees to that, and gives the result its type.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from hbpc_dask.tracing.operations import OPERATIONS
from hbpc_dask.tracing.recording.symbols import DOUBLE, TRUTH, Value, ids_of, is_complex, is_truth, record, wrap
from hbpc_dask.tracing.recording.tape import CURRENT, refuse

LARGEST_WHOLE_EXPONENT = 99
"""Up to this, NumPy finds a complex power by multiplying."""


def joined(real: Any, imag: Any) -> Any:
    """The complex value of these parts."""
    return wrap(CURRENT.tape, np.add(ids_of(real), np.multiply(ids_of(imag), 1j)))


def truth(x: Any) -> Any:
    return x if is_truth(x) else np.not_equal(x, 0)


def where(condition: Any, a: Any, b: Any) -> Any:
    if is_complex(a) or is_complex(b):
        return joined(where(condition, a.real, b.real), where(condition, a.imag, b.imag))
    are_truths = is_truth(a) and is_truth(b)
    if not isinstance(condition, Value):  # It only picks ids.
        ids = np.where(condition, ids_of(a), ids_of(b)).astype(float)[()]
        return wrap(CURRENT.tape, ids, TRUTH if are_truths else DOUBLE)
    return record("where", truth(condition), a, b, truth=are_truths)


def times_zero(x: Any) -> Any:
    return record("times_zero", x) if isinstance(x, Value) else x * 0.0


def _not(a: Any) -> Any:
    return record("where", truth(a), False, True, truth=True)


def _and(a: Any, b: Any) -> Any:
    return record("where", truth(a), truth(b), False, truth=True)


def _or(a: Any, b: Any) -> Any:
    return record("where", truth(a), True, truth(b), truth=True)


def _bitwise(logical: Callable[..., Any]) -> Callable[..., Any]:
    def formula(*x: Any) -> Any:
        if not all(map(is_truth, x)):
            raise refuse("takes the bits of a value that depends on t or y", "Use % and //, or compare first")
        return logical(*x)

    return formula


def _add(a: Any, b: Any) -> Any:
    return _or(a, b) if is_truth(a) and is_truth(b) else record("add", a, b)


def _sign(x: Any) -> Any:
    return where(np.isnan(x), x, record("subtract", x > 0, x < 0))


def _log_of_sum(a: Any, b: Any) -> Any:
    result = where(a < b, b + np.log1p(np.exp(a - b)), a + np.log1p(np.exp(b - a)))
    return where(_and(a == b, np.isinf(a)), a, result)


def _floor_divide(a: Any, b: Any) -> Any:
    """The quotient that goes with the remainder."""
    rest, quotient = record("remainder", a, b), record("divide", a, b)
    whole = record("rint", where(np.isinf(rest), -1.0, record("divide", a - rest, b)))
    return where(b == 0, quotient, where(whole == 0, times_zero(quotient), whole))


def _modf(x: Any) -> Any:
    return record("fmod", where(np.isinf(x), record("divide", 1.0, x), x), 1.0), np.trunc(x)


def _times_logarithm(name: str) -> Callable[..., Any]:
    """a log b, which is zero if a is. Its slope there is still log b, wherever that is finite."""

    def formula(a: Any, b: Any) -> Any:
        logarithm = record(name, b)
        is_hidden = _and(a == 0, _and(_not(np.isfinite(logarithm)), b == b))
        return where(is_hidden, 0.0, a * logarithm)

    return formula


def _copysign(a: Any, b: Any) -> Any:
    size = abs(a)
    return where(record("signbit", b), -size, size)


def _operation(name: str, *first: Any) -> Callable[..., Any]:
    return functools.partial(record, name, *first)


REAL: dict[str, Callable[..., Any]] = {name: _operation(name) for name in OPERATIONS} | {
    "add": _add,
    "multiply": lambda a, b: record("multiply", a, b, truth=is_truth(a) and is_truth(b)),
    **dict.fromkeys(("power", "float_power"), _operation("pow")),
    **dict.fromkeys(("positive", "conjugate"), lambda x: x.copy()),
    **dict.fromkeys(("deg2rad", "radians"), lambda x: x * (math.pi / 180)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda x: x * (180 / math.pi)),
    "fabs": _operation("absolute"),
    "square": lambda x: record("power", x, exponent=2.0),
    "reciprocal": lambda x: 1 / x,
    "greater": lambda a, b: record("less", b, a),
    "greater_equal": lambda a, b: record("less_equal", b, a),
    "not_equal": lambda a, b: _not(record("equal", a, b)),
    "logical_not": _not,
    "logical_and": _and,
    "logical_or": _or,
    "logical_xor": lambda a, b: _not(record("equal", truth(a), truth(b))),
    "invert": lambda x: _not(x) if is_truth(x) else -1.0 - x,
    "bitwise_and": _bitwise(_and),
    "bitwise_or": _bitwise(_or),
    "bitwise_xor": _bitwise(np.logical_xor),
    "isnan": lambda x: _not(record("equal", x, x)),
    "isfinite": lambda x: record("equal", times_zero(x), 0.0),
    "isinf": lambda x: _or(x == math.inf, x == -math.inf),
    "sign": _sign,
    "copysign": _copysign,
    "heaviside": lambda x, middle: where(x == 0, middle, where(np.isnan(x), x, x > 0)),
    "clip": lambda x, low, high: np.minimum(np.maximum(x, low), high),
    "fmax": lambda a, b: where(np.isnan(a), b, where(a < b, b, a)),
    "fmin": lambda a, b: where(np.isnan(a), b, where(b < a, b, a)),
    "ceil": lambda x: -np.floor(-x),
    "floor_divide": _floor_divide,
    "divmod": lambda a, b: (_floor_divide(a, b), record("remainder", a, b)),
    "modf": _modf,
    "logaddexp": _log_of_sum,
    # scipy.special
    "yn": lambda n, x: record("yn", np.trunc(n), x),
    "kn": lambda n, x: record("kv", np.trunc(n), x),
    "ndtr": lambda x: 0.5 * record("erfc", x * -math.sqrt(0.5)),
    "xlogy": _times_logarithm("log"),
    "xlog1py": _times_logarithm("log1p"),
}


def _multiply(a: Any, b: Any) -> Any:
    """NumPy gives a real factor the imaginary part 0. That decides the sign of a zero, and so the side of a cut."""
    if not is_complex(b):
        return joined(a.real * b - times_zero(a.imag), a.imag * b + times_zero(a.real))
    if not is_complex(a):
        return _multiply(b, a)
    return joined(a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real)


def _divide(a: Any, b: Any) -> Any:
    """By Smith's method, as in NumPy. It squares nothing, so it overflows only if the quotient does."""
    if not is_complex(b):
        ratio = record("divide", 0.0, b)
        parts = a.real + times_zero(a.imag * ratio), a.imag - times_zero(a.real * ratio)
        return joined(*(record("divide", part, b) for part in parts))
    either = functools.partial(record, "where", record("dominates", b.real, b.imag))
    larger, smaller = either(b.real, b.imag), either(b.imag, b.real)
    ratio = record("divide", smaller, larger)
    divisor = larger + smaller * ratio
    real = either(a.real + a.imag * ratio, a.real * ratio + a.imag)
    imag = either(a.imag - a.real * ratio, a.imag * ratio - a.real)
    return joined(record("divide", real, divisor), record("divide", imag, divisor))


def _parts(name: str) -> Callable[..., Any]:
    return lambda *x: joined(record(name, *(v.real for v in x)), record(name, *(v.imag for v in x)))


def _exp(z: Any) -> Any:
    size = np.exp(z.real)
    return joined(size * np.cos(z.imag), size * np.sin(z.imag))


def _log(z: Any) -> Any:
    return joined(np.log(abs(z)), np.arctan2(z.imag, z.real))


def _sqrt(z: Any) -> Any:
    """The larger part comes from a sum of two positive terms, and the smaller from that."""
    is_left, is_below = z.real < 0, np.signbit(z.imag)
    larger = np.sqrt(0.5 * abs(z) + 0.5 * where(is_left, -z.real, z.real))
    smaller = where(larger == 0, z.imag, 0.5 * z.imag / larger)
    left = where(is_below, -smaller, smaller), where(is_below, -larger, larger)
    return joined(where(is_left, left[0], larger), where(is_left, left[1], smaller))


def _tanh_parts(x: Any, y: Any) -> tuple[Any, Any]:
    """Those of tanh(x + iy), in terms that stay finite for a large x."""
    tanh, sin, cos = np.tanh(x), np.sin(y), np.cos(y)
    inverse, sech = 1 / (cos * cos + (tanh * sin) ** 2), 1 / np.cosh(x)
    return tanh * inverse, sin * cos * sech * sech * inverse


def _power(a: Any, b: Any) -> Any:
    is_whole = not isinstance(b, Value) and np.ndim(b) == 0 and b.imag == 0 and b.real % 1 == 0
    if is_whole and abs(b) <= LARGEST_WHOLE_EXPONENT:
        return power(as_complex(a), float(b.real))
    at_zero = where(b == 0, 1.0, where(b == 1, a, where(record("less", 0.0, b.real), 0.0, math.nan)))
    return where(a == 0, at_zero, np.exp(b * np.log(as_complex(a))))


def as_complex(x: Any) -> Any:
    return x if is_complex(x) else joined(x, False)


COMPLEX: dict[str, Callable[..., Any]] = {
    **{name: _parts(name) for name in ("add", "subtract", "negative")},
    **{name: REAL[name] for name in ("positive", "logical_not", "logical_and", "logical_or")},
    "multiply": _multiply,
    "divide": _divide,
    "reciprocal": lambda z: _divide(complex(1.0, -0.0), z),  # Its zeros have other signs than those of 1 / z.
    "square": lambda z: z * z,
    "conjugate": lambda z: joined(z.real, -z.imag),
    "absolute": lambda z: record("hypot", z.real, z.imag),
    "exp": _exp,
    "log": _log,
    "sqrt": _sqrt,
    "power": _power,
    "sin": lambda z: joined(np.sin(z.real) * np.cosh(z.imag), np.cos(z.real) * np.sinh(z.imag)),
    "cos": lambda z: joined(np.cos(z.real) * np.cosh(z.imag), -np.sin(z.real) * np.sinh(z.imag)),
    "sinh": lambda z: joined(np.sinh(z.real) * np.cos(z.imag), np.cosh(z.real) * np.sin(z.imag)),
    "cosh": lambda z: joined(np.cosh(z.real) * np.cos(z.imag), np.sinh(z.real) * np.sin(z.imag)),
    "tan": lambda z: joined(*_tanh_parts(z.imag, z.real)[::-1]),
    "tanh": lambda z: joined(*_tanh_parts(z.real, z.imag)),
    "equal": lambda a, b: _and(a.real == b.real, a.imag == b.imag),
    "not_equal": lambda a, b: _not(a == b),
    "isnan": lambda z: _or(np.isnan(z.real), np.isnan(z.imag)),
    "isfinite": lambda z: _and(np.isfinite(z.real), np.isfinite(z.imag)),
}


def power(x: Any, exponent: float) -> Any:
    """To a whole or half `exponent`."""
    if not is_complex(x):
        return record("power", x, exponent=float(exponent))
    if exponent % 1:
        return power(np.sqrt(x), 2 * exponent)
    if not exponent:
        return as_complex(record("power", x.real, exponent=0.0))
    result = functools.reduce(np.multiply, [x] * int(abs(exponent)))
    return 1 / result if exponent < 0 else result.copy()
