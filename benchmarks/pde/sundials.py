"""Compile and call sundials.c. Needs a C compiler, and Debian's libsundials-dev and libsuitesparse-dev."""

import ctypes
import functools
import subprocess
import tempfile
import time
from ctypes import c_double, c_int, c_long, c_void_p
from pathlib import Path

import numpy as np
from equal_error import seconds_left
from scipy import sparse

LIBRARIES = ["arkode", "cvode", "nvecserial", "sunmatrixsparse", "sunlinsolklu"]
REACTIONS = {"brusselator": 0, "swirl": 1, "fisher": 1, "crowding": 1}


class Matrix(ctypes.Structure):
    _fields_ = [("n", c_int), ("starts", c_void_p), ("indices", c_void_p), ("entries", c_void_p)]


class Run(ctypes.Structure):
    _fields_ = [
        *((name, Matrix) for name in ("rows", "columns")),
        *((name, c_int) for name in ("reaction", "exact_jacobian", "krylov", "preconditions", "order")),
        *((name, c_double) for name in ("square", "hold", "end", "tolerance", "deadline")),
        *((name, c_long) for name in ("steps", "setups")),
        ("scratch", c_void_p),
    ]


@functools.cache
def library():
    with tempfile.TemporaryDirectory() as folder:
        target, source = f"{folder}/driver.so", Path(__file__).with_suffix(".c")
        flags = ["-O3", "-march=native", "-fopenmp-simd", "-shared", "-fPIC", "-I/usr/include/suitesparse"]
        subprocess.run(["cc", *flags, source, "-o", target, *(f"-lsundials_{name}" for name in LIBRARIES)], check=True)
        return ctypes.CDLL(target)


def for_c(matrix):
    arrays = matrix.indptr.astype(np.intc), matrix.indices.astype(np.intc), np.array(matrix.data.real)
    result = Matrix(matrix.shape[0], *(array.ctypes.data for array in arrays))
    result.arrays = arrays  # keeps them alive
    return result


def solve(equation, tolerance, **settings):
    problem = equation.problem
    pattern = equation.matrix
    if settings.get("exact_jacobian"):  # Imaginary entries make room for the reaction's, and add nothing.
        pattern = pattern + 1j * (equation.reaction_jacobian(np.ones_like(problem.y0)) != 0)
    rows, columns = for_c(equation.matrix.sorted_indices()), for_c(sparse.csc_array(pattern))
    run = Run(rows, columns, REACTIONS[problem.name], end=problem.t_span[1], tolerance=tolerance, **settings)
    scratch = np.empty(2 * problem.y0.size)
    run.deadline, run.square, run.scratch = time.time() + seconds_left(), equation.square, scratch.ctypes.data
    state = problem.y0.copy()
    flag = library().integrate(ctypes.byref(run), c_void_p(state.ctypes.data))
    if flag < 0:
        raise TimeoutError if time.time() > run.deadline else RuntimeError(f"SUNDIALS failed with flag {flag}")
    return state
