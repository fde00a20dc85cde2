"""A step of the user's code that is put off, and can then be run on the numbers of any time."""

from __future__ import annotations

import contextlib
import copy
import datetime
import functools
import operator
import sys
import types
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from hbpc_dask.core.thread_warnings import filtered_here
from hbpc_dask.tracing.program import ON_STATE, ON_TIME
from hbpc_dask.tracing.recording.masks import Selection
from hbpc_dask.tracing.recording.of_time.inputs import Source, Timeline
from hbpc_dask.tracing.recording.source.rewrite import is_rewritten
from hbpc_dask.tracing.recording.symbols import HANDLERS, Symbol, Traced, Value
from hbpc_dask.tracing.recording.tape import CURRENT, refuse, users_place

DEFERRED = 1 << 8
"""Beside `ON_TIME` and `ON_STATE`, the trait of what holds a deferred value."""
MOST_KEPT_BYTES = 1 << 14
"""A larger value is computed again for each table that needs it. Nor is a larger array copied."""

_BY_VALUE = (int, float, complex, str, bytes, np.generic, datetime.date, datetime.timedelta, range, frozenset)
_CONTAINERS = frozenset({list, tuple, dict, set, slice})
_NOT_YET, NO_CASE = object(), object()


class Raised:
    """In place of a value: the code raised this exception. Without one, the time lies outside the code's branch."""

    def __init__(self, error: Exception | None) -> None:
        self.error = error


ABSENT = Raised(None)


class Deferred:
    """``function(*operands)``, where some operands depend on t alone and the rest are fixed."""

    __array_ufunc__ = None

    def __init__(self, function: Callable[..., Any], operands: Sequence[Any], hints: Iterable[Source] = ()) -> None:
        """The `operands` are `_frozen`. The function may jump where the `hints` do."""
        self.function, self.operands, self.place = function, operands, users_place()
        self.varying = [(k, x) for k, x in enumerate(operands) if isinstance(x, Deferred | Source)]
        self.sources: set[Source] = set().union(*[_sources(x) for _, x in self.varying])
        self.hints = list(hints)
        self.is_elementwise = False
        """Whether one call can take arrays of its scalar operands."""
        self.tables: dict[Any, Any] = {}
        """The symbols that stand for it, by the branches on t in which they hold."""
        self.courses: dict[Any, Any] = {}
        """What is known of its jumps, likewise."""
        self.written: Traced | None = None
        """What stands for it since the function wrote into it."""
        self._kept: dict[float, Any] = {}
        self._keeps: bool | None = None
        self._last_inputs: list[Any] = []
        self._last: Any = _NOT_YET

    def at(self, t: float) -> Any:
        """While the operands stay the same, the function is not called again."""
        if (value := self._kept.get(t, _NOT_YET)) is not _NOT_YET:
            return value
        inputs = self.inputs_at(t)
        if self._last is _NOT_YET or not all(map(operator.is_, inputs, self._last_inputs)):
            value = self.called_on(inputs)
            if hasattr(type(value), "__next__"):  # Each use needs its own.
                return value
            self._last_inputs, self._last = inputs, self._last if are_equal(value, self._last) else value
        if self._keeps is None and type(self._last) is not Raised:
            self._keeps = sys.getsizeof(self._last, 0) <= MOST_KEPT_BYTES
        if self._keeps:
            self._kept[t] = self._last
        return self._last

    def inputs_at(self, t: float) -> list[Any]:
        return [x.at(t) for _, x in self.varying]

    def called_on(self, inputs: Sequence[Any]) -> Any:
        operands = list(self.operands)
        for (k, _), value in zip(self.varying, inputs, strict=True):
            if type(value) is Raised and self.function is not either:
                return value
            operands[k] = value
        try:
            value = self.function(*operands)
        except (Exception, SystemExit) as error:
            return Raised(error if isinstance(error, Exception) else RuntimeError("it exits"))
        return value.copy() if type(value) is np.ndarray and value.flags.writeable else value  # It may be a buffer.

    def __bool__(self) -> bool:
        return bool(HANDLERS["tabulated"](deferred(bool, [self])))

    def __iter__(self) -> Iterator[Any]:
        items = deferred(list, [self])
        if (count := HANDLERS["by case"](deferred(len, [items]))) is NO_CASE:
            advice = "Move the loop into a function of t alone, or keep all elements and choose with np.where"
            raise refuse("loops over a sequence whose length depends on t", advice)
        return iter([deferred(operator.getitem, [items, k]) for k in range(count)])

    def __eq__(self, other: Any) -> Any:
        """As in a `match`."""
        return self._refuse() if traits_of(other) & ON_STATE else deferred(operator.eq, [self, other])

    def _refuse(self, *_: Any) -> Any:
        advice = "Compute a number or an array from it in the function of t alone that made it"
        raise refuse("hands the result of foreign code on to code that cannot be traced", advice)

    __float__ = __index__ = __len__ = __getitem__ = __array__ = __str__ = __format__ = __hash__ = _refuse


