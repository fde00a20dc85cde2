"""Writing a file wholly or not at all, and finding out beforehand whether that will work."""

from __future__ import annotations

import contextlib
import errno
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

FilePath = str | os.PathLike[str]

BLOCK_BYTES = 4096
"""The usual block of a file system. A full disk still takes an empty file, and some keep a short one in its inode."""


@contextlib.contextmanager
def atomic_write(path: FilePath) -> Iterator[BinaryIO]:
    """A binary file that takes the place of `path` if the block ends well, and vanishes if it does not."""
    with _draft(path) as (draft, target):
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        with contextlib.suppress(OSError):  # There may be no earlier file, or no modes on this file system.
            shutil.copymode(target, draft)
        os.replace(draft, target)
    sync(target.parent)


def check_writable(name: str, path: FilePath, *, needs_room: bool = False) -> None:
    """Raise a ValueError that names the argument `name`, unless `atomic_write` can write `path`.

    A file that is sure to be written `needs_room`. A checkpoint that holds a whole run is only read.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name} must be a path, not {path!r:.80}")
    try:
        with _draft(path) as (draft, _):
            if needs_room:
                draft.write_bytes(bytes(BLOCK_BYTES))
    except OSError as error:
        raise ValueError(f"{name} cannot be written to {os.fspath(path)!r}: {error.strerror}") from None


@contextlib.contextmanager
def _draft(path: FilePath) -> Iterator[tuple[Path, Path]]:
    """An empty file beside the target, since only a rename within one file system is atomic."""
    try:
        target = _target(path)
        draft = target.with_name(f".hbpc-{secrets.token_hex(8)}.tmp")
        draft.touch(exist_ok=False)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    try:
        yield draft, target
    finally:
        draft.unlink(missing_ok=True)


def _target(path: FilePath) -> Path:
    """The file to replace. A rename would clobber a link, a device or a read-only file without asking."""
    target = Path(os.path.realpath(path))
    if target.is_dir() or not os.path.basename(path):
        raise OSError(errno.EISDIR, "it is a folder")
    if not target.parent.is_dir():
        raise OSError(errno.ENOENT, "its folder does not exist")
    try:
        target.stat()
    except FileNotFoundError:
        return target
    if not target.is_file():
        raise OSError(errno.EINVAL, "it is not a regular file")
    if not os.access(target, os.W_OK):
        raise OSError(errno.EACCES, "it is read-only")
    return target


def sync(path: Path) -> None:
    """Make a file, or the renames in a folder, outlast a power cut, on the systems that allow it."""
    with contextlib.suppress(OSError):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
