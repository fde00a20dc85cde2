"""How the engine reaches a problem: its terms and its Newton matrix, as straight-line code or as loops.

evaluate(w, point)             the terms of the point's state
right_side(w, point)           its F, and maybe no other
implicit(w, point, terms)      I(Y) and İ(Y, W), with W in the point's row I
explicit(w, point)             F and Ḟ, from the point's other rows
times_jacobian(w, point, v, z) J v, in the first of z's two rows; it may overwrite the point's row I
sides(w, point)                a number that changes whenever a switch on the state does
factor(w, point, exact)        and solve(w, v, exact), as linear.py describes them
solve_soon(w, v)               a solve that may be done only at solve_queued(w)
"""

from __future__ import annotations

from hbpc_dask.jit.language.packs import ALONG_SPACE, Pack, Packs, Struct, call_routine, inline, packs_at

__all__ = [
    "evaluate",
    "explicit",
    "factor",
    "implicit",
    "right_side",
    "sides",
    "solve",
    "solve_queued",
    "solve_soon",
    "times_jacobian",
]

if ALONG_SPACE:
    from hbpc_dask.functions.compiled.loops import evaluate, explicit, implicit, right_side, sides, times_jacobian
    from hbpc_dask.linalg.reuse import solve_queued
    from hbpc_dask.linalg.solving import factor, solve, solve_soon
else:
    from hbpc_dask.linalg.small.lu import factor, solve

    @inline
    def evaluate(w: Struct, point: Packs) -> None:
        call_routine(w.terms, point, packs_at(w.stage), packs_at(w.numbers), point)

    right_side = evaluate

    @inline
    def implicit(w: Struct, point: Packs, terms: Packs) -> None:
        call_routine(w.implicit, point, packs_at(w.stage), packs_at(w.numbers), terms)

    @inline
    def explicit(w: Struct, point: Packs) -> None:
        call_routine(w.explicit, point, packs_at(w.stage), packs_at(w.numbers), point)

    @inline
    def times_jacobian(w: Struct, point: Packs, v: Packs, out: Packs) -> None:
        """İ is linear in W."""
        terms = packs_at(w.evaluated)
        implicit(w, point, out)
        for i in range(w.n):
            point[i] += v[i]
        implicit(w, point, terms)
        for i in range(w.n):
            out[i] = terms[w.n + i] - out[w.n + i]

    @inline
    def sides(w: Struct, point: Packs) -> Pack:
        call_routine(w.sides, point, packs_at(w.stage), packs_at(w.numbers), packs_at(w.evaluated))
        return packs_at(w.evaluated)[0]

    @inline
    def solve_soon(w: Struct, v: Packs) -> None:
        solve(w, v, 0)

    @inline
    def solve_queued(w: Struct) -> None:
        pass
