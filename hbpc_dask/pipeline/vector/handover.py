"""How threads that share a wavefront pass blocks to each other, without locks and without the GIL.

Between two threads lies a mailbox: two tick counters, then the lower thread's last group of steps and blocks.
"""

from __future__ import annotations

from hbpc_dask.kernels.compiled.packs import Packs, Record, acquire, inline, jit, packs_at, release
from hbpc_dask.pipeline.vector.state import MAIL_HEADER

POSTED, ANSWERED = 0, MAIL_HEADER // 2
"""The ticks in which the lower thread has sent its stages, and the upper one has made its base."""
ACTIVE = 8


@inline
def contents(mailbox: int) -> Packs:
    return packs_at(mailbox + MAIL_HEADER)


@jit
def await_ticks(v: Record, counter: int, ticks: int) -> None:
    """Spin until the counter has reached `ticks`. If the other thread seems to have no core, call all of them off."""
    spins = 0
    while acquire(counter) < ticks and not acquire(v.called_off):
        spins += 1
        if spins > v.patience:
            release(v.called_off, 1)
    v.patience -= spins
