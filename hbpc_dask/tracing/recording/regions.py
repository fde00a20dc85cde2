"""Tracing Python's branches. A *region* of code runs once for each of its outcomes, and the results are merged.

The whole function is a region. So are, if their source is at hand, each call of a helper, each `if` and each
conditional expression. Then a branch in every cell of a loop costs two runs of that branch, not 2ⁿ of the function.
What a run overwrites is kept in the tape's journal, so that it can be undone before the next and merged after the last.
"""

from __future__ import annotations

import contextlib
import dis
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from hbpc_dask.tracing.program import Untraceable
from hbpc_dask.tracing.recording.dtypes import either, have_one_arithmetic
from hbpc_dask.tracing.recording.source.places import is_library
from hbpc_dask.tracing.recording.symbols import HANDLERS, Symbol, Traced, lift, memory_of, wrap
from hbpc_dask.tracing.recording.tape import CURRENT, KEEPS_STATE, Tape, refuse, refuse_for, users_place

MAX_PATHS = 256
MAX_REPEATED_OPERATIONS = 50_000
"""In all paths of a region, unless that is less than eight times the first."""

_NUMBERS = (Symbol, int, float, complex, np.number, np.bool_)
_BY_NUMPY = "Choose with np.where"
_DIFFER = "has branches that leave different kinds of values behind", _BY_NUMPY
EFFECT = "does more than compute in a branch on t or y", "Move that out of the function, or use events"


class Unknown:
    """What a variable holds if the branches disagree on more than numbers. That matters only if it is used."""

    def __init__(self, why: tuple[str, str]) -> None:
        self.why = why

    def refuse(self, *_: Any, **__: Any) -> Any:
        raise refuse(*self.why)

    __bool__ = __eq__ = __ne__ = __hash__ = __len__ = __iter__ = __getitem__ = __call__ = __getattr__ = refuse
    __float__ = __array__ = __str__ = __format__ = refuse


UNSET = Unknown(("uses a variable that only some branches set", "Set it in all"))
_FAILED = Unknown(("raises an exception in every branch", "Check its arguments"))


class Decision(NamedTuple):
    condition: Symbol
    outcome: bool
    place: tuple[str, int]


class Path(NamedTuple):
    decisions: list[Decision]
    result: Any
    writes: list[tuple[Any, Any, Any]]
    numbers: range


