"""Tables: np.interp, np.searchsorted and SciPy's piecewise polynomials. Their data are no part of the program."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.tracing.recording.dtypes import as_double
from hbpc_dask.tracing.recording.formulas import joined, where
from hbpc_dask.tracing.recording.masks import Selection
from hbpc_dask.tracing.recording.symbols import (
    Traced,
    Value,
    holds_symbols,
    is_complex,
    lift,
    record,
    retyped,
    types_from,
)
from hbpc_dask.tracing.recording.tape import CURRENT, may_raise, refuse, unknown_where


def _knots(knots: Any) -> Array:
    if holds_symbols(knots) and not lift(knots).is_constant:
        raise refuse("looks into a table whose knots depend on t or y", "Shift the argument instead of the knots")
    knots = np.asarray(knots, dtype=float)
    if not (knots[1:] >= knots[:-1]).all():
        raise refuse("looks into a table whose knots fall, or are NaN", "Sort them")
    return knots


def _doubles(x: Any) -> Any:
    """A table's argument or values, converted as NumPy and SciPy convert them."""
    if holds_symbols(x):
        return as_double(x if isinstance(x, Value) else lift(x))
    CURRENT.tape.forms.add((values := np.asarray(x)).dtype)
    return values.astype(complex if is_complex(values) else float, copy=False)[()]


def stored_table(values: Array) -> int:
    """Where the values start in the tables. A loop over cells stores them once."""
    tape, key = CURRENT.tape, np.ascontiguousarray(values, dtype=float).tobytes()
    if key not in tape.kept:
        tape.kept[key] = tape.table(values)
    return tape.kept[key]


def _search(knots: Array, x: Any, side: str) -> Any:
    knots = knots if side == "right" else np.nextafter(knots, np.inf)
    return record("search", x, stored_table(knots), len(knots))


def searchsorted(a: Any, v: Any, side: str = "left") -> Any:
    return retyped(_search(_knots(a), _doubles(v), side), types_from([np.intp]))


def _piecewise(
    x: Any, inner: Array, origins: Array, coefficients: Array, side: str = "right", product: str = "multiply"
) -> Any:
    """Piece i starts at inner[i − 1], and is a polynomial in x − origins[i].

    `coefficients` has the powers, falling, along its first axis, and the pieces along its second. With the `product`
    "guarded", a flat piece keeps its value at an infinite x.
    """
    if is_complex(coefficients):
        parts = coefficients.real, coefficients.imag
        return joined(*(_piecewise(x, inner, origins, part, side, product) for part in parts))
    piece, rest = _search(inner, x, side), coefficients.shape[2:]
    offset = x - record("take", piece + stored_table(origins))
    if rest:
        piece, offset = (lift(v).reshape(*np.shape(x), *[1] * len(rest)) for v in (piece, offset))
        piece = piece * math.prod(rest) + np.arange(math.prod(rest), dtype=float).reshape(rest)
    values = (record("take", piece + stored_table(power)) for power in coefficients)
    return functools.reduce(lambda total, value: record(product, total, offset) + value, values)


def _beside(x: Any, result: Any) -> Any:
    """x, with an axis of length 1 for each that the table adds to its result."""
    return lift(x).reshape(np.shape(x) + (1,) * (np.ndim(result) - np.ndim(x))) if np.ndim(result) > np.ndim(x) else x


def _unless_nan(x: Any, result: Any) -> Any:
    x = _beside(x, result)
    return where(x == x, result, x)


