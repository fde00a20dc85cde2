"""This checkout's time over that of a git revision, on small systems, ensembles, PDEs and callbacks.

Each version has a process of its own, and they take turns. Times are those of one thread, at equal achieved error.
"""

import argparse
import contextlib
import dataclasses
import functools
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import numpy as np
from equal_error import seconds_at

ROOT = Path(__file__).resolve().parents[1]
sys.path.append(str(ROOT / "benchmarks" / "pde"))
TOLERANCES = {"small": np.arange(3, 12.1, 0.5), "ensembles": np.arange(3, 11.1), "pdes": np.arange(2, 9.1)}
TOLERANCES["callbacks"] = np.arange(3, 7.1)
"""Their negative logarithms."""
ERRORS = {"small": (1e-4, 1e-6, 1e-9), "ensembles": (1e-6, 1e-9), "pdes": (1e-4, 1e-6, 1e-8), "callbacks": (1e-4, 1e-6)}
PDES = "brusselator-64", "swirl-96", "fisher-24", "crowding-96"
MEMBERS = 500
TURN_SECONDS = 0.02


def small(name):
    """A function from a tolerance to the end state, and one from that to its error."""
    import small_systems

    case = small_systems.CASES[name]
    run = small_systems.ours(case.problem)
    return lambda rtol: run(rtol, rtol * case.floor), case.error


def ensembles(name):
    import ensembles

    model = ensembles.MODELS[name]
    error = ensembles.error_against(ensembles.reference(name), model.floor)
    return functools.partial(ensembles.ours(model), model.rows(MEMBERS)), error


def pdes(name):
    import equations

    import hbpc_dask as hb

    equation = equations.named(name)
    problem, exact = dataclasses.replace(equation.problem, jac=None), equations.reference(equation)
    options = {"t_eval": problem.t_span[1:], "threads": 1, "progress": False}
    return lambda tol: hb.solve(problem, rtol=tol, atol=tol, **options).y[:, -1], lambda y: np.abs(y - exact).max()


def callbacks(name):
    import callbacks

    case = callbacks.STANDARD[name]()
    return functools.partial(callbacks.ours, case), case.error


def serve():
    """Answer each line that names a run with its error and its shortest time."""
    workload = functools.cache(lambda group, name: globals()[group](name))
    for line in sys.stdin:
        group, name, tolerance = json.loads(line)
        with contextlib.redirect_stdout(sys.stderr):
            run, error = workload(group, name)
        times = []
        while sum(times) < TURN_SECONDS:
            started = time.process_time()
            end = run(tolerance)
            times.append(time.process_time() - started)
        print(json.dumps([max(float(error(end)), 1e-16), min(times)]), flush=True)


@contextlib.contextmanager
def unpacked(revision):
    """A folder that holds the revision's package."""
    archive = subprocess.check_output(["git", "archive", revision, "hbpc_dask"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        yield folder


def server(folder):
    variables = {"PYTHONPATH": str(folder), "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-c", "import beside_revision; beside_revision.serve()"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, cwd=ROOT / "benchmarks", env=os.environ | variables, **pipes)


def ask(process, *run):
    print(json.dumps(run), file=process.stdin, flush=True)
    return json.loads(process.stdout.readline())


def ratios(servers, group, name, rounds):
    """At each of the group's errors, and then at equal tolerances."""
    tolerances = (10.0 ** -TOLERANCES[group]).tolist()
    for process in servers:
        ask(process, group, name, tolerances[0])  # To compile.
    turns = [[[ask(process, group, name, tol) for process in servers] for tol in tolerances] for _ in range(rounds)]
    ours, theirs = np.min(turns, axis=0).transpose(1, 0, 2).tolist()
    at_errors = [seconds_at(ours, error) / seconds_at(theirs, error) for error in ERRORS[group]]
    return [*at_errors, np.exp(np.mean(np.log(np.divide(ours, theirs)[:, 1])))]


def main():
    import callbacks
    import ensembles
    import small_systems

    names = {"small": small_systems.CASES, "ensembles": ensembles.MODELS, "pdes": PDES}
    names["callbacks"] = "beam", "gri30", *callbacks.FIVE
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision")
    parser.add_argument("--groups", nargs="+", choices=names, default=list(names))
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    with unpacked(options.revision) as folder, server(ROOT) as ours, server(folder) as theirs:
        for group in options.groups:
            print(f"\n{group:18}", *(f"{error:7.0e}" for error in ERRORS[group]), "  equal tolerance")
            rows = []
            for name in names[group]:
                rows.append(ratios((ours, theirs), group, name, options.rounds))
                print(f"  {name:16}", *(f"{ratio:7.2f}" for ratio in rows[-1]), flush=True)
            print("  geometric mean  ", *(f"{ratio:7.2f}" for ratio in np.exp(np.nanmean(np.log(rows), axis=0))))


if __name__ == "__main__":
    main()
