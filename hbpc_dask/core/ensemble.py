"""What `solve_many` returns."""

from __future__ import annotations

import dataclasses
import os
from typing import Any

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.labels.coords import Coords


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class EnsembleStats:
    """How an ensemble went.

    Attributes
    ----------
    problem, method : str
        The problem's name, and the method as it was run.
    n_steps, n_rejected : ndarray of int
        By member.
    wall_time : float
        Seconds from the call to its return.
    backend, backend_reason : str
        "compiled" if every member's functions ran as machine code; and how the members were solved.
    workers : tuple of str
        The addresses of those that solved members, or "local" for this process.
    threads : int
        The most that computed in one process.
    resumed : int
        The members that a checkpoint held.
    recoveries : tuple of str
        One line for each time that workers were lost.
    dashboard : str or None
        The address of the live page.
    sensitivities, sensitivities_reason : str
        As for a `Solution`. They are "exact" if every member's are.
    """

    problem: str
    method: str
    n_steps: Array
    n_rejected: Array
    wall_time: float
    backend: str
    backend_reason: str
    workers: tuple[str, ...]
    threads: int
    resumed: int = 0
    recoveries: tuple[str, ...] = ()
    dashboard: str | None = None
    sensitivities: str = ""
    sensitivities_reason: str = ""

    def __repr__(self) -> str:
        entries = (f"{field.name}={_brief(getattr(self, field.name))}" for field in dataclasses.fields(self))
        return f"EnsembleStats({', '.join(entries)})"


def _brief(value: Any) -> str:
    """Counts by member are given by their range."""
    if isinstance(value, np.ndarray) and value.size:
        return f"<{value.min():,} to {value.max():,}, {value.sum():,} in all>"
    return repr(value)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Ensemble:
    """The result of `solve_many`.

    Attributes
    ----------
    t : ndarray, shape (n,) or (members, n)
        The output times. They have a row for each member if `t_span` or `t_eval` had.
    y : ndarray, shape (members, *y0.shape, n)
        NaN from a member's failure on, and after its terminal event.
    success : ndarray of bool, shape (members,)
    messages : tuple of str
        Why each member failed; empty for those that did not.
    stats : EnsembleStats
    parameters : dict of ndarray
        What the members differ in, by name, with a row for each. Values that are not numbers are kept as text.
    names, coords, provenance
        As in a `Solution`.
    t_events, y_events : list of ndarray, or None
        For each event function, the times of its roots, of shape (members, most roots), and the states there, of shape
        (members, most roots, *y0.shape). NaN fills the rows up.
    t_resets : list of ndarray, or None
        Likewise for each of the problem's resets, the times at which it applied.
    sensitivities : dict of ndarray, or None
        The derivatives of each member's `y` by its own values of the parameters that were asked for, of shape
        ``(*y.shape, *parameter.shape)``. They are NaN where `y` is, and may be so throughout a member that failed.
    t_event_sensitivities, y_event_sensitivities : list of dict, or None
        Likewise for each entry of `t_events` and of `y_events`.
    """

    t: Array
    y: Array
    success: Array
    messages: tuple[str, ...]
    stats: EnsembleStats
    parameters: dict[str, Array]
    names: tuple[str, ...] | None = None
    provenance: dict[str, Any] | None = None
    t_events: list[Array] | None = None
    y_events: list[Array] | None = None
    t_resets: list[Array] | None = None
    sensitivities: dict[Any, Array] | None = None
    t_event_sensitivities: list[dict[Any, Array]] | None = None
    y_event_sensitivities: list[dict[Any, Array]] | None = None
    coords: Coords | None = None

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """Draw the members' spread over time, or their last values against a parameter. Needs Matplotlib.

        Returns the figure, and saves it to `path` if one is given.
        """
        from hbpc_dask.presenting.ensemble_plot import plot_ensemble

        return plot_ensemble(self, path)

    def to_xarray(self) -> Any:
        """As for a `Solution`, with the dimension ``member`` first, and the parameters as its coordinates."""
        from hbpc_dask.presenting.containers import ensemble_dataset

        return ensemble_dataset(self)

    def _repr_html_(self) -> str:
        from hbpc_dask.presenting.notebook import ensemble_html

        return ensemble_html(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole ensemble to `path`, as a versioned NumPy archive without pickle."""
        from hbpc_dask.storage.ensemble_archive import write_ensemble

        write_ensemble(path, self)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Ensemble:
        """Read what `save` wrote, in this release or an earlier one."""
        from hbpc_dask.storage.ensemble_archive import read_ensemble

        return read_ensemble(path)

    def __len__(self) -> int:
        return len(self.y)

    def __repr__(self) -> str:
        failed = len(self) - int(self.success.sum())
        return (
            f"Ensemble({self.stats.problem!r:.40}, y.shape={self.y.shape}, "
            f"{failed:,} of {len(self):,} members failed, {self.stats.wall_time:.3g} s)"
        )