def _lines(x: Any, knots: Array, values: Array, table: Callable[[Array], Array], *, is_held: bool) -> Any:
    """Linear interpolation. Outside the knots a table `is_held` at its ends' values, or else its lines go on.

    The real `table` decides what holds at and between knots whose values are not finite.
    """
    with np.errstate(all="ignore"):
        slopes, starts = (np.diff(values, axis=0).T / np.diff(knots)).T, values[:-1]
        last_slope = 0.0 if is_held else slopes[-1]  # The last knot may be repeated.
        is_finite = all(np.isfinite(numbers).all() for numbers in (values, knots, last_slope))
        if not is_finite:
            is_line = np.isfinite(slopes) & np.isfinite(knots[:-1]).reshape(-1, *[1] * (values.ndim - 1))
            middles = np.nan_to_num(knots[:-1]) / 2 + np.nan_to_num(knots[1:]) / 2
            slopes, starts = np.where(is_line, slopes, 0), np.where(is_line, starts, table(middles))
    if is_held:
        flat = np.zeros_like(values[:1])
        coefficients = np.array(
            [np.concatenate([flat, slopes, flat]), np.concatenate([values[:1], starts, values[-1:]])]
        )
        result = _piecewise(x, knots, np.append(knots[0], knots), coefficients, product="guarded")
    else:
        result = _piecewise(x, knots[1:-1], knots[:-1], np.array([slopes, starts]))
    if not is_finite:
        CURRENT.tape.forms.add("not finite")
        with np.errstate(all="ignore"):
            at_knots = _piecewise(x, knots[1:], knots, table(knots)[None])
        is_knot = _beside(x == _piecewise(x, knots[1:], knots, knots[None]), result)
        result = where(is_knot & (result != at_knots), at_knots, result)
    return _unless_nan(x, result) if len(knots) > 1 else result


def _between_symbols(x: Any, knots: Array, values: Traced) -> Any:
    """``np.interp`` of values that depend on t, on y or on a member's arguments."""
    passed = _search(knots, x, "right")
    ends = [np.maximum(passed - 1, 0), np.minimum(passed, len(knots) - 1)]
    first, second = (k if isinstance(k, Value) else k.astype(int) for k in ends)
    start, end = (lift(knots)[k] if isinstance(k, Value) else knots[k] for k in (first, second))
    share = record("guarded", second - first, record("divide", x - start, end - start + (first == second)))
    result = values[first] + share * (values[second] - values[first])
    may_raise(result)  # Beside a value that is not finite, NumPy has its own rules.
    return _unless_nan(x, result) if len(knots) > 1 else result


def interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: float | None = None) -> Any:
    x, fp = _doubles(x), _doubles(fp)
    if period is not None:
        period = abs(period)
        phases = np.asarray(xp, dtype=float) % period
        order = np.argsort(phases)[[-1, *range(len(phases)), 0]]
        return interp(x % period, phases[order] + np.r_[-period, np.zeros(len(phases)), period], fp[order])
    knots = _knots(xp)
    if isinstance(fp, Traced) and not fp.is_constant:
        result = _between_symbols(x, knots, fp)
    else:
        values = np.asarray(fp)
        result = _lines(x, knots, values, lambda at: np.interp(at, knots, values), is_held=True)
    result = result if left is None else where(x < knots[0], _doubles(left), result)
    return result if right is None else where(x > knots[-1], _doubles(right), result)


def _within(x: Any, low: float, high: float, result: Any, below: Any, above: Any) -> Any:
    x = _beside(x, result)
    return where(x < low, below, where(x > high, above, result))


def _only_within(x: Any, low: float, high: float, result: Any) -> Any:
    """For a table that raises an exception outside its knots."""
    CURRENT.tape.may_raise = True
    may_raise((x < low) | (x > high))
    return _within(x, low, high, result, np.nan, np.nan)


def _polynomials(x: Any, knots: Array, coefficients: Array, extrapolate: Any, axis: int) -> Any:
    knots = _knots(knots)
    if extrapolate == "periodic":
        x = knots[0] + (x - knots[0]) % (knots[-1] - knots[0])
    result = _piecewise(x, knots[1:-1], knots[:-1], coefficients)
    result = result if len(coefficients) > 1 else _unless_nan(x, result)
    result = result if extrapolate else _within(x, knots[0], knots[-1], result, np.nan, np.nan)
    return _on_axis(result, np.ndim(x), axis)


def _on_axis(result: Any, count: int, axis: int) -> Any:
    """With the argument's axes where the table had its own."""
    return np.moveaxis(result, range(count), range(axis, axis + count)) if count and axis else result


