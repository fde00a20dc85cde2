"""Writing routines out in Python's syntax, for people to read and run."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from hbpc_dask.tracing.code.loops import CHANGES, VALUES, Layout, Step, with_changes
from hbpc_dask.tracing.code.unrolled import routines
from hbpc_dask.tracing.operations import as_products
from hbpc_dask.tracing.program import FIRST_NUMBERS, Node, Operand, Trace
from hbpc_dask.tracing.transforms.rolling import rolled

_INFIX = {"add": "+", "subtract": "-", "multiply": "*", "divide": "/"}
_PRELUDE = """import numpy as np
from numpy import inf, nan
from hbpc_dask.tracing.operations import with_numpy

numbers = {numbers}
f = with_numpy(np.array({tables}))
"""


def listing(traced: Trace) -> str:
    lines = [_PRELUDE.format(numbers=traced.numbers.tolist(), tables=traced.tables.tolist())]
    if traced.program.is_unrolled:
        for name, (nodes, stores, _) in routines(traced.program).items():
            body = _body(nodes, ((f"{array}[{index}] = {{}}", x) for (array, index), x in stores.items()), "{}[{}]")
            lines += _function(f"{name}(source, stage, numbers, target)", body)
        return "\n".join(lines)
    layout, size = Layout(rolled(traced.program)), traced.program.size
    for name, steps in layout.steps.items():
        state, result = _span(layout.state, size), _span(layout.results[name], size)
        body = [
            f"{VALUES}, {CHANGES} = np.zeros((2, {layout.size}))",
            f"{VALUES}[{_span(layout.numbers, layout.n_numbers)}] = numbers[:{layout.n_numbers}]",
            *(f"{VALUES}[{_span(to, len(places))}] = {VALUES}[{_places(places)}]" for to, places in layout.copies),
            f"{VALUES}[{layout.time}], {VALUES}[{state}], {CHANGES}[{layout.time}], {CHANGES}[{state}] = t, y, dt, dy",
            *(line for step in steps for line in _step(with_changes(step))),
            f"return {VALUES}[{result}], {CHANGES}[{result}]",
        ]
        lines += _function(f"{name}(t, y, dt=0.0, dy=0.0)", body)
    return "\n".join(lines)


def _function(head: str, body: Iterable[str]) -> list[str]:
    return [f"def {head}:", *(f"    {line}" for line in body or ["pass"]), ""]


def _span(first: int, length: int) -> str:
    return f"{first}:{first + length}"


def _places(places: Any) -> str:
    if isinstance(places, int):
        return str(places)
    runs = np.split(places, np.flatnonzero(np.diff(places) != 1) + 1)
    return f"np.r_[{', '.join(_span(run[0], len(run)) if len(run) > 1 else str(run[0]) for run in runs)}]"


def _step(step: Step) -> list[str]:
    lines = ["", *(f"at{k} = {_places(leaf.places)}" for k, leaf in enumerate(step.leaves))]
    if step.starts is None:
        targets = [f"{memory}[{_span(address, step.length)}] = {{}}" for memory, address in step.stores]
        return lines + _body(step.body.live, zip(targets, step.body.outputs, strict=True), "{}[at{}]")
    targets = [f"{memory}[{address} + i] = np.sum({{}})" for memory, address in step.stores]
    body = _body(step.body.live, zip(targets, step.body.outputs, strict=True), "{}[terms[{}]]")
    return [
        *lines,
        f"starts = {_places(step.starts)}",
        f"for i in range({step.length}):",
        "    terms = [np.broadcast_to(at, starts[-1])[starts[i] : starts[i + 1]] for at in (at0, at1)]",
        *(f"    {line}" for line in body),
    ]


def _body(nodes: list[Node], stores: Iterable[tuple[str, Operand]], load: str) -> list[str]:
    """The `load`, and the line that stores each output, are templates."""
    shown, lines = {x: str(value) for x, value in FIRST_NUMBERS.items()}, []
    for node in nodes:
        if node.inputs:
            shown[node.first] = f"v{node.first}"
            x = [shown[operand] for operand in node.inputs]
            lines.append(f"v{node.first} = {_formula(node.name, *x, *node.operands[len(x) :])}")
        else:
            shown[node.first] = load.format(*node.operands[0]) if node.name == "load" else repr(node.operands[0])
    return lines + [line.format(shown[x]) for line, x in stores]


def _formula(name: str, *x: Any) -> str:
    if name == "power":
        return as_products(lambda *operation: f"({_formula(*operation)})", "1", *x)[1:-1]
    if name in _INFIX:
        return f" {_INFIX[name]} ".join(x)
    return f"-{x[0]}" if name == "negative" else f"f({name!r}, {', '.join(x)})"