class Region:
    """Use it as ``while region.again(result): with region: result = ...``."""

    result: Any = None
    is_merged = False
    _has_run = _has_failed = False

    def __init__(self, tape: Tape, is_whole: bool = False) -> None:
        self.tape, self.is_whole, self.keeps_journal = tape, is_whole, not is_whole
        self.parent = tape.region
        self.paths: list[Path] = []
        self.decisions: list[Decision] = []
        self._outcomes: list[Decision] = []
        """Those with which this path is to start."""
        self._mark, self._effects, self._first = len(tape.journal), tape.effects, tape.size
        self._operations = len(tape.operations)

    def __enter__(self) -> None:
        self._numbers = len(self.tape.numbers)
        if self.is_whole or self.tape.merges:
            self.tape.region = self

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> bool:
        tape = self.tape
        self._has_failed = error is not None and bool(self.decisions) and is_users_own(traceback)
        if self._has_failed:
            tape.note(tape.gaps, True)
        elif error is not None and self.decisions:
            refuse_for(error)
        tape.region = self.parent
        return self._has_failed

    def open(self) -> list[Region]:
        """This region and those around it."""
        return [self, *(self.parent.open() if self.parent else ())]

    @property
    def is_in_branch(self) -> bool:
        return bool(self.decisions) or (self.parent is not None and self.parent.is_in_branch)

    @property
    def is_first_of_several(self) -> bool:
        """Whether it has run once, and has met a branch."""
        return bool(self.decisions) and not self.paths

    def decide(self, condition: Symbol) -> bool:
        tape, place, depth = self.tape, users_place(), len(self.decisions)
        for region in self.open():
            for decision in region.decisions:
                if decision.condition.id == condition.id:
                    return decision.outcome
        tape.has_inner_branches |= not self.is_whole
        if tape.effects != self._effects and not self.is_whole:
            raise refuse(*EFFECT)
        if depth >= MAX_PATHS:
            raise self._too_many_paths(place)
        if not depth:
            self._prefix = len(tape.numbers) - self._numbers
        decision = self._outcomes[depth] if depth < len(self._outcomes) else Decision(condition, True, place)
        if decision.place != place:
            raise refuse(*KEEPS_STATE)
        self.decisions.append(decision._replace(condition=condition))
        return decision.outcome

    def _too_many_paths(self, place: tuple[str, int]) -> Untraceable:
        self.tape.has_many_paths = True
        advice = f"{_BY_NUMPY}, give loops a fixed length, and define the function in a file"
        return refuse(f"has too many ways through its branches (at most {MAX_PATHS} are followed)", advice, place)

    def again(self, result: Any) -> bool:
        """Take the `result` of the last run, if there was one. Returns whether another is needed."""
        if not self._has_run:
            self._has_run = True
            return True
        if not self.decisions and not self.paths:
            self.result = result
            return False
        tape, decisions = self.tape, self.decisions
        if len(decisions) < len(self._outcomes):
            raise refuse(*KEEPS_STATE)
        numbers = range(self._numbers, len(tape.numbers))
        self.paths.append(Path(decisions, _FAILED if self._has_failed else result, undo(tape, self._mark), numbers))
        self._note_aliases()
        untried = [i for i, decision in enumerate(decisions) if decision.outcome]
        self.decisions = []
        if not untried:
            self._merge()
            return False
        if len(self.paths) == 1:
            self._most = max(MAX_REPEATED_OPERATIONS, 8 * (len(tape.operations) - self._operations))
        if len(self.paths) >= MAX_PATHS or len(tape.operations) - self._operations > self._most:
            raise self._too_many_paths(decisions[-1].place)
        self._outcomes = [*decisions[: untried[-1]], decisions[untried[-1]]._replace(outcome=False)]
        return True

    def _note_aliases(self) -> None:
        """So that the code before the first branch, and that after the last, is compiled once."""
        first, last, numbers = self.paths[0].numbers, self.paths[-1].numbers, self.tape.numbers
        if first is last or len(last) > 2000:
            return
        pairs = list(zip(last, first, strict=False))[: self._prefix]
        if self.is_whole:
            for a, b in zip(last[self._prefix :][::-1], first[self._prefix :][::-1], strict=False):
                if not _are_same(numbers[a], numbers[b]):
                    break
                pairs.append((a, b))
        self.tape.aliases += [(a, b) for a, b in pairs if _are_same(numbers[a], numbers[b])]

    def _merge(self) -> None:
        tape, self._merged = self.tape, dict[tuple[int, int, int], Any]()
        places = [(holder, key) for path in self.paths for holder, key, _ in path.writes]
        if self.is_whole:
            places = [(holder, key) for holder, key in places if type(holder) is not Traced and type(key) is not slice]
        # Arrays first, since what else was stored may be one of them.
        for are_arrays in (True, False):
            mine = [(holder, key) for holder, key in places if (type(holder) is Traced) == are_arrays]
            columns = zip(*[self._after(path, mine) for path in self.paths], strict=True) if mine else ()
            for (holder, key), values in zip(mine, columns, strict=True):
                self._write(holder, key, values)
        self.result, self.is_merged = self._choice([path.result for path in self.paths]), True
        if self.result is _FAILED:
            _FAILED.refuse()
        if tape.refusal:
            raise tape.refusal

    def _after(self, path: Path, places: list[tuple[Any, Any]]) -> list[Any]:
        if path.result is _FAILED:
            return [_FAILED] * len(places)
        mark = len(self.tape.journal)
        for holder, key, value in path.writes:
            write(self.tape, holder, key, value)
        values = [read(holder, key) for holder, key in places]
        undo(self.tape, mark)
        return values

    def _write(self, holder: Any, key: Any, values: tuple[Any, ...]) -> None:
        live = [value for value in values if value is not _FAILED]
        if type(holder) is Traced:
            chosen = self._choice([x if x is _FAILED else wrap(self.tape, x, holder.types) for x in values], True)
            if chosen is not _FAILED:
                holder[key] = chosen
        elif self.is_whole and live:
            is_same = all(x is live[0] or (type(x) is type(live[0]) is int and x == live[0]) for x in live)
            write(self.tape, holder, key, live[0] if is_same else Unknown(KEEPS_STATE))
        elif live:
            chosen = self._choice(values)
            if any(x is UNSET for x in live) and not all(x is UNSET for x in live):
                raise refuse(*_DIFFER)
            write(self.tape, holder, key, chosen.refuse() if type(key) is slice and type(chosen) is Unknown else chosen)

    def _choice(self, values: Any, are_copies: bool = False) -> Any:
        """One value for those of all paths. The paths are the leaves of a tree, in order."""
        waiting: list[tuple[int, Any, Symbol]] = []
        for path, value in zip(self.paths, values, strict=True):
            depth = len(path.decisions)
            while waiting and waiting[-1][0] == depth:
                _, if_true, condition = waiting.pop()
                value, depth = self._either(condition, if_true, value, are_copies), depth - 1
            waiting.append((depth, value, path.decisions[depth - 1].condition))
        return waiting[0][1]

    def _either(self, condition: Symbol, a: Any, b: Any, are_copies: bool = False) -> Any:
        if a is _FAILED or b is _FAILED:
            return b if a is _FAILED else a
        if a is UNSET or b is UNSET:
            return b if a is UNSET else a
        if a is b and type(a) is not float:
            return a
        if isinstance(a, _NUMBERS) and isinstance(b, _NUMBERS):
            return either(condition, a, b)
        if (key := (condition.id, id(a), id(b))) not in self._merged:
            self._merged[key] = self._either_object(condition, a, b, are_copies), a, b
        return self._merged[key][0]

    def _either_object(self, condition: Symbol, a: Any, b: Any, are_copies: bool) -> Any:
        kinds = (Traced, np.ndarray, *_NUMBERS)
        are_arrays = isinstance(a, kinds) and isinstance(b, kinds) and np.shape(a) == np.shape(b)
        are_sequences = type(a) is type(b) and isinstance(a, list | tuple) and len(a) == len(b)
        may_defer = self.tape.timeline and not (are_arrays or are_sequences)
        if may_defer and (choice := HANDLERS["chosen"](condition, a, b)) is not UNSET:
            return choice
        if a is None or b is None:  # `is None` would not notice an Unknown.
            raise refuse(*_DIFFER)
        if are_arrays:
            if np.ndim(a) and not self.is_whole and not have_one_arithmetic(a, b):
                return Unknown(("has branches that leave arrays of different types behind", "Apply astype(float)"))
            result = lift(either(condition, lift(a), lift(b)))
            is_new = all(type(x) is Traced and x.span is not None and x.span.start >= self._first for x in (a, b))
            if result.shape and not (is_new or are_copies or self.is_whole):
                # The result is a copy, where the function has another name for the same array.
                arrays: list[Any] = [x.ids if type(x) is Traced else x for x in (a, b, result)]
                self.tape.frozen |= {id(memory): memory for memory in map(memory_of, arrays)}
            return result if result.shape else result[()]
        if are_sequences:
            items = [self._either(condition, x, y) for x, y in zip(a, b, strict=True)]
            if type(a) is list:
                self.tape.frozen |= {id(x): x for x in (a, b, items)}
            return items if type(a) is list else getattr(type(a), "_make", tuple)(items)
        return a if type(a) is type(b) is str and a == b else Unknown(_DIFFER)


