"""All that is shown of a run at one moment. Its size does not grow with the steps."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

from hbpc_dask.core.checks import Array
from hbpc_dask.dashboard.ensemble.snapshot import EnsembleSnapshot

RUNNING, FINISHED, FAILED, LOST = "running", "finished", "failed", "lost"
NOBODY = -1
"""In place of a worker's number, for steps that came from a checkpoint or whose worker is forgotten."""


class Grid(NamedTuple):
    """Columns of `width` steps from step `first` on, by rows of levels."""

    first: int
    width: int
    last: int
    """The step after the last column's last."""
    levels: Array
    """The level of each row: all of them, or a sample."""
    front: Array
    """For each row, the first step that is not finished."""
    running: Array
    """For each row, whether that step is being computed."""
    workers: Array
    seconds: Array
    iterations: Array
    timed: Array
    """These four for each column and row. Unless a block was timed by itself, its figures are means."""


class Row(NamedTuple):
    """One worker's timeline."""

    number: int
    address: str
    levels: range
    assigned: bool
    until: float
    """When it last reported, in seconds after the set-up."""
    computing: Array
    waiting: Array
    """Seconds in each bin of time."""
    load: float
    """The share of its time that it computes: lately, or since it got its levels if the run is over."""
    threads: int = 1
    link: str = ""
    """That to the lane below."""


class Levels(NamedTuple):
    """Sums and sizes, one for each level."""

    blocks: Array
    seconds: Array
    iterations: Array
    correction: Array
    """The latest distance from the level below, relative to the state. NaN where there is none."""
    largest_correction: Array


class Trajectory(NamedTuple):
    size: int
    stride: int
    """Every so many components are kept."""
    t: Array
    y: Array
    labels: tuple[str, ...] | None = None
    """Of the columns of `y`, if they have names."""
    are_means: bool = False
    """Whether each is a whole field's."""


class Resets(NamedTuple):
    total: int
    stride: int
    """Every so many are kept, and the last."""
    t: Array


class Frames(NamedTuple):
    names: tuple[str, ...]
    grid: tuple[int, ...]
    axes: tuple[tuple[str, Array], ...]
    """For each axis of the `grid`, its label and the coordinates of the points that are kept. A slice keeps one."""
    t: Array
    values: Array
    """By time, field and point."""


@dataclasses.dataclass(frozen=True)
class Snapshot:
    problem: str
    method: str
    unknowns: int
    k_max: int
    coupling: str
    t_span: tuple[float, float]
    grain: str
    backend: str
    first_step: int
    total_steps: int | None
    began: float
    """When `solve` was called, by the driver's `time.time`."""

    state: str
    failure: str | None
    seconds: float
    """Since the call."""
    set_up: float
    """The seconds from the call to the first block; NaN until that is reported. Other moments count from its end."""
    stepping: float
    """The seconds from the first block to the last that is reported."""
    n_steps: int
    n_rejected: int
    t: float
    steps_a_second: float
    t_a_second: float
    blocks_at_once: float
    in_system: float
    without_core: float
    """The shares of the blocks' time that went to the operating system, and in which their threads did not run."""
    overdue: float
    """The seconds since any lane reported, if that is far longer than usual; else 0."""
    n_recoveries: int
    recoveries: tuple[tuple[float, str], ...]
    """The last few, each with its moment."""

    front: Grid
    whole: Grid
    bin_seconds: float
    rows: tuple[Row, ...]
    levels: Levels
    trajectory: Trajectory
    resets: Resets
    frames: Frames | None
    accepted: Array
    rejected: Array
    """Samples of an adaptive run's tries: rows of start and size."""


AnySnapshot = Snapshot | EnsembleSnapshot
