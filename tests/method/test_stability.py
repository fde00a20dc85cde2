"""`stability`, against known angles, closed forms and real runs."""

import numpy as np
import pytest

import hbpc_dask as hb

pytestmark = pytest.mark.filterwarnings("ignore:The top levels end")  # Runs outside the region are meant to go wrong.

# Order, weights, the angles of "star", "original" and "ho" with k_max = 7, and R(∞) of "star". 0 is unstable.
KNOWN = [
    (4, (1, 1), (73.3, 85.2, 84.8), 0.50),
    (4, (1 / 2, 1 / 6), (90.0, 90.0, 83.2), 1.00),
    (6, (1, 1), (76.6, 82.4, 76.1), 0.11),
    (6, (0.283, 0.0528), (90.0, 89.8, 0), 1.00),
    (8, (1, 1), (77.1, 82.8, 71.7), 0.04),
    (8, (0.395, 0.0375), (87.6, 89.4, 70.4), 0.73),
    (8, (0.239, 0.0246), (89.8, 0, 0), 0.94),
]


def growth_in_a_run(method, z, n_steps=600):
    """The factor by which each step of the run's second half magnified the largest level."""
    problem = hb.Problem(implicit=lambda t, y, z: z * y, args=(complex(z),), y0=[1 + 0j], t_span=(0, n_steps))
    sizes = np.abs(hb.solve(problem, method, n_steps=n_steps, keep_levels=True, backend="compiled").y_levels)
    halfway, last = sizes[..., : n_steps // 2 + 1][..., -10:].max(), sizes[..., -10:].max()
    return (last / halfway) ** (2 / n_steps)


def worst_point(region, angle):
    ray = -np.exp(1j * np.radians(angle)) * np.geomspace(0.5, 100, 500)
    return ray[region.radius(ray).argmax()]


@pytest.mark.parametrize(("order", "theta", "angles", "at_infinity"), KNOWN)
def test_the_known_angles_and_damping_are_reproduced(order, theta, angles, at_infinity):
    regions = [hb.stability(hb.HBPC(order, 7, coupling, theta)) for coupling in ("star", "original", "ho")]
    assert [region.angle for region in regions] == pytest.approx(angles, abs=0.06)
    assert regions[0].at_infinity == pytest.approx(at_infinity, abs=0.006)


@pytest.mark.parametrize(
    ("method", "n_steps"),
    [
        (hb.HBPC(4, 7), 600),
        (hb.HBPC(8, 7, theta="tuned"), 600),
        (hb.HBPC(6, 7, "ho"), 600),
        (hb.HBPC(8, 3, "original"), 600),
        (hb.LimitRK(14), 20),
    ],
    ids=["star", "tuned", "ho", "original", "limit"],
)
def test_real_runs_decay_just_inside_the_angle_and_grow_just_outside(method, n_steps):
    region = hb.stability(method)
    inside, outside = worst_point(region, region.angle - 0.1), worst_point(region, region.angle + 0.1)
    assert list(region.contains([inside, outside])) == [True, False]
    assert growth_in_a_run(method, inside, n_steps) < 1 < growth_in_a_run(method, outside, n_steps)


@pytest.mark.parametrize(
    "method", [hb.HBPC(8, 0), hb.HBPC(8, 1), hb.HBPC(6, 1, "ho"), hb.HBPC(6, 4, "lo"), hb.HBPC(4, 20, "original")]
)
def test_the_radius_is_the_growth_of_a_real_run(method):
    z = 0.3 + 0.8j  # The levels of "lo" share one eigenvalue, so a run approaches it slowly.
    assert hb.stability(method).radius(z) == pytest.approx(growth_in_a_run(method, z, 600), rel=0.02)


def test_rounding_does_not_move_the_radius_of_many_levels():
    fewer, more = (hb.stability(hb.HBPC(8, k_max)).radius(1j) for k_max in (35, 127))
    assert fewer == pytest.approx(growth_in_a_run(hb.HBPC(8, 35), 1j, 300), rel=0.01)
    assert more == pytest.approx(fewer, rel=0.01)


def test_the_predictor_and_the_limit_of_order_4_have_their_closed_forms():
    z = np.array([[-1, 2j], [3 - 1j, -1e5]])
    predictor, limit = hb.stability(hb.HBPC(k_max=0)), hb.stability(hb.LimitRK(4))
    assert predictor.radius(z) == pytest.approx(1 / np.abs(1 - z + z**2 / 2))
    assert limit.radius(z) == pytest.approx(np.abs((12 + 6 * z + z**2) / (12 - 6 * z + z**2)))
    assert (predictor.angle, predictor.at_infinity, limit.angle, limit.at_infinity) == (90, 0, 90, 1)


def test_explicit_corrections_have_no_stable_sector():
    region = hb.stability(hb.HBPC(8, 7, theta=(0, 0)))
    assert (region.angle, region.at_infinity) == (0, np.inf)
    assert list(region.contains([-0.5, -50, -np.inf])) == [True, False, False]


def test_bad_arguments_are_refused():
    with pytest.raises(TypeError, match="method must be"):
        hb.stability("star")
    with pytest.raises(ValueError, match="k_max must be at most 127"):
        hb.stability(hb.HBPC(k_max=128))
    with pytest.raises(TypeError, match="z must be"):
        hb.stability(hb.HBPC()).radius("-1")
    with pytest.raises(ValueError, match="NaN"):
        hb.stability(hb.HBPC()).contains(np.nan)
