"""The terms of a step's error: its last correction, its quadrature, what its stages miss, and a change of branch."""

from __future__ import annotations

import math

import numpy as np

from hbpc_dask.core.checks import Array
from hbpc_dask.core.factors.lu import Solve
from hbpc_dask.functions.terms import Terms
from hbpc_dask.linalg.growth.spectrum import jacobian_times
from hbpc_dask.method import error_test
from hbpc_dask.method.point import F, Y
from hbpc_dask.method.stages import roots
from hbpc_dask.method.stages.growth import DAMPING_ERROR
from hbpc_dask.method.stages.protocol import LEAST_PARTS, STANDS_OUT, Accuracy, Interval
from hbpc_dask.method.tableau import error_weights, hermite_basis, sampling_nodes


def step_error(
    terms: Terms, estimates: Array, step: Interval, points: Array, change: float, accuracy: Accuracy
) -> float:
    """Return the error in tolerances. Without an implicit part, a stage has one root."""
    assert accuracy.tolerance is not None
    error = error_test.step_error(change, *accuracy.tolerance.norm(estimates, points[0, Y], points[-1, Y]).tolist())
    return DAMPING_ERROR if error <= 1 and terms.implicit and _changes_branch(terms, step, points, accuracy) else error


def filtered_estimates(terms: Terms, inverse: Solve, step: Interval, points: Array, accuracy: Accuracy) -> Array:
    """Return each as the update that answers some residuals g₁ and g₂, so that stiff modes do not inflate it."""
    h, order, intervals = step.h, 2 * len(points), len(points) - 1
    coefficients = np.einsum("rjm,jmn->rn", error_weights(order) * (h, h * h), points[:, F:])
    residuals = [np.array([row, np.zeros_like(row)]) for row in terms.times_mass(coefficients)]
    unseen = np.zeros_like(residuals[0])
    if (samples := abs(h) / accuracy.sampling) > intervals:
        departure = _unseen_forcing(terms, step, points[len(points) // 2, Y], order, math.ceil(samples))
        unseen[:] = h * departure, departure  # It moves a slow mode by about h times its size, a stiff one by 1/λ.
    if terms.may_switch and (parts := abs(h) / (accuracy.spacing * intervals)) > 1:
        departure = _unseen_switches(terms, step, points, max(math.ceil(parts), LEAST_PARTS))
        _enlarge(unseen[0], abs(h) / intervals * departure)
    return np.array([inverse(g)[0] for g in ([*residuals, unseen] if unseen.any() else residuals)])


@np.errstate(all="ignore")
def _changes_branch(terms: Terms, step: Interval, points: Array, accuracy: Accuracy) -> bool:
    """Return whether an adaptive step may have gone over to another stable branch. See method/stages/roots.py."""
    (a, b), changes = hermite_basis(2 * len(points)).T, points[:, Y] - points[0, Y]
    defects = (a @ points[:, F] * step.h / (len(points) - 1) - (a * b) @ changes) / -(a[0] * b[0])
    motions = np.abs(changes).max(axis=0)
    if terms.mass and (tolerance := accuracy.tolerance):
        sizes, ways = np.abs(points[:, Y]).max(axis=0), np.abs(step.h * points[:, F]).max(axis=0)
        has_hopped = roots.may_have_hopped(defects, motions, ways, sizes, tolerance.atol + tolerance.rtol * sizes)
        if has_hopped[terms.mass.free != 0].any():
            return True
    limits = roots.roughness_limit(motions, np.abs(points[0, Y]), accuracy.rtol, accuracy.atol)
    rough = np.where(np.abs(defects) > limits, defects, 0.0)
    if not rough.any():
        return False
    rates = []
    for t, y in zip(np.linspace(step.first, step.last, len(points)).tolist(), points[:, Y], strict=True):
        product = jacobian_times(terms, t, y.copy())(rough)
        rates.append(np.sum((step.h * product / limits) ** 2) / np.sum((rough / limits) ** 2))
    return bool(roots.may_have_changed_branch(np.mean((rough / limits) ** 2), min(rates), max(rates)))


def _enlarge(largest: Array, other: Array) -> None:
    size = np.abs(other)
    np.copyto(largest, other, where=(size > np.abs(largest)) & (size < math.inf))


def _path_weights(stages: int, places: Array) -> Array:
    """Return the weights of each stage's value and slope at the places, which count stages and lie between them."""
    (a, b), offsets = hermite_basis(2 * stages).T, places[:, None] - np.arange(stages)
    squares = a * (offsets.prod(axis=1, keepdims=True) / offsets) ** 2
    return np.stack([(1 - b * offsets) * squares, offsets * squares], axis=-1)


def _unseen_switches(terms: Terms, step: Interval, points: Array, parts: int) -> Array:
    """Return each component's largest departure of F on the *path* from F's polynomial, if that stands out.

    The path is the polynomial through the stages' Y and F. Stiffness magnifies its error, but does so between any two
    stages alike. A window of the state that the stages miss lies between two of them.
    """
    intervals, changes = len(points) - 1, points[:, Y:].copy()
    largest, sizes = np.zeros_like(points[0, Y]), np.zeros((intervals, points.shape[-1]))
    changes[:, 0] -= points[0, Y]  # So a constant stays exact.
    for l in range(intervals):
        places = l + np.arange(1, parts) / parts
        basis = _path_weights(len(points), places) * (1, step.h / intervals)
        for place, weights in zip(places.tolist(), basis, strict=True):
            t = step.first + place * (step.last - step.first) / intervals
            y = points[0, Y] + np.einsum("jm,jmn->n", weights, changes[:, :2])
            implicit, explicit = (
                part.f.tentatively(t, y) if part else 0.0 for part in (terms.implicit, terms.explicit)
            )
            departure = implicit + terms.times_mass(explicit - np.einsum("jm,jmn->n", weights, points[:, F:]))
            _enlarge(largest, departure)
            _enlarge(sizes[l], np.abs(departure))
    return np.where(np.abs(largest) > STANDS_OUT * sizes.min(axis=0) * (intervals > 1), largest, 0.0)


def _unseen_forcing(terms: Terms, step: Interval, y: Array, order: int, samples: int) -> Array:
    """Return each component's largest departure of F from a polynomial in time, at the fixed state y."""
    parts, nodes = [part for part in terms.parts if part.f.reads_time], sampling_nodes(order)

    def right_side(fraction: float) -> Array:
        t = step.start + fraction * step.h
        return sum((part.f.tentatively(t, y) for part in parts), np.zeros_like(y))

    table = np.array([right_side(node) for node in nodes.tolist()])
    for k in range(1, order):  # Divided differences
        table[k:] = (table[k:] - table[k - 1 : -1]) / (nodes[k:] - nodes[:-k])[:, None]
    largest, fractions = np.zeros_like(y), (np.arange(samples) + 0.5) / samples
    basis = np.cumprod(np.column_stack([np.ones(samples), fractions[:, None] - nodes[:-1]]), axis=1)
    for fraction, row in zip(fractions.tolist(), basis, strict=True):
        _enlarge(largest, right_side(fraction) - row @ table)
    return largest
