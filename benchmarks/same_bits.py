"""Whether this checkout gives the bits of a git revision, on every route and with every linear solver.

Use it on a change that should only rearrange code. Each version runs in processes of its own.
"""

import argparse
import contextlib
import dataclasses
import hashlib
import itertools
import json
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from beside_revision import unpacked
from scipy import sparse
from scipy.sparse.linalg import splu
from stiff_problems import BIFURCATIONS, STANDARD, TUNING

import hbpc_dask as hb
from hbpc_dask import catalog
from hbpc_dask.cluster.clients import embedded

ROOT = Path(__file__).resolve().parents[1]


def line(n):
    return sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr") * n


def diffusion(matrix, **more):
    y0 = 2 + np.sin(np.arange(matrix.shape[0]) / 9)
    return hb.Problem(implicit=lambda t, y: matrix @ y - 0.1 * y**3, y0=y0, t_span=(0, 0.2), **more)


def window(n):
    return hb.Problem(
        implicit=lambda t, y: np.where((y > 0.5) & (y < 0.52), 0.1, 1.0) + 0.1 * np.sin(9 * t) ** 2,
        y0=np.zeros(n),
        t_span=(0, 2),
    )


def problems():
    """Each is solved on both backends."""
    matrix, full = line(40), np.random.default_rng(0).normal(size=(24, 24)) - 9 * np.eye(24)
    grid = dataclasses.replace(catalog.brusselator(20), jac=None, t_span=(0, 0.3))
    whole = dataclasses.replace(grid, implicit=lambda t, y: grid.implicit(t, y) + grid.explicit(t, y), explicit=None)
    return {
        "van der Pol": catalog.van_der_pol(),
        "pivoted": diffusion(full),
        "small with a mass": diffusion(line(4), mass=np.diag([1.0, 2, 3, 4])),
        "small window": window(2),
        "large window": window(33),
        "banded": diffusion(matrix, explicit=lambda t, y: np.cos(t) - y.mean() + 0 * y),
        "explicit": hb.Problem(explicit=lambda t, y: -y * y, y0=np.linspace(1, 2, 40), t_span=(0, 1)),
        "mass": diffusion(matrix, mass=sparse.eye_array(40) + 0.002 * matrix, jac_sparsity=matrix),
        "jac": diffusion(matrix, jac=lambda t, y: matrix - sparse.diags_array(0.3 * y * y)),
        "solver": diffusion(
            matrix, linear_solver=lambda t, y, rho: splu(sparse.csc_array(sparse.eye_array(40) - rho * matrix)).solve
        ),
        "grid": dataclasses.replace(grid, jac=catalog.brusselator(20).jac),
        "linear part": dataclasses.replace(
            whole, jac_sparsity=sparse.kron(np.ones((2, 2)), catalog.brusselator(20).jac[:400, :400])
        ),
        "Krylov": diffusion(line(1100) / 100),
    }


def runs(client):
    """Each run's name, function, arguments and options. Without a `client`, nothing can be compiled."""
    steps = {"adaptive": {"rtol": 1e-6}, "fixed": {"n_steps": 90 if client else 12}}
    grains = {"fused": {}, "lane": {"client": client}, "block": {}} if client else {"fused": {}}
    for (name, problem), kind, backend, grain in itertools.product(
        problems().items(), steps, ("compiled", "numpy")[not client :], grains
    ):
        is_long = problem.y0.size > 40 or "window" in name or (kind == "fixed" and backend == "numpy")
        if grain == "fused" or not is_long or name == "van der Pol":
            t_eval = np.linspace(*problem.t_span, 4)
            options = steps[kind] | grains[grain] | {"backend": backend, "grain": grain, "t_eval": t_eval}
            yield f"{name}, {kind}, {backend}, {grain}", hb.solve, (problem,), options
    if not client:
        return
    small, large = problems()["van der Pol"], problems()["banded"]
    methods = {
        "auto": hb.HBPC(6, "auto", "original"),
        "lo": hb.HBPC(4, 19, "lo"),
        "ho": hb.HBPC(6, 5, "ho"),
        "paper": hb.HBPC(6, 3, newton=hb.Newton.paper()),
        "limit": hb.LimitRK(6),
    }
    for (name, method), problem in itertools.product(methods.items(), (small, large)):
        yield f"{name}, {problem.y0.size} unknowns", hb.solve, (problem, method), {"n_steps": 30}
    cases = STANDARD | TUNING | BIFURCATIONS
    for name in ("robertson", "hires", "hh_pulse", "robertson_70", "medakzo", "bruss1d", *BIFURCATIONS):
        case = cases[name]()
        yield name, hb.solve, (case.problem,), {"rtol": 1e-5, "atol": 1e-5 * case.floor, "dense_output": True}
    for name in ("robertson", "robertson_70"):
        problem = dataclasses.replace(cases[name]().problem, t_span=(0, 40))
        yield f"{name}, long fixed steps", hb.solve, (problem,), {"n_steps": 5, "backend": "compiled"}
    yield "two threads", hb.solve, (dataclasses.replace(catalog.brusselator(64), t_span=(0, 0.5)),), {"threads": 2}
    for name, kind in itertools.product(("van der Pol", "pivoted", "small window"), steps):
        problem = problems()[name]
        starts = problem.y0 + 0.01 * np.arange(9)[:, None]
        options = steps[kind] | {"y0": starts, "t_eval": np.linspace(*problem.t_span, 5)}
        yield f"{name}, {kind}, ensemble", hb.solve_many, (problem,), options


def fingerprints(can_compile):
    """Print each run's steps, rejections and iterations, and a hash of its states."""
    warnings.simplefilter("ignore")
    sys.executable = sys.executable if can_compile else os.devnull
    found = {}
    with embedded(2) if can_compile else contextlib.nullcontext() as client:
        for name, solve, arguments, options in runs(client):
            try:
                result = solve(*arguments, progress=False, **options)
            except hb.IntegrationError as error:
                result = error.solution
            counts = [
                np.sum(getattr(result.stats, x, 0)).item() for x in ("n_steps", "n_rejected", "newton_iterations")
            ]
            digest = hashlib.sha256(np.ascontiguousarray(result.y)).hexdigest()[:12]
            solver = getattr(result.stats, "linear_solver", "")
            found[name if can_compile else f"{name}, no engine"] = [*counts, digest, solver]
    print(json.dumps(found))


def of_version(folder):
    found = {}
    for can_compile in (True, False):
        with tempfile.TemporaryDirectory() as empty:
            variables = {"PYTHONPATH": str(folder)} | ({} if can_compile else {"HBPC_CACHE_DIR": empty})
            command = [sys.executable, "-c", f"import same_bits; same_bits.fingerprints({can_compile})"]
            found |= json.loads(subprocess.check_output(command, cwd=ROOT / "benchmarks", env=os.environ | variables))
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision")
    with unpacked(parser.parse_args().revision) as folder:
        ours, theirs = of_version(ROOT), of_version(folder)
    differing = [name for name in ours if ours[name] != theirs[name]]
    for name in differing:
        print(f"{name}: {theirs[name]} has become {ours[name]}")
    print(f"{len(ours) - len(differing)} of {len(ours)} runs have the same bits.")
    sys.exit(bool(differing))


if __name__ == "__main__":
    main()
