"""Tables: np.interp, np.searchsorted and SciPy's piecewise polynomials. Their data are no part of the program."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.tracing.recording.formulas import joined, where
from hbpc_dask.tracing.recording.symbols import Traced, Value, holds_symbols, is_complex, lift, record
from hbpc_dask.tracing.recording.tape import CURRENT, refuse


def _knots(knots: Any) -> Array:
    if holds_symbols(knots) and not lift(knots).is_constant:
        raise refuse("looks into a table whose knots depend on t or y", "Shift the argument instead of the knots")
    return np.asarray(knots, dtype=float)


def _table(values: Array) -> int:
    """Where the values start in the tables. A loop over cells stores them once."""
    tape, key = CURRENT.tape, np.ascontiguousarray(values, dtype=float).tobytes()
    if key not in tape.kept:
        tape.kept[key] = tape.table(values)
    return tape.kept[key]


def searchsorted(a: Any, v: Any, side: str = "left") -> Any:
    knots = _knots(a) if side == "right" else np.nextafter(_knots(a), np.inf)
    return record("search", lift(v) if isinstance(v, list | tuple) else v, _table(knots), len(knots))


def _piecewise(x: Any, inner: Array, origins: Array, coefficients: Array, side: str = "right") -> Any:
    """Piece i starts at inner[i − 1], and is a polynomial in x − origins[i].

    `coefficients` has the powers, falling, along its first axis, and the pieces along its second.
    """
    if is_complex(coefficients):
        return joined(*(_piecewise(x, inner, origins, c, side) for c in (coefficients.real, coefficients.imag)))
    piece, rest = searchsorted(inner, x, side), coefficients.shape[2:]
    offset = x - record("take", piece + _table(origins))
    if rest:
        piece, offset = (lift(v).reshape(*np.shape(x), *[1] * len(rest)) for v in (piece, offset))
        piece = piece * math.prod(rest) + np.arange(math.prod(rest)).reshape(rest)
    values = (record("take", piece + _table(power)) for power in coefficients)
    return functools.reduce(lambda total, value: record("guarded", total, offset) + value, values)


def interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: float | None = None) -> Any:
    knots = _knots(xp)
    x = lift(x) if isinstance(x, list | tuple) else x
    if period is not None:
        order = np.argsort(knots % period)[[-1, *range(len(knots)), 0]]
        knots = knots[order] % period + np.r_[-period, np.zeros(len(knots)), period]
        return interp(x % period, knots, lift(fp)[order])
    if (np.diff(knots) < 0).any():
        raise refuse("calls np.interp with knots that do not rise", "Sort them")
    if holds_symbols(fp) and not (fp := lift(fp)).is_constant:
        piece = np.clip(np.searchsorted(knots, x, "right") - 1, 0, len(knots) - 2)
        start, end = (lift(knots)[k] if isinstance(k, Value) else knots[k] for k in (piece, piece + 1))
        result = fp[piece] + np.clip((x - start) / (end - start), 0, 1) * (fp[piece + 1] - fp[piece])
    else:
        values = np.asarray(fp)
        with np.errstate(all="ignore"):
            slopes = np.concatenate([[0], np.diff(values) / np.diff(knots), [0]])
        result = _piecewise(x, knots, np.append(knots[0], knots), np.array([slopes, np.append(values[0], values)]))
    result = result if left is None else where(x < knots[0], left, result)
    return result if right is None else where(x > knots[-1], right, result)


def _within(x: Any, low: float, high: float, result: Any, below: Any, above: Any) -> Any:
    x = lift(x).reshape(np.shape(x) + (1,) * (np.ndim(result) - np.ndim(x))) if np.ndim(result) > np.ndim(x) else x
    return where(x < low, below, where(x > high, above, result))


def _polynomials(x: Any, knots: Array, coefficients: Array, extrapolate: Any, axis: int) -> Any:
    if knots[0] > knots[-1]:
        raise refuse("calls a piecewise polynomial whose knots fall", "Sort them")
    if extrapolate == "periodic":
        x = knots[0] + (x - knots[0]) % (knots[-1] - knots[0])
    result = _piecewise(x, knots[1:-1], knots[:-1], coefficients)
    result = result if extrapolate else _within(x, knots[0], knots[-1], result, np.nan, np.nan)
    return _on_axis(result, np.ndim(x), axis)


def _on_axis(result: Any, count: int, axis: int) -> Any:
    """With the argument's axes where the table had its own."""
    return np.moveaxis(result, range(count), range(axis, axis + count)) if count and axis else result


