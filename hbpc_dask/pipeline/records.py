"""Keeping Dask's records of finished runs from piling up on a cluster that serves many.

Dask opens a *span* whenever an idle cluster gets work. It keeps each for ever, with all its groups of tasks, and
every worker keeps timings for each. So all runs share one span, and each run clears out what those before it left.
"""

from __future__ import annotations

import contextlib
from typing import Any

import dask
from dask.utils import key_split

NAME, SCATTERED = "hbpc", "hbpc-data"
MOST_NAMES = 500


def span_annotation() -> dict[str, Any]:
    """For a graph's layer. A span that the user has opened comes first."""
    return {} if "span" in dask.get_annotations() else {"span": {"name": (NAME,), "ids": (NAME,)}}


def forget_finished_runs(scheduler: Any = None) -> None:
    """In this process, which may be the scheduler's."""
    with contextlib.suppress(
        AttributeError, KeyError, TypeError
    ):  # Nothing has run yet, or Dask keeps its records otherwise.
        if key_split.cache_info().currsize > MOST_NAMES:
            key_split.cache_clear()
        records = scheduler.extensions["spans"]
        _drop_spans_of_scattered_data(records, scheduler.task_groups.get(SCATTERED))
        span = records.spans[NAME]
        finished = sorted((group for group in span.groups if group.done), key=lambda group: group.stop)
        span.groups.difference_update(finished[:-1])  # Dask's own pages need one.
        span.metadata["collections"].clear()


def _drop_spans_of_scattered_data(records: Any, alive: Any) -> None:
    """Data cannot be annotated, so it opens a span of its own. No task runs in that, and only `alive` refers to it."""
    for span in list(records.spans_search_by_name["default",]):
        if span.groups and all(group.name == SCATTERED and group is not alive for group in span.groups):
            del records.spans[span.id]
            for index in (
                records.root_spans,
                records.spans_search_by_name["default",],
                records.spans_search_by_tag["default"],
            ):
                index.remove(span)
