"""What the steps of syntax.py do: each is run on symbols if that works, and deferred if it depends on t alone.

The smallest step is deferred, so that a table knows the exact jumps of ``int(t)`` or ``starts <= t``. Where that is
refused too, the loop, the `try` or the call of a helper around it is deferred as a whole.
"""

from __future__ import annotations

import copy
import operator
import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hbpc_dask.tracing.hazards import has_except
from hbpc_dask.tracing.program import ON_STATE, ON_TIME, Untraceable
from hbpc_dask.tracing.recording import regions, stores
from hbpc_dask.tracing.recording.of_time.deferred import (
    DEFERRED,
    NO_CASE,
    Deferred,
    deferred,
    either,
    traits_of,
    with_each,
)
from hbpc_dask.tracing.recording.of_time.table import by_case, example_of, tabulated
from hbpc_dask.tracing.recording.source.places import is_foreign
from hbpc_dask.tracing.recording.symbols import HANDLERS, PLAIN_REALS, Traced, Typed, Value, lift
from hbpc_dask.tracing.recording.tape import CURRENT, KEEPS_STATE, MAKES_TEXT, refuse, refuse_for

Step = Callable[..., Any]

_SCALARS = PLAIN_REALS | {Typed, bool}
_CHANGING = frozenset({"append", "extend", "insert", "update", "setdefault", "pop", "remove", "clear", "sort"})
_DISTRIBUTIONS = frozenset({"pdf", "logpdf", "pmf", "logpmf", "cdf", "logcdf", "sf", "logsf", "ppf", "isf"})
"""These methods of `scipy.stats`'s distributions of one variable treat each element by itself."""


def numbers(x: Any) -> Any:
    """`x` as it can meet the state: with symbols for what was deferred, or else with its value in one case."""
    if type(x) is Deferred:
        with (attempt := Attempt()):
            return tabulated(x)
        if isinstance(example_of(x), float | int | np.number) or (case := by_case(x)) is NO_CASE:
            raise attempt.restored_refusal()
        return case
    return with_each(numbers, x) if type(x) in (list, tuple, slice) and traits_of(x) & DEFERRED else x


def _is_of_time(traits: int) -> bool:
    return traits & (ON_TIME | ON_STATE) == ON_TIME


def _has_foreign(operands: Sequence[Any]) -> bool:
    return any(is_foreign(x, CURRENT.tape.package) for x in operands)


def _defer(plain: Step, operands: Sequence[Any], hints: Any = ()) -> Deferred:
    if not CURRENT.tape.timeline.may_defer:
        raise refuse("calls foreign code within a try", "Move the try into a function of t alone")
    return deferred(plain, operands, hints)


class Attempt:
    """Within it, code that depends on t alone is run on symbols. If that fails, the tape is as it was before."""

    has_failed = False

    def __init__(self, is_of_time: bool = True, has_try: bool = False) -> None:
        """Unless it `is_of_time`, it does nothing. Code that `has_try` must see its own exceptions, so defers none."""
        self._tape, self._is_of_time, self._has_try = CURRENT.tape, is_of_time, has_try

    def __enter__(self) -> None:
        tape = self._tape
        self._is_of_time &= tape.refusal is None
        self._counts = len(tape.journal), len(tape.operations), len(tape.gaps), len(tape.errors)
        self._effects, self._may_defer = tape.effects, tape.timeline.may_defer
        tape.timeline.may_defer &= not (self._is_of_time and self._has_try)
        tape.timeline.attempts += self._is_of_time

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> bool:
        tape, (journal, operations, gaps, errors) = self._tape, self._counts
        tape.timeline.may_defer = self._may_defer
        tape.timeline.attempts -= self._is_of_time
        has_raised = isinstance(error, Exception) and not regions.is_users_own(traceback)
        may_catch = self._has_try and len(tape.errors) > errors
        self.has_failed = self._is_of_time and (has_raised or may_catch or tape.refusal is not None)
        if self.has_failed:
            self.hints = tape.timeline.switches_since(operations)
            self._refusal = tape.refusal or refuse_for(error)
            regions.undo(tape, journal)
            del tape.gaps[gaps:], tape.errors[errors:]
            tape.refusal, tape.is_hopeless, tape.has_many_paths, tape.effects = None, False, False, self._effects
        return self.has_failed

    def restored_refusal(self) -> Untraceable:
        self._tape.refusal = self._refusal
        return self._refusal


