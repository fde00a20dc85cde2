"""Saving an ensemble's batches as they finish, and taking it up again.

Record −1 says whose ensemble it is, and record 0 how many others there are. Each of those holds some members.
"""

from __future__ import annotations

import contextlib
import json
import math
import os
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.signals import held_back, terminating_by_exception
from hbpc_dask.core.sizes import evenly
from hbpc_dask.stepping.ensemble.batches import Batch, Results, joined
from hbpc_dask.stepping.ensemble.roots import Roots
from hbpc_dask.stepping.run_state import CannotKeep
from hbpc_dask.storage.checkpoint import OWNER, SAVE_SECONDS
from hbpc_dask.storage.identity import fingerprints_agree
from hbpc_dask.storage.journal import CannotWrite, Journal

COUNT, VERSION = 0, 3
PROBES = 8
"""So many members of each record have a fingerprint."""
QUICK_SAVE_SHARE = 0.02
"""A batch is saved at once, unless saving would take more of the time than this."""

Fingerprint = Callable[[int, Array | None], Array]
"""Of a member's functions at its start, or at its real states of the output times."""


@contextlib.contextmanager
def checkpointing(
    results: Results,
    path: str | os.PathLike[str],
    settings: dict[str, Any],
    provenance: dict[str, Any],
    fingerprint: Fingerprint,
) -> Iterator[None]:
    """Resume `results` from `path` if that holds an ensemble, and save to it until the block ends, however it ends."""
    with terminating_by_exception(), contextlib.closing(Journal(path)) as journal:
        checkpoint = _Checkpoint(journal, fingerprint)
        if journal.is_new:
            owner = {"ensemble": np.array(VERSION), "settings": np.array(json.dumps(settings))}
            owner["provenance"] = np.array(json.dumps(provenance))
            journal.write({OWNER: owner, COUNT: {"records": np.array(0)}})
        else:
            checkpoint.resume(results, settings)
        results.listeners.append(checkpoint.add)
        try:
            yield
        finally:
            with held_back():
                checkpoint.close()


class _Checkpoint:
    def __init__(self, journal: Journal, fingerprint: Fingerprint) -> None:
        self._journal, self._fingerprint, self._records = journal, fingerprint, 0
        self._waiting: list[Batch] = []
        self._due = -math.inf

    def resume(self, results: Results, settings: dict[str, Any]) -> None:
        journal, owner = self._journal, self._journal.read(OWNER)
        if "ensemble" not in owner:
            raise journal.refusal("belongs to a single run, not to an ensemble")
        if owner["ensemble"] > VERSION:
            raise journal.refusal(f"has format version {owner['ensemble']}, which needs a later release of hbpc-dask")
        saved = json.loads(str(owner["settings"]))
        for name, value in json.loads(json.dumps(settings)).items():
            if saved.get(name) != value:
                raise journal.refusal(f"belongs to an ensemble with another {name}")
        self._records = int(journal.read(COUNT)["records"])
        for record in map(journal.read, range(1, self._records + 1)):
            for k, row in enumerate(record["probe_rows"]):
                member = int(record["members"][row])
                if not fingerprints_agree(record[f"fingerprint_{k}"], self._fingerprint(member, record["y"][row])):
                    raise journal.refusal(f"belongs to another problem: member {member}'s functions give other values")
            messages = {int(k): text for k, text in json.loads(str(record["messages"])).items()}
            batch = Batch(record["members"], record["y"], record["counts"], messages, bool(record["compiled"]))
            batch.roots = Roots(**{name: record[name] for name in Roots._fields if name in record})
            batch.sensitivities = record.get("sensitivities")
            batch.why_differences = str(record.get("why_differences", ""))
            results.keep(batch)
        results.resumed = results.done

    def add(self, batch: Batch, worker: str) -> None:
        self._waiting += [batch] if len(batch.members) else []
        if time.monotonic() > self._due:
            self._save()

    def close(self) -> None:
        try:
            self._save()
        except CannotKeep as reason:
            warnings.warn(str(reason), RuntimeWarning, stacklevel=1)
        if self._journal.is_new and not self._records:
            self._journal.discard()

    def _save(self) -> None:
        if not self._waiting:
            return
        started, number, batch = time.monotonic(), self._records + 1, joined(self._waiting)
        record = {"members": batch.members, "y": batch.y, "counts": batch.counts} | batch.roots._asdict()
        record |= {"messages": np.array(json.dumps(batch.messages)), "compiled": np.array(batch.is_compiled)}
        if batch.sensitivities is not None:
            record |= {"sensitivities": batch.sensitivities, "why_differences": np.array(batch.why_differences)}
        rows = record["probe_rows"] = evenly(len(record["y"]), PROBES)
        for k, row in enumerate(rows):
            record[f"fingerprint_{k}"] = self._fingerprint(int(record["members"][row]), record["y"][row])
        with held_back():
            self._waiting = []
            try:
                self._journal.write({number: record, COUNT: {"records": np.array(number)}})
            except CannotWrite as error:
                raise CannotKeep(f"The {error}. It still holds the earlier members.") from None
            self._records, now = number, time.monotonic()
        self._due = now + min((now - started) / QUICK_SAVE_SHARE, SAVE_SECONDS)