def _of_spline(spline: Any, nu: int = 0) -> tuple[Array, Array]:
    """The knots of a B-spline, and the Taylor coefficients of its derivative of order `nu` at the start of each piece.

    A repeated first or last knot has a piece of its own beyond it, whose value need not be that of its neighbour.
    """
    every = spline.t[spline.k : len(spline.t) - spline.k]
    knots = np.append(np.unique(every[:-1]), every[-1])
    if every[0] == every[1]:
        knots = np.append(np.nextafter(every[0], -np.inf), knots)
    starts, orders = knots[:-1], range(max(spline.k - nu, 0), -1, -1)
    slopes = [spline(starts, nu=nu + k, extrapolate=True) / math.factorial(k) for k in orders]
    return knots, np.moveaxis(np.array(slopes), spline.axis + 1, 1)


def _interp1d(table: Any, x: Any) -> Any:
    knots, values, kind = _knots(table.x), _doubles(np.moveaxis(table.y, table.axis, 0)), table._kind

    def real(at: Array) -> Array:
        return np.moveaxis(table(at), table.axis, 0)

    if kind == "spline":
        inner, coefficients = _of_spline(table._spline)
        coefficients = coefficients.reshape(*coefficients.shape[:2], *values.shape[1:])
        is_void = table._spline.k > 1 and np.isnan(values).any()
        result = _polynomials(x, inner, coefficients * (np.nan if is_void else 1), True, 0)
    elif kind == "linear":
        result = _lines(x, knots, values, real, is_held=False)
    else:
        middles = knots[1:] / 2 + knots[:-1] / 2
        inner = {"previous": knots[1:], "next": knots[:-1]}.get(kind, middles)
        result = _piecewise(x, inner, knots, values[None], "right" if kind in ("previous", "nearest-up") else "left")
    if table.bounds_error:
        result = _only_within(x, knots[0], knots[-1], result)
    elif not isinstance(table.fill_value, str) or kind in ("previous", "next"):  # The text is "extrapolate".
        with np.errstate(all="ignore"):
            result = _within(x, knots[0], knots[-1], result, table(-np.inf), table(np.inf))
    return _on_axis(result, np.ndim(x), table.axis)


def _univariate(table: Any, x: Any, nu: int = 0, ext: Any = None) -> Any:
    knots, degree = table.get_knots(), len(table.get_coeffs()) - len(table.get_knots()) + 1
    slopes = [table(knots[:-1], nu=k + nu) / math.factorial(k) for k in range(degree - nu, -1, -1)]
    outside = {"extrapolate": 0, "zeros": 1, "raise": 2, "const": 3}.get(ext, table.ext if ext is None else ext)
    is_held = outside == 3 and not nu  # FITPACK holds no derivative.
    result = _polynomials(np.clip(x, knots[0], knots[-1]) if is_held else x, knots, np.array(slopes), True, 0)
    if outside == 2:
        return _only_within(x, knots[0], knots[-1], result)
    return _within(x, knots[0], knots[-1], result, 0.0, 0.0) if outside == 1 else result


def look_up(table: Any, x: Any, *args: Any, **keywords: Any) -> Any:
    """Call one of the classes of `scipy.interpolate`."""
    if isinstance(x, Selection):
        return Selection(look_up(table, x.values, *args, **keywords), x.mask)
    if not holds_symbols(x) or (type(x) is Traced and x.is_constant):
        return table(np.asarray(x), *args, **keywords)
    CURRENT.tape.forms.add((type(table), getattr(table, "_kind", None)))
    result = _looked_up(table, _doubles(x), *args, **keywords)
    data = table.get_coeffs() if hasattr(table, "get_coeffs") else getattr(table, "c", getattr(table, "y", 0))
    if np.isinf(data).any():  # Whether SciPy gives an infinity or NaN beside one depends on its order of operations.
        unknown_where(result)
    return result


def _looked_up(table: Any, x: Any, *args: Any, **keywords: Any) -> Any:
    from scipy import interpolate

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
    if isinstance(table, interpolate.BSpline):
        return _polynomials(x, *_of_spline(table, options.get("nu", 0)), extrapolate, table.axis)
    table = table.derivative(options["nu"]) if options.get("nu") else table
    return _polynomials(x, table.x, table.c, extrapolate, table.axis)
