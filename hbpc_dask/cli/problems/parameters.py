"""``--param NAME=VALUE`` as the keyword arguments of the function that makes a problem."""

from __future__ import annotations

import inspect
import numbers
import re
from collections.abc import Callable, Container, Iterable
from typing import Any

import numpy as np

from hbpc_dask.cli import values
from hbpc_dask.core import checks

_TRUTH = dict.fromkeys(["true", "yes", "on", "1"], True) | dict.fromkeys(["false", "no", "off", "0"], False)
_KINDS: dict[str, Any] = {
    "bool": bool,
    "int": numbers.Integral,
    "float": numbers.Real,
    "complex": numbers.Complex,
    "str": str,
    "list": list | tuple,
    "ndarray": np.ndarray,
}


class Signature:
    """The parameters of the function that makes the problem `label`."""

    def __init__(self, label: str, function: Callable[..., Any]) -> None:
        parameters = inspect.signature(function).parameters.values()
        self.named = {p.name: p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}
        self.defaults = {name: p.default for name, p in self.named.items() if p.default is not p.empty}
        self._label, self._takes_any = label, any(p.kind is p.VAR_KEYWORD for p in parameters)
        self._kinds = {name: _kind(parameter) for name, parameter in self.named.items()}

    def value(self, name: str, text: str) -> Any:
        """As that parameter's type."""
        return _value(text, self._kinds.get(name))

    def read(self, option: str, params: Iterable[str], read: Callable[[str, str], Any]) -> dict[str, Any]:
        """Match each NAME=VALUE to a parameter."""
        arguments = {}
        for param in params:
            name, text = _split(option, param)
            if name in arguments:
                raise ValueError(f"{option} {name} is given twice")
            if name not in self.named and not self._takes_any:
                hint = checks.suggestion(name, self.named) if self.named else "It has none."
                raise ValueError(f"{self._label} has no parameter {name!r}. {hint}")
            try:
                arguments[name] = read(name, text)
            except ValueError as error:
                raise ValueError(f"{option} {name}: {error}") from None
        return arguments

    def check_complete(self, given: Container[str]) -> None:
        for name, parameter in self.named.items():
            if parameter.default is parameter.empty and name not in given:
                raise ValueError(f"{self._label} needs --param {name}=VALUE")


def keyword_arguments(label: str, function: Callable[..., Any], params: Iterable[str]) -> dict[str, Any]:
    signature = Signature(label, function)
    signature.check_complete(arguments := signature.read("--param", params, signature.value))
    return arguments


def _split(option: str, param: str) -> tuple[str, str]:
    name, _, text = (part.strip() for part in _unquoted(param.strip()).partition("="))
    if not name or not text:
        raise ValueError(f"{option} takes NAME=VALUE, such as eps=1e-3, not {param!r}")
    return name, text


def _unquoted(text: str) -> str:
    """Some shells leave quotes in place, and word processors curl them."""
    return text[1:-1] if len(text) > 1 and text[0] + text[-1] in ("''", '""', "‘’", "“”") else text


def _kind(parameter: inspect.Parameter) -> str | None:
    annotation = getattr(parameter.annotation, "__name__", parameter.annotation)
    if isinstance(annotation, str) and annotation in _KINDS:
        return annotation
    return next((name for name, kind in _KINDS.items() if isinstance(parameter.default, kind)), None)


def _value(typed: str, kind: str | None) -> Any:
    text = _unquoted(typed)
    if kind == "str" or (kind is None and text != typed):
        return text
    if kind == "bool":
        if text.lower() not in _TRUTH:
            raise ValueError(f"{text!r} is neither true nor false")
        return _TRUTH[text.lower()]
    try:
        value = values.parse(text)
    except ValueError:
        if kind is None and not re.match(r"[-+−.\[(]*\d", text):
            return text
        raise
    return _as_kind(text, value, kind)


def _as_kind(text: str, value: Any, kind: str | None) -> Any:
    if kind is None or value is None:
        return value
    if isinstance(value, list | tuple) != (kind in ("list", "ndarray")) or isinstance(value, bool):
        wanted = "a list, such as [1, 2]" if kind in ("list", "ndarray") else "a number"
        raise ValueError(f"{text!r} is not {wanted}")
    if kind == "ndarray":
        return np.array(value) * 1.0
    if kind == "int":  # A default of 1 often stands for 1.0, so fractions pass.
        return values.integer_if_whole(value)
    if kind == "complex":
        return complex(value)
    return float(value) if isinstance(value, int) else value
