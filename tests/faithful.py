"""Comparing what a call gives on numbers with what its trace gives, when those numbers are a member's arguments."""

import copy

import numpy as np

import hbpc_dask as hb
from hbpc_dask.tracing.evaluate import Values
from hbpc_dask.tracing.parameters import member_args
from hbpc_dask.tracing.program import Untraceable
from hbpc_dask.tracing.trace import trace

NUMPY_TYPES = [np.bool_, np.uint8, np.int8, np.int32, np.int64, np.uint64, np.float32, np.float64]


def numbers_of(kind):
    if np.dtype(kind).kind == "b":
        return [kind(False), kind(True)]
    if np.dtype(kind).kind == "f":
        return [kind(x) for x in (0.0, -0.0, 0.1, -0.15, 1.0, -2.5, 3.0, 800.0, np.inf, np.nan)]
    low, high = max(np.iinfo(kind).min, -(2**31)), min(np.iinfo(kind).max, 2**31 - 1)
    return [kind(x) for x in (0, 1, 2, 7, 100, high, low, max(low, -3))]


def described(result, is_typed):
    """A list of the result's real numbers. If it `is_typed`, more numbers tell its shape and its type."""
    if isinstance(result, tuple | list):
        return [x for item in result for x in described(item, is_typed)]
    array = np.asarray(result)
    parts = [array.real, array.imag] if np.iscomplexobj(array) else [array]
    numbers = [x for part in parts for x in part.astype(float).ravel()]
    if not is_typed:
        return numbers
    is_numpy = isinstance(result, np.generic | np.ndarray)
    return [*numbers, *array.shape, "biufc".index(array.dtype.kind), array.dtype.itemsize, is_numpy]


def traced_result(function, args, varied, size):
    problem = hb.Problem(explicit=function, y0=np.zeros(size), t_span=(0, 1))
    vars(problem)["args"] = member_args(args, varied)
    traced = trace(problem)
    return np.resize(Values(traced, np.zeros(1), np.zeros((1, size)))[traced.program.outputs[1]], size)


def assert_faithful(call, *args, plain=(), is_typed=True, may_refuse=False):
    """The trace has the call's result, is refused, or gives NaN throughout. Returns which.

    The arguments in the places `plain` stay numbers. Doubles are not refused, unless the tracer `may_refuse`.
    """

    def function(t, y, *values):
        return [*described(call(*values), is_typed), 1.0]

    varied, what = [k for k in range(len(args)) if k not in plain], f"{call} of {args!r}"
    try:
        expected = np.array(function(0, 0, *copy.deepcopy(args)), float)
    except (ArithmeticError, ValueError, IndexError):
        found = _unless_refused(lambda t, y, *values: [len(described(call(*values), False))], args, varied, 1)
        assert found is None or np.isnan(found).all(), f"{what} raises, and its trace does not say so"
        return "raises"
    except TypeError:  # That does not depend on the numbers, so the first call of the function shows it.
        return "raises"
    found = _unless_refused(function, args, varied, expected.size)
    if found is None:
        if not may_refuse and all(np.asarray(x).dtype == float for x in args) and not _is_complex_by_chance(call, args):
            traced_result(function, args, varied, expected.size)
        return "refused"
    if np.isnan(found[-1]):
        return "unknown"
    rounding = 1e-15 * np.abs(expected[np.isfinite(expected)]).max()
    np.testing.assert_allclose(found, expected, rtol=1e-11, atol=rounding, err_msg=what)
    return "same"


def _is_complex_by_chance(call, args):
    """Python's power of a negative number is complex."""
    return all(type(x) is float for x in args) and isinstance(call(*args), complex)


def _unless_refused(*arguments):
    try:
        return traced_result(*arguments)
    except Untraceable:
        return None
