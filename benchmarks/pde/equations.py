"""The PDEs of the comparison, all of the form y' = A φ(y) + reaction(y), and their reference end states."""

import dataclasses
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.integrate import DOP853

import hbpc_dask as hb
from hbpc_dask import catalog

sys.path.append(str(Path(__file__).resolve().parents[1]))
from references import kept


@dataclasses.dataclass(frozen=True)
class Equation:
    name: str
    problem: hb.Problem
    reaction_jacobian: Callable
    matrix: sparse.csr_array
    square: float = 0.0
    """φ(y) is y plus so many times y²."""

    def rates(self, t, y):
        return self.problem.implicit(t, y) + self.problem.explicit(t, y)

    def stiff_jacobian(self, t, y):
        return sparse.csc_array(self.matrix * (1 + 2 * self.square * y))

    def jacobian(self, t, y):
        return sparse.csc_array(self.stiff_jacobian(t, y) + self.reaction_jacobian(y))


def brusselator(n):
    def reaction_jacobian(y):
        u, v = y.reshape(2, -1)
        by_u, by_v = 2 * u * v - 3.4, u * u
        diagonals = [-by_u, np.concatenate([by_u - 1, -by_v]), by_v]
        return sparse.diags_array(diagonals, offsets=[-n * n, 0, n * n])

    problem = catalog.brusselator(n)
    return problem, reaction_jacobian, problem.jac


def swirl(n):
    """u' = ∇·(d ∇u − w u) + 5 u (1 − u) in a closed unit square, by finite volumes: a front wound up by a vortex.

    The diffusivity d varies from 0.005 to 0.2. A is not symmetric, and does not fall apart into blocks.
    """
    edges, centres = np.arange(1, n) / n, (np.arange(n) + 0.5) / n
    difference = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n)) * n
    mean, same = abs(difference) / (2 * n), sparse.eye_array(n)

    def transport(gradient, average, x, y, velocity):
        diffusivity = 0.005 * 40 ** (x * y)
        flux = sparse.diags_array(velocity.ravel()) @ average - sparse.diags_array(diffusivity.ravel()) @ gradient
        return gradient.T @ flux

    x, y = np.meshgrid(edges, centres, indexing="ij")
    speed = 2 * np.sin(np.pi * x) * np.cos(np.pi * y)
    along_x = transport(sparse.kron(difference, same), sparse.kron(mean, same), x, y, speed)
    x, y = np.meshgrid(centres, edges, indexing="ij")
    speed = -2 * np.cos(np.pi * x) * np.sin(np.pi * y)
    along_y = transport(sparse.kron(same, difference), sparse.kron(same, mean), x, y, speed)
    matrix = sparse.csr_array(along_x + along_y)
    matrix.eliminate_zeros()
    x, y = np.meshgrid(centres, centres, indexing="ij")
    problem = hb.Problem(
        name="swirl",
        implicit=lambda t, u: matrix @ u,
        explicit=lambda t, u: 5 * u * (1 - u),
        jac=matrix,
        y0=np.exp(-200 * ((x - 0.3) ** 2 + (y - 0.4) ** 2)).ravel(),
        t_span=(0, 1.5),
    )
    return problem, lambda u: sparse.diags_array(5 - 10 * u), matrix


def fisher(n):
    """u' = ∇²u / 20 + 5 u (1 − u) in a closed unit cube: a colony that spreads from near a corner."""
    difference, centres = (
        sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n)) * n,
        (np.arange(n) + 0.5) / n,
    )
    line = -difference.T @ difference / 20
    matrix = sparse.csr_array(sparse.kronsum(sparse.kronsum(line, line), line))
    matrix.eliminate_zeros()
    x, y, z = np.meshgrid(centres, centres, centres, indexing="ij")
    problem = hb.Problem(
        name="fisher",
        implicit=lambda t, u: matrix @ u,
        explicit=lambda t, u: 5 * u * (1 - u),
        jac=matrix,
        y0=np.exp(-60 * ((x - 0.3) ** 2 + (y - 0.2) ** 2 + (z - 0.25) ** 2)).ravel(),
        t_span=(0, 1.5),
    )
    return problem, lambda u: sparse.diags_array(5 - 10 * u), matrix


def crowding(n):
    """u' = ∇²(u + 10 u²) / 200 + 5 u (1 − u) in a closed unit square: a colony that spreads faster where dense."""
    difference = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n)) * n
    matrix = sparse.csr_array(sparse.kronsum(*[-difference.T @ difference / 200] * 2))
    matrix.eliminate_zeros()
    x, y = np.meshgrid(*[(np.arange(n) + 0.5) / n] * 2, indexing="ij")
    problem = hb.Problem(
        name="crowding",
        implicit=lambda t, u: matrix @ (u + 10 * u * u),
        explicit=lambda t, u: 5 * u * (1 - u),
        y0=np.exp(-80 * ((x - 0.35) ** 2 + (y - 0.25) ** 2)).ravel(),
        t_span=(0, 1.5),
    )
    return problem, lambda u: sparse.diags_array(5 - 10 * u), matrix, 10.0


FAMILIES = {"brusselator": brusselator, "swirl": swirl, "fisher": fisher, "crowding": crowding}


def named(name):
    """The equation for a name such as ``brusselator-64``."""
    family, _, n = name.partition("-")
    if family not in FAMILIES or not n.isdecimal():
        raise ValueError(f"a problem is one of {', '.join(FAMILIES)} and a grid size, as in swirl-96, not {name!r}")
    return Equation(name, *FAMILIES[family](int(n)))


def reference(equation):
    """The end state by DOP853, with steps held well inside its stability region, where it errs by rounding only."""
    problem = equation.problem

    def compute():
        radius = abs(equation.matrix).sum(axis=1).max() * (1 + 2 * equation.square)
        start, end = problem.t_span
        solver = DOP853(equation.rates, start, problem.y0, end, rtol=3e-14, atol=1e-15, max_step=5.5 / radius)
        return to_the_end(solver)

    return kept(equation.name, [problem.t_span, equation.rates(0, problem.y0)], compute)


def to_the_end(solver):
    """A SciPy solver's end state. Unlike `solve_ivp`, this stores nothing on the way."""
    while solver.status == "running":
        message = solver.step()
    if solver.status != "finished":
        raise RuntimeError(message)
    return solver.y
