"""The engine is written once for both layouts, so each must have all that the engine takes from one."""

import ast
import json
import subprocess
import sys
from pathlib import Path

from hbpc_dask import engine

BOUND = ("layout", "functions", "linear")
"""The modules that engine/layout.py binds."""
ONLY_WITH = {"layout.needs_python": "PAUSES", "layout.lets_steps_overlap": "PAUSES"}
"""The engine uses these only behind a trait."""

MISSING = """
import json, sys
from hbpc_dask.engine.rows import layout as rows
from hbpc_dask.engine.slots import layout as slots

def lacks(layout, name, trait):
    owner, _, attribute = name.partition(".")
    is_needed = trait is None or getattr(layout, trait)
    return is_needed and not hasattr(layout if owner == "layout" else getattr(layout, owner), attribute)

names = json.load(sys.stdin)
print(json.dumps([f"{x.__name__}: {name}" for x in (slots, rows) for name in names if lacks(x, name, names[name])]))
"""


def taken_names():
    for path in Path(engine.__file__).parent.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text())))
        imports = [node for node in nodes if isinstance(node, ast.ImportFrom)]
        bound = {x.asname or x.name: x.name for i in imports if i.module == "hbpc_dask.engine.layout" for x in i.names}
        if path == Path(engine.__file__).with_name("layout.py"):
            bound = {"layout": "layout"}
        for node in nodes:
            if isinstance(node, ast.Attribute) and (owner := bound.get(getattr(node.value, "id", None))) in BOUND:
                yield f"{owner}.{node.attr}"


def test_both_layouts_define_every_name_that_the_engine_takes():
    """They are imported in another process, as that changes Numba for good."""
    names = {name: ONLY_WITH.get(name) for name in taken_names()}
    assert names.keys() >= {"layout.SLOTS", "layout.across", "functions.sides", "linear.flush", *ONLY_WITH}
    output = subprocess.check_output([sys.executable, "-c", MISSING], input=json.dumps(names), text=True)
    assert json.loads(output) == []
