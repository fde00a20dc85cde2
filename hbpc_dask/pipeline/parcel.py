"""Sending the user's functions to a worker."""

from __future__ import annotations

import io
import marshal
import types
from typing import Any

import cloudpickle


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, types.CodeType):  # cloudpickle would drop the file's name, which tracebacks need.
            return marshal.loads, (marshal.dumps(value),)
        return super().reducer_override(value)


def wrap(value: Any) -> bytes:
    try:
        _Pickler(file := io.BytesIO()).dump(value)
        return file.getvalue()
    except Exception as error:
        raise TypeError(
            f"problem cannot be sent to the workers, because something that it refers to cannot be pickled ({error}). "
            "Create that object inside the function, or solve without a cluster."
        ) from error


def unwrap(parcel: bytes) -> Any:
    try:
        return cloudpickle.loads(parcel)
    except Exception as error:
        raise RuntimeError(
            f"A worker cannot load the problem ({type(error).__name__}: {error}). "
            "Every module that it uses must be importable on the workers."
        ) from error
