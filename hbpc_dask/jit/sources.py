"""Finding the source files that a module's machine code can depend on: its own, and those of all that it imports."""

from __future__ import annotations

import functools
import re
from collections.abc import Iterator
from pathlib import Path

_ROOT = Path(__file__).parents[2]
_PACKAGE = __name__.partition(".")[0]
_IMPORT = re.compile(rf"(?:from|import) ({_PACKAGE}\.[\w.]+)(?: import (\([^)]*\)|.*))?")
"""Parsing would take a tenth of a second at each start. ruff keeps the imports absolute, and one to a statement."""


def sources_of(module: str) -> list[bytes]:
    """The contents of those that belong to this package."""
    return [_source(name) or b"" for name in sorted(imported_by(module))]


def imported_by(module: str) -> set[str]:
    """The module, and all of this package's that it imports, directly or not."""
    if module.startswith(_PACKAGE) and _source(module) is None:  # Stale machine code would load.
        raise RuntimeError(f"hbpc-dask is installed without the source of {module}")
    found, waiting = set[str](), [module]
    while waiting:
        if (name := waiting.pop()) not in found and _source(name) is not None:
            found.add(name)
            waiting += _imports(name)
    return found


@functools.cache
def _source(module: str) -> bytes | None:
    path = _ROOT.joinpath(*module.split("."))
    return next((file.read_bytes() for file in (path.with_suffix(".py"), path / "__init__.py") if file.is_file()), None)


def _imports(module: str) -> Iterator[str]:
    """Python imports a module's package first. A name that is imported from a package may be a module too."""
    if (package := module.rpartition(".")[0]) != _PACKAGE:  # That one only gathers the public names, from everywhere.
        yield package
    for origin, names in _IMPORT.findall((_source(module) or b"").decode()):
        yield origin
        if _ROOT.joinpath(*origin.split(".")).is_dir():
            yield from (f"{origin}.{name}" for name in re.findall(r"\w+", names))
