"""Speed of the three grains and the two backends."""

import concurrent.futures
import functools

import numpy as np
from clusters import CLUSTERS
from tables import heading, power, row
from timing import CHEAP_ROUNDS, duration, main, spread, times, warm_times

import hbpc_dask as hb
from hbpc_dask import catalog

METHOD = hb.HBPC(order=8, k_max=7)


def two_workers_against_serial(title, *args, **options):
    heading("work", "two workers against serial", "two serial runs side by side", "serial", "answers apart")
    for kind, start in CLUSTERS.items():
        serial = on_cluster(start, f"{title} ({kind})", *args, **options)
    return serial


def on_cluster(start, title, problem, method, grain="lane", **steps):
    """The cluster is running already, as a user's would be; all else is timed."""
    ends, options = {}, {"t_eval": [problem.t_span[1]], "progress": False, "backend": "numpy", **steps}
    with start(2) as client:
        hb.solve(catalog.power_law(), n_steps=20, client=client, grain=grain, backend="numpy", progress=False)
        rivals = {
            "serial": lambda: ends.update(serial=hb.solve(problem, method, **options)),
            "two": lambda: ends.update(two=hb.solve(problem, method, client=client, grain=grain, **options)),
            "side by side": lambda: side_by_side(client, problem, method, options),
        }
        serial, two, both = times(rivals).values()
    apart = np.abs(ends["serial"].y - ends["two"].y).max()
    row(title, spread(serial / two), spread(2 * serial / both), duration(serial), power(apart, 1))
    return ends["serial"]


def side_by_side(client, problem, method, options):
    """A whole run on each worker at once. Cores that slow each other down put a ceiling on any speed-up."""
    with concurrent.futures.ThreadPoolExecutor() as pool:
        run = functools.partial(hb.solve, problem, method, client=client, grain="fused", **options)
        for pending in [pool.submit(run, placement=[worker] * 8) for worker in (0, 1)]:
            pending.result()


def lane():
    title = "brusselator(n=128), 250 steps, lane on 2 workers"
    two_workers_against_serial(title, catalog.brusselator(128), METHOD, n_steps=250)


def adaptive():
    title = "brusselator(n=128), rtol 1e-8, lane on 2 workers"
    two_workers_against_serial(title, catalog.brusselator(128), None, rtol=1e-8)


def tuned():
    title = "brusselator(n=96), tuned weights, 250 steps, lane on 2 workers"
    two_workers_against_serial(title, catalog.brusselator(96), hb.HBPC(8, 7, theta="tuned"), n_steps=250)


def busy_problem(work):
    """y' = −y, whose right side also does `work` rounds of arithmetic in Python. A stage evaluates it once."""

    def implicit(t, y):
        if not np.iscomplexobj(y):
            sum(i * i for i in range(work))
        return -y

    return hb.Problem(implicit=implicit, jac=[[-1.0]], y0=[1.0], t_span=(0, 1))


def block():
    steps, work = 80, 100_000
    trial = hb.solve(busy_problem(work), METHOD, n_steps=30, backend="numpy")
    work = int(work * 0.1 / (trial.stats.wall_time / (30 * 8)))
    serial = two_workers_against_serial("block on 2 workers", busy_problem(work), METHOD, grain="block", n_steps=steps)
    print(f"\nA block computed for {1e3 * serial.stats.wall_time / (8 * steps):.0f} ms.")


def compiled():
    problem = catalog.arenstorf()
    hb.solve(problem, METHOD, n_steps=5000, backend="compiled")
    solve = functools.partial(hb.solve, problem, METHOD, n_steps=5000)
    seconds = times({backend: functools.partial(solve, backend=backend) for backend in ("compiled", "numpy")})
    heading("work", "compiled against numpy", "compiled")
    row("`arenstorf`, 5,000 steps", spread(seconds["numpy"] / seconds["compiled"]), duration(seconds["compiled"]))


def graph():
    build = functools.partial(hb.build_graph, catalog.pareschi_russo(), hb.HBPC(order=8, k_max=9))
    few, many = warm_times({n: functools.partial(build, n_steps=n) for n in (1000, 10_000)}, CHEAP_ROUNDS).values()
    heading("work", "against 10,000", "time")
    row("building 100,000 blocks", spread(many / few), duration(many))


if __name__ == "__main__":
    main([lane, adaptive, tuned, block, compiled, graph], __doc__)
