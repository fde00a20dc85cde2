"""DAEs of index 1, against exact solutions."""

import dataclasses

import numpy as np
import pytest
from scipy import linalg, sparse
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.sparse.linalg import factorized
from stiff_problems import DAES, daes

import hbpc_dask as hb
from hbpc_dask.method.options import ADAPTIVE_METHOD

MIXING = np.array([[1, 2, 0], [0.5, -1, 1], [3, 0, 1]]), np.array([[1, 0, 1], [1, 2, 0], [0, -1, 3]])


def turning(t, y):
    """The solution is (cos t, sin t, exp(sin t))."""
    u, v, z = y
    return np.array([-np.log(z), u * z * np.exp(-v), z**3 + z - np.exp(3 * v) - np.exp(np.sin(t))])


def turned(t):
    return np.array([np.cos(t), np.sin(t), np.exp(np.sin(t))])


def forms(route, form, end=2.0):
    """The problem in this form, from a guess; and the matrix that leads from its unknowns to those of `turning`."""
    if form == "split":
        explicit = lambda t, y: np.array([y[1] - y[0], y[0] / 2, 0 * y[2]])  # noqa: E731
        implicit = lambda t, y: turning(t, y) - explicit(t, y)  # noqa: E731
        return route.problem(implicit, [1, 1, 0], [1, 0, 3], (0, end), explicit), np.eye(3)
    rows, columns = MIXING if form == "no zero row" else (np.eye(3), np.eye(3))
    if form == "reordered":
        rows = np.array([[0, 0, -7], [2, 0, 0], [0, 1e-9, 0]])
    mass, y0 = rows @ np.diag([1, 1, 0]) @ columns, np.linalg.solve(columns, [1, 0, 3])
    return route.problem(lambda t, y: rows @ turning(t, columns @ y), mass, y0, (0, end)), columns


FORMS = pytest.mark.parametrize("form", ["plain", "split", "reordered", "no zero row"])


@FORMS
def test_the_order_is_eight(route, form):
    problem, columns = forms(route, form, end=4.0)
    ends = [route.solve(problem, ADAPTIVE_METHOD, n_steps=n).y[:, 0, -1] for n in (6, 12)]
    errors = [np.abs(columns @ end - turned(4.0)).max() for end in ends]
    assert np.log2(errors[0] / errors[1]) > 7.5 and errors[1] < 1e-9


@FORMS
def test_adaptive_steps_dense_output_and_events_keep_the_tolerance(route, form):
    problem, columns = forms(route, form)
    solution = route.solve(problem, rtol=1e-8, dense_output=True, events=lambda t, y: (columns @ y)[2, 0] - 2)
    times = np.linspace(0, 2, 41)
    assert solution.stats.index == 1 and solution.stats.n_steps < 40
    np.testing.assert_allclose(columns @ solution.y[:, -1], turned(solution.t), atol=2e-8)
    np.testing.assert_allclose(columns @ solution.sol(times)[:, 0], turned(times), atol=5e-8)
    np.testing.assert_allclose(solution.t_events[0], [np.arcsin(np.log(2))], rtol=1e-7)


@pytest.mark.parametrize("name", DAES)
@pytest.mark.parametrize("where", ["here", "lane"])
def test_each_standard_problem_reaches_its_reference(name, where, request):
    case = DAES[name]()
    options = {} if where == "here" else {"client": request.getfixturevalue("client"), "grain": where}
    solution = case.solve(1e-8, **options)
    assert (solution.stats.index, solution.stats.backend) == (case.index, "compiled")
    assert case.error(solution.y[..., -1]) < max(1e-7, 10.0**-case.digits)
    assert where == "here" or len(set(solution.stats.placement)) == 2


@pytest.mark.parametrize("steps", [{"n_steps": 16}, {"rtol": 1e-8}], ids=str)
@pytest.mark.parametrize("grain", ["fused", "lane", "block"])
@pytest.mark.parametrize("backend", ["compiled", "numpy"])
def test_each_grain(backend, grain, steps, client):
    problem = hb.Problem(implicit=turning, mass=[1, 1, 0], y0=[1, 0, 3], t_span=(0, 2))
    solution = hb.solve(problem, **steps, grain=grain, client=client, backend=backend, t_eval=[0, 1, 2])
    np.testing.assert_allclose(solution.y, turned(solution.t), atol=5e-8)


@pytest.mark.parametrize(
    "method", [hb.LimitRK(), hb.HBPC(6, "auto"), hb.HBPC(8, 11, "ho")], ids=["limit", "auto", "ho"]
)
def test_other_methods(method):
    problem = hb.Problem(implicit=turning, mass=[1, 1, 0], y0=[1, 0, 3], t_span=(0, 2))
    np.testing.assert_allclose(hb.solve(problem, method, n_steps=20).y[:, -1], turned(2), atol=1e-8)


