"""The folder in which machine code is kept.

A file is named by a hash of all that it was made from, and starts with a hash of its contents. It is written whole and
then renamed. So a file that is stale, damaged or half written is never run, and one that cannot be written only costs
time.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
import tempfile
from pathlib import Path

import platformdirs

HEADER = b"hbpc-dask machine code, format 1\n"
MAX_PROBLEM_FILES, MAX_SHARED_FILES = 500, 100
"""The code that all problems share takes seconds to compile, so it has a quota of its own. The least lately used go."""
SHARED = "shared-"


def folder() -> Path:
    return Path(os.environ.get("HBPC_CACHE_DIR") or platformdirs.user_cache_dir("hbpc-dask"))


def check_writable() -> None:
    try:
        folder().mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder()).close()
    except OSError as error:
        raise cannot_keep(error.strerror) from None


def cannot_keep(cause: str | None) -> OSError:
    return OSError(f"Compiled code cannot be kept in {str(folder())!r}: {cause}. Set HBPC_CACHE_DIR to another folder.")


def path_of(key: bytes, is_shared: bool) -> Path:
    return folder() / f"{SHARED * is_shared}{hashlib.sha256(key).hexdigest()[:40]}.code"


def _seal(path: Path, code: bytes) -> bytes:
    return HEADER + hashlib.sha256(path.name.encode() + code).digest()


def read(path: Path) -> bytes | None:
    with contextlib.suppress(OSError):
        content = path.read_bytes()
        code = content[len(HEADER) + 32 :]
        if content.startswith(_seal(path, code)):
            with contextlib.suppress(OSError):  # The folder may be read-only.
                os.utime(path)
            return code
    return None


def write(path: Path, code: bytes) -> None:
    with contextlib.suppress(OSError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            draft = Path(folder) / "draft"
            draft.write_bytes(_seal(path, code) + code)
            draft.replace(path)
        is_shared = path.name.startswith(SHARED)
        alike = [file for file in path.parent.glob("*.code") if file.name.startswith(SHARED) == is_shared]
        for old in sorted(alike, key=os.path.getmtime)[: -(MAX_SHARED_FILES if is_shared else MAX_PROBLEM_FILES)]:
            old.unlink()
