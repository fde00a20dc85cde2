"""An ensemble's members: checking the rows that describe them, and making each one's problem."""

from __future__ import annotations

import contextlib
import inspect
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

from hbpc_dask.api.arguments.request import checked_events
from hbpc_dask.api.ensemble.times import OwnTimes
from hbpc_dask.api.prepare import checked_problem, with_fields
from hbpc_dask.api.provenance import argument_names, known_argument_names
from hbpc_dask.core.checks import Array
from hbpc_dask.core.labels.coords import fit_in, shared_coords
from hbpc_dask.core.problem import Problem, altered, fields_of, maker_of, with_coords
from hbpc_dask.output.events.triggers import functions_of, triggers_of
from hbpc_dask.tracing.parameters import member_args
from hbpc_dask.tracing.recording.dtypes import EXACT_BITS

_TRACED_TYPES = frozenset({float, int, *(np.dtype(code).type for code in np.typecodes["AllInteger"] + "fd")})
"""The numbers for which a symbol can stand."""


class Members(Protocol):
    times: OwnTimes | None
    """None if all have the same span and output times."""

    def __len__(self) -> int: ...

    def some(self, members: Array) -> Members:
        """Those of one batch, in a form that is cheap to send."""

    def problem(self, common: Problem, k: int, *, as_symbols: bool = False) -> Problem:
        """Member k's. The tracer may take its numeric arguments `as_symbols`."""

    def are_alike(self) -> bool:
        """Whether they differ only in their starts and in numeric arguments."""

    def numbers(self, common: Problem) -> tuple[Array, Array]:
        """If they are alike: for each a row of all its numeric arguments, and its real start."""

    def parameters(self, common: Problem) -> dict[str, Array]: ...


class _NumpyScalars(np.ndarray):
    """A column whose entries were given as NumPy's scalars. Those of any other array become Python's numbers."""


class Rows:
    """Members that differ in `y0`, `args` or times. A column of real numbers of one type is an array, else a list."""

    def __init__(self, count: int, y0: Array | None, columns: list[Any] | None, times: OwnTimes | None) -> None:
        self._count, self._y0, self._columns, self.times = count, y0, columns, times

    def __len__(self) -> int:
        return self._count

    def some(self, members: Array) -> Rows:
        columns = [c[members] if isinstance(c, np.ndarray) else [c[k] for k in members] for c in self._columns or ()]
        y0, times = None if self._y0 is None else self._y0[members], self.times and self.times.some(members)
        return Rows(len(members), y0, self._columns and columns, times)

    def problem(self, common: Problem, k: int, *, as_symbols: bool = False) -> Problem:
        own: dict[str, Any] = {"t_span": tuple(self.times.spans[k].tolist())} if self.times else {}
        if self._y0 is not None:
            own["y0"] = self._y0[k].astype(common.y0.dtype).reshape(-1)
        args = common.args
        if self._columns is not None:
            args = own["args"] = tuple([_entry(column, k) for column in self._columns])
        columns = enumerate(self._columns or ()) if as_symbols else ()
        varied = [i for i, column in columns if isinstance(column, np.ndarray) or _is_number(args[i])]
        problem = with_fields(common, **own) if maker_of(common) else common
        return altered(problem, **own | {"args": member_args(args, varied)})

    def are_alike(self) -> bool:
        lists = (column for column in self._columns or () if isinstance(column, list))
        return all(x is column[0] and not _is_number(x) for column in lists for x in column)

    def numbers(self, common: Problem) -> tuple[Array, Array]:
        arrays = [column.reshape(self._count, -1) for column in self._columns or () if isinstance(column, np.ndarray)]
        rows = np.broadcast_to(common.y0, (self._count, common.y0.size)) if self._y0 is None else self._y0
        starts = np.ascontiguousarray(rows, common.y0.dtype).reshape(self._count, -1).view(float)
        return np.concatenate([np.zeros((self._count, 0)), *arrays], axis=1), starts

    def parameters(self, common: Problem) -> dict[str, Array]:
        columns = self._columns or []
        found = dict(zip(argument_names(common, len(columns)), map(as_column, columns), strict=True))
        if self.times and (self.times.spans != self.times.spans[0]).any():
            found["t_span"] = np.array(self.times.spans)
        return found if self._y0 is None else found | {"y0": self._y0}