def test_a_graph_and_a_run_backwards():
    problem = hb.Problem(implicit=turning, mass=[1, 1, 0], y0=[1, 0, 3], t_span=(0, -2))
    solution = hb.build_graph(problem, n_steps=16).result.compute(scheduler="sync")
    np.testing.assert_allclose(solution.y, turned(solution.t), atol=1e-8)


def diode(t, y, supply):
    """A capacitor is charged by the voltage of a diode, which a resistor feeds."""
    return np.array([y[1] - y[0], (supply(t) - y[1]) / 1e3 - 1e-14 * np.expm1(y[1] / 0.026)])


def across_the_diode(supply):
    return brentq(lambda z: diode(0, [0, z], lambda t: supply)[1], -50, 2, xtol=1e-15)


@pytest.mark.parametrize("guess", [0, -30, 5, 1e4])
def test_a_guess_is_mended_from_far_off_and_the_rest_stays(route, guess):
    problem = route.problem(lambda t, y: diode(t, y, lambda t: 10), [1, 0], [0.1, guess])
    first = route.solve(problem, rtol=1e-8).y[:, 0, 0]
    assert first[0] == 0.1 and first[1] == pytest.approx(across_the_diode(10), rel=1e-9)


def test_a_guess_at_which_the_constraint_is_flat_is_moved(route):
    problem = route.problem(lambda t, y: np.array([-y[1], y[1] ** 2 - y[0]]), [1, 0], [4, 0])
    np.testing.assert_allclose(route.solve(problem, rtol=1e-9).y[:, 0, -1], [1.5**2, 1.5], rtol=1e-8)


@pytest.mark.parametrize("steps", [{"n_steps": 24}, {"rtol": 1e-9}], ids=str)
def test_the_algebraic_unknowns_are_mended_after_every_jump(route, steps):
    def supply(t):
        return np.where((t > 1) & (t < 2), 100.0, -20.0)

    problem = route.problem(lambda t, y: diode(t, y, supply), [1, 0], [0, 0], (0, 3))
    solution, charge = route.solve(problem, **steps, breakpoints=[1, 2], t_eval=[1, 1.001, 2, 2.001, 3]), 0.0
    for volts in (-20, 100, -20):
        charge = across_the_diode(volts) + (charge - across_the_diode(volts)) / np.e
    np.testing.assert_allclose(solution.y[1, 0], [across_the_diode(x) for x in (-20, 100, 100, -20, -20)], rtol=1e-8)
    assert solution.y[0, 0, -1] == pytest.approx(charge, rel=1e-8)


def test_an_algebraic_unknown_may_jump_at_a_switch_on_the_state(route):
    problem = route.problem(lambda t, y: np.array([y[1], y[1] - np.where(y[0] > 1, 3, 1)]), [1, 0], [0, 0], (0, 2))
    np.testing.assert_allclose(route.solve(problem, rtol=1e-8).y[:, 0, -1], [4, 3], rtol=1e-6)


def test_a_mode_that_grows_through_a_constraint_is_followed(route):
    seeded = route.problem(lambda t, y: np.array([y[1], y[1] - 100 * y[0] * (1 - y[0])]), [1, 0], [1e-14, 0], (0, 100))
    assert route.solve(seeded, rtol=1e-4, atol=1e-4).y[0, 0, -1] == pytest.approx(1, rel=1e-4)


def test_an_atol_below_a_constraints_rounding_does_not_stall_the_run():
    case = daes.robertson_dae()
    solution = hb.solve(case.problem, rtol=1e-8, atol=1e-22)
    assert case.error(solution.y[:, -1]) < 1e-9 and solution.stats.n_steps < 1000


@pytest.mark.parametrize("backend", ["compiled", "numpy"])
@pytest.mark.parametrize("size", [3, 40])
def test_complex_unknowns(backend, size):
    y0 = np.array([np.linspace(1, 2j, size), np.zeros(size)])
    problem = hb.Problem(
        implicit=lambda t, y: np.array([y[1], 1j * y[1] - y[0]]),
        mass=[np.full(size, 2j), np.zeros(size)],
        y0=y0,
        t_span=(0, 1),
    )
    end = hb.solve(problem, rtol=1e-9, backend=backend).y[..., -1]
    np.testing.assert_allclose(end, np.outer([1, -1j], y0[0]) * np.exp(-0.5), rtol=1e-8)


def elements(n):
    """The mass and the stiffness of linear elements, whose two end rows are to be constraints."""
    lengths = np.diff(np.linspace(0, 1, n) ** 1.3)
    sums = sparse.diags_array([np.ones(n - 1)] * 2, offsets=[0, 1], shape=(n - 1, n))
    differences = sparse.diags_array([-np.ones(n - 1), np.ones(n - 1)], offsets=[0, 1], shape=(n - 1, n))
    mass = (
        sums.T @ sparse.diags_array(lengths / 4) @ sums + differences.T @ sparse.diags_array(lengths / 12) @ differences
    )
    return sparse.csr_array(mass), sparse.csr_array(differences.T @ sparse.diags_array(1 / lengths) @ differences)


