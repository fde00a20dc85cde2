"""Making a program give NaN where its function takes a way that the trace has not followed.

Python raises an exception at ``1 / 0.0`` or ``math.exp(800)``, where machine code goes on with an infinity that a later
`min` may hide. A result of NaN ends the compiled run instead, and the run is made again on the function itself.
"""

from __future__ import annotations

import dis
import functools
import types
from typing import Any

import numpy as np

from hbpc_dask.tracing.recording.formulas import times_zero, where
from hbpc_dask.tracing.recording.symbols import Traced, Value, is_complex, is_truth, lift
from hbpc_dask.tracing.recording.tape import Hazard, Tape

SIGNS_OF_STRICT_NUMPY = frozenset({"raise", "error", "FloatingPointError", "RuntimeWarning"})


def inner_codes(code: types.CodeType) -> list[types.CodeType]:
    """Those of the functions and comprehensions that it defines."""
    return [x for x in code.co_consts if isinstance(x, types.CodeType)]


@functools.lru_cache(maxsize=1024)
def catches(code: types.CodeType) -> bool:
    """Whether it has a `try` or a `with`."""
    has_own = any(step.opname == "POP_EXCEPT" for step in dis.get_instructions(code))
    return has_own or any(map(catches, inner_codes(code)))


@functools.lru_cache(maxsize=256)
def has_except(code: types.CodeType) -> bool:
    """A `with` has a handler too, but only that of `contextlib.suppress` is meant to catch."""
    steps = [step.opname for step in dis.get_instructions(code)]
    has_own = steps.count("PUSH_EXC_INFO") > steps.count("WITH_EXCEPT_START") or "suppress" in code.co_names
    return has_own or any(map(has_except, inner_codes(code)))


@functools.lru_cache(maxsize=1024)
def _has_numpy_raise(code: types.CodeType) -> bool:
    """Whether it may have NumPy raise too, under ``np.errstate(all="raise")`` or with warnings as errors."""
    words = {*code.co_names, *(x for x in code.co_consts if type(x) is str)}
    return not words.isdisjoint(SIGNS_OF_STRICT_NUMPY) or any(map(_has_numpy_raise, inner_codes(code)))


def marked(tape: Tape, result: Traced, first: int, is_member: bool) -> Traced:
    """The `result` of a function whose ids start at `first`, with NaN where one of its hazards comes true.

    Python's exceptions count if the code may catch them, or if it is that of an ensemble's member. A `solve` notices
    the others when it compares machine code and function along the run, which a member's run does not.
    """
    hazards, errors, tape.gaps, tape.errors = tape.gaps, tape.errors, [], []
    if is_member or any(map(catches, tape.codes)):
        hazards += errors
        if tape.size > first and any(map(_has_numpy_raise, tape.codes)):
            hazards.append(Hazard(Traced(tape, range(first, tape.size), (tape.size - first,)), []))
    if not hazards:
        return result
    mark = np.sum(lift([_mark(hazard) for hazard in hazards]))
    if not isinstance(mark, Value) and mark == 0:
        return result
    tape.marks += [mark.id] if isinstance(mark, Value) else []  # type: ignore[attr-defined]
    return result + mark


def _mark(hazard: Hazard) -> Any:
    """NaN if the hazard comes true, and otherwise zero."""
    sign = hazard.sign
    if is_truth(sign):
        mark = where(sign, np.nan, 0.0)
    else:
        mark = times_zero(sign.real) + times_zero(sign.imag) if is_complex(sign) else times_zero(sign)
    mark = np.sum(mark) if np.ndim(mark) else mark
    for decision in hazard.decisions:
        mark = where(decision.condition, *((mark, 0.0) if decision.outcome else (0.0, mark)))
    return mark
