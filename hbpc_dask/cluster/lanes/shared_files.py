"""Memory that two processes of one host share.

One makes an anonymous file, which the other opens through ``/proc``. It has no name in any file system, so no kill can
leave it behind and the size of ``/dev/shm`` is of no account. Linux lets only the same user open it. Whether the other
can, and not the host's name, tells whether the two share memory: containers differ.
"""

from __future__ import annotations

import contextlib
import mmap
import os
import uuid
from typing import NamedTuple


class SharedFile(NamedTuple):
    """Where another process on this host finds it."""

    path: str
    name: str
    """No other file has it, so a process with the same number on another host is not mistaken for its maker."""
    size: int


def shared_file(size: int, until: contextlib.ExitStack, content: bytes = b"") -> SharedFile | None:
    """None where shared memory cannot be had. It can be opened until the stack is closed."""
    name = f"hbpc-{uuid.uuid4().hex}"
    try:
        file = until.enter_context(open(os.memfd_create(name), "wb"))  # noqa: SIM115
        os.fchmod(file.fileno(), 0o600)
        os.posix_fallocate(file.fileno(), 0, size)  # A page that cannot be had later would be a SIGBUS.
        file.write(content)
        file.flush()
        return SharedFile(f"/proc/{os.readlink('/proc/self')}/fd/{file.fileno()}", name, size)
    except (OSError, AttributeError):  # Only Linux has these calls.
        return None


def mapped(shared: SharedFile) -> mmap.mmap | None:
    """None unless this process can reach it."""
    with contextlib.suppress(OSError):
        if shared.name in os.readlink(shared.path):
            with open(shared.path, "r+b", buffering=0) as file:
                if shared.name in os.readlink(f"/proc/self/fd/{file.fileno()}"):  # The number may have been reused.
                    return mmap.mmap(file.fileno(), shared.size)
    return None
