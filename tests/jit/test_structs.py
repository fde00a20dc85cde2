"""Python and compiled code mean the same by a field's name, and neither can use one that was not declared."""

import ast
import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

import hbpc_dask as hb
from hbpc_dask.engine.rows.state import RowWorkspace
from hbpc_dask.functions.compiled.state import Calls, Point
from hbpc_dask.jit.memory import Blueprint, Memory
from hbpc_dask.jit.structs import DECLARED
from hbpc_dask.method import point

ROW_NUMBERS = {name: getattr(point, name.upper()) for name in Point.kinds}


def declarations():
    """The lines of each field of each `Struct` and `Rows`. It reads the source, as only that has the comments."""
    classes, found = [], {"Struct": {}, "Rows": {}}
    for path in Path(hb.__file__).parent.rglob("*.py"):
        if re.search(r"^ *class \w+\(", text := path.read_text(), re.MULTILINE):
            classes += [(node, text.splitlines()) for node in ast.parse(text).body if isinstance(node, ast.ClassDef)]
    while heirs := [(c, t) for c, t in classes if c.name not in found and found.keys() & map(ast.unparse, c.bases)]:
        for node, lines in heirs:
            fields = [field for field in node.body if isinstance(field, ast.AnnAssign)]
            found[node.name] = {field.target.id: lines[field.end_lineno - 1] for field in fields}
    return found


def test_every_field_has_a_sentence():
    found = declarations()
    assert found.keys() >= DECLARED.keys() and found["Point"].keys() == Point.kinds.keys()
    lines = {f"{name}.{field}": line for name, fields in found.items() for field, line in fields.items()}
    assert [field for field, line in lines.items() if not re.search(r"  # \S.*\.$", line)] == []


@pytest.mark.parametrize(
    "use",
    [
        lambda kind: kind(unknwons=1),
        lambda kind: kind().set(unknwons=1),
        lambda kind: kind().unknwons,
        lambda kind: setattr(kind(), "unknwons", 1),
        lambda kind: setattr(Memory(Blueprint([kind], {}, {})).structs[0], "unknwons", 1),
        lambda kind: Blueprint([kind], {}, {"unknwons": 1}),
        lambda kind: Blueprint([kind], {"unknwons": (1,)}, {}),
    ],
    ids=["new", "set", "read", "assigned", "assigned in shared memory", "as a value", "as an array"],
)
@pytest.mark.parametrize("kind", [Calls, RowWorkspace], ids=["struct", "extended struct"])
def test_a_misspelt_field_raises_in_python(kind, use):
    assert kind(unknowns=1).unknowns == 1
    with pytest.raises(AttributeError, match="unknwons"):
        use(kind)


COMPILED = """
import json, sys, numba, numpy as np
from hbpc_dask.functions.compiled.state import PACK, Calls, Point
from hbpc_dask.jit.language.packs import slot_of
from hbpc_dask.jit.language.records import struct_reader
from hbpc_dask.jit.structs import address

calls_at, points = struct_reader(Calls), np.zeros((2, len(Point.kinds), 3, PACK))
points.T[:] = np.arange(2 * len(Point.kinds)).reshape(2, -1).T
calls = Calls(n=3, unknowns=9, evaluated=points)

def outcome(body):
    exec(f"def use(address): calls = calls_at(address); {body}", globals())
    try:
        return numba.njit(use)(address(calls))
    except numba.TypingError as error:
        return str(error)

print(json.dumps([outcome(body) for body in sys.argv[1:]]))
"""
USES = {
    "right": "calls.unknowns += 1; return calls.unknowns",
    "read": "return calls.unknwons",
    "assigned": "calls.unknwons = 1",
    "row": "return slot_of(calls.evaluated.unknwons[0], 0)",
    "rows": "return " + ", ".join(f"slot_of(calls.evaluated[1].{name}[2], 0)" for name in ROW_NUMBERS),
}


def test_compiled_code_refuses_a_misspelt_field_and_finds_the_rows_of_a_point():
    """One process serves both, as it takes Numba a while to start."""
    output = subprocess.check_output([sys.executable, "-c", COMPILED, *USES.values()])
    outcomes = dict(zip(USES, json.loads(output), strict=True))
    assert outcomes["right"] == 10
    for use in ("read", "assigned", "row"):
        assert re.search("Unknown attribute 'unknwons'|Cannot resolve setattr.*unknwons", outcomes[use]), use
    assert outcomes["rows"] == [2 * point.ROWS + row for row in ROW_NUMBERS.values()]


def test_a_points_named_rows_are_the_methods():
    assert list(ROW_NUMBERS.values()) == list(range(-point.ROWS, 0))
