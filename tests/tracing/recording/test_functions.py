"""Every function that has a handler or a stand-in, on arrays and numbers of each type, against the real one."""

import cmath
import functools
import itertools
import math
from unittest import mock

import numpy as np
import pytest
from faithful import assert_faithful, described, numbers_of
from scipy import fft, fftpack, interpolate, linalg, ndimage, signal, sparse, special
from scipy.sparse.linalg import splu, spsolve

from hbpc_dask.tracing.recording.calls import STAND_INS
from hbpc_dask.tracing.recording.dispatch import COMPOSED, FUNCTIONS

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::DeprecationWarning")

KNOTS, WEIGHTS = np.array([-1.0, 0.0, 0.5, 2.0, 3.0, 7.0]), np.array([1.0, -2.0, 0.5, 3.0])
MATRIX = np.arange(36).reshape(6, 6) % 5 + 4 * np.eye(6, dtype=int)
FACTORS, SPARSE_FACTORS = linalg.lu_factor(MATRIX), splu(sparse.csc_array(1.0 * MATRIX))
BANDS, SPLINE = MATRIX[:3] + np.c_[[0.0, 9, 0]], interpolate.splrep(KNOTS, np.sin(KNOTS))


def written(function, target, *args, **keywords):
    function(target, *args, **keywords)
    return target


def stored(target, index, value):
    target[index] = value
    return target


def into(function, target, *args):
    function(*args, out=target)
    return target


def names(text, module=np):
    return [functools.reduce(getattr, name.split("."), module) for name in text.split()]


def on_a_grid(function, *args):
    return lambda a, b: function(a.reshape(2, 3), *args)


def on_a_pair(function):
    return lambda a, b: function(a, b)


def on_a_list(function):
    return lambda a, b: function([a, b])


ON_ONE = """ravel transpose squeeze flip fliplr flipud rot90 diag diagflat diagonal tril triu matrix_transpose unstack
    fft.fftshift fft.ifftshift atleast_1d atleast_2d atleast_3d iscomplexobj isrealobj zeros_like ones_like copy shape
    ndim size real imag isreal iscomplex fix max amax min amin round around sum prod any all count_nonzero mean var std
    trace cumsum cumprod nan_to_num array asarray asanyarray ascontiguousarray float64 isscalar iterable diff ediff1d
    gradient trapezoid average ptp linalg.norm linalg.vector_norm sinc angle nansum nanprod nancumsum nanmean
    nanmax nanmin argmax argmin sort median"""
WITH_ONE = """roll tile repeat expand_dims rollaxis sum prod max min any all mean var cumsum count_nonzero round take
    delete pad nansum nanmean nanmax argmax argmin median"""
TRANSFORMS = names("fft.fft fft.ifft fft.rfft fft.irfft")

