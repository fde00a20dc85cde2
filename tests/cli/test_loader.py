import codecs
import copyreg
import os
import subprocess
import sys

import cloudpickle
import pytest

from hbpc_dask.cli.problems.loader import loaded_problem
from hbpc_dask.core.pickling import pickle_job


def load_problem(*arguments):
    with loaded_problem(*arguments) as problem:
        return problem


SOURCE = """\
import hbpc_dask as hb

# Décroissance
problem = hb.Problem(implicit=lambda t, y: -y, y0=[2], t_span=(0, 1), name="café")
"""
USES_RATE = "import hbpc_dask as hb\n{}\nproblem = hb.Problem(implicit=lambda t, y: {} * y, y0=1, t_span=(0, 1))\n"
RATE = "def rate():\n    return -3\n"


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())


@pytest.mark.parametrize(
    "data",
    [
        pytest.param(SOURCE.encode("utf-8-sig"), id="mark"),
        pytest.param(SOURCE.replace("\n", "\r\n").encode(), id="crlf"),
        pytest.param(SOURCE.replace("\n", "\r").encode(), id="cr"),
        pytest.param(SOURCE.replace("\n", "\r\n").encode("utf-16"), id="utf-16"),
        pytest.param(codecs.BOM_UTF16_BE + SOURCE.encode("utf-16-be"), id="utf-16-be"),
        pytest.param(SOURCE.encode("utf-16-le"), id="utf-16 without a mark"),
        pytest.param(SOURCE.encode("utf-32"), id="utf-32"),
        pytest.param(f"# Éva\n# -*- coding: cp1252 -*-\n{SOURCE}".encode("cp1252"), id="coding line"),
        pytest.param(f"# coding: latin-1\n{SOURCE}".encode("utf-16"), id="mark over a stale coding line"),
    ],
)
def test_a_file_is_read_however_it_was_saved(folder, data):
    write(folder, {"mes modèles [1]/essai n° 1.py": data})
    problem = load_problem("mes modèles [1]/essai n° 1.py")
    assert (problem.name, problem.y0.tolist()) == ("café", [2])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (SOURCE.encode("cp1252"), "line 3: the byte 0xe9.*Save the file as UTF-8"),
        (b"# coding: utf-9\n", "unknown encoding"),
        (b"PK\x03\x04\0\0", "not a Python file"),
        ("", "does not define `problem`"),
        (SOURCE.replace("problem =", "model ="), "Rename `model`"),
        ("def make_problem(): pass", "Rename `make_problem`"),
        ("problem = 3", "must be a Problem or a function"),
        ("def problem(): pass", "must return a Problem, not NoneType"),
        (SOURCE + "raise SystemExit(0)", "exits before"),
    ],
)
def test_a_file_without_a_problem_is_refused_with_the_cause(folder, data, message):
    write(folder, {"model.py": data})
    with pytest.raises((TypeError, ValueError), match=message):
        load_problem("model.py")


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("bruselator", "brusselator"),
        ("Van-der-Pol", "van_der_pol"),
        ("arenstorf.py", "arenstorf"),
        ("modle.py", "model.py"),
        ("model", "model.py"),
    ],
)
def test_a_misspelt_problem_gets_the_nearest_right_one(folder, typed, meant):
    write(folder, {"model.py": SOURCE})
    with pytest.raises(ValueError, match=f"Did you mean '{meant}'"):
        load_problem(typed)


def test_a_finished_problem_takes_no_parameters(folder):
    write(folder, {"model.py": SOURCE})
    with pytest.raises(ValueError, match="takes no --param"):
        load_problem("model.py", ["eps=1"])


def test_a_file_runs_as_a_module_and_names_its_problem(folder):
    source = """\
from __future__ import annotations
import copyreg
import dataclasses, pathlib
import hbpc_dask as hb

@dataclasses.dataclass
class Data:
    start: float

def problem(scale=1.0):
    data = Data(float(pathlib.Path(__file__).with_name("start.txt").read_text()))
    return hb.Problem(explicit=lambda t, y: y, y0=scale * data.start, t_span=(0, 1))

if __name__ == "__main__":
    raise RuntimeError
"""
    write(folder, {"models/growth.py": source, "models/start.txt": "4"})
    problem = load_problem("models/growth.py", ["scale=1/2"])
    assert (problem.name, problem.y0.tolist()) == ("growth", [2])
    assert sorted(os.listdir("models")) == ["growth.py", "start.txt"]


@pytest.mark.parametrize(
    ("statement", "call", "files"),
    [
        pytest.param("from rates import rate", "rate()", {"rates.py": RATE.encode("utf-16")}, id="file"),
        pytest.param(
            "import rates",
            "rates.rate()",
            {"rates.py": f"with open(__file__) as file:\n    file.read()\n{RATE}"},
            id="file that read data",
        ),
        pytest.param(
            "import chemistry.rates",
            "chemistry.rates.rate()",
            {
                "chemistry/__init__.py": "",
                "chemistry/rates.py": "import chemistry\nfrom .deep import rate",
                "chemistry/deep.py": RATE,
            },
            id="package with a circle",
        ),
        pytest.param(f"import functools\n@functools.cache\n{RATE}", "rate()", {}, id="cached function"),
        pytest.param("import lib.rates", "lib.rates.rate()", {"lib/rates.py": RATE}, id="bare folder"),
        pytest.param("from hatchet import rate", "rate()", {"hatchet.py": RATE}, id="also installed"),
    ],
)
def test_neighbours_travel_to_a_process_that_cannot_import_them(folder, statement, call, files):
    write(folder / "installed", {"hatchet.py": "def rate(): return 0"})
    sys.path.append(str(folder / "installed"))
    write(folder / "project", {"model.py": USES_RATE.format(statement, call), **files})
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer).implicit(0, 2))"

    def registries():
        modules = {"rates", "chemistry", "lib", "hatchet"}.intersection(sys.modules)
        return [
            *sys.path,
            *sys.meta_path,
            *copyreg.dispatch_table,
            *cloudpickle.list_registry_pickle_by_value(),
            *modules,
        ]

    before = registries()
    with loaded_problem("project/model.py") as problem:
        sent = pickle_job(problem)
    assert registries() == before
    assert subprocess.check_output([sys.executable, "-c", code], input=sent, timeout=60).strip() == b"-6"
