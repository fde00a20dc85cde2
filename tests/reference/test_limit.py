"""LimitRK, against its own equations solved in multiple precision, exact solutions and SciPy."""

import dataclasses

import mpmath
import numpy as np
import pytest
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.sparse.linalg import aslinearoperator

import hbpc_dask as hb
from hbpc_dask import catalog
from hbpc_dask.method.tableau import exact_tableau


def literal_steps(terms, y0, h, order, guesses):
    """Steps of Y_l = y + Q_l(Y) with 60 digits. `terms(y)` gives F and Ḟ; `guesses` has each step's later stages."""
    with mpmath.workdps(60):
        B1, B2 = (
            np.array([[mpmath.mpf(w.numerator) / w.denominator for w in r] for r in B]) for B in exact_tableau(order)
        )
        y, h = np.array([mpmath.mpmathify(x) for x in y0]), mpmath.mpf(h)

        def residual(*unknowns):
            stages = np.vstack([y, np.reshape(unknowns, (-1, len(y)))])
            f, f_dot = map(np.array, zip(*map(terms, stages), strict=True))
            return list((stages - y - B1 @ f * h - B2 @ f_dot * h**2)[1:].ravel())

        for guess in guesses:
            y = np.array(list(mpmath.findroot(residual, np.ravel(guess).tolist(), tol=1e-40)))[-len(y) :]
        return y.astype(complex)


def van_der_pol_terms(eps):
    def terms(y):
        x, v = y
        a = ((1 - x**2) * v - x) / eps
        return [v, a], [a, ((-2 * x * v - 1) * v + (1 - x**2) * a) / eps]

    return terms


def pareschi_russo_terms(eps):
    def terms(y):
        u, v = -y[1], y[0] + (mpmath.sin(y[0]) - y[1]) / eps
        return [u, v], [-v, u + (mpmath.cos(y[0]) * u - v) / eps]

    return terms


def end(problem, order, n_steps, **options):
    return hb.solve(problem, hb.LimitRK(order), n_steps=n_steps, **options).y[:, -1]


@pytest.mark.parametrize("z", [-0.5, 2j, -30 + 40j, -1e4, -1e8])
def test_a_step_of_order_4_is_the_pade_approximant(z):
    problem = hb.Problem(implicit=lambda t, y: z * y, y0=[1 + 0 * z], t_span=(0, 1))
    assert end(problem, 4, 1) == pytest.approx([(12 + 6 * z + z * z) / (12 - 6 * z + z * z)], rel=1e-10)


