"""The process that compiles, and the folder that keeps its work."""

import contextlib
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from hbpc_dask.jit import cache, native
from hbpc_dask.jit.entry import Entry
from hbpc_dask.jit.unit import Unit

RUN = """
import json, sys, numpy as np, hbpc_dask as hb
from scipy import sparse
n = int(sys.argv[1])
jac = -sparse.eye_array(n, format="csr") if n > 1 else None
backend = "numpy" if n > 1 else "auto"
problem = hb.Problem(implicit=lambda t, y: -y, jac=jac, y0=np.ones(n), t_span=(0, 1))
solution = hb.solve(problem, rtol=1e-9, backend=backend)
print(json.dumps([solution.y[0, -1], solution.stats.backend, solution.stats.backend_reason]))
"""


def run_with(tmp_path, name, text, size):
    (tmp_path / name).write_text(text)
    path = os.pathsep.join([str(tmp_path), os.environ["PYTHONPATH"]])
    environment = os.environ | {"PYTHONPATH": path, "HBPC_CACHE_DIR": str(tmp_path / "cache")}
    done = subprocess.run([sys.executable, "-c", RUN, str(size)], env=environment, capture_output=True, check=True)
    end, backend, reason = json.loads(done.stdout.splitlines()[-1])
    assert end == pytest.approx(np.exp(-1), rel=1e-8)
    return backend, reason


@pytest.mark.parametrize("size", [1, 2500])
def test_without_numba_a_run_falls_back_and_says_why(tmp_path, size):
    backend, reason = run_with(tmp_path, "numba.py", "raise ImportError('Numba needs another NumPy')", size)
    assert backend == "numpy"
    assert "Numba needs another NumPy" in reason


def test_printing_at_pythons_start_does_not_stop_compiling(tmp_path, monkeypatch):
    greeting = "import os; os.write(1, b'Welcome \\xff\\n'); os.write(2, b'\\xff')"
    (tmp_path / "sitecustomize.py").write_text(greeting)
    (tmp_path / "tiny.py").write_text("def entry(address, task):\n    return address + 2 * task")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("HBPC_CACHE_DIR", str(tmp_path / "cache"))
    tiny = Entry(Unit("tiny", 4))  # Its code lives only as long as it does.
    assert tiny.call(1, 20) == 41


@pytest.mark.parametrize(("owner", "name"), [(native, "_numba_version"), (native.llvm, "get_process_triple")])
def test_the_key_covers_numbas_version_and_the_target(monkeypatch, owner, name):
    before = native._toolchain.__wrapped__(native.COMPILER)
    monkeypatch.setattr(owner, name, lambda: "another")
    assert native._toolchain.__wrapped__(native.COMPILER) != before


def test_problems_evict_neither_shared_code_nor_what_is_in_use(tmp_path, monkeypatch):
    monkeypatch.setenv("HBPC_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(cache, "MAX_PROBLEM_FILES", 3)
    made = []

    def load(key, **options):
        native.Library(native.COMPILER, key, lambda: made.append(key) or "", **options)
        for file in tmp_path.glob("*.code"):  # A second passes.
            os.utime(file, (0, file.stat().st_mtime - 1))

    load("shared", is_shared=True)
    for number in range(6):
        load("favourite")
        load(str(number))
    load("shared", is_shared=True)
    load("0")
    assert made == ["shared", "favourite", *"012345", "0"]


PROGRAM = """
import sys, hbpc_dask as hb
problem = hb.Problem(implicit=lambda t, y: -y * y * y * (1 + 0 * t**7), y0=1, t_span=(0, 1.5))
solution = hb.solve(problem, n_steps=100, backend="compiled")
assert solution.stats.backend == "compiled" and abs(solution.y[0, -1] - 0.5) < 1e-10
print("hbpc_dask.tracing.code.emit" in sys.modules)
"""


def test_the_cache_serves_new_processes_and_survives_races_damage_and_no_room(cache_folder, tmp_path):
    def run(count=1):
        environment = os.environ | {"HBPC_CACHE_DIR": str(tmp_path)}
        processes = [
            subprocess.Popen([sys.executable, "-c", PROGRAM], env=environment, stdout=subprocess.PIPE)
            for _ in range(count)
        ]
        return [(process.communicate()[0].strip(), process.returncode) for process in processes]

    for path in Path(cache_folder).glob("*.code"):
        with contextlib.suppress(FileNotFoundError):  # Another test's process may just have made room.
            (tmp_path / path.name).write_bytes(path.read_bytes())
    before = set(tmp_path.iterdir())
    assert [code for _, code in run(2)] == [0, 0]
    [new] = set(tmp_path.iterdir()) - before
    assert run() == [(b"False", 0)]
    content = bytearray(new.read_bytes())
    content[len(content) // 3] ^= 0xFF
    new.write_bytes(content)
    assert run() == [(b"True", 0)]
    new.unlink()
    new.mkdir()  # Not even root can write a file there.
    assert run() == [(b"True", 0)]


def test_code_that_ends_in_a_cycle_of_garbage_is_freed_without_a_crash():
    program = """
import gc, weakref
from hbpc_dask.jit import native
for _ in range(20):
    library = native.Library(native.COMPILER, "empty", lambda: "")
    library.cycle, engine = library, weakref.ref(library._engine)
    del library
    gc.collect()
    assert engine() is None
"""
    subprocess.run([sys.executable, "-c", program], check=True, timeout=60)