def _traced_or_deferred(traced: Step, plain: Step, operands: Sequence[Any]) -> Any:
    with (attempt := Attempt()):
        result = regions.merged(traced, *operands)
    return _defer(plain, operands, attempt.hints) if attempt.has_failed else result


def _on_state(traced: Step, operands: Sequence[Any], traits: int) -> Any:
    """An exception that symbols may have caused is a refusal, even if the function catches it."""
    try:
        return traced(*(map(numbers, operands) if traits & DEFERRED else operands))
    except Exception as error:
        if traits & ON_STATE and not regions.is_users_own(error.__traceback__):
            refuse_for(error)
        raise


def operation(traced: Step, plain: Step, *operands: Any) -> Any:
    """Arithmetic or a comparison. That of floats is traced, since a table for each element of an array is large."""
    if _SCALARS.issuperset(map(type, operands)):
        return traced(*operands)
    if not _is_of_time(traits := traits_of(operands)):
        return _on_state(traced, operands, traits)
    examples = [example_of(x) if type(x) is Deferred else x for x in operands]
    are_floats = all(_is_float(example) for x, example in zip(operands, examples, strict=True) if type(x) is Deferred)
    if not are_floats or _has_foreign(examples) or isinstance(operands[0], str):
        return _defer(plain, operands)
    return _traced_or_deferred(lambda *_: traced(*map(numbers, operands)), plain, operands)


def _is_float(x: Any) -> bool:
    return isinstance(x, float | complex) or (type(x) is np.ndarray and x.dtype.char in "dD")


def look_up(traced: Step, plain: Step, holder: Any, *keys: Any) -> Any:
    """An item or an attribute. What else a container holds does not matter."""
    if type(holder) is not Deferred and not traits_of(keys) & ON_TIME and not isinstance(holder, Value):
        return traced(holder, *keys)
    return _step(traced, plain, (holder, *keys))


def membership(traced: Step, plain: Step, *operands: Any) -> Any:
    """A test with `in` or `is`."""
    return _step(traced, plain, operands)


def _step(traced: Step, plain: Step, operands: Sequence[Any], function: Any = None) -> Any:
    if not _is_of_time(traits := traits_of(operands)):
        return _on_state(traced, operands, traits)
    if traits & DEFERRED or _has_foreign((function, *operands)):
        return _defer(plain, operands)
    return _traced_or_deferred(traced, plain, operands)


def text(traced: Step, plain: Step, *operands: Any) -> Any:
    """An f-string. One of the state serves only a message."""
    if not (traits := traits_of(operands)):
        return traced(*operands)
    return _defer(plain, operands) if _is_of_time(traits) else regions.Unknown(MAKES_TEXT)


def loop(traced: Step, plain: Step, *operands: Any) -> Any:
    """A comprehension. The `operands` are all that it names."""
    return _traced_or_deferred(traced, plain, operands) if _is_of_time(traits_of(operands)) else traced(*operands)


def call(method: str | None, traced: Step, plain: Step, owner: Any, *arguments: Any) -> Any:
    """That of `owner`, or of its `method`."""
    operands = owner, *arguments
    if type(owner) in (list, dict) and (method in _CHANGING or not traits_of(arguments) & ON_TIME):
        return traced(*operands)
    function = owner if method is None or isinstance(owner, Deferred | Value) else getattr(owner, method, None)
    if (code := HANDLERS["users code"](function)) is None:
        result = _step(traced, plain, operands, function)
        if type(result) is Deferred and getattr(result.function, "__code__", None) is plain.__code__:
            result.is_elementwise = _is_elementwise(function, arguments)
        return result
    if not _is_of_time(traits_of(operands)):
        return traced(*operands)
    with (attempt := Attempt(has_try=has_except(code))):
        result = traced(*operands)
    if attempt.has_failed and HANDLERS["keeps state"](code):
        raise refuse(*KEEPS_STATE, (code.co_filename, code.co_firstlineno))
    return _defer(plain, operands, attempt.hints) if attempt.has_failed else result


