"""All that is shown of an ensemble at one moment. Its size does not grow with the members."""

from __future__ import annotations

import dataclasses

from hbpc_dask.core.checks import Array


@dataclasses.dataclass(frozen=True)
class EnsembleSnapshot:
    problem: str
    method: str
    began: float
    state: str
    failure: str | None
    seconds: float
    members: int
    done: int
    resumed: int
    failed: int
    first_failure: str
    recoveries: tuple[str, ...]
    workers: dict[str, tuple[int, float]]
    """The members that each has solved, and the seconds that its threads took."""
    t: Array
    components: Array
    labels: tuple[str, ...]
    sample: Array
    """Of finished members, by member, component and time. A complex state has its magnitude here."""