class Made:
    """Members whose problems a function makes from keyword arguments."""

    times: OwnTimes | None = None

    def __init__(
        self, make: Callable[[dict[str, Any]], Problem], fixed: dict[str, Any], columns: dict[str, Sequence[Any]]
    ) -> None:
        self._make, self._fixed, self._columns = make, fixed, columns

    def __len__(self) -> int:
        return len(next(iter(self._columns.values())))

    def some(self, members: Array) -> Made:
        columns = {name: [column[k] for k in members] for name, column in self._columns.items()}
        return Made(self._make, self._fixed, dict(columns))

    def common(self) -> Problem:
        """The first or the last member's. If both can be made, they must match."""
        try:
            first = self._own(0)
        except Exception:
            with contextlib.suppress(Exception):
                return self._own(len(self) - 1)
            raise
        last = first
        with contextlib.suppress(Exception):
            last = self._own(len(self) - 1)
        _check_match(first, last)
        return with_coords(first, shared_coords(fields_of(first).coords, fields_of(last).coords))

    def problem(self, common: Problem, k: int, *, as_symbols: bool = False) -> Problem:
        _check_match(own := self._own(k), common)
        if not fit_in(fields_of(common).coords, fields_of(own).coords):
            raise ValueError("its coords differ from those that the first and the last member share")
        return altered(own, args=member_args(own.args))

    def _own(self, k: int) -> Problem:
        return checked_problem(self._make(self._fixed | {name: column[k] for name, column in self._columns.items()}))

    def are_alike(self) -> bool:
        return False

    def numbers(self, common: Problem) -> tuple[Array, Array]:
        raise TypeError("they are not alike")

    def parameters(self, common: Problem) -> dict[str, Array]:
        return {name: as_column(column) for name, column in self._columns.items()}


def _check_match(own: Problem, common: Problem) -> None:
    if len({(each.t_span, fields_of(each).shape, each.names, each.y0.dtype) for each in (own, common)}) > 1:
        raise ValueError("all members must have the same t_span, and the same names, shape and type of y0")
    if [reset.at is None for reset in own.resets] != [reset.at is None for reset in common.resets]:
        raise ValueError("all members must have as many resets, and each must be at given times for all or for none")


def _entry(column: Any, k: int) -> Any:
    if type(column) is not np.ndarray:
        return column[k]
    return column[k].item() if column.ndim == 1 else column[k].copy()


def as_column(values: Any) -> Array:
    """An array of numbers if they make one, and otherwise of text."""
    with contextlib.suppress(ValueError, TypeError, OverflowError):
        if (array := np.asarray(values)).dtype.kind in "biufcU":
            return array
    return np.array([getattr(value, "__name__", None) or f"{value!s:.200}" for value in values])


def checked_rows(problem: Problem, y0: Any, args: Any, times: OwnTimes | None, events: Any) -> Rows:
    shape = fields_of(problem).shape
    if y0 is None and args is None:
        if times is None or not len(times.spans):
            raise TypeError("solve_many needs y0, args or both, with a row for each member")
        return Rows(len(times.spans), None, None, times)
    for name, rows in (("y0", y0), ("args", args)):
        if isinstance(rows, np.ma.MaskedArray) and np.ma.is_masked(rows):
            raise ValueError(f"{name} has masked entries. Fill them, or leave out their rows.")
    if hasattr(y0, "columns"):
        y0 = _by_name("y0", y0, fields_of(problem).names)
    if not hasattr(args, "columns") and hasattr(args, "to_numpy"):
        args = args.to_numpy()
    starts = None if y0 is None else _checked_starts(problem, shape, y0)
    count, columns = (len(starts), None) if args is None and starts is not None else _checked_columns(problem, args)
    if starts is not None and len(starts) != count:
        raise ValueError(f"y0 has {len(starts):,} rows and args {count:,}, but each member needs one of both")
    if times and len(times.spans) != count:
        raise ValueError(f"the rows of t_span or t_eval are {len(times.spans):,}, and those of y0 or args {count:,}")
    if not count:
        raise ValueError("there is no member: y0 or args has no row")
    if columns is not None:
        _check_signatures(problem, events, len(columns))
    return Rows(count, starts, columns, times)


