"""SciPy's fixed linear maps: transforms, and solves with a constant matrix.

The tables say which functions are linear, and in which argument. The function itself then gives its matrix, from the
unit vectors, so that all its other arguments keep their meaning.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from hbpc_dask.core.checks import Array
from hbpc_dask.tracing.recording import dtypes, sums
from hbpc_dask.tracing.recording.dispatch import numbers_in
from hbpc_dask.tracing.recording.library.matrices import varies
from hbpc_dask.tracing.recording.symbols import Traced, lift
from hbpc_dask.tracing.recording.tape import refuse

MOST_VALUES, MOST_ALONG_SEVERAL_AXES = 512, 256
"""Of a map that SciPy applies without a dense matrix. The Jacobian is dense, and at about these sizes a run took as
long as one that calls back."""
MOST_PADDING = 2
"""A transform may be asked for so many times as many values, as for the 3/2 rule."""


def _fixed(name: str, arguments: dict[str, Any], variable: str) -> tuple[Traced, dict[str, Any]]:
    """The argument in which the function is linear, and the others as numbers. None may be overwritten."""
    others = {key: x for key, x in arguments.items() if key != variable and not key.startswith("overwrite")}
    for key in (key for key, x in others.items() if varies(x)):
        advice = "Only a fixed map is compiled. Write the others with NumPy, or give a constant matrix as mass"
        raise refuse(f"calls {name} with an argument {key} that depends on t, y or a parameter", advice)
    dtypes.refuse_single(x := lift(arguments[variable]))
    return x, {key: numbers_in(value) for key, value in others.items()}


def _limit(name: str, count: int, most: int = MOST_VALUES) -> None:
    if count > most:
        advice = f"It is compiled as a dense matrix for up to {most:,}. Beyond, calling it back is quicker"
        raise refuse(f"calls {name} on {count:,} values", advice, is_final=True)


def _along(name: str, apply: Callable[[Array], Array], x: Traced, axis: int, length: int | None) -> Any:
    """`apply` transforms the rows of an array. The caller may have asked for a `length`."""
    _limit(name, x.size)
    _limit(name, x.size // x.shape[axis] * (length or 0), MOST_PADDING * MOST_VALUES)
    return sums.mapped(apply, x, axis)


def _transform(function: Any, arguments: dict[str, Any]) -> Any:
    x, others = _fixed(function.__name__, arguments, "x")
    axis = others.pop("axis", -1)
    return _along(function.__name__, functools.partial(function, **others), x, axis, others.get("n"))


def _transform_of_axes(function: Any, arguments: dict[str, Any]) -> Any:
    """It is the same along each axis in turn."""
    x, others = _fixed(function.__name__, arguments, "x")
    size = "s" if "s" in others else "shape"
    lengths, axes = others.pop(size, None), others.pop("axes", None)
    lengths = None if lengths is None else np.atleast_1d(lengths).tolist()
    last = range(-len(lengths or x.shape), 0)
    axes = normalize_axis_tuple(last if axes is None else np.atleast_1d(axes).tolist(), x.ndim)
    _limit(function.__name__, x.size * (len(axes) > 1), MOST_ALONG_SEVERAL_AXES)
    for axis, length in zip(axes, lengths or [None] * len(axes), strict=True):
        asked = {} if length is None else {size: [length]}
        x = _along(function.__name__, functools.partial(function, axes=[-1], **asked, **others), x, axis, length)
    return x


def _periodic(function: Any, arguments: dict[str, Any]) -> Any:
    """These take one sequence at a time."""
    x, others = _fixed(function.__name__, arguments, "x")
    if x.ndim != 1:
        raise refuse(f"calls {function.__name__} on an array of {x.ndim} dimensions", "Call it on each row")
    return _along(function.__name__, lambda units: np.array([function(unit, **others) for unit in units]), x, 0, None)


def _solve(function: Any, arguments: dict[str, Any], *, is_sparse: bool = False) -> Any:
    """Unless the matrix `is_sparse`, its inverse has no more entries than its factors."""
    b, others = _fixed(function.__name__, arguments, "b")
    matrix = [others.pop(key) for key in itertools.takewhile(lambda key: key != "b", arguments)]

    def solved(right_sides: Array) -> Array:
        return np.asarray(function(*matrix, right_sides, **others))

    _limit(function.__name__, b.size * is_sparse)
    shape = solved(np.zeros(b.shape, b.dtype)).shape
    if b.ndim > 2 or math.prod(shape) != b.size:
        raise refuse(f"calls {function.__name__} on a stack of matrices", "Call it on each")
    return sums.mapped(lambda units: solved(units).reshape(units.shape).T, b, 0).reshape(shape)


def solve_by_factors(method: Any, rhs: Any, trans: str = "N") -> Any:
    """``splu(A).solve``, which is also what `factorized` returns."""

    def solve(b: Array) -> Array:
        return np.asarray(method(b, trans))

    return _solve(solve, {"b": rhs}, is_sparse=True) if varies(rhs) else method(numbers_in(rhs), trans)


_sparse_solve = functools.partial(_solve, is_sparse=True)
_PERIODIC = "diff tilbert itilbert hilbert ihilbert cs_diff sc_diff ss_diff cc_diff shift"
_OF_REALS = "dct", "idct", "dst", "idst"

MAPS: dict[str, Callable[..., Any]] = {
    **{f"scipy.{home}.{name}": _transform for home in ("fft", "fftpack") for name in _OF_REALS},
    **{f"scipy.{home}.{name}n": _transform_of_axes for home in ("fft", "fftpack") for name in _OF_REALS},
    **{f"scipy.fftpack.{name}": _transform for name in ("fft", "ifft", "rfft", "irfft")},
    **{f"scipy.fftpack.{name}": _periodic for name in _PERIODIC.split()},
    **{f"scipy.linalg.{name}": _solve for name in ("lu_solve", "cho_solve", "solve_triangular")},
    **{f"scipy.linalg.{name}": _sparse_solve for name in ("solve_banded", "solveh_banded", "cho_solve_banded")},
    **{f"scipy.sparse.{name}": _sparse_solve for name in ("spsolve", "spsolve_triangular")},
}
"""Each takes the function, and its arguments by name."""
