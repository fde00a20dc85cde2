"""Errors and warnings on the terminal: one plain message for bad input, a traceback for faulty code."""

from __future__ import annotations

import contextlib
import os
import re
import traceback
import unicodedata
import warnings
from collections.abc import Iterator
from typing import Any

import click

from hbpc_dask.cli.problems.modules import USER_FILES

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_REFUSALS = (ValueError, TypeError, RuntimeError, ImportError, OSError, MemoryError)

_OPTIONS = {"n_steps": "--steps", "t_eval": "--outputs"}
_OPTIONS |= {name: f"--{name.replace('_', '-')}" for name in ("dt", "rtol", "atol", "max_step", "k_max")}
_WORDS = {name: f"--{name}" for name in ("order", "coupling", "theta", "predictor", "grain", "backend", "workers")}
"""These are also ordinary words, and count as arguments only with a value."""
_ARGUMENT = re.compile(
    r"""(?<!\w)(['"]).*?\1|\S*/\S*"""  # What is quoted, and paths, are the user's own text.
    rf"|(?<![\w.(-])(?P<name>(?:{'|'.join(_OPTIONS)})\b(?![.-]\w)|(?:{'|'.join(_WORDS)})(?==))(?:=(?P<value>'\w+'|(?=\S)))?"
)
_OPTIONS |= _WORDS


def printable(text: object, keep: str = "") -> str:
    """`text` with its control characters spelt out, so that it cannot steer the terminal."""
    return "".join(
        ascii(char)[1:-1] if unicodedata.category(char) in ("Cc", "Cf", "Cs") and char not in keep else char
        for char in str(text)
    )


def say(text: object) -> None:
    """Write to standard error, which leaves standard output to the summary."""
    click.echo(printable(text, keep="\n\t"), err=True)


@contextlib.contextmanager
def plain_messages() -> Iterator[None]:
    """Report whatever goes wrong in the block, and exit with a status that is not zero."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            yield
    except (click.ClickException, click.exceptions.Exit, BrokenPipeError):
        raise
    except (Exception, KeyboardInterrupt, SystemExit) as error:
        raise SystemExit(report_error(error)) from None


def report_error(error: BaseException) -> Any:
    """Say what went wrong, and return the exit status."""
    if isinstance(error, KeyboardInterrupt):
        say("\nInterrupted.")
        return 130
    if isinstance(error, SystemExit) and traceback.extract_tb(error.__traceback__)[-1].filename.startswith(_PACKAGE):
        return error.code
    say(_describe(error))  # A right side that calls exit() must not pass for a finished run.
    return 1


@contextlib.contextmanager
def naming_options() -> Iterator[None]:
    """Let the library's refusals name the command's options instead of their own arguments."""
    try:
        yield
    except (ValueError, TypeError, RuntimeError) as error:
        files = [frame.filename for frame in traceback.extract_tb(error.__traceback__)]
        if files[-1].startswith(_PACKAGE) and USER_FILES.isdisjoint(files) and len(error.args) == 1:
            error.args = (with_options(str(error)),)
        raise


def with_options(message: str) -> str:
    def option(match: re.Match[str]) -> str:
        if (name := match["name"]) is None:
            return match[0]
        return _OPTIONS[name] + ("" if match["value"] is None else " " + match["value"].strip("'"))

    return _ARGUMENT.sub(option, message)


def _show_warning(message: object, category: type, filename: str, lineno: int, *_: Any, **__: Any) -> None:
    place = f"{filename}, line {lineno}: " if filename in USER_FILES else ""
    say(f"Warning: {place}{message if place else with_options(str(message))}")


def _describe(error: BaseException) -> str:
    report = traceback.TracebackException.from_exception(error)
    frames = list(report.stack)
    own = [frame for frame in frames if frame.filename in USER_FILES]
    refused = isinstance(error, _REFUSALS) and frames[-1].filename.startswith(_PACKAGE)
    if refused or (isinstance(error, OSError | MemoryError) and not own):
        place = f"{own[-1].filename}, line {own[-1].lineno}: " if own else ""
        return f"Error: {place}{str(error) or type(error).__name__}"
    if own or isinstance(error, SyntaxError):  # How we came to call the user's code is no help to them.
        start = frames.index(own[0]) if own else len(frames)
        report.stack[:] = [frame for frame in frames[start:] if not _is_import_machinery(frame.filename)]
    return "".join(report.format()).rstrip()


def _is_import_machinery(filename: str) -> bool:
    return filename.startswith(("<frozen importlib", os.path.dirname(__file__) + os.sep))
