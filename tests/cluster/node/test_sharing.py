import concurrent.futures
import os
import time

import numpy as np

import hbpc_dask as hb


def decay(rate, mine, other):
    """y' = −rate y. On a worker it gets past t = 1/2 only once the other run has got there too."""
    driver = os.getpid()

    def implicit(t, y):
        if os.getpid() != driver and t > 0.5:
            mine.touch()
            deadline = time.monotonic() + 60
            while not other.exists():
                assert time.monotonic() < deadline, "the other run never got this far"
                time.sleep(0.01)
        return -rate * y

    return hb.Problem(implicit=implicit, y0=[1.0], t_span=(0, 1))


def test_two_lane_solves_at_once_on_two_workers_both_give_their_answer(client, tmp_path):
    one, two = tmp_path / "one", tmp_path / "two"
    problems = {1.0: decay(1.0, one, two), 3.0: decay(3.0, two, one)}
    options = {"n_steps": 40, "client": client, "grain": "lane", "backend": "numpy"}
    with concurrent.futures.ThreadPoolExecutor() as pool:
        runs = {rate: pool.submit(hb.solve, problem, **options) for rate, problem in problems.items()}
    for rate, run in runs.items():
        solution = run.result()
        np.testing.assert_allclose(solution.y[0], np.exp(-rate * solution.t), rtol=1e-10)
        assert set(solution.stats.placement) == set(client.nthreads())
        assert solution.stats.recoveries == ()