def _checked_starts(problem: Problem, shape: tuple[int, ...], y0: Any) -> Array:
    try:
        rows = np.asarray(y0)
    except ValueError:
        raise ValueError(f"the rows of y0 differ in length, but each must have the shape {shape}") from None
    if rows.dtype.kind not in "biufc":
        raise TypeError(f"y0 must be rows of numbers, not {y0!r:.80}")
    rows = rows[:, None] if rows.ndim == 1 and shape == (1,) else rows
    if rows.shape[1:] != shape:
        raise ValueError(f"y0 needs a row for each member, so its shape must be members × {shape}, not {rows.shape}")
    if rows.dtype.kind == "c" and problem.y0.dtype.kind != "c":
        raise ValueError("y0 is complex, but the problem's is real. Give the problem a complex y0.")
    if not (is_finite := np.isfinite(rows if rows.strides[0] else rows[:1]).all(axis=tuple(range(1, rows.ndim)))).all():
        raise ValueError(f"y0 must be finite, but its row {is_finite.argmin()} is not")
    return rows


def _by_name(what: str, frame: Any, wanted: Sequence[str] | None) -> Any:
    """A DataFrame with its columns in the order `wanted`. They go by position if either side has no names."""
    given = list(frame.columns)
    if not wanted or not any(isinstance(name, str) for name in given):
        return frame
    if len(given) != len(wanted) or set(given) != set(wanted):
        raise ValueError(
            f"the columns of {what} are {given}, but should be {list(wanted)}. "
            f"Rename them, or pass {what}.to_numpy() to match them by position."
        )
    return frame[list(wanted)]


def _checked_columns(problem: Problem, args: Any) -> tuple[int, list[Any]]:
    if hasattr(args, "columns"):
        frame = _by_name("args", args, known_argument_names(problem, len(args.columns)))
        count, columns = len(frame), [_numeric(frame[name].to_numpy().tolist()) for name in frame.columns]
    elif isinstance(args, np.ndarray) and args.ndim >= 2 and args.dtype.kind in "iuf":
        count, columns = len(args), list(map(_from_array, np.moveaxis(np.asarray(args), 1, 0)))
    else:
        if isinstance(args, str | dict) or not hasattr(args, "__iter__"):
            raise TypeError(f"args must have a row for each member, as tuples or a 2-D array, not {args!r:.80}")
        rows = list(args)
        for k, row in enumerate(rows):
            if not isinstance(row, tuple | list) and not (isinstance(row, np.ndarray) and row.ndim):
                hint = "For one parameter, write [(a,), (b,), ...] or values[:, None]"
                raise ValueError(f"args needs a row for each member, but its entry {k} is {row!r:.40}. {hint}")
            if len(row) != len(rows[0]):
                raise ValueError(f"row {k} of args has {len(row)} values, but row 0 has {len(rows[0])}")
        rows = [row.tolist() if type(row) is np.ndarray and row.ndim == 1 else row for row in rows]
        count, columns = len(rows), [_numeric(list(column)) for column in zip(*rows, strict=True)]
    if count and problem.args and len(columns) != len(problem.args):
        raise ValueError(f"the rows of args have {len(columns)} values, but the problem's args has {len(problem.args)}")
    return count, columns


def _check_signatures(problem: Problem, events: Any, n_args: int) -> None:
    functions = {"implicit": problem.implicit, "explicit": problem.explicit}
    functions |= functions_of(triggers_of(problem, checked_events(events)), with_resets=True)
    for name, function in functions.items():
        try:
            if function:
                inspect.signature(function).bind(0, 0, *range(n_args))
        except TypeError as error:
            raise ValueError(f"{name} must take t, y and the {n_args} values of a row of args: {error}") from None
        except ValueError:  # Foreign code has no signature.
            pass


def _is_number(value: Any) -> bool:
    """Whether a symbol can stand for it."""
    return type(value) in _TRACED_TYPES and (isinstance(value, float | np.floating) or abs(int(value)) < 2**EXACT_BITS)


def _holds_numbers(array: Array) -> bool:
    """Whether symbols can stand for all its elements."""
    extremes = (array.min(initial=0), array.max(initial=0)) if array.dtype.kind in "iu" else ()
    return array.dtype.type in _TRACED_TYPES and all(map(_is_number, extremes))


def _from_array(column: Array) -> Any:
    return column if _holds_numbers(column) else [_entry(column, k) for k in range(len(column))]


def _numeric(values: list[Any]) -> Any:
    """An array, unless that would change a value or its type."""
    kind, *others = set(map(type, values)) or [None]
    are_arrays = kind is np.ndarray and not others and len({(value.shape, value.dtype) for value in values}) == 1
    if others or not (kind in _TRACED_TYPES or (are_arrays and values[0].ndim and 0 < values[0].size <= 1000)):
        return values
    array = np.array(values)
    if not _holds_numbers(array) or (kind is int and array.dtype.kind == "f"):
        return values
    return array if kind in (float, int, np.ndarray) else array.view(_NumpyScalars)