CALLS = {
    **{f.__name__: on_a_grid(f) for f in names(ON_ONE)},
    **{f"{f.__name__} 1": on_a_grid(f, 1) for f in names(WITH_ONE)},
    **{f.__name__: on_a_pair(f) for f in names("append dot vdot inner outer kron broadcast_arrays meshgrid matmul")},
    **{f.__name__: on_a_pair(f) for f in names("isclose allclose")},
    **{f.__name__: on_a_list(f) for f in names("concatenate stack hstack vstack dstack column_stack block")},
    **{f.__name__: on_a_grid(f, 2) for f in names("split array_split vsplit")},
    **{f.__name__: on_a_grid(f, 0, 1) for f in names("swapaxes moveaxis")},
    **{f.__name__: on_a_grid(f, (3, 2)) for f in names("reshape resize")},
    **{f.__name__: on_a_grid(f, 4, 1, "ortho") for f in TRANSFORMS},
    **{f"{f.__name__} out": lambda a, b, f=f: into(f, np.zeros_like(f(a)), b) for f in TRANSFORMS},
    **{
        f"{f.__name__} {mode} {m} {n}": lambda a, b, f=f, mode=mode, m=m, n=n: f(a[:m], b[:n], mode)
        for f in (np.convolve, np.correlate)
        for mode in ("full", "same", "valid")
        for m, n in ((2, 5), (4, 6), (3, 4), (5, 2))
    },
    "polynomials": lambda a, b: (np.polyval(a[:3], b), np.polynomial.polynomial.polyval(a * 1.0, b.reshape(3, 2))),
    "cuts": lambda a, b: (np.hsplit(a, 2), np.dsplit(b.reshape(1, 1, 6), 3), np.broadcast_to(a, (2, 6))),
    "picks": lambda a, b: (np.compress([1, 0, 1], a), np.take_along_axis(b, np.array([2, 0]), 0)),
    "windows": lambda a, b: np.lib.stride_tricks.sliding_window_view(a, 3),
    "insert": lambda a, b: (np.insert(a, 1, b[:2] / 2), np.insert(a, 2, 2.5)),
    "pad values": lambda a, b: np.pad(a, 1, constant_values=(2.5, 1)),
    "pad odd": lambda a, b: np.pad(a, 2, "reflect", reflect_type="odd"),
    "result_type": lambda a, b: (np.zeros(2, np.result_type(a, b)), np.can_cast(a, np.int16)),
    "empty_like": lambda a, b: stored(np.empty_like(a), ..., b / 2),
    "full_like": lambda a, b: np.full_like(a, b[1] / 2),
    "made": lambda a, b: (np.zeros(2) + a[0], np.ones(2) * b[0], stored(np.empty(2), ..., a[1]), np.full(2, b[2])),
    "fromiter": lambda a, b: np.fromiter((x / 2 for x in a), float),
    "copyto": lambda a, b: written(np.copyto, a, b, where=b > 1),
    "fill_diagonal": lambda a, b: written(np.fill_diagonal, a.reshape(2, 3), b[0]),
    "astype": lambda a, b: (np.astype(a, bool), (b.real / 2).astype(int), (b.real > 1).astype(np.uint8) - 1),
    "where": lambda a, b: (np.where(a, a, b), np.where(a > 1, 1, 0), np.where(a > 1, b, 0.1)),
    "nonzero": lambda a, b: (a[np.nonzero(b)].sum(), a[np.flatnonzero(b > 1)].sum(), a[b > 1].prod()),
    "masked": lambda a, b: stored(a, b > 1, b[b > 1] / 2),
    "masked max": lambda a, b: a[b > 1].max(),
    "select": lambda a, b: np.select([a > 2, a > 0], [b, a], 1),
    "piecewise": lambda a, b: np.piecewise(a, [a > 1], [lambda x: x / 2, 1.5]),
    "piecewise of a part": lambda a, b: np.piecewise(a, [b > 1], [lambda x: x - x.sum(), np.ones_like]),
    "piecewise tables": lambda a, b: np.piecewise(a, [b > 1], [lambda x: np.interp(x, KNOTS, KNOTS**2), np.sinc]),
    "joined by index": lambda a, b: (np.r_[a[0], 1, b, 0:2], np.c_[a, b], np.r_[a[None], b[None]], np.r_["0,2", a, b]),
    "chosen array": lambda a, b: (a if b[0] > 1 else b) * a[::-1],
    "clip": lambda a, b: (np.clip(a, 1, b), a.clip(max=2.5)),
    "round tens": lambda a, b: np.round(a, -1),
    "dtype": lambda a, b: (np.add(a > 0, b > 0, dtype=int), np.sum(a.real / 2, dtype=int), np.cumsum(a, dtype=a.dtype)),
    "initial": lambda a, b: (np.max(a, initial=2, where=b > 1), np.sum(a, initial=1, where=b > 1)),
    "in place": lambda a, b: into(np.add, a, a, b),
    "at": lambda a, b: written(np.add.at, a, [0, 0, 1], b[:3]),
    "methods": lambda a, b: (np.multiply.outer(a, b), np.maximum.accumulate(a), np.logical_or.reduce(b)),
    "one length": lambda a, b: np.hypot.reduce(a[:1]),
    "bincount": lambda a, b: np.bincount([0, 2, 2, 1, 0, 2], a),
    "cross": lambda a, b: np.cross(a[:3], b[:3]),
    "einsum": lambda a, b: (np.einsum("i,i", a, b), np.einsum("ij->j", a.reshape(2, 3)), np.tensordot(a, b, 1)),
    "matrices": lambda a, b: (np.linalg.multi_dot([a, MATRIX, b]), np.linalg.matrix_power(a[:4].reshape(2, 2), 2)),
    "sparse": lambda a, b: sparse.csr_array(MATRIX) @ a,
    "solve": lambda a, b: np.linalg.solve(MATRIX, a),
    "inv": lambda a, b: np.linalg.inv(np.tanh(1.0 * a[:4].real.astype(float)).reshape(2, 2) + 3 * np.eye(2)),
    "interp": lambda a, b: (np.interp(a, KNOTS, KNOTS**2), np.interp(KNOTS + 0.2, KNOTS, b)),
    "interp on knots": lambda a, b: (np.interp(KNOTS, [0, 0, 2, 2], a[:4]), np.interp(a[:2], [1], b[:1])),
    "search": lambda a, b: (np.searchsorted(KNOTS, a), np.searchsorted(KNOTS, a, "right"), np.digitize(b, KNOTS)),
    "index": lambda a, b: (a[np.searchsorted(KNOTS[1:], b[0])], MATRIX[0][int(b[1].real)]),
    "store at": lambda a, b: stored(a, int(b[1].real), 2.5),
    "vectorize": lambda a, b: np.vectorize(lambda x: (x > 0) + (x > 1) + x / 2)(a),
    "vectorize first": lambda a, b: np.vectorize(lambda x: x / 2 if x > 1 else 0)(a) * 1.0,
    "vectorize otypes": lambda a, b: np.vectorize(lambda x: x / 2, otypes=[int])(a),
    "builtins": lambda a, b: (sum(a), sum(a.tolist()), any(a), all(b), list(map(abs, a)), math.fsum(b[:2])),
    "extremes": lambda a, b: (max(np.append(a, a)), min(np.append(b, b)), max(a), min(b[0], b[1])),
    "types": lambda a, b: (isinstance(a[0], float), type(a.tolist()[0]) is int, hasattr(a[0].item(), "shape")),
    "filters": lambda a, b: (ndimage.laplace(a), ndimage.correlate1d(b, [1, 2], mode="constant", cval=3)),
    "complex filter": lambda a, b: ndimage.correlate1d(a, [1j, 2]),
    "halving filter": lambda a, b: ndimage.convolve(a, WEIGHTS),
    "convolve2d": lambda a, b: signal.convolve2d(a.reshape(2, 3), MATRIX[:2, :2], "same"),
    "scipy fft": lambda a, b: fft.fft(a, None, -1, None, False),
    "order": lambda a, b: (np.argsort(a, kind="stable"), b[a.argmax()], np.sort(a.reshape(3, 2), axis=0), np.sort(b)),
    "order in place": lambda a, b: (written(lambda x: x.sort(), a), b.reshape(2, 3).argmin(axis=0, keepdims=True)),
    "unravel_index": lambda a, b: np.unravel_index(np.argmax(a), (2, 3)),
    "softmax": lambda a, b: (special.softmax(a), special.log_softmax(x=b.reshape(2, 3), axis=1)),
    "logsumexp": lambda a, b: (special.logsumexp(a), special.logsumexp(b.reshape(2, 3), 0, keepdims=True)),
    "weighed logsumexp": lambda a, b: special.logsumexp(a, b=b, return_sign=True),
    "fft of cosines": lambda a, b: (fft.dct(a, 1), fft.idst(x=b, type=3, n=4, norm="ortho"), fftpack.dst(a)),
    "fft of a grid": lambda a, b: (fft.dctn(a.reshape(2, 3), norm="forward"), fftpack.idstn(b.reshape(3, 2), axes=0)),
    "fftpack": lambda a, b: (fftpack.diff(a, 2, period=3.0), fftpack.hilbert(b), fftpack.shift(a, 0.3), fftpack.fft(b)),
    "solve by factors": lambda a, b: (linalg.lu_solve(FACTORS, a, trans=1), linalg.solve_banded((1, 1), BANDS, b=b)),
    "solve sparse": lambda a, b: (spsolve(sparse.csc_array(1.0 * MATRIX), a), SPARSE_FACTORS.solve(b.astype(float))),
    "diags": lambda a, b: (sparse.diags([a, 2.0, b[1:]], [0, -2, 1]).T + sparse.csr_matrix(MATRIX)) @ b,
    "splev": lambda a, b: (interpolate.splev(a, SPLINE), interpolate.splev(b, SPLINE, der=1, ext=1)),
    "waves": lambda a, b: (signal.square(a.real.astype(float), 0.3), signal.sawtooth(np.arange(9.0), float(b[0].real))),
}
IN_ANY_ORDER = {name for name in CALLS if "fft" in name and "shift" not in name} | {"solve", "pad odd"}
IN_ANY_ORDER |= {"solve by factors", "solve sparse", "diags", "splev", "weighed logsumexp"}
"""Which of their results an infinity or NaN reaches depends on the library's order of operations."""

