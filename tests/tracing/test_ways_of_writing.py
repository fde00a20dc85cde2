"""Functions as people write them are traced, and their machine code computes what they do."""

import cmath
import dataclasses
import functools
import math
from math import exp, sin

import numba
import numpy as np
import pytest
import sympy
from scipy import interpolate, ndimage, signal, sparse, special

import hbpc_dask as hb
from hbpc_dask.tracing.trace import trace

N = 12
RNG = np.random.default_rng(1)
X, MATRIX, ORDER = RNG.normal(size=N), RNG.normal(size=(N, N)), RNG.permutation(N)
SPARSE = sparse.random_array((N, N), density=0.3, random_state=RNG, format="csr")
KNOTS = np.sort(RNG.uniform(-3, 4, N))
KERNEL = RNG.normal(size=(2, 3))


def grid(y):
    return y.reshape(3, 4)


EXPRESSIONS = {
    "fancy": lambda t, y: y[ORDER] * y[::-1] + y[X > 0].sum() + grid(y)[1:, [0, 2]].mean() + y[-1] * y[..., None][3, 0],
    "moving": lambda t, y: np.roll(grid(y), (1, -1), (0, 1)).T.flatten() + np.tile(y[:6], 2) * np.repeat(y[:4], 3),
    "joining": lambda t, y: np.concatenate(([t], np.stack([y[:4], X[:4]], 1).ravel(), np.append(y[4:6], 2.0))),
    "blocks": lambda t, y: np.hstack([np.vstack(np.split(y, 2)).sum(0), np.insert(np.delete(y[:6], 1), 2, t)]),
    "r_": lambda t, y: np.r_[0.0, y[:-1]] * np.diag(np.outer(y, X)) + np.triu(np.outer(X, y)).sum(axis=0),
    "pad": lambda t, y: sum(np.diff(np.pad(y, 1, mode), 2) for mode in ("edge", "wrap", "reflect", "symmetric")),
    "pad values": lambda t, y: (
        np.pad(y, 1, constant_values=(t, 2))[2:] + np.pad(y, 2, "reflect", reflect_type="odd")[4:]
    ),
    "gradient": lambda t, y: np.gradient(y, KNOTS, edge_order=2) + np.gradient(grid(y), 0.5, 2.0)[1].ravel(),
    "diff": lambda t, y: np.diff(y, prepend=t) + np.trapezoid(y, KNOTS) + np.ediff1d(y, to_end=1.0),
    "reductions": lambda t, y: y.mean() * y + np.prod(grid(y), 0).repeat(3) + y.max() - np.min(y) + y.std() + sum(y),
    "running": lambda t, y: np.cumsum(y**2) + grid(y).cumprod(1).ravel() + np.maximum.accumulate(y),
    "norms": lambda t, y: (
        y / np.linalg.norm(y) + np.linalg.norm(grid(y), 1, axis=1).repeat(4) + np.average(y, weights=X)
    ),
    "products": lambda t, y: (
        MATRIX @ y + y @ MATRIX + MATRIX.dot(y) * np.dot(y, y) + (grid(y) @ MATRIX[:4, :4]).ravel()
    ),
    "sparse": lambda t, y: SPARSE @ y + y @ SPARSE.tocoo() + sparse.csc_matrix(SPARSE) * y + SPARSE.dot(np.sin(y)),
    "einsum": lambda t, y: np.einsum("ij,j,i->i", MATRIX, y, y) + np.einsum("...i,...i", grid(y), grid(y)).repeat(4),
    "tensors": lambda t, y: np.kron(y[:3], y[3:7]) + np.tile(np.cross(y[:3], y[3:6]), 4) + np.tensordot(MATRIX, y, 1),
    "scatter": lambda t, y: np.bincount(ORDER // 2, y * y, N) + np.convolve(y, X[:4], "same") + np.polyval(X[:3], y),
    "laplace": lambda t, y: (ndimage.laplace(grid(y), mode="wrap") + ndimage.laplace(grid(y))).ravel(),
    "filters": lambda t, y: (
        ndimage.convolve(grid(y), KERNEL, mode="constant", cval=2.0).ravel() + ndimage.correlate1d(y, X[:4])
    ),
    "signal": lambda t, y: signal.convolve2d(grid(y), KERNEL, "same", "symm").ravel(),
    "fft": lambda t, y: np.fft.irfft(1j * X[:7] * np.fft.rfft(y * y), N) + np.fft.ifft(np.fft.fft(y) * X).imag,
    "solve": lambda t, y: (
        np.tile(np.linalg.solve([[t, y[0], 1], [y[1], 0, 2], [0, y[2], 3]], y[3:6]), 4) + np.linalg.solve(MATRIX, y)
    ),
    "waves": lambda t, y: signal.square(3 * y, 0.2) + signal.sawtooth(5 * y, 0.3) + math.isclose(t, 2, abs_tol=0.5),
    "where": lambda t, y: np.where(y > 0, np.sqrt(y), -y) + np.where(X > 0, y, t) + ((y > 0) & ~(y > 1)) * y,
    "limits": lambda t, y: np.maximum(y, 0) ** 1.5 + np.clip(y, -0.5, t) + np.sign(y) + np.heaviside(y, 0.5) + abs(y),
    "select": lambda t, y: (
        np.select([y < -1, y < 0], [t, y * y], y) + np.nan_to_num(np.log(y)) + np.fmax(np.sqrt(y), t)
    ),
    "piecewise": lambda t, y: np.piecewise(y, [y < 0, y > 1], [np.sin, lambda x: x * x, 2.0]),
    "rounding": lambda t, y: y % 0.7 + y // 0.3 + t % -1.1 + np.round(y, 1) + np.ceil(y) + np.fmod(y, 0.4) + int(t),
    "truths": lambda t, y: y * ((t > 1) + (t > 2)) + ((y > 0) + (y > 1)) + np.any(y > 2) + (y < 0).astype(float).sum(),
    "builtins": lambda t, y: [min(x, t, 1) + max(0, x) + float(x) + all(v > -1 for v in y) + max(y) for x in y],
    "and or": lambda t, y: [(x > 0 and t < 2) * x + (x if not (x < -1 or t > 2) else 1 < t <= 2 + x) for x in y],
    "math": lambda t, y: [exp(x) * sin(t) + math.atan2(x, t) + math.log(2 + x * x, 3) + math.floor(x) for x in y],
    "special": lambda t, y: (
        special.erf(y) + special.expit(y) + special.j0(y) + special.exprel(y) + special.xlogy(t, y * y)
    ),
    "interp": lambda t, y: (
        np.interp(y, KNOTS, X) + np.interp(t, KNOTS, X, period=1.3) + np.interp(3 * y, KNOTS, X, 5, 7)
    ),
    "interp of y": lambda t, y: np.interp(KNOTS + 0.1, KNOTS, y) + np.interp(t, KNOTS, y),
    "lookup": lambda t, y: X[np.searchsorted(KNOTS[1:], t)] * y + MATRIX[int(t)] + [1.0, 3.0, 2.0][int(t)] + y[int(t)],
    "types": lambda t, y: (
        y * (isinstance(t, float) and np.isscalar(y[0]) and isinstance(y, np.ndarray) and y.ndim == 1)
    ),
    "arrays": lambda t, y: np.asarray(y, dtype=float) * np.array([t, 1] * 6) + np.full(N, t) + np.sum([y[0], y[1]]),
    "vectorize": lambda t, y: np.vectorize(lambda x: x if x > 0 else t)(y) + list(map(math.cos, y)),
}


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_expressions(name, check):
    check(EXPRESSIONS[name], np.zeros(N))


TABLES = {
    **{
        kind: interpolate.interp1d(KNOTS, X, kind, bounds_error=False, fill_value=(2.0, 3.0))
        for kind in ("linear", "cubic", "previous", "next", "nearest", "zero")
    },
    "extrapolating": interpolate.interp1d(KNOTS, X, fill_value="extrapolate"),
    "CubicSpline": interpolate.CubicSpline(KNOTS, X),
    "periodic": interpolate.CubicSpline(KNOTS / 9, np.append(X[1:], X[1]), bc_type="periodic"),
    "Pchip": interpolate.PchipInterpolator(KNOTS, X),
    "BSpline": interpolate.make_interp_spline(KNOTS, X, 3),
    "Univariate": interpolate.InterpolatedUnivariateSpline(KNOTS, X, ext=3),
    "BPoly": interpolate.BPoly.from_derivatives(KNOTS, MATRIX[:, :2]),
    "derivative": functools.partial(interpolate.CubicSpline(KNOTS, X), nu=1),
}


@pytest.mark.parametrize("name", TABLES)
def test_tables(name, check):
    check(lambda t, y: TABLES[name](2 * y) + TABLES[name](t), np.zeros(3))


def test_tables_of_several_columns(check):
    rows, columns = interpolate.CubicSpline(KNOTS, MATRIX[:, :3]), interpolate.interp1d(KNOTS, MATRIX[:3])
    check(lambda t, y: rows(t) * y + columns(t / 3) + rows(y[:2])[1], np.zeros(3))


def views(t, y):
    dy = np.zeros_like(y)
    u, du = grid(y), grid(dy)
    du[1:] += u[:-1]
    du.T[0] = t
    row = du[2]
    row *= u[0]
    y **= 2
    np.multiply(dy[:4], u[1], out=dy[:4])
    dy[1:] -= dy[:-1]
    np.add.at(dy, ORDER // 3, y)
    return dy


def masks(t, y):
    dy = y.copy()
    dy[dy < 0] = 0
    dy[y > 0.5] *= np.log(y[y > 0.5] - 0.5)
    cold = y < -0.5
    dy[cold] += X[cold] * y[cold].sum()
    dy[np.where(y > 1)] = t
    return np.divide(dy, y, out=np.ones(N), where=y > 0)


def minmod(a, b):
    if a * b <= 0:
        return 0.0
    return a if abs(a) < abs(b) else b


def cells(t, y):
    dy, total, fluxes = np.zeros(len(y)), 0.0, []
    for i in range(len(y)):
        if y[i] > 1.5:
            continue
        if y[i] > 0:
            rate = math.sqrt(y[i])
            dy[i - 1] += rate
        elif -1 < y[i] < -0.2 or t > 2:
            rate = 2.0
        else:
            rate = minmod(y[i] - y[i - 1], y[i - 1] - y[i - 2])
        dy[i] -= rate
        total += rate
    for x in y:
        if x < 0:
            fluxes.append(x * x)
        else:
            fluxes.append(t)
    return dy + total / len(y) + fluxes


def schedule(t, y):
    for end, dose in ((1, 2.0), (2, 0.5)):  # noqa: B007
        if t < end:
            break
    else:
        dose = 0
    index, mode = (1, "on") if y[0] > 0 else (2, "off")
    source = X if mode == "on" else 0.0
    return dose * y + y[index] + source


def chosen_array(t, y):
    a, b = y.copy(), 2 * y
    c = a if t > 1 else b
    c[0] = 5.0
    return a + b


def guarded(t, y):
    if y[0] > 100:
        raise ValueError(f"too hot at t={t:.3f}")
    return -y


BUFFER = np.zeros(N)


def fill(out, y):
    out[1:] = y[:-1]
    out[0] = 1.0


def buffered(t, y):
    fill(BUFFER, y)
    source = 2 * X
    source[::2] += y[::2]
    source *= t
    return np.sin(BUFFER) + source


@numba.njit
def jitted(y, k):
    out = np.empty_like(y)
    for i in numba.prange(len(y)):
        out[i] = k * y[i - 1] if y[i] > 0 else math.tanh(y[i])
    return out


@dataclasses.dataclass
class Model:
    rates: dict
    weights: np.ndarray

    def __rate(self, x):
        return self.rates["k"] * math.exp(x) if x < self.rates["limit"] else x ** self.rates["power"]

    def __call__(self, t, y, scale=1.0):
        self.last = out = np.zeros(len(y))
        for i, x in enumerate(y):
            out[i] = self.__rate(x) * self.weights[i]
        return scale * out


MODEL = Model({"k": 2, "limit": 0, "power": 2}, X)
FUNCTIONS = [views, masks, cells, schedule, chosen_array, guarded, buffered, lambda t, y: jitted(y, t)]


@pytest.mark.parametrize("function", [*FUNCTIONS, MODEL, MODEL.__call__, functools.partial(MODEL, scale=3)])
def test_statements(function, check):
    check(function, np.zeros(N))


def test_a_branch_in_each_of_many_cells_becomes_a_few_loops(check):
    code = check(cells, np.zeros(400))
    assert len(code.code.layout.steps["implicit"]) < 40 and len(code.code.jacobian.entries) < 10 * 400


@pytest.mark.parametrize("modules", ["numpy", "math"])
def test_lambdify(modules, check):
    t, a, b = sympy.symbols("t a b")
    rates = [sympy.Piecewise((sympy.exp(a), t < 1), (b, True)), sympy.Max(a, b) * sympy.Abs(a) ** 1.5]
    check(sympy.lambdify((t, (a, b)), rates, modules), np.zeros(2))


def test_a_function_without_source(check):
    names = {"np": np, "math": math, "exp": exp, "table": TABLES["CubicSpline"], "rates": {"k": 2.0}}
    helper = "def helper(y):\n out = np.zeros(2)\n out[0] = max(y[1], 0) if y[0] > 0 else exp(y[0])\n return out\n"
    exec(f"{helper}def f(t, y):\n return helper(y) + (math.sin(t) if 1 < t < 2 else rates['k']) * table(t)", names)
    check(names["f"], np.zeros(2))


def test_source_that_was_edited_since_is_not_used(tmp_path, check):
    (path := tmp_path / "model.py").write_text("def f(t, y):\n    return y if y[0] > 0 else 3 * y\n")
    exec(compile("def f(t, y):\n    return y if y[0] > 0 else 2 * y\n", str(path), "exec"), names := {})
    check(names["f"], np.zeros(1))


@pytest.mark.parametrize("size", [4, 100])
def test_complex_states(size, check):
    hamiltonian = np.diag(np.full(size - 1, 1 + 2j), 1) + np.eye(size)

    def function(t, psi):
        out = np.zeros(size, complex)
        out[1:] = np.diff(psi) * cmath.exp(1j * t)
        out.real += np.angle(psi)
        out[0] = psi[1] ** 2 / (3 + psi[0].conjugate()) + np.vdot(psi, psi) / size + np.sqrt(psi[2])
        return out - 1j * (hamiltonian @ psi + abs(psi) ** 2 * psi) + np.where(psi.imag > 0, np.exp(psi), 1)

    check(function, np.zeros(size, complex))


def test_tracing_leaves_the_users_objects_as_they_were():
    model, log = Model({"k": 2, "limit": 0, "power": 2}, X), []
    BUFFER[:] = 7
    trace(hb.Problem(implicit=lambda t, y: log.append(t) or model(t, y) + buffered(t, y), y0=X, t_span=(0, 1)))
    assert not log and not hasattr(model, "last") and (BUFFER == 7).all()


@pytest.mark.parametrize("size", [4, 100])
def test_other_numbers_give_the_same_program(size):
    def program(k, limit, power, weights, knots):
        model = Model({"k": k, "limit": limit, "power": power}, weights)
        function = lambda t, y, c: model(t, y) + c * np.interp(t, knots, knots**2)  # noqa: E731
        return trace(hb.Problem(implicit=function, args=(k,), y0=np.ones(size), t_span=(0, 1))).program

    assert program(0, 0, 2, np.zeros(size), KNOTS) is program(1.5, 1, 2.7, np.arange(size), np.arange(50.0))