@pytest.mark.parametrize(("order", "rtol"), [(6, 1e-12), (10, 1e-12), (16, 1e-11), (24, 1e-6)])
@pytest.mark.parametrize("z", [-3.0, -200.0])
def test_a_linear_step_of_any_order_solves_the_method_s_equations(order, rtol, z):
    problem = hb.Problem(implicit=lambda t, y: z * y, y0=[1.0], t_span=(0, 1))
    expected = literal_steps(lambda y: (z * y, z * z * y), [1], 1, order, [np.ones(order // 2 - 1)])
    assert end(problem, order, 1) == pytest.approx(expected, abs=rtol)


@pytest.mark.parametrize("order", [4, 6, 8])
@pytest.mark.parametrize(
    ("name", "terms", "eps"),
    [("van_der_pol", van_der_pol_terms, eps) for eps in (1e-1, 1e-3, 1e-5, 1e-8)]
    + [("pareschi_russo", pareschi_russo_terms, eps) for eps in (1e-3, 1e-6)],
)
def test_coarse_stiff_steps_solve_the_method_s_equations(name, terms, eps, order):
    problem = getattr(catalog, name)(eps)
    graph = hb.build_graph(problem, hb.LimitRK(order), n_steps=4)
    stages = [graph[n, 0].compute(scheduler="synchronous").stages[1:] for n in range(4)]
    expected = literal_steps(terms(eps), problem.y0, problem.t_span[1] / 4, order, stages)
    assert stages[-1][-1] == pytest.approx(expected, abs=1e-12 + 1e-16 / eps)

    def whole(t, y):
        return np.add(problem.implicit(t, y), problem.explicit(t, y))

    true = solve_ivp(whole, problem.t_span, problem.y0, "LSODA", rtol=1e-6).y[:, -1]
    assert stages[-1][-1] == pytest.approx(true, abs=2e-3), "Newton found a spurious root"


@pytest.mark.parametrize("order", [4, 6, 8])
def test_the_order_shows_on_a_nonlinear_time_dependent_problem(order):
    problem = hb.Problem(
        implicit=lambda t, y: np.exp(2 * np.sin(t)) - y**2,
        explicit=lambda t, y: np.cos(t) * y,
        y0=[1],
        t_span=(0, 4),
    )
    runs = [hb.solve(problem, hb.LimitRK(order), n_steps=n) for n in (12, 24)]
    coarse, fine = (np.abs(run.y[0] - np.exp(np.sin(run.t))).max() for run in runs)
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.1)


def test_many_corrections_end_where_it_does():
    problem = catalog.pareschi_russo(0.1)
    corrected = hb.solve(problem, hb.HBPC(6, 150, "original"), n_steps=8, backend="numpy").y[:, -1]
    assert end(problem, 6, 8) == pytest.approx(corrected, abs=1e-11)


def ways_to_give(J, M):
    shifted = sparse.eye_array(len(J)).toarray() if M is None else M
    return {
        "estimated": {},
        "dense": {"jac": J},
        "sparse": {"jac": lambda t, y: sparse.csr_array(J)},
        "pattern": {"jac_sparsity": J != 0},
        "operator": {"jac": aslinearoperator(J)},
        "solver": {"linear_solver": lambda t, y, rho: lambda v: np.linalg.solve(shifted - rho * J, v)},
    }


@pytest.mark.parametrize("way", ways_to_give(np.eye(1), None))
@pytest.mark.parametrize("with_mass", [False, True])
@pytest.mark.parametrize("factor", [1.0, 1 + 0.5j])
def test_every_kind_of_jacobian_and_mass_matrix_gives_the_exact_solution(factor, with_mass, way):
    n = 12
    neighbours = np.eye(n, k=1) + np.eye(n, k=-1)
    J, M = 30 * factor * (neighbours - 2 * np.eye(n)), (4 * np.eye(n) + neighbours) / 6 if with_mass else None
    y0 = factor * np.sin(np.pi * np.arange(1, n + 1) / (n + 1))
    problem = hb.Problem(
        implicit=lambda t, y: J @ y, explicit=lambda t, y: y, y0=y0, t_span=(0, 1), mass=M, **ways_to_give(J, M)[way]
    )
    solution = hb.solve(problem, hb.LimitRK(8), n_steps=4)
    exact = expm(np.linalg.solve(M if with_mass else np.eye(n), J + np.eye(n))) @ y0
    assert solution.y[:, -1] == pytest.approx(exact, abs=1e-9)
    assert solution.stats.newton_iterations[0] <= 4 * 15


def test_a_complex_function_need_not_be_analytic():
    problem = hb.Problem(implicit=lambda t, y: 1j * np.abs(y) ** 2 * y, y0=[1 + 1j], t_span=(0, 1))
    assert end(problem, 8, 10) == pytest.approx([(1 + 1j) * np.exp(2j)], abs=1e-9)


def test_supplied_derivatives_give_the_same_stiff_steps():
    plain, terms = catalog.van_der_pol(1e-5), van_der_pol_terms(1e-5)
    supplied = dataclasses.replace(
        plain, implicit_dot=lambda t, y: [0, terms(y)[1][1]], explicit_dot=lambda t, y: [terms(y)[1][0], 0]
    )
    assert end(supplied, 4, 4) == pytest.approx(end(plain, 4, 4), abs=1e-10)


@pytest.mark.parametrize("part", ["implicit", "explicit"])
def test_either_part_alone_runs_backwards_too(part):
    problem = hb.Problem(**{part: lambda t, y: [y[1], -y[0]]}, y0=[0, 1], t_span=(0, -3))
    assert end(problem, 8, 12) == pytest.approx([np.sin(-3), np.cos(-3)], abs=1e-11)


def test_output_between_steps_and_events_are_as_exact_as_the_steps():
    problem = hb.Problem(implicit=lambda t, y: -1e4 * (y - np.cos(t)) - np.sin(t), y0=[1], t_span=(0, 3))
    t = np.linspace(0, 3, 17)
    solution = hb.solve(problem, hb.LimitRK(8), dt=0.35, t_eval=t, dense_output=True, events=lambda t, y: y[0])
    assert solution.y[0] == pytest.approx(np.cos(t), abs=1e-9)
    assert solution.sol(1.234) == pytest.approx([np.cos(1.234)], abs=1e-9)
    assert solution.t_events[0] == pytest.approx([np.pi / 2], abs=1e-9)
    assert (solution.stats.method, solution.levels.shape) == ("LimitRK(order=8)", (1, 1))


@pytest.mark.parametrize("grain", ["block", "lane", "fused"])
def test_every_grain_on_a_cluster_agrees_with_this_process(grain, client):
    problem = catalog.van_der_pol(1e-3)
    assert end(problem, 6, 8, client=client, grain=grain) == pytest.approx(end(problem, 6, 8), abs=1e-12)


def test_a_failed_step_raises_with_the_finished_ones():
    problem = hb.Problem(implicit=lambda t, y: y * np.sqrt(0.29 - t), y0=[1], t_span=(0, 0.4))
    with pytest.raises(hb.IntegrationError, match=r"t=0\.28 \(step 14") as raised:
        end(problem, 6, 20)
    finished = raised.value.solution
    assert np.log(finished.y[0]) == pytest.approx(2 / 3 * (0.29**1.5 - (0.29 - finished.t) ** 1.5), abs=1e-6)
    assert len(finished.t) == 15


def test_bad_arguments_are_refused():
    with pytest.raises(ValueError, match="order must be even"):
        hb.LimitRK(5)
    with pytest.raises(ValueError, match="Give n_steps or dt"):
        hb.solve(catalog.power_law(), hb.LimitRK(4), rtol=1e-6)
    with pytest.raises(dataclasses.FrozenInstanceError):
        hb.LimitRK(4).order = 6