def either(condition: Any, a: Any, b: Any) -> Any:
    """What is not chosen may have raised an exception."""
    return condition if type(condition) is Raised else a if condition else b


def _sources(x: Deferred | Source) -> set[Source]:
    return x.sources if isinstance(x, Deferred) else {x}


def are_equal(a: Any, b: Any) -> bool:
    """False also where that cannot be told quickly."""
    if type(a) is not type(b):
        return False
    if type(a) is Raised:
        return (a is ABSENT) == (b is ABSENT)
    if type(a) is np.ndarray:
        return a.shape == b.shape and a.dtype == b.dtype and a.tobytes() == b.tobytes()
    if type(a).__name__ == "Series" and a.dtype == b.dtype == bool:  # A mask of pandas
        return a.name is b.name and are_equal(a.to_numpy(), b.to_numpy()) and a.index.equals(b.index)
    if type(a) is tuple:
        return len(a) == len(b) and all(map(are_equal, a, b))
    return a is b or (isinstance(a, _BY_VALUE) and bool(a == b))


def _contents(x: Any) -> Iterable[Any]:
    return (x.start, x.stop, x.step) if type(x) is slice else x.values() if type(x) is dict else x


def _filled_like(x: Any, *contents: Any) -> Any:
    if type(x) is dict:
        return dict(zip(x, contents, strict=True))
    return slice(*contents) if type(x) is slice else type(x)(contents)


def with_each(function: Callable[[Any], Any], x: Any) -> Any:
    """A copy of a list, a tuple, a dict or a slice, with `function` applied to all that it holds."""
    return _filled_like(x, *map(function, _contents(x)))


def traits_of(x: Any) -> int:
    """What cannot be used again, or only while a tape runs, counts as state."""
    kind = type(x)
    if kind is Deferred:
        return ON_TIME | DEFERRED if x.written is None else traits_of(x.written) | DEFERRED
    if kind in _CONTAINERS:
        return functools.reduce(int.__or__, map(traits_of, _contents(x)), 0)
    if issubclass(kind, Value):
        return CURRENT.tape.timeline.traits(x)
    if kind is types.FunctionType:
        return ON_STATE * is_rewritten(x.__code__)
    if kind is types.MethodType:
        return ON_STATE * isinstance(x.__self__, Value)
    if kind is np.ndarray:
        return traits_of(x.ravel().tolist()) if x.dtype.kind == "O" else 0
    if issubclass(kind, tuple):
        return ON_STATE * bool(traits_of(tuple(x)))
    return ON_STATE * issubclass(kind, Iterator)


def deferred(function: Callable[..., Any], operands: Sequence[Any], hints: Iterable[Source] = ()) -> Deferred:
    """None of the `operands` may depend on the state. Equal steps give one object."""
    timeline: Timeline = CURRENT.tape.timeline
    frozen = [_frozen(timeline, x) for x in operands]
    key = getattr(function, "__code__", function), *map(_key, frozen)
    if key not in timeline.known:
        timeline.known[key] = Deferred(function, frozen, hints)
    return timeline.known[key]


def _frozen(timeline: Timeline, x: Any) -> Any:
    """The operand as it is now: a `Source`, a `Deferred`, or a plain value that later stores do not reach."""
    kind = type(x)
    if kind is Deferred:
        return x if x.written is None else _frozen(timeline, x.written)
    if issubclass(kind, Selection):
        return deferred(operator.getitem, [x.values, x.mask])
    if kind is Traced and x.is_constant:
        return x.numbers()
    if issubclass(kind, Symbol | Traced):
        return timeline.source(x)
    if kind in _CONTAINERS and traits_of(x):
        return deferred(_filled_like, [with_each(lambda _: None, x), *_contents(x)])
    if kind in _CONTAINERS:
        return with_each(functools.partial(_frozen, timeline), x)
    return copy.copy(x) if kind is np.ndarray and x.nbytes <= MOST_KEPT_BYTES else x


def _key(x: Any) -> Any:
    """Equal for operands that are known to be the same."""
    kind = type(x)
    if kind in _CONTAINERS:
        return kind, tuple(map(_key, _contents(x))), tuple(x) if kind is dict else None
    if kind is np.ndarray and x.nbytes <= MOST_KEPT_BYTES:
        return x.dtype, x.shape, x.tobytes()
    return (kind, x) if issubclass(kind, _BY_VALUE) and kind is not np.void else id(x)


@contextlib.contextmanager
def on_numbers() -> Iterator[None]:
    """Deferred code runs within this. A symbol that it finds in some object is refused, and it is not followed.

    It is called at times that the run may never ask for, so its warnings are dropped.
    """
    tape, tracer = CURRENT.tape, sys.gettrace()
    limit, tape.limit = tape.limit, 0
    sys.settrace(None)
    try:
        with np.errstate(all="ignore"), filtered_here("ignore"):
            yield
    finally:
        sys.settrace(tracer)
        tape.limit = limit
