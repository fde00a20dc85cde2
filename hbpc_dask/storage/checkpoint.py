"""Saving a run as it goes, and taking it up again.

Record −1 says whose run it is, and record 0 holds the last restart state. Each later record holds the output since
the one before, and the functions' fingerprints at some times of that stretch.
"""

from __future__ import annotations

import contextlib
import json
import math
import os
import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.signals import held_back, terminating_by_exception
from hbpc_dask.core.sizes import evenly
from hbpc_dask.functions.comparison import Mismatch
from hbpc_dask.method import control
from hbpc_dask.method.events.tables import COUNT, TALLY
from hbpc_dask.method.point import F_DOT, I_DOT, F, I
from hbpc_dask.method.stages.protocol import bare_point, is_bare
from hbpc_dask.method.tableau import chebyshev_nodes
from hbpc_dask.output.chunks import Chunk, join
from hbpc_dask.output.dense import interpolation_weights
from hbpc_dask.output.request import Progress
from hbpc_dask.stepping.job import RestartState
from hbpc_dask.stepping.run_state import CannotKeep, Reached, RunState
from hbpc_dask.storage import saved_output
from hbpc_dask.storage.carried import carried_entries, carried_in
from hbpc_dask.storage.identity import Fingerprints, difference, fingerprints_agree, settings
from hbpc_dask.storage.journal import CannotWrite, Journal, Record

SAVE_SECONDS = 2.0
OWNER, RESTART = -1, 0
TERMS = [I, I_DOT, F, F_DOT]
NOT_IN_JSON = ("y", "tallies", "failure", "damped_by", "sensitivities")
RESET_PROBES = 32
"""A save takes a fingerprint at so many of its resets too, since a dose may be looked up by its time."""
PROBES = 128
"""Fingerprints for the whole span; and save number n may take an n-th of that, as steps can be very uneven."""


@contextlib.contextmanager
def checkpointing(run_state: RunState, path: str | os.PathLike[str]) -> Iterator[None]:
    """Resume `run_state` from `path` if that holds a run, and save to it until the block ends, however it ends."""
    with terminating_by_exception(), contextlib.closing(Journal(path)) as journal:
        checkpoint = Checkpoint(run_state, journal)
        run_state.save = checkpoint.save_if_due
        try:
            yield
        except Mismatch:
            with held_back():
                checkpoint.take_back()
            raise
        finally:
            with held_back():
                run_state.save = None
                checkpoint.save_at_end()


def holds_every_step(path: str) -> bool | None:
    """Whether the run at `path` was begun without `t_eval`; None if there is none to be read."""
    if os.path.isfile(path):
        with contextlib.suppress(ValueError, OSError), contextlib.closing(Journal(path)) as journal:
            return json.loads(str(journal.read(OWNER)["settings"]))["t_eval"] is None
    return None