def _is_elementwise(function: Any, arguments: Sequence[Any]) -> bool:
    owner, name = getattr(function, "__self__", None), getattr(function, "__name__", "")
    kinds = [kind.__name__ for kind in type(owner).__mro__ if kind.__module__.startswith("scipy.stats")]
    is_distribution = name in _DISTRIBUTIONS and not {"rv_generic", "rv_frozen"}.isdisjoint(kinds)
    is_ufunc = isinstance(function, np.ufunc) and function.signature is None
    return (is_distribution or is_ufunc) and all(type(x) in _SCALARS or type(x) is Deferred for x in arguments)


def updated(name: str, x: Any, value: Any) -> Any:
    """The new x of ``x += value`` and its like. `name` is that of the operator."""
    if isinstance(x, list):
        return getattr(operator, f"i{name}")(stores.writable(x), value)
    if isinstance(x, Traced | np.ndarray) or Deferred not in (type(x), type(value)):
        return getattr(operator, f"i{name}")(stores.writable(x), numbers(value))
    return operation(getattr(operator, name), getattr(operator, name), x, value)


class Items:
    """The x of ``x[key] = value``. Only a list or a dict can hold what was deferred."""

    def __init__(self, holder: Any) -> None:
        if type(holder) is Deferred:
            if type(example_of(holder)) is not np.ndarray:
                raise refuse("changes the result of foreign code", "Do that in the function of t alone that made it")
            stores.note(vars(holder), "written")
            holder.written = holder = lift(tabulated(holder))
        self._holds_all, self._holder = isinstance(holder, list | dict), stores.items(holder)

    def __getitem__(self, key: Any) -> Any:
        return numbers(self._holder[numbers(key)])

    def __setitem__(self, key: Any, value: Any) -> None:
        self._holder[numbers(key)] = value if self._holds_all else numbers(value)

    def __delitem__(self, key: Any) -> None:
        del self._holder[key]


def dropped(x: Any) -> None:
    """The value of a statement. One that was deferred would never be run."""
    if type(x) is Deferred:
        raise refuse("hands t to foreign code that does more than compute", "Move that out of the function")


class LoopOrTry(Attempt):
    """A loop or a `try`. Use it as ``with statement: ...``, and then take its `results` if it `has_failed`."""

    def __init__(self, plain: Step, count: int, has_try: bool) -> None:
        """`plain` takes the variables that the statement names, and returns the `count` that it sets."""
        frame, code = sys._getframe(1), plain.__code__
        scopes = frame.f_locals, frame.f_globals, frame.f_builtins
        names = code.co_varnames[: code.co_argcount]
        values = (next((scope[name] for scope in scopes if name in scope), regions.UNSET) for name in names)
        self._plain, self._count, self._operands = plain, count, list(map(stores.current, values))
        super().__init__(_is_of_time(traits_of(self._operands)), has_try)

    @property
    def results(self) -> list[Deferred]:
        whole = _defer(self._plain, self._operands, self.hints)
        return [deferred(operator.getitem, [whole, k]) for k in range(self._count)]


def chosen(condition: Any, a: Any, b: Any) -> Any:
    """``a if condition else b``, where these are more than numbers; `UNSET` unless all depends on t alone."""
    if regions.Unknown in (type(a), type(b)) or not _is_of_time(traits_of((condition, a, b))):
        return regions.UNSET
    return deferred(either, [condition, a, b])


def _copy(x: Any) -> Any:
    return x if type(x) is regions.Unknown else copy.copy(x)


HOOKS = {
    f.__name__: f
    for f in (operation, look_up, membership, text, loop, call, updated, dropped, numbers, Items, LoopOrTry)
}
HOOKS["copy"] = _copy
HANDLERS["chosen"] = chosen
