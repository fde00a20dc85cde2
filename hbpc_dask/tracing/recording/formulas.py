"""NumPy's and SciPy's elementwise functions, real and complex, as formulas in the real operations."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from hbpc_dask.tracing.operations import OPERATIONS
from hbpc_dask.tracing.recording.symbols import Traced, Value, ids_of, is_complex, is_truth, record, wrap
from hbpc_dask.tracing.recording.tape import CURRENT, refuse


def joined(real: Any, imag: Any) -> Any:
    """The complex value of these parts."""
    return wrap(CURRENT.tape, np.add(ids_of(real), np.multiply(ids_of(imag), 1j)))


def truth(x: Any) -> Any:
    return x if is_truth(x) else np.not_equal(x, 0)


def where(condition: Any, a: Any, b: Any) -> Any:
    if is_complex(a) or is_complex(b):
        return joined(where(condition, a.real, b.real), where(condition, a.imag, b.imag))
    if not isinstance(condition, Value):  # It only picks ids.
        return wrap(CURRENT.tape, np.where(condition, ids_of(a), ids_of(b)), is_truth(a) and is_truth(b))
    return record("where", truth(condition), a, b, truth=is_truth(a) and is_truth(b))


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
    return where(a < b, b + np.log1p(np.exp(a - b)), a + np.log1p(np.exp(b - a)))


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
    "invert": _bitwise(_not),
    "bitwise_and": _bitwise(_and),
    "bitwise_or": _bitwise(_or),
    "bitwise_xor": _bitwise(np.logical_xor),
    "isnan": lambda x: _not(record("equal", x, x)),
    "isfinite": lambda x: record("equal", 0.0 * x, 0.0),
    "isinf": lambda x: _or(x == math.inf, x == -math.inf),
    "signbit": lambda x: x < 0,
    "sign": _sign,
    "copysign": lambda a, b: where(b < 0, -abs(a), abs(a)),
    "heaviside": lambda x, middle: where(x == 0, middle, where(np.isnan(x), x, x > 0)),
    "clip": lambda x, low, high: np.minimum(np.maximum(x, low), high),
    "fmax": lambda a, b: where(np.isnan(a), b, where(a < b, b, a)),
    "fmin": lambda a, b: where(np.isnan(a), b, where(b < a, b, a)),
    "ceil": lambda x: -np.floor(-x),
    "floor_divide": lambda a, b: np.rint((a - a % b) / b),
    "divmod": lambda a, b: (a // b, a % b),
    "modf": lambda x: (np.fmod(x, 1.0), np.trunc(x)),
    "logaddexp": _log_of_sum,
    # scipy.special
    **{f"{kind}{order}": _operation(f"{kind}v", float(order)) for kind in "jyik" for order in (0, 1)},
    **{f"{kind}n": _operation(f"{kind}v") for kind in "yk"},
    "logit": lambda p: np.log(p / (1 - p)),
    "log_expit": lambda x: -_log_of_sum(0.0, -x),
    "ndtr": lambda x: 0.5 * record("erfc", x * -math.sqrt(0.5)),
    "erfcinv": lambda x: record("erfinv", 1 - x),
    "gammaincc": lambda a, x: 1 - record("gammainc", a, x),
    "beta": lambda a, b: record("gamma", a) * record("gamma", b) / record("gamma", a + b),
    "xlogy": lambda a, b: where(a == 0, 0.0, a * np.log(b)),
    "xlog1py": lambda a, b: where(a == 0, 0.0, a * np.log1p(b)),
}


def _multiply(a: Any, b: Any) -> Any:
    if not is_complex(b):
        return joined(a.real * b, a.imag * b)
    if not is_complex(a):
        return _multiply(b, a)
    return joined(a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real)


def _divide(a: Any, b: Any) -> Any:
    if is_complex(b):
        a, b = a * np.conjugate(b), b.real * b.real + b.imag * b.imag
    return joined(a.real / b, a.imag / b)


def _parts(name: str) -> Callable[..., Any]:
    return lambda *x: joined(record(name, *(v.real for v in x)), record(name, *(v.imag for v in x)))


def _exp(z: Any) -> Any:
    size = np.exp(z.real)
    return joined(size * np.cos(z.imag), size * np.sin(z.imag))


def _log(z: Any) -> Any:
    return joined(np.log(abs(z)), np.arctan2(z.imag, z.real))


def _sqrt(z: Any) -> Any:
    larger = np.sqrt(0.5 * (abs(z) + abs(z.real)))
    smaller, is_left = where(larger == 0, 0.0, 0.5 * z.imag / larger), z.real < 0
    return joined(where(is_left, abs(smaller), larger), where(is_left, np.copysign(larger, z.imag), smaller))


COMPLEX: dict[str, Callable[..., Any]] = {
    **{name: _parts(name) for name in ("add", "subtract", "negative")},
    **{name: REAL[name] for name in ("positive", "reciprocal", "logical_not", "logical_and", "logical_or")},
    "multiply": _multiply,
    "divide": _divide,
    "square": lambda z: z * z,
    "conjugate": lambda z: joined(z.real, -z.imag),
    "absolute": lambda z: np.sqrt(z.real * z.real + z.imag * z.imag),
    "exp": _exp,
    "log": _log,
    "sqrt": _sqrt,
    "power": lambda a, b: np.exp(b * np.log(a + 0j)),
    "sin": lambda z: joined(np.sin(z.real) * np.cosh(z.imag), np.cos(z.real) * np.sinh(z.imag)),
    "cos": lambda z: joined(np.cos(z.real) * np.cosh(z.imag), -np.sin(z.real) * np.sinh(z.imag)),
    "sinh": lambda z: joined(np.sinh(z.real) * np.cos(z.imag), np.cosh(z.real) * np.sin(z.imag)),
    "cosh": lambda z: joined(np.cosh(z.real) * np.cos(z.imag), np.sinh(z.real) * np.sin(z.imag)),
    "tan": lambda z: np.sin(z) / np.cos(z),
    "tanh": lambda z: np.sinh(z) / np.cosh(z),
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
    result = functools.reduce(np.multiply, [x] * int(abs(exponent))) if exponent else 0 * x + 1
    return 1 / result if exponent < 0 else result.copy()


def cast(x: Any, dtype: Any, copy: bool | None = True) -> Any:
    """``x.astype(dtype)``. Whole numbers stay floats."""
    kind = np.dtype(dtype)
    if kind.kind == "b":
        return truth(x).copy()
    if kind.kind in "iu":
        return x.numbers().astype(kind) if type(x) is Traced and x.is_constant else np.trunc(x)
    if kind.char not in "dDO":
        raise refuse(f"computes with {kind}", "Use float64 or complex128")
    if kind.char == "D" and not is_complex(x):
        return wrap(x.tape, np.add(ids_of(x), 0j))
    if kind.char == "d" and (is_truth(x) or is_complex(x)):
        return wrap(x.tape, np.add(ids_of(x).real, 0.0))
    return x.copy() if copy else x
