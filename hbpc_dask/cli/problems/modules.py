"""Running a problem file and importing its neighbours, so that workers get their code by value."""

from __future__ import annotations

import contextlib
import importlib.abc
import importlib.machinery
import importlib.util
import io
import linecache
import sys
import types
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from hbpc_dask.cli.problems.source import decode

MODULE_NAME = "__hbpc_problem__"
"""Not the file's own name, which may be that of a library, nor __main__, which would run its script part."""

USER_FILES: set[str] = set()
"""The files that were run as the user's own code."""


@contextlib.contextmanager
def running_file(path: Path) -> Iterator[types.ModuleType]:
    """Run the file at `path` as a module. Until the block ends, it can import the files and packages beside it."""
    path = path.resolve()
    spec = importlib.util.spec_from_file_location(MODULE_NAME, path, loader=_Loader(str(path)))
    assert spec is not None and spec.loader is not None
    with contextlib.ExitStack() as undo:
        undo.callback(_forget_users_modules)
        module = sys.modules[MODULE_NAME] = importlib.util.module_from_spec(spec)
        # Last on the path, which embedded workers inherit: there a neighbour cannot hide a library.
        if str(path.parent) not in sys.path:
            sys.path.append(str(path.parent))
            undo.callback(_remove, "path", str(path.parent))
        sys.meta_path.insert(0, finder := _Neighbours(path))
        undo.callback(_remove, "meta_path", finder)
        spec.loader.exec_module(module)
        yield module


def _remove(name: str, entry: object) -> None:
    with contextlib.suppress(ValueError):  # The user's code may have replaced the list.
        getattr(sys, name).remove(entry)


def _forget_users_modules() -> None:
    import cloudpickle

    for name, module in list(sys.modules.items()):
        if isinstance(module, _Module):
            with contextlib.suppress(ValueError):
                cloudpickle.unregister_pickle_by_value(module)
            del sys.modules[name]


class _Neighbours(importlib.abc.MetaPathFinder):
    """Finds what lies beside the problem file, for the user's own imports and no others."""

    def __init__(self, problem_file: Path) -> None:
        self.problem_file = problem_file

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: types.ModuleType | None = None
    ) -> importlib.machinery.ModuleSpec | None:
        if path is None:
            spec = self._top_level(name)
        elif isinstance(sys.modules.get(name.rpartition(".")[0]), _Module):
            spec = importlib.machinery.PathFinder.find_spec(name, path)
        else:
            return None
        if spec and isinstance(spec.loader, importlib.machinery.SourceFileLoader | None):
            spec.loader = _Loader(spec.origin)
        return spec

    def _top_level(self, name: str) -> importlib.machinery.ModuleSpec | None:
        if name in sys.stdlib_module_names or not _imported_by_user():
            return None
        spec = importlib.machinery.PathFinder.find_spec(name, [str(self.problem_file.parent)])
        if spec and (spec.loader is None or spec.origin == str(self.problem_file)):
            # A bare folder, and the problem file itself, yield to an installed package of their name.
            first = importlib.machinery.PathFinder.find_spec(name)
            if first and first.origin != spec.origin:
                return None
        return spec


def _imported_by_user() -> bool:
    machinery = (__name__, "importlib", "_frozen_importlib")
    frame: types.FrameType | None = sys._getframe()
    while frame and str(frame.f_globals.get("__name__")).startswith(machinery):
        frame = frame.f_back
    return frame is not None and frame.f_code.co_filename in USER_FILES


class _Module(types.ModuleType):
    """A module that is pickled by value even if it imports itself in a circle, or once opened a file."""

    def __reduce__(self) -> tuple[Any, ...]:
        state = {
            name: value
            for name, value in vars(self).items()
            if name not in ("__builtins__", "__loader__", "__spec__", "__path__")
            and not (isinstance(value, io.IOBase) and value.closed)
        }
        return types.ModuleType, (self.__name__,), state


class _Loader(importlib.abc.Loader):
    """Loads a file from its source every time, as cached bytecode misses an edit within the same second.

    A package without an __init__.py has no file.
    """

    def __init__(self, file: str | None) -> None:
        self.file = file

    def create_module(self, spec: importlib.machinery.ModuleSpec) -> types.ModuleType:
        return _Module(spec.name)

    def exec_module(self, module: types.ModuleType) -> None:
        import cloudpickle

        cloudpickle.register_pickle_by_value(module)
        if self.file is None:
            return
        source = decode(Path(self.file).read_bytes(), self.file)
        USER_FILES.add(self.file)
        # Tracebacks would read the file again, and know fewer encodings.
        linecache.cache[self.file] = (len(source), None, io.StringIO(source).readlines(), self.file)
        exec(compile(source, self.file, "exec", dont_inherit=True), vars(module))
