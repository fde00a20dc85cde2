"""Speed of the compiled backend's fused grain: SIMD slots, threads and repeated calls."""

import concurrent.futures
import dataclasses
import functools

from fresh import in_new_process
from tables import heading, row
from timing import CHEAP_ROUNDS, chosen, duration, in_rounds, main, spread, warm_times

import hbpc_dask as hb
from hbpc_dask import catalog
from hbpc_dask.jit.native import vector_width

ORDER, K_MAX, STEPS = 8, 71, 100_000


def _run(name="arenstorf", threads=1, method=(ORDER, K_MAX), steps=STEPS):
    problem = getattr(catalog, name)()
    return hb.solve(problem, hb.HBPC(*method), n_steps=steps, threads=threads, backend="compiled").stats.wall_time


def _warm_run(name):
    _run(name, steps=STEPS // 10)
    return _run(name)


def slots():
    """The width is fixed when a process starts."""
    heading("work", "figure")
    for name in chosen(("arenstorf", "pareschi_russo")):
        ways = {on: functools.partial(in_new_process, _warm_run, name, NUMBA_LOOP_VECTORIZE=on) for on in "01"}
        scalar, vector = in_rounds(ways, CHEAP_ROUNDS).values()
        row(f"`{name}`, {vector_width()} SIMD slots against 1", spread(scalar / vector))
        row(f"a block of `{name}`", spread(1e9 * vector / (STEPS * (K_MAX + 1)), "ns"))


def threads():
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        rivals = {"one": _run, "two": lambda: _run(threads=2), "serial": lambda: _run(method=(ORDER, 7, "original"))}
        seconds = warm_times(rivals | {"both": lambda: list(pool.map(_run, ["arenstorf"] * 2))}, CHEAP_ROUNDS)
    heading("work", "figure")
    row("`arenstorf`, 2 threads against 1", spread(seconds["one"] / seconds["two"]))
    row("two whole runs side by side", spread(2 * seconds["one"] / seconds["both"]))
    title = f"k_max = {K_MAX} on 2 threads, against k_max = 7 with the serial coupling"
    row(title, spread(seconds["serial"] / seconds["two"]))


def calls():
    """Runs of one step, so nearly all of the time is overhead."""
    problems = [dataclasses.replace(make(), t_span=(0, 1e-9)) for make in (catalog.van_der_pol, catalog.hires)]
    runs = {each.name: functools.partial(hb.solve, each, rtol=1e-8, first_step=1e-9) for each in problems}
    heading("work", "figure")
    for name, seconds in warm_times(runs, CHEAP_ROUNDS).items():
        row(f"a repeated `solve` of one step of `{name}`", duration(seconds))


if __name__ == "__main__":
    main([slots, threads, calls], __doc__)