class Statement(Region):
    """A region whose result is the local variables that it sets."""

    def __init__(self, names: tuple[str, ...], read: tuple[str, ...]) -> None:
        """It sets the variables `names`, and only reads those in `read`."""
        super().__init__(CURRENT.tape)
        self._names, self._read = names, read

    def again(self, result: Any) -> bool:
        """`result` is ``locals()``."""
        values = tuple([result.get(name, UNSET) for name in self._names])
        if not self._has_run:
            self.before = values
        elif self.is_first_of_several:
            _refuse_iterators([*self.before, *map(result.get, self._read)])
        return super().again(values)


def _are_same(a: float, b: float) -> bool:
    return a == b and (a != 0 or math.copysign(1, a) == math.copysign(1, b))


def _refuse_iterators(inputs: Iterable[Any]) -> None:
    """A region's second run would find them used up. They can serve if the whole function is run again instead."""
    if any(issubclass(type(x), Iterator) for x in inputs):
        raise refuse("uses an iterator or a generator in a branch on t or y", "Make a list of it first")


def _enclosed(function: Any) -> Iterator[Any]:
    for cell in getattr(function, "__closure__", None) or ():
        with contextlib.suppress(ValueError):  # It is empty.
            yield cell.cell_contents


def merged(function: Callable[..., Any], /, *args: Any, **keywords: Any) -> Any:
    """Call `function` as a region."""
    return run(Region(CURRENT.tape), function, *args, **keywords)


def run(region: Region, function: Callable[..., Any], /, *args: Any, **keywords: Any) -> Any:
    result = None
    while region.again(result):
        with region:
            result = function(*args, **keywords)
        if not region.is_whole and region.is_first_of_several:
            _refuse_iterators([*args, *keywords.values(), *_enclosed(function)])
    return region.result


def read(holder: Any, key: Any) -> Any:
    if type(holder) is Traced:
        return holder.ids[key].copy()
    return holder.get(key, UNSET) if hasattr(holder, "get") else holder[key]


def _put(holder: Any, key: Any, value: Any) -> None:
    if value is not UNSET:
        (holder.ids if type(holder) is Traced else holder)[key] = value
    elif read(holder, key) is not UNSET:
        del holder[key]


def write(tape: Tape, holder: Any, key: Any, value: Any) -> None:
    tape.journal.append((holder, key, read(holder, key)))
    _put(holder, key, value)


def undo(tape: Tape, mark: int) -> list[tuple[Any, Any, Any]]:
    """Take back the journal's entries from `mark` on. Returns the writes that would make them again."""
    writes = []
    while len(tape.journal) > mark:
        holder, key, old = tape.journal.pop()
        writes.append((holder, key, read(holder, key)))
        _put(holder, key, old)
    return writes[::-1]


def is_users_own(traceback: Any) -> bool:
    """Whether a `raise` or an `assert` of the user's is where an exception came from."""
    while traceback.tb_next:
        traceback = traceback.tb_next
    frame = traceback.tb_frame
    is_raise = frame.f_code.co_code[traceback.tb_lasti] == dis.opmap["RAISE_VARARGS"]
    return is_raise and CURRENT.tape.refusal is None and not is_library(frame.f_globals, frame.f_code)