def _of_spline(spline: Any) -> tuple[Array, Array]:
    """The knots of a B-spline, and its Taylor coefficients at each."""
    knots = np.unique(spline.t[spline.k : len(spline.t) - spline.k])
    slopes = [spline(knots[:-1], nu=nu) / math.factorial(nu) for nu in range(spline.k, -1, -1)]
    return knots, np.moveaxis(np.array(slopes), spline.axis + 1, 1)


def _interp1d(table: Any, x: Any) -> Any:
    from scipy import interpolate

    knots, values, kind = table.x.astype(float), np.moveaxis(table.y, table.axis, 0), table._kind
    if kind == "spline":
        spline = interpolate.make_interp_spline(knots, values, table._spline.k)
        result = _polynomials(x, *_of_spline(spline), True, 0)
    elif kind == "linear":
        slopes = (np.diff(values, axis=0).T / np.diff(knots)).T
        result = _piecewise(x, knots[1:-1], knots[:-1], np.array([slopes, values[:-1]]))
    else:
        middles = knots[1:] / 2 + knots[:-1] / 2
        inner = {"previous": knots[1:], "next": knots[:-1]}.get(kind, middles)
        result = _piecewise(x, inner, knots, values[None], "right" if kind in ("previous", "nearest-up") else "left")
    if isinstance(table.fill_value, str):  # "extrapolate"
        below, above = (table(end) if kind in ("previous", "next") else None for end in (-np.inf, np.inf))
    elif table.bounds_error:
        below = above = np.nan
        CURRENT.tape.raising.append(False)
    else:
        below, above = (table(end) for end in (-np.inf, np.inf))
    if below is not None:
        result = _within(x, knots[0], knots[-1], result, below, above)
    return _on_axis(result, np.ndim(x), table.axis)


def _univariate(table: Any, x: Any, nu: int = 0, ext: Any = None) -> Any:
    knots, degree = table.get_knots(), len(table.get_coeffs()) - len(table.get_knots()) + 1
    slopes = [table(knots[:-1], nu=k + nu) / math.factorial(k) for k in range(degree - nu, -1, -1)]
    outside = {"extrapolate": 0, "zeros": 1, "raise": 2, "const": 3}.get(ext, table.ext if ext is None else ext)
    result = _polynomials(np.clip(x, knots[0], knots[-1]) if outside == 3 else x, knots, np.array(slopes), True, 0)
    if outside == 2:
        CURRENT.tape.raising.append(False)
    return _within(x, knots[0], knots[-1], result, *[[0.0, np.nan][outside - 1]] * 2) if outside in (1, 2) else result


def look_up(table: Any, x: Any, *args: Any, **keywords: Any) -> Any:
    """Call one of the classes of `scipy.interpolate`."""
    from scipy import interpolate

    if not holds_symbols(x) or (type(x) is Traced and x.is_constant):
        return table(np.asarray(x), *args, **keywords)
    x = x if isinstance(x, Value) else lift(x)
    if isinstance(table, interpolate.interp1d):
        return _interp1d(table, x)
    if isinstance(table, interpolate.UnivariateSpline):
        return _univariate(table, x, *args, **keywords)
    if not isinstance(table, interpolate.PPoly | interpolate.BPoly | interpolate.BSpline):
        raise refuse(f"calls a {type(table).__name__}", "Tables of one variable can be compiled, such as CubicSpline")
    options = dict(zip(("nu", "extrapolate"), args, strict=False)) | keywords
    if isinstance(table, interpolate.BPoly):
        table = interpolate.PPoly.from_bernstein_basis(table)
    extrapolate = table.extrapolate if options.get("extrapolate") is None else options["extrapolate"]
    table = table.derivative(options["nu"]) if options.get("nu") else table
    knots, coefficients = _of_spline(table) if isinstance(table, interpolate.BSpline) else (table.x, table.c)
    return _polynomials(x, knots, coefficients, extrapolate, table.axis)
