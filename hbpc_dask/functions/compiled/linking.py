"""Loading a traced problem's machine code, and telling compiled code where it is."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING

from hbpc_dask.functions.compiled.state import Routine, Unrolled
from hbpc_dask.jit import native
from hbpc_dask.tracing.program import Program, Trace

if TYPE_CHECKING:
    from hbpc_dask.tracing.looped import Looped

UNROLLED_ROUTINES = [name for name, kind in Unrolled.kinds.items() if kind == "Code"]


@functools.lru_cache(maxsize=64)
def unrolled_code(program: Program) -> tuple[native.Library, dict[str, int]]:
    """The machine code of a small program, and where each of its routines starts. Raises `Untraceable`."""

    def make_llvm() -> str:
        from hbpc_dask.tracing.code.emit import llvm_module
        from hbpc_dask.tracing.code.unrolled import routines

        return llvm_module(routines(program), native.vector_width())

    library = native.Library(__name__, repr(program), make_llvm)
    return library, {name: library.address(name) for name in UNROLLED_ROUTINES}


@functools.lru_cache(maxsize=64)
def trigger_code(program: Program) -> native.Library:
    """That of the triggers' small program. It must find a dose's time, or a threshold, to the bit that Python has."""

    def make_llvm() -> str:
        from hbpc_dask.tracing.code.emit import llvm_module
        from hbpc_dask.tracing.code.unrolled import trigger_routines

        return llvm_module(trigger_routines(program), native.vector_width(), fuses=False)

    return native.Library(__name__, f"triggers {program!r}", make_llvm)


def looped_routine(looped: Looped, trace: Trace, name: str) -> Routine:
    """The routine of that name, or one that gives zeros. It is valid as long as `looped` lives."""
    routine, code = Routine(has_changes=name.endswith("_changes")), looped.code
    if name not in code.addresses:
        return routine
    layout, (values, changes) = code.layout, looped.memories
    routine.set(code=code.step_addresses[name], index=code.indices[name], values=values, changes=changes)
    routine.set(tables=trace.tables, time=layout.time, state=layout.state)
    result = layout.results["implicit" if name == "jacobian" else name.removesuffix("_changes")]
    return routine.set(result=result, copies_state=layout.mixes_state or name == "jacobian")
