"""What a run returns, and what it raises."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike

from hbpc_dask.core.checks import Array
from hbpc_dask.core.labels.coords import Coords


@dataclasses.dataclass(frozen=True, eq=False)
class Stats:
    """How a run went.

    Attributes
    ----------
    problem, method : str
        The problem's name, and the method as it was run.
    n_steps, n_rejected : int
        The steps that were accepted, and those that were tried in vain.
    newton_iterations : ndarray of int
        The Newton iterations of each level.
    wall_time : float
        Seconds from the call to its return.
    grain, backend : str
        How the run was carried out.
    grain_reason, backend_reason : str
        Why so.
    placement : tuple of str
        The worker of each level: its address, or "local" for this process.
    resumed_from : int
        The step at which the run took up a checkpoint; 0 if it was fresh.
    recoveries : tuple of str
        One line for each time that the run lost workers and went on.
    dashboard : str or None
        The address of the live page, if the run had a scheduler with a dashboard.
    linear_solver : str
        How Newton's equations were solved, such as "sparse LU". Empty in solutions of releases before 0.3.0.
    threads : int
        The most threads that computed in one process.
    links : tuple of str
        How each lane exchanged blocks with the next: "shared memory" or "sockets". Empty without several lanes.
    index : int
        The index of a differential-algebraic problem, from 1 to 3; 0 for an ODE.
    sensitivities, sensitivities_reason : str
        How they were found, "exact" or "differences", and why so. Both are empty if none was asked for.
    """

    problem: str
    method: str
    n_steps: int
    n_rejected: int
    newton_iterations: Array
    wall_time: float
    grain: str
    backend: str
    grain_reason: str
    backend_reason: str
    placement: tuple[str, ...]
    resumed_from: int = 0
    recoveries: tuple[str, ...] = ()
    dashboard: str | None = None
    linear_solver: str = ""
    threads: int = 1
    links: tuple[str, ...] = ()
    index: int = 0
    sensitivities: str = ""
    sensitivities_reason: str = ""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """The result of `solve`.

    Attributes
    ----------
    t : ndarray, shape (n,)
        The output times: every step's, or `t_eval`. Among the steps', that of a reset stands twice: before and after.
    y : ndarray, shape (*y0.shape, n)
        The top level's state at those times. With ``output=``, `t` and `y` have only the last.
    levels : ndarray, shape (k_max + 1, *y0.shape)
        Every level's end value. If the run stopped early, only the top level has one; the other rows are NaN.
    stats : Stats
    y_levels : ndarray, shape (k_max + 1, *y0.shape, n), or None
        Every level's trajectory, with ``keep_levels=True``.
    sol : callable or None
        The state at any time, with ``dense_output=True``.
    t_events, y_events : list of ndarray, or None
        For each event function, the times of its roots and the states there.
    names : tuple of str, or None
        The problem's.
    provenance : dict or None
        The release's ``version``, the ``problem``, its ``t_span`` and ``parameters``, the ``method``, and the steps or
        tolerances. None in solutions of releases before 0.4.0.
    t_resets : list of ndarray, or None
        For each of the problem's resets, the times at which it applied.
    sensitivities : dict of ndarray, or None
        The derivatives of `y` by each parameter that was asked for, of shape ``(*y.shape, *parameter.shape)``.
    t_event_sensitivities, y_event_sensitivities : list of dict, or None
        Likewise for each entry of `t_events` and of `y_events`. The state at a root moves with the root's time.
    sensitivity_parameters : dict of ndarray, or None
        The values of those parameters.
    coords : dict of ndarray, or None
        The problem's.
    """

    t: Array
    y: Array
    levels: Array
    stats: Stats
    y_levels: Array | None = None
    sol: Callable[[ArrayLike], Array] | None = None
    t_events: list[Array] | None = None
    y_events: list[Array] | None = None
    names: tuple[str, ...] | None = None
    provenance: dict[str, Any] | None = None
    t_resets: list[Array] | None = None
    sensitivities: dict[Any, Array] | None = None
    t_event_sensitivities: list[dict[Any, Array]] | None = None
    y_event_sensitivities: list[dict[Any, Array]] | None = None
    sensitivity_parameters: dict[Any, Array] | None = None
    coords: Coords | None = None

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """Draw what suits the state: lines, a space–time map, heat maps or slices. Needs Matplotlib.

        Returns the figure, and saves it to `path` if one is given.
        """
        from hbpc_dask.presenting.solution_plot import plot_solution

        return plot_solution(self, path)

    def plot_sensitivities(self, path: str | os.PathLike[str] | None = None) -> Any:
        """Draw p·∂y/∂p as a share of each component's largest size: lines over time, or bars if there is one time.

        Returns the figure, and saves it to `path` if one is given. Needs Matplotlib.
        """
        from hbpc_dask.presenting.sensitivity_plot import plot_sensitivities

        return plot_sensitivities(self, path)

    def to_xarray(self) -> Any:
        """An `xarray.Dataset` with a variable for each name, or else ``y``, along ``t`` and the grid's axes.

        If an axis is called ``y``, an unnamed state is ``state``.
        The sensitivities of ``u`` to ``k`` are ``du_dk``, with the further dimensions ``k_dim_0``, ….
        """
        from hbpc_dask.presenting.containers import solution_dataset

        return solution_dataset(self)

    def to_pandas(self) -> Any:
        """A `pandas.DataFrame` with a column for each name, and a row for each time and point of the grid."""
        from hbpc_dask.presenting.containers import solution_frame

        return solution_frame(self)

    def _repr_html_(self) -> str:
        from hbpc_dask.presenting.notebook import solution_html

        return solution_html(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole solution to `path`, as a versioned NumPy archive without pickle."""
        from hbpc_dask.storage.archive import write_solution

        write_solution(path, vars(self) | {"stats": vars(self.stats)})

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Solution:
        """Read what `save` wrote, in this release or an earlier one."""
        from hbpc_dask.storage.archive import read_solution

        fields = read_solution(path)
        stats = {name: value for name, value in fields.pop("stats").items() if name in Stats.__annotations__}
        return cls(stats=Stats(**stats), **fields)

    def __repr__(self) -> str:
        span = f"t={self.t[0]:g}…{self.t[-1]:g}, " if self.t.size else ""
        return (
            f"Solution({self.stats.problem!r:.40}, {span}y.shape={self.y.shape}, "
            f"{self.stats.n_steps} steps, {self.stats.wall_time:.3g} s)"
        )


class IntegrationError(RuntimeError):
    """A run could not go on.

    Attributes
    ----------
    solution : Solution
        All steps that were complete.
    """

    def __init__(self, message: str, solution: Solution) -> None:
        super().__init__(message)
        self.solution = solution

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.solution)
