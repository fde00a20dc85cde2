"""Times that even samples might miss: where a discrete value on the way changes, and those that the data name.

A pulse from ``now.hour == 8`` is brief, but the hour changes all the time, and each change can be found. One from a
row of a table is brief too, but the table's index says when it begins.
"""

from __future__ import annotations

import contextlib
import datetime
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.tracing.recording.of_time import fitting
from hbpc_dask.tracing.recording.of_time.deferred import are_equal

MOST_CELLS = 1024
"""The values in a larger table are taken for data, and only its index for times."""

_DATES = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)


def may_be_discrete(x: Any) -> bool:
    kind = getattr(getattr(x, "dtype", None), "kind", "")
    return are_equal(x, x) and (isinstance(x, (int, str, *_DATES)) or kind in tuple("biu"))


def changes(at: Callable[[float], Any], times: Sequence[float]) -> list[float] | None:
    """When a discrete value changes, between the first and the last of these `times`; None if it does too often."""
    found, span, t, k = list[float](), times[-1] - times[0], times[0], 1
    value = at(t)
    while k < len(times):
        later = times[k]
        if len(found) > 1:  # A calendar's changes are evenly spaced.
            guess = found[-1] + (found[-1] - found[0]) / (len(found) - 1)
            near = fitting.resolution(guess, span) / 2
            later = min(x for x in (later, guess - near, guess + near) if x > t)
        if not are_equal(at(later), value):
            t, later = _first_change(at, value, t, later, span)
            found.append((t + later) / 2)
            value = at(later)
            if fitting.are_too_many(len(found), (later - times[0]) / span):
                return None
        t, k = later, k + (later == times[k])
    return found


def _first_change(at: Callable[[float], Any], value: Any, low: float, high: float, span: float) -> tuple[float, float]:
    guess = fitting.roundest(low, high)
    near = fitting.resolution(guess, span) / 2
    tries = [guess + near, guess - near]
    while high - low > 1.5 * fitting.resolution(high, span):
        if low < (t := tries.pop() if tries else (low + high) / 2) < high:
            low, high = (t, high) if are_equal(at(t), value) else (low, t)
    return low, high


def named_times(data: Sequence[Any], ends: Sequence[tuple[Any, Any]], span: tuple[float, float]) -> Array:
    """The times within the span that the `data` may name, as numbers or as dates.

    A date is taken back to its time by the first and the last value of a date that depends on t, in `ends`.
    """
    clocks = [np.array(pair, "M8[us]").astype(float) for pair in ends if _are_dates(pair)]
    found, takes_numbers = [np.zeros(0)], any(isinstance(first, float) for first, _ in ends)
    for values in (values for x in data for values in _columns(x)):
        if takes_numbers and values.dtype.kind in "fi":
            found.append(values.astype(float))
        for first, last in clocks if values.dtype.kind == "M" else ():
            found.append(span[0] + (values.astype("M8[us]").astype(float) - first) / (last - first) * np.ptp(span))
    times = np.unique(np.concatenate(found))
    return times[(span[0] <= times) & (times < span[1])][: fitting.MAX_PIECES]


def _are_dates(pair: tuple[Any, Any]) -> bool:
    is_naive = all(isinstance(x, datetime.datetime | np.datetime64) and not getattr(x, "tzinfo", None) for x in pair)
    return is_naive and pair[0] != pair[1]


def _columns(x: Any) -> Iterator[Array]:
    """Flat arrays of what a number, an array, or an object of pandas or xarray holds."""
    x = x.obj if type(x).__name__.endswith("Indexer") else x
    if type(x) in (int, float):
        yield np.array([x], float)
    elif hasattr(type(x), "shape") and hasattr(type(x), "size") and not isinstance(x, type):
        labels = [*getattr(x, "indexes", {}).values(), *getattr(x, "axes", ())[:1]]
        values = [column for _, column in x.items()] if hasattr(type(x), "itertuples") else [x]
        for each in labels + values * (x.size < MOST_CELLS):
            with contextlib.suppress(ValueError, TypeError):
                yield np.ravel([each.left, each.right] if hasattr(type(each), "left") else np.asarray(each))