class Checkpoint:
    def __init__(self, run_state: RunState, journal: Journal) -> None:
        self.run_state, self.journal, self.job = run_state, journal, run_state.job
        self._fingerprints = Fingerprints(self.job.problem, self.job.request.events)
        self._records = 0
        self._probe_y = run_state.progress.y
        """The state for fingerprints at times that have no output."""
        self._new_owner: dict[int, Record] = {}
        """Goes with the next save, if the run has been given a later end."""
        if journal.is_new:
            self._begin()
        else:
            self._resume()
        self._saved = self._sound = self._first = run_state.reached
        self._saved_at = -math.inf  # So a disk without room for one restart state shows at once.
        self._is_full = False

    def _begin(self) -> None:
        start = self.run_state.progress
        owner = self._labels() | {"fingerprint": self._fingerprints.take(start.t, start.y)}
        self._first_record = _restart_record(self.run_state.reached, 0)
        self.journal.write({OWNER: owner, RESTART: self._first_record})

    def _labels(self) -> Record:
        return {"settings": _text(settings(self.job)), "provenance": _text(self.job.provenance)}

    def _resume(self) -> None:
        journal, run_state, start = self.journal, self.run_state, self.run_state.progress
        owner = journal.read(OWNER)
        if "ensemble" in owner:
            raise journal.refusal("belongs to an ensemble, not to a single run")
        saved = json.loads(str(owner["settings"]))
        if name := difference(self.job, saved):
            sizes, hint = saved["step size or tolerance"], ""
            if name == "step size or tolerance" and len(sizes) == 2:
                hint = f", and goes on only with dt={abs(sizes[1])!r}"
            raise journal.refusal(f"belongs to a run with another {name}{hint}")
        if saved["problem (t_span)"] != list(self.job.problem.t_span):
            self._new_owner = {OWNER: owner | self._labels()}
        self._check(owner["fingerprint"], start.t, start.y)
        record = self._first_record = journal.read(RESTART)
        progress = _progress(record)
        progress.finished = progress.at_event or progress.t == self.job.problem.t_span[1]
        if "fingerprint" in record:
            self._check(record["fingerprint"], progress.t, progress.y)
        self._records = int(record["records"])
        chunks = [self._checked_chunk(journal.read(number)) for number in range(1, self._records + 1)]
        progress.sensitivities = carried_in(record, self.job, progress) if self.job.directions else None
        if streamed := int(record.get("streamed", 0)):
            streamed = self._take_up_stream(str(record["stream"]), streamed, progress.t)
        elif self.job.request.t_eval is not None:
            if (wanted := saved_output.at_t_eval(self.job, chunks, progress.t)) is None:
                raise journal.refusal(f"has not kept all of t_eval up to t={progress.t:g}")
            chunks = wanted
        state = record["control"].copy()
        if state.size > control.ORDER:  # An earlier default method may have had another order.
            anew = [control.ORDER, control.T_END]
            anew += [] if self.job.adaptive else [control.N_STEPS, control.FIXED_H, control.LAST_H]
            state[anew] = self.job.control[anew]
        if not self.job.adaptive and progress.n_steps and not progress.over:
            # Which jumps were found depends on the backend and the release.
            self.job.n_steps = control.count_from_here(state, self.job.breakpoints)
        run_state.resume(RestartState(_ends(record), state, progress), chunks, record["iterations"], streamed)

    def _take_up_stream(self, run: str, length: int, t: float) -> int:
        """Returns how many of its states stay."""
        stream, job = self.run_state.stream, self.job
        if stream is None:
            raise self.journal.refusal("belongs to a run that wrote its states to a Zarr store: give that as output")
        if not stream.take_up(run, length):
            raise self.journal.refusal(f"belongs to a run whose {length:,} states are not in {stream.path!r}")
        if job.request.t_eval is None:
            return length
        passed = len(saved_output.times_up_to(job, t))  # One fewer if the earlier end is now rounded otherwise
        if passed > length or not saved_output.are_the_same(job, stream.times(0, length), job.request.t_eval[:length]):
            need = f"it must begin with the store's {length:,} times up to t={t:g}, so a longer span needs more"
            raise self.journal.refusal(f"belongs to a run with another t_eval: {need}")
        return passed

    def _checked_chunk(self, record: Record) -> Chunk:
        self._probe_y = record.pop("probe_y", self._probe_y)
        probes = (record.pop(name, ()) for name in ("probe_t", "probe_rows", "fingerprints"))
        for t, row, fingerprint in zip(*probes, strict=True):
            self._check(fingerprint, float(t), self._probe_y if row < 0 else record["y"][row])
        count = self.job.method.order + 1
        if "pieces" in record and (saved := record["pieces"].shape[1]) != count:  # By an earlier default method
            record["pieces"] = interpolation_weights(chebyshev_nodes(count), saved) @ record["pieces"]
        return {name: x for name, x in record.items() if self.job.directions or name not in saved_output.EXACT}

    def _check(self, fingerprint: Array, t: float, y: Array) -> None:
        if not fingerprints_agree(fingerprint, self._fingerprints.take(t, y)):
            raise self.journal.refusal(f"belongs to another problem: its functions give other values at t={t:g}")

    def take_back(self) -> None:
        """Forget the steps since the file was opened."""
        if self._saved is not self._first:
            self.journal.write({RESTART: self._first_record})
        self._saved = self._sound = self._first
        self._records = int(self._first_record["records"])

    def save_if_due(self) -> None:
        progress = self.run_state.progress
        if progress.failure is None:  # After a failure the lower levels have no state to go on from.
            self._sound = self.run_state.reached
        if not progress.over and time.monotonic() - self._saved_at > SAVE_SECONDS:
            self._save()

    def save_at_end(self) -> None:
        """A full disk must not hide how the run ended, nor cost a finished run its solution."""
        try:
            if not self._is_full:
                self._save(at_end=True)
        except CannotKeep as reason:
            warnings.warn(str(reason), RuntimeWarning, stacklevel=1)
        if self.journal.is_new and not self._records:  # It holds no step, and would only be in the next call's way.
            self.journal.discard()

    def _save(self, *, at_end: bool = False) -> None:
        state = self._sound
        if state.restart.progress.n_steps == self._saved.restart.progress.n_steps:
            return
        progress, number = state.restart.progress, self._records + 1
        chunk = join(self.run_state.chunks[self._saved.n_chunks : state.n_chunks])
        restart = _restart_record(state, number) | carried_entries(self.job, progress)
        # What ended the run may strike again in the user's functions. The steps matter more than their fingerprints.
        with contextlib.suppress(BaseException) if at_end else contextlib.nullcontext():
            restart["fingerprint"] = self._fingerprints.take(progress.t, progress.y)
            chunk |= self._probes(chunk, progress, number)
        with held_back():
            if stream := self.run_state.stream:
                stream.commit(state.streamed, durably=True)
                restart |= {"streamed": np.array(state.streamed), "stream": np.array(stream.run)}
            try:
                self.journal.write({number: chunk, RESTART: restart} | self._new_owner)
            except CannotWrite as error:
                self._is_full, kept = True, self._saved.restart.progress.n_steps
                raise CannotKeep(f"The {error}." + f" It still holds the run up to step {kept}." * bool(kept)) from None
            self._records, self._saved, self._saved_at = number, state, time.monotonic()
            self._new_owner = {}
            self._probe_y = chunk.get("probe_y", self._probe_y)

    def _probes(self, chunk: Chunk, progress: Progress, number: int) -> Record:
        """Fingerprints spread over the new steps, since a changed function may differ only for a while."""
        before, (t0, end) = self._saved.restart.progress, self.job.problem.t_span
        shares = int(PROBES * (progress.t - t0) / (end - t0)) - int(PROBES * (before.t - t0) / (end - t0))
        # Ever more rarely, as each costs a state.
        probes = {"probe_y": progress.y} if number & (number - 1) == 0 else {}
        count = min(progress.n_steps - before.n_steps, max(shares, PROBES // number, len(probes)))
        if len(chunk.get("t", ())) >= count > 0:
            rows = np.arange(1, count + 1) * len(chunk["t"]) // count - 1
            times = chunk["t"][rows]
        else:
            rows, times = np.full(count, -1), np.linspace(before.t, progress.t, count + 1)[1:]
        resets = chunk.get("reset_t", np.zeros(0))
        resets = resets[evenly(len(resets), RESET_PROBES)]
        rows, times = np.append(rows, np.full(len(resets), -1)), np.append(times, resets)
        states = (probes.get("probe_y", self._probe_y) if row < 0 else chunk["y"][row] for row in rows)
        taken = [self._fingerprints.take(float(t), y) for t, y in zip(times, states, strict=True)]
        return probes | {"probe_t": times, "probe_rows": rows, "fingerprints": np.array(taken)}


def _restart_record(state: Reached, records: int) -> Record:
    restart = state.restart
    fields = {name: x for name, x in vars(restart.progress).items() if name not in NOT_IN_JSON}
    arrays = {
        "levels": restart.levels,
        "control": restart.control,
        "y": restart.progress.y,
        "iterations": state.iterations,
    }
    if not is_bare(restart.ends[-1]):
        arrays["terms"] = restart.ends[:, TERMS]
    if restart.progress.tallies is not None:
        arrays["tallies"] = restart.progress.tallies
    return arrays | {"progress": _text(fields), "records": np.array(records)}


def _progress(record: Record) -> Progress:
    """Up to format 2, the counts of roots stood in place of the tallies."""
    fields, tallies = json.loads(str(record["progress"])), record.get("tallies")
    if counts := fields.pop("event_counts", None):
        tallies = np.zeros((len(counts), TALLY))
        tallies[:, COUNT] = counts
    return Progress(**fields, y=record["y"], tallies=tallies)


def _ends(record: Record) -> Array:
    """The start has no terms, and release 0.1.0 stored none."""
    ends = np.array([bare_point(y) for y in record["levels"]])
    ends[:, TERMS] = record.get("terms", np.nan)
    return ends


def _text(value: Any) -> Any:
    return np.array(json.dumps(value))
