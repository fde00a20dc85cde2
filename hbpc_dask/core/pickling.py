"""Pickling the user's functions for a worker, and their exceptions for the way back. No global registry changes."""

from __future__ import annotations

import functools
import io
import marshal
import mmap
import types
from typing import Any

import cloudpickle
from tblib import pickling_support

_CACHED = type(functools.cache(len))


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, types.CodeType):  # cloudpickle would drop the file's name, which tracebacks need.
            return marshal.loads, (marshal.dumps(value),)
        if isinstance(value, types.TracebackType):
            return pickling_support.pickle_traceback(value)
        if isinstance(value, BaseException):
            return pickling_support.pickle_exception(value)
        if isinstance(value, _CACHED) and value.__module__ in cloudpickle.list_registry_pickle_by_value():
            # It would go by name, which no worker could look up.
            return functools.lru_cache(**value.cache_parameters()), (value.__wrapped__,)
        return super().reducer_override(value)


def _dumps(value: Any) -> bytes:
    _Pickler(file := io.BytesIO()).dump(value)
    return file.getvalue()


def pickle_error(error: BaseException) -> bytes:
    """With its traceback and causes. One that cannot be pickled becomes a plain `Exception` with its text."""
    try:
        cloudpickle.loads(pickled := _dumps(error))
    except Exception:
        return _dumps(Exception(repr(error)).with_traceback(error.__traceback__))
    return pickled


def pickle_job(value: Any) -> bytes:
    try:
        return _dumps(value)
    except Exception as error:
        raise TypeError(
            f"problem cannot be sent to the workers, because something that it refers to cannot be pickled ({error}). "
            "Create that object inside the function, or solve without a cluster."
        ) from error


def unpickle_job(pickled: bytes | mmap.mmap) -> Any:
    try:
        return cloudpickle.loads(pickled)
    except Exception as error:
        raise RuntimeError(
            f"A worker cannot load the problem ({type(error).__name__}: {error}). "
            "Every module that it uses must be importable on the workers."
        ) from error