@pytest.mark.parametrize("aid", [None, "jac", "jac_sparsity", "operator", "linear_solver", "preconditioner"])
@pytest.mark.parametrize("backend", ["compiled", "numpy"])
def test_finite_elements_with_moving_boundary_rows_and_a_split(backend, aid):
    """With u = x sin t + w, the inner w solves an ODE that SciPy takes."""
    n = 9 if aid == "operator" else 35
    (mass, stiffness), x, inner = elements(n), np.linspace(0, 1, n) ** 1.3, np.pad(np.ones(n - 2), 1)
    rows = sparse.csr_array(sparse.diags_array(inner) @ mass)
    jac = sparse.csr_array(-sparse.diags_array(inner) @ stiffness + sparse.diags_array(1 - inner))

    def solver(t, y, rho):
        return factorized(sparse.csc_array(rows - rho * jac + 0j * rows))

    aids = {"jac": jac, "jac_sparsity": jac, "linear_solver": solver, "preconditioner": solver}
    given = {"jac": sparse.linalg.aslinearoperator(jac)} if aid == "operator" else {aid: aids[aid]} if aid else {}
    problem = hb.Problem(
        implicit=lambda t, u: jac @ u - (1 - inner) * x * np.sin(t),
        explicit=lambda t, u: rows @ np.cos(u),
        mass=rows,
        y0=np.zeros(n),
        t_span=(0, 1),
        **given,
    )
    solution, inverse = hb.solve(problem, rtol=1e-7, backend=backend), np.linalg.inv(mass.toarray()[1:-1, 1:-1])

    def of_inner(t, w):
        u = x * np.sin(t) + np.pad(w, 1)
        return inverse @ (mass @ (np.cos(u) - x * np.cos(t)) - stiffness @ u)[1:-1]

    expected = x * np.sin(1) + np.pad(
        solve_ivp(of_inner, (0, 1), np.zeros(n - 2), "Radau", rtol=1e-9, atol=1e-11).y[:, -1], 1
    )
    assert solution.stats.backend == backend
    np.testing.assert_allclose(solution.y[:, -1], expected, atol=3e-7)


