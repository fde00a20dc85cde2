"""Every public signature and flag, as plain data. Run it to record a release: python tests/public_surface.py FILE"""

import dataclasses
import inspect
import json
import sys

import hbpc_dask as hb
from hbpc_dask.cli import main


def parameters(function):
    """Name, kind and default of each."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def surface():
    objects = {name: getattr(hb, name) for name in hb.__all__ if callable(getattr(hb, name))}
    objects |= {f"catalog.{name}": getattr(hb.catalog, name) for name in hb.catalog.__all__}
    objects["Stats"] = type(hb.solve(hb.catalog.power_law(), n_steps=5, backend="numpy").stats)
    del objects["BlockGraph"]  # Only build_graph makes one.
    signatures, attributes = {name: parameters(value) for name, value in objects.items()}, []
    for owner, kind in (objects | {"BlockGraph": hb.BlockGraph}).items():
        if inspect.isclass(kind):
            names = {name for name in vars(kind) if not name.startswith("_")}
            signatures |= {f"{owner}.{n}": parameters(f) for n in sorted(names) if callable(f := getattr(kind, n))}
            names |= {field.name for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
            attributes += [f"{owner}.{name}" for name in sorted(names) if not name.startswith("_")]
    flags = [
        f"{name} {flag}" + (f" {choice}" if choice else "")
        for name, command in main.commands.items()
        for option in command.params
        for flag in option.opts
        for choice in getattr(option.type, "choices", [None])
    ]
    return {"signatures": signatures, "attributes": attributes, "flags": flags}


if __name__ == "__main__":
    with open(sys.argv[1], "w") as file:
        print(json.dumps(surface()), file=file)
