"""Saving a run as it goes, and taking it up again.

Record −1 says whose run it is, and record 0 holds the last edge. Each later record holds the output since the one
before, and the functions' fingerprint at the state that it ended with.
"""

from __future__ import annotations

import contextlib
import dataclasses
import json
import os
import signal
import threading
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from hbpc_dask.pipeline.identity import fingerprint, same_functions, settings
from hbpc_dask.pipeline.job import Edge, Progress
from hbpc_dask.pipeline.ledger import CannotKeep, Ledger, State
from hbpc_dask.pipeline.output import join
from hbpc_dask.storage.journal import Journal, Record

SAVE_SECONDS = 2.0
OWNER, EDGE = -1, 0


@contextlib.contextmanager
def checkpointing(ledger: Ledger, path: str | os.PathLike[str]) -> Iterator[None]:
    """Resume `ledger` from `path` if that holds a run, and save to it until the block ends, however it ends."""
    with contextlib.closing(Journal(path)) as journal, _terminating_by_exception():
        checkpoint = Checkpoint(ledger, journal)
        ledger.save = checkpoint.save_if_due
        try:
            yield
        finally:
            ledger.save = None
            with contextlib.suppress(CannotKeep):  # What ended the run matters more, and earlier saves stand.
                checkpoint.save()


@contextlib.contextmanager
def _terminating_by_exception() -> Iterator[None]:
    """Let SIGTERM unwind the run, unless the program has its own use for it."""
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return

    def terminate(number: int, frame: Any) -> None:
        raise SystemExit(128 + number)

    signal.signal(signal.SIGTERM, terminate)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


class Checkpoint:
    def __init__(self, ledger: Ledger, journal: Journal) -> None:
        self.ledger, self.journal, self.job = ledger, journal, ledger.job
        self._records = 0
        if journal.is_empty():
            self._begin()
        else:
            self._resume()
        self._saved = self._sound = ledger.state
        self._saved_at = time.monotonic()

    def _begin(self) -> None:
        start = self.ledger.edge.progress
        owner = {"settings": _text(settings(self.job)), "fingerprint": fingerprint(self.job, start.t, start.y)}
        self.journal.write({OWNER: owner, EDGE: _edge_record(self.ledger.state, 0)})

    def _resume(self) -> None:
        journal, ledger, start = self.journal, self.ledger, self.ledger.edge.progress
        owner = journal.read(OWNER)
        saved = json.loads(str(owner["settings"]))
        for name, value in json.loads(str(_text(settings(self.job)))).items():
            if saved.get(name) != value:
                raise journal.refusal(f"belongs to a run with another {name}")
        self._check_functions(owner, start.t, start.y)
        record = journal.read(EDGE)
        fields = json.loads(str(record["progress"]))
        self._records = int(record["records"])
        for number in range(1, self._records + 1):
            chunk = journal.read(number)
            if "fingerprint" in chunk:
                self._check_functions(chunk, float(chunk.pop("at_t")), chunk.pop("at_y"))
            ledger.chunks.append(chunk)
        progress = Progress(**fields | {"y": record["y"], "event_counts": tuple(fields["event_counts"])})
        self._check_functions(record, progress.t, progress.y)
        ledger.resume(Edge(record["levels"], record["control"], progress), record["iterations"])

    def _check_functions(self, record: Record, t: float, y: Any) -> None:
        if (saved := record.pop("fingerprint", None)) is not None and not same_functions(
            saved, fingerprint(self.job, t, y)
        ):
            raise self.journal.refusal(f"belongs to another problem: its functions give other values at t={t:g}")

    def save_if_due(self) -> None:
        progress = self.ledger.edge.progress
        if progress.failure is None:  # After a failure the lower levels have no state to go on from.
            self._sound = self.ledger.state
        if progress.over or time.monotonic() - self._saved_at > SAVE_SECONDS:
            self.save()

    def save(self) -> None:
        state = self._sound
        if state is self._saved:
            return
        progress, number = state.edge.progress, self._records + 1
        mark = {"fingerprint": fingerprint(self.job, progress.t, progress.y)}
        chunk = join(self.ledger.chunks[self._saved.n_chunks : state.n_chunks])
        if number & (number - 1) == 0:  # Ever more rarely, as each costs a state.
            chunk |= mark | {"at_t": np.array(progress.t), "at_y": progress.y}
        try:
            self.journal.write({number: chunk, EDGE: _edge_record(state, number) | mark})
        except OSError as error:
            raise CannotKeep(
                f"The {error}. It still holds the run up to step {self._saved.edge.progress.n_steps}."
            ) from error
        self._records, self._saved, self._saved_at = number, state, time.monotonic()


def _edge_record(state: State, records: int) -> Record:
    edge = state.edge
    fields = {
        f.name: getattr(edge.progress, f.name) for f in dataclasses.fields(Progress) if f.name not in ("y", "failure")
    }
    arrays = {"levels": edge.levels, "control": edge.control, "y": edge.progress.y, "iterations": state.iterations}
    return arrays | {"progress": _text(fields), "records": np.array(records)}


def _text(value: Any) -> Any:
    return np.array(json.dumps(value))