OF_TWO = {math.atan2, math.copysign, math.fmod, math.pow, math.isclose}
OF_ONE_OR_TWO = {math.log, math.hypot, complex}
ON_SCALARS = [f for f in STAND_INS if getattr(f, "__module__", "") in ("math", "cmath") and f is not math.fsum]
ON_SCALARS += [float, int, bool, complex]


def arrays(kind, rng):
    """Two of them. Those of Python's floats are ordinary, and the others have edge values."""
    return 2 * rng.normal(size=(2, 6)) if kind is float else rng.choice(numbers_of(kind)[:-1] + [kind(3)] * 3, (2, 6))


@pytest.mark.parametrize("name", CALLS)
def test_functions_of_arrays(name):
    rng = np.random.default_rng(0)

    assert assert_faithful(CALLS[name], *arrays(float, rng)) in ("same", "raises") or name == "vectorize first"
    for kind in (np.float64, np.bool_, np.uint8, np.int8, np.int64, np.float32):
        a, b = arrays(kind, rng)
        a, b = np.nan_to_num([a, b], posinf=9) if name in IN_ANY_ORDER else (a, b)
        assert_faithful(CALLS[name], a, b)
        assert_faithful(CALLS[name], a, arrays(np.int8, rng)[0])
    a, b = arrays(float, rng)
    assert_faithful(lambda a, b: CALLS[name](a + 1j * b, b - 0.5j * a), a, b, may_refuse=True)
    if name not in IN_ANY_ORDER:
        assert_faithful(CALLS[name], stored(a, 1, np.nan), stored(b, 2, np.nan))