@pytest.mark.parametrize("n", [6, 60, 1200])
def test_capacitors_that_float_as_one_network(n):
    """M is the Laplacian of a chain, and M y' = −y decays in each of its modes but the constant one, which is zero."""
    links = sparse.diags_array([-np.ones(n - 1), np.ones(n - 1)], offsets=[0, 1], shape=(n - 1, n))
    mode, capacity = np.cos(np.pi * (np.arange(n) + 0.5) * (n // 2) / n), 2.0
    problem = hb.Problem(implicit=lambda t, y: -y, mass=links.T @ links, y0=mode + 5, t_span=(0, 1))
    solution = hb.solve(problem, rtol=1e-8, atol=1e-8)
    np.testing.assert_allclose(solution.y[:, [0, -1]], np.outer(mode, [1, np.exp(-1 / capacity)]), atol=1e-7)


@pytest.mark.parametrize("backend", ["compiled", "numpy"])
@pytest.mark.parametrize("size", [5, 30])
def test_constraints_in_any_order_and_with_zeros_on_their_diagonal(backend, size):
    rng = np.random.default_rng(size)
    chain = 3 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1)
    for block in (chain[rng.permutation(size)], np.eye(size, k=1) + np.eye(size, k=-1) * 2 + np.diag(np.eye(size)[0])):
        problem = hb.Problem(
            implicit=lambda t, y, block=block: np.array([-y[1], block @ y[1] - y[0]]),
            mass=np.outer([1, 0], np.ones(size)),
            y0=np.outer([1, 0], np.linspace(1, 2, size)),
            t_span=(0, 0.01),
        )
        expected = linalg.expm(-0.01 * np.linalg.inv(block)) @ problem.y0[0]
        np.testing.assert_allclose(hb.solve(problem, rtol=1e-9, backend=backend).y[0, :, -1], expected, rtol=1e-7)


def test_a_constraint_on_a_sum_over_all_unknowns():
    n = 100
    y0 = np.append(np.linspace(0, 2, n), 7)

    def f(t, y):
        return np.append(y[n] - y[:n], y[n] + np.sum(y[:n] + y[n]) / n)

    end = hb.solve(hb.Problem(implicit=f, mass=np.arange(n + 1) < n, y0=y0, t_span=(0, 1)), rtol=1e-9).y[:, -1]
    np.testing.assert_allclose(end[:n], np.exp(-1.5) + (y0[:n] - 1) / np.e, atol=1e-8)


@pytest.mark.parametrize("steps", [{"n_steps": 20}, {"rtol": 1e-9}], ids=str)
def test_each_member_of_an_ensemble_is_mended(route, steps):
    def f(t, y, rate):
        return np.array([-y[1], y[1] ** 3 - (rate * y[0]) ** 3 * np.where(t > 0.5, 8, 1)])

    rates = np.linspace(0.5, 1.5, 5)
    problem = route.problem(f, [1, 0], [1, 9], args=(1.0,))
    ensemble = hb.solve_many(
        problem, args=rates[:, None], t_eval=[0, 1], breakpoints=[0.5], backend=route.backend, **steps
    )
    end = np.exp(-1.5 * rates)
    np.testing.assert_allclose(ensemble.y[:, :, 0].T, [[1 + 0 * rates, rates], [end, 2 * rates * end]], rtol=1e-8)
    assert ("side by side" in ensemble.stats.backend_reason) == (route.copies == 1 and route.backend == "compiled")


def test_a_checkpoint_goes_on_to_a_later_end_and_knows_its_mass(tmp_path):
    problem, path = hb.Problem(implicit=turning, mass=[1, 1, 0], y0=[1, 0, 3], t_span=(0, 1)), tmp_path / "run"
    hb.solve(problem, rtol=1e-9, checkpoint=path)
    solution = hb.solve(dataclasses.replace(problem, t_span=(0, 2)), rtol=1e-9, checkpoint=path)
    assert solution.stats.resumed_from > 0
    np.testing.assert_allclose(solution.y, turned(solution.t), atol=1e-8)
    with pytest.raises(ValueError, match="another"):
        hb.solve(dataclasses.replace(problem, t_span=(0, 3), mass=[2, 1, 0]), rtol=1e-9, checkpoint=path)
    solution.save(tmp_path / "saved.npz")
    assert hb.Solution.load(tmp_path / "saved.npz").stats.index == 1


@pytest.mark.parametrize("rod", [1.5, 1.01])
@pytest.mark.parametrize("rtol", [1e-3, 1e-9])
def test_a_linkage_does_not_go_over_to_its_mirror_image(route, rod, rtol):
    """The crank's angle is linear in t, so only the constraint can limit the steps."""

    def f(t, y):
        return np.array([1 + 0 * y[0], (y[1] - np.cos(y[0])) ** 2 + np.sin(y[0]) ** 2 - rod**2])

    solution = route.solve(route.problem(f, [1, 0], [0, 1 + rod], (0, 20)), rtol=rtol)
    exact = np.cos(solution.t) + np.sqrt(rod**2 - np.sin(solution.t) ** 2)
    np.testing.assert_allclose(solution.y[1, 0], exact, atol=10 * rtol)


def test_thousands_of_floating_capacitors():
    """Each joins two resistors, of which one leads to a source. Half of the source's voltage fades at the other."""
    capacities = np.repeat(np.linspace(1, 2, 100), 50)
    mass = sparse.kron(sparse.diags_array(capacities), np.array([[1.0, -1], [-1, 1]]))
    problem = hb.Problem(implicit=lambda t, u: [1, 0] - u, mass=mass, y0=np.zeros((5000, 2)), t_span=(0, 1))
    np.testing.assert_allclose(hb.solve(problem).y[:, 1, -1], np.exp(-0.5 / capacities) / 2, rtol=1e-7)


@pytest.mark.parametrize("acidity", [1.8e-5, 1e3], ids=["weak", "strong"])
def test_a_titration_stays_on_the_positive_root(route, acidity):
    """The negative root goes on smoothly from it, beyond the pole at h = 0."""

    def charge(base, h):
        return base + h - 1e-14 / h - 0.1 * acidity / (acidity + h)

    def exact(base):
        return brentq(lambda h: charge(base, h), 1e-16, 1, xtol=1e-30)

    problem = route.problem(lambda t, y: np.array([1e-3 + 0 * y[0], charge(*y)]), [1, 0], [0, exact(0)], (0, 200))
    base, h = route.solve(problem, atol=1e-20).y[:, 0]
    np.testing.assert_allclose(h, [exact(each) for each in base], rtol=1e-5)
    with pytest.raises(hb.IntegrationError):
        route.solve(problem, n_steps=101)


@pytest.mark.parametrize("steps", [{}, {"n_steps": 1}], ids=str)
def test_a_span_of_no_length_gives_the_consistent_start(route, steps):
    problem = route.problem(lambda t, y: np.array([y[1], y[1] ** 3 - y[0] - np.sin(t)]), [1, 0], [8, 1], (0, 0))
    np.testing.assert_allclose(route.solve(problem, **steps).y[:, 0, -1], [8, 2], rtol=1e-7)
