"""A point's terms from a small program's straight-line code. loops.py has the same functions for a large one."""

from __future__ import annotations

from hbpc_dask.functions.compiled.state import Pair, Point, Unrolled
from hbpc_dask.jit.language.basics import inline
from hbpc_dask.jit.language.machine import call_routine
from hbpc_dask.jit.structs import Code, Pack, Packs


@inline
def run(calls: Unrolled, routine: Code, source: Packs, target: Packs) -> None:
    call_routine(routine, source, calls.stage.packs, calls.numbers, target)


@inline
def evaluate(calls: Unrolled, point: Point) -> None:
    """Fill in the terms of the point's state."""
    run(calls, calls.terms, point.packs, point.packs)


right_side = evaluate
"""Fill in F, and maybe no other term."""


@inline
def implicit(calls: Unrolled, point: Point) -> Point:
    """I(Y) and İ(Y, W), with W in the point's row I."""
    run(calls, calls.implicit, point.packs, calls.evaluated.packs)
    return calls.evaluated


@inline
def explicit(calls: Unrolled, point: Point) -> None:
    """Fill in F and Ḟ, from the point's other rows."""
    run(calls, calls.explicit, point.packs, point.packs)


@inline
def times_jacobian(calls: Unrolled, point: Point, v: Packs, out: Packs) -> None:
    """J v. It overwrites the point's row I, in which İ is linear."""
    terms = implicit(calls, point)
    for i in range(calls.n):
        out[i] = terms.I_dot[i]
        point.I[i] += v[i]
    implicit(calls, point)
    for i in range(calls.n):
        out[i] = terms.I_dot[i] - out[i]


@inline
def sides(calls: Unrolled, point: Point) -> Pack:
    """A number that changes whenever a switch on the state does."""
    run(calls, calls.sides, point.packs, calls.evaluated.packs)
    return calls.evaluated.packs[0]


@inline
def times_mass(calls: Unrolled, v: Packs, out: Packs) -> None:
    """M v, for a problem that has a mass matrix. The two rows must not be the same."""
    run(calls, calls.times_mass, v, out)


@inline
def hidden(calls: Unrolled, point: Point, out: Pair) -> None:
    """The two rows of the constraints that were differentiated, as tracing/program.py describes them."""
    run(calls, calls.hidden, point.packs, out.packs)