@pytest.mark.slow
@pytest.mark.parametrize("function", ON_SCALARS, ids=lambda f: f"{f.__module__}.{f.__name__}")
def test_functions_of_numbers(function):
    values = [*numbers_of(float), -np.inf, -1.0, 1e-300, True, -3, np.uint8(200), np.float32(0.1)]
    for count in (1, 2)[function in OF_TWO : 1 + (function in OF_TWO | OF_ONE_OR_TWO)]:
        for args in itertools.product(values, repeat=count):
            assert_faithful(function, *args)
    if function.__module__ == "cmath":
        for parts in itertools.product([0.0, -0.0, -2.0, 0.5, 800.0], repeat=2):
            assert_faithful(lambda a, b: function(complex(a, b)), *parts)


def test_no_function_is_left_out():
    called = set()

    def noting(table):
        return {key: functools.partial(note, key, handler) for key, handler in table.items()}

    def note(key, handler, /, *args, **keywords):
        called.add(key)
        return handler(*args, **keywords)

    with mock.patch.dict(FUNCTIONS, noting(FUNCTIONS)), mock.patch.dict(STAND_INS, noting(STAND_INS)):
        for call in CALLS.values():
            assert_faithful(call, *arrays(float, np.random.default_rng(0)))
    assert (FUNCTIONS.keys() | STAND_INS.keys()) - called - set(ON_SCALARS) == set()
    assert COMPOSED - CALLS.keys() == {"polyval", "tensordot", "multi_dot", "matrix_power"}  # Several calls have these.


SMOOTH = [name for name in CALLS if name not in ("index", "store at", "masked max", "vectorize first")]


@pytest.mark.slow
@pytest.mark.parametrize("some", np.array_split(SMOOTH, 8), ids=lambda some: some[0])
def test_machine_code_and_slopes(some, check):
    def results(y):
        return described([CALLS[name](y[:6].copy(), y[6:12].copy()) for name in some], False)

    count = len(results(np.arange(12.0)))
    check(lambda t, y: [*results(y), *y[count:]], np.zeros(max(count, 12)), times=(0.3, 1.7))


def test_complex_functions_of_python_in_machine_code(check):
    functions = [f for f in ON_SCALARS if f.__module__ == "cmath" and f is not cmath.phase]
    check(lambda t, y: [f(z) for f, z in zip(functions, y, strict=True)], np.zeros(len(functions), complex))
