"""Other solvers of DAEs, set up as their users would. Each returns a function from a tolerance to the end state.

They need ``pip install casadi scikit-sundae pydiffsol``. CasADi and pydiffsol get the model in their own languages,
and so have exact Jacobians. Building and compiling a model is not timed.
"""

import dataclasses
import functools
import re

import numpy as np
from scipy import linalg, sparse

import hbpc_dask as hb


def _flat(problem):
    return lambda t, y: np.ravel(problem.implicit(t, y.reshape(problem.y0.shape)))


def _start(case):
    """A consistent one. Each peer is spared the search, which ours makes in every run."""
    return hb.solve(dataclasses.replace(case.problem, t_span=(0, 0)), rtol=1e-12).y.ravel()


def _semi_explicit(case, t, state):
    """The state in CasADi's symbols x and z, the rates of x, the constraints, and the matrix from y to (x, z)."""
    import casadi

    mass = sparse.csr_array(case.problem.mass).toarray()
    if np.count_nonzero(mass) == np.count_nonzero(mass.diagonal()):
        one = np.eye(len(mass))
        rows = columns = np.hstack([one[:, mass.diagonal() != 0], one[:, mass.diagonal() == 0]])
    else:
        rows, _, columns = linalg.svd(mass)
        rows, columns = (np.where(abs(x) < 1e-14, 0, x) for x in (rows, columns.T))
    rank, y = np.linalg.matrix_rank(mass), casadi.sparsify(casadi.DM(columns)) @ state
    value = casadi.vertcat(*_flat(case.problem)(_objects(t)[0], _objects(y)))
    value = casadi.sparsify(casadi.DM(rows.T)) @ value
    return value[:rank] / (rows.T @ mass @ columns).diagonal()[:rank], value[rank:], columns.T


class _Symbol:
    """One of CasADi's, which NumPy can hold in an array and apply its functions to."""

    def __init__(self, value):
        self.value = value

    def __SX__(self):
        return self.value


def _operation(name):
    import casadi

    def method(self, *others):
        if any(isinstance(other, np.ndarray) for other in others):
            return NotImplemented
        values = (getattr(x, "value", x) for x in others)
        return _Symbol(
            getattr(self.value, name)(*values) if others or name[0] == "_" else getattr(casadi, name)(self.value)
        )

    return method


def _objects(symbols):
    for name in ["add", "radd", "sub", "rsub", "mul", "rmul", "truediv", "rtruediv", "pow", "neg"]:
        setattr(_Symbol, f"__{name}__", _operation(f"__{name}__"))
    for name in ("sqrt", "exp", "sin", "cos"):
        setattr(_Symbol, name, _operation(name))
    return np.array([_Symbol(symbols[i]) for i in range(symbols.shape[0])])


def idas(case, **more):
    """CasADi's IDAS, on the semi-explicit form and with its default sparse solver. It gets `more` options."""
    import casadi

    t, state = casadi.SX.sym("t"), casadi.SX.sym("y", case.problem.y0.size)
    rates, constraints, to_own = _semi_explicit(case, t, state)
    rank, start = rates.shape[0], to_own @ _start(case)
    model = {"t": t, "x": state[:rank], "z": state[rank:], "ode": rates, "alg": constraints}

    @functools.cache
    def built(rtol):
        options = {"reltol": rtol, "abstol": rtol * case.floor, "max_num_steps": 10**7, "show_eval_warnings": False}
        options |= {"first_time": min(case.problem.t_span[1], 1.0), "disable_internal_warnings": True, **more}
        return casadi.integrator("idas", "idas", model, *case.problem.t_span, options)

    def run(rtol):
        end = built(rtol)(x0=start[:rank], z0=start[rank:])
        return np.append(end["xf"].full(), end["zf"].full()) @ to_own

    return run


def ida(case):
    """scikit-sundae's IDA, which calls the function back. It is told the band of a PDE."""
    from sksundae.ida import IDA

    problem, start = case.problem, _start(case)
    function, mass = _flat(problem), sparse.csr_array(problem.mass)
    times_mass = mass.diagonal().__mul__ if mass.nnz <= len(start) else mass.toarray().dot
    near = hb.Problem(implicit=function, mass=mass, y0=start, t_span=(0, 1e-9))
    slope = (hb.solve(near, n_steps=1).y[:, -1] - start) / 1e-9
    band = {} if case.band is None else {"linsolver": "band", "lband": case.band, "uband": case.band}

    def residual(t, y, rate, out):
        out[:] = times_mass(rate) - function(t, y)

    def run(rtol):
        solver = IDA(residual, rtol=rtol, atol=rtol * case.floor, max_num_steps=10**7, **band)
        solver.init_step(0, start, slope)
        result = solver.step(problem.t_span[1], tstop=problem.t_span[1])
        return result.y if result.success else np.nan * start

    return run


def _in_diffsl(case):
    """The model's text, from CasADi's printing of the semi-explicit form. Returns it, and the matrix from y to that."""
    import casadi

    size = case.problem.y0.size
    t, state = casadi.SX.sym("t"), casadi.vertcat(*(casadi.SX.sym(f"state{i}") for i in range(size)))
    rates, constraints, to_own = _semi_explicit(case, t, state)
    casadi.SX.set_precision(17)
    text = str(casadi.vertcat(rates, constraints)).replace("@", "shared").replace("sq(", "square(")
    while match := re.search(r"square\(", text):
        depth, end = 1, match.end()
        while depth:
            depth, end = depth + (text[end] == "(") - (text[end] == ")"), end + 1
        inner = text[match.end() - 1 : end]
        text = f"{text[: match.start()]}({inner} * {inner}){text[end:]}"
    shared, values = text.rsplit("[", 1)
    lines = ["u_i { " + ", ".join(f"state{i} = {x!r}" for i, x in enumerate((to_own @ _start(case)).tolist())) + " }"]
    if constraints.shape[0]:
        lines.append("dudt_i { " + ", ".join(f"rate{i} = 0" for i in range(size)) + " }")
    lines += [f"{name} {{ {value} }}" for name, value in re.findall(r"(shared\d+)=(.*?), (?=shared\d+=|$)", shared)]
    if constraints.shape[0]:
        lines.append("M_i { " + ", ".join(f"rate{i}" if i < rates.shape[0] else "0" for i in range(size)) + " }")
    return "\n".join([*lines, f"F_i {{ {values.rstrip(']')} }}"]), to_own


def diffsol(case, method):
    """pydiffsol, with the method of that name and dense matrices."""
    import pydiffsol

    text, to_own = _in_diffsl(case)
    model = pydiffsol.Ode(text, matrix_type=pydiffsol.nalgebra_dense, ode_solver=getattr(pydiffsol, method))
    model.options.max_error_test_failures, model.options.min_timestep = 10**6, 1e-30
    nothing, end = np.zeros(0), np.array(case.problem.t_span[1:])

    def run(rtol):
        model.rtol, model.atol = rtol, rtol * case.floor
        return model.solve_dense(nothing, end).ys[:, -1] @ to_own

    return run


def diffsols(case):
    """pydiffsol's two methods for stiff problems, by name."""
    return {method: diffsol(case, method) for method in ("bdf", "esdirk34")}
