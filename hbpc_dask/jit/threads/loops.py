"""Loops that threads can share. A function is written for the items from `first` to `end`, its last two arguments.

The items are cut into *chunks*. Where a function returns a pack, the chunks depend on the size alone, and their
results are combined in order. So any number of threads gives the same bits.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

from hbpc_dask.jit.language.basics import I64, VECTOR, WIDTH, inline, jit, pack_type
from hbpc_dask.jit.language.machine import call_entry, caller, packs_at
from hbpc_dask.jit.language.packs import larger
from hbpc_dask.jit.language.records import load_field
from hbpc_dask.jit.structs import Pack, Packs
from hbpc_dask.jit.threads.state import LEAD, LINE, MOST_CHUNKS, Crew

NO_RESULT, SUM, LARGEST = range(3)
LEAST_CHUNK = 768
"""A chunk has at least so many unknowns. A smaller one is done before another thread has heard of it."""
EACH_ALONE = -1
"""As a loop's size, this makes each item a chunk."""

call_chunk = caller(4)


@jit
def _run(team: Crew, function: int, arguments: int, count: int, size: int, result: int) -> Pack:
    most = size // LEAST_CHUNK
    chunks = 72 if most >= 72 else 36 if most >= 36 else 18 if most >= 18 else 6 if most >= 6 else 1 + (most >= 2)
    if size == EACH_ALONE:
        chunks = MOST_CHUNKS
    elif result == NO_RESULT and not team.clock:
        chunks = min(chunks, 4 * team.threads if team.entry else 1)
    chunks = max(min(chunks, count), 1)
    if team.entry and chunks > 1:
        team.function, team.arguments, team.count = function, arguments, count << 16 | chunks
        call_entry(team.entry, team, LEAD)
    else:
        for k in range(chunks):
            call_chunk(function, arguments, count * k // chunks, count * (k + 1) // chunks, team.results + LINE * k)
    total = packs_at(team.results)[0]
    for k in range(1, chunks if result != NO_RESULT else 0):
        each = packs_at(team.results + LINE * k)[0]
        total = total + each if result == SUM else larger(total, each)
    return total


def _call(context: Any, builder: Any, function: Any, kinds: tuple[Any, ...], values: list[Any]) -> Any:
    function.compile(kinds)
    compiled = function.overloads[kinds]
    context.add_linking_libs([compiled.library])
    return context.call_internal_no_propagate(builder, compiled.fndesc, compiled.signature, values)[1]


def _sharing(takes_count: bool, combination: int) -> Callable[[Callable[..., Any]], Any]:
    def decorate(function: Callable[..., Any]) -> Any:
        compiled = inline(function)

        def inner(arguments: Any) -> list[Any]:
            return [arguments[0], *arguments[3:]] if takes_count else list(arguments)

        def stand_in(*arguments: Any) -> Any:
            raise NotImplementedError("only compiled code can call this")

        class Template(AbstractTemplate):
            key = stand_in

            def generic(self, arguments: Any, keywords: Any) -> Any:
                arguments = [types.unliteral(kind) for kind in arguments]
                compiled.compile(kinds := (*inner(arguments), types.int64, types.int64))
                return compiled.overloads[kinds].signature.return_type(*arguments)

        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            kinds, owner = (*inner(signature.args), types.int64, types.int64), signature.args[0]
            count = values[1] if takes_count else load_field(context, builder, owner, values[0], "n")
            if not (crew := owner.type_of("team")):  # A small system has no use for threads here.
                return _call(context, builder, compiled, kinds, [*inner(values), I64(0), count])
            packed = cgutils.alloca_once_value(builder, cgutils.pack_struct(builder, inner(values)))
            has_result = signature.return_type == pack_type
            chunk = _chunk_function(context, builder.module, compiled, kinds, packed.type, has_result)
            size = values[2] if takes_count else builder.mul(count, I64(WIDTH))
            team = load_field(context, builder, owner, values[0], "team")
            numbers = *(builder.ptrtoint(x, I64) for x in (chunk, packed)), count, size, I64(has_result * combination)
            total = _call(context, builder, _run, (crew, *[types.int64] * 5), [team, *numbers])
            return total if has_result else context.get_dummy_value()

        infer_global(stand_in, types.Function(Template))
        lower_builtin(stand_in, types.VarArg(types.Any))(lower)
        return stand_in

    return decorate


def _chunk_function(context: Any, module: Any, function: Any, kinds: Any, packed: Any, has_result: bool) -> Any:
    """It takes four integers: the address of the other arguments, `first`, `end`, and the address for the result."""
    chunk = ir.Function(module, ir.FunctionType(I64, [I64] * 4), module.get_unique_name(function.__name__))
    chunk.linkage, builder = "internal", ir.IRBuilder(chunk.append_basic_block())
    address, first, end, target = chunk.args
    arguments = builder.load(builder.inttoptr(address, packed))
    values = [builder.extract_value(arguments, k) for k in range(len(kinds) - 2)]
    result = _call(context, builder, function, kinds, [*values, first, end])
    if has_result:
        builder.store(result, builder.inttoptr(target, VECTOR.as_pointer()), align=4)
    builder.ret(I64(0))
    return chunk


by_rows, largest_by_rows = _sharing(False, SUM), _sharing(False, LARGEST)
"""These are for the n packs of a row. The call is ``f(w, ...)``. Results are added, or the largest are taken."""
shared, largest_shared = _sharing(True, SUM), _sharing(True, LARGEST)
"""These are for any items. The call is ``f(struct, count, size, ...)``, with as much work as for `size` unknowns."""


@by_rows
def copy_rows(w: Any, target: Packs, source: Packs, rows: int, first: int, end: int) -> None:
    n = w.n
    for row in range(rows):
        for i in range(row * n + first, row * n + end):
            target[i] = source[i]
