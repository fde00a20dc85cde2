"""Other solvers' forward sensitivities. They need ``pip install casadi pydiffsol``, and a C compiler.

Each peer maps the names of its setups to functions from a tolerance to dy/dk, of shape (states, times, constants).
Both get the model in their own languages, and building and compiling it is not timed. Both differentiate along each
constant in proportion to its size, so that one `atol` suits all directions as well as it can.
"""

import functools
import itertools
import tempfile
import warnings

import casadi
import numpy as np
import pydiffsol

ATOL_FACTORS = (1e-3, 1, 1e3)
"""The peers may choose among these multiples of the model's own `atol`."""
UNROLLED = 1000
"""Beyond so many sensitivities, C code with a copy for each direction takes too long to compile."""
BY_HAND = 100
"""Up to so many sensitivities, one large system may beat `nfwd`. On Pollution, with 500, it does not."""


def _symbolic(model):
    """CasADi's symbols t, y and k, and the rates in them."""
    t, y, k = casadi.SX.sym("t"), casadi.SX.sym("y", model.y0.size), casadi.SX.sym("k", model.k.size)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # CasADi remarks on NumPy's functions of its symbols.
        return t, y, k, casadi.vertcat(*model.rates(t, casadi.vertsplit(y), casadi.vertsplit(k)))


def _forward(rates, count):
    """The derivative of the rates in `count` directions."""
    whole, one = rates.forward(count), rates.forward(1)
    if count * rates.numel_out(0) <= UNROLLED:
        return whole
    one = one.slice("one", [one.index_in(name) for name in ("t", "x", "p", "fwd_t", "fwd_x", "fwd_p")], [0])
    inputs = dict(zip(whole.name_in(), whole.mx_in(), strict=True))
    looped = one.map("loop", "serial", count, [0, 1, 2], [])(*(inputs[name] for name in one.name_in()))
    outputs = [looped, casadi.MX(0, count)]
    return casadi.Function(whole.name(), [*inputs.values()], outputs, whole.name_in(), whole.name_out())


def _compiled(integrator, count):
    """Its functions as machine code, for the option `cache`. The option `jit` would compile for each tolerance anew."""
    rates = integrator.get_function("daeF")
    derivatives = [rates.forward(1), _forward(rates, count)] if count else []
    code = casadi.CodeGenerator("model.c")
    for function in (rates, integrator.get_function("jacF"), *derivatives):
        code.add(function)
    with tempfile.TemporaryDirectory() as folder:
        options = {"flags": ["-O2", "-march=native"], "directory": f"{folder}/", "cleanup": False}
        library = casadi.Importer(code.generate(f"{folder}/"), "shell", options)
    loaded = {function.name(): casadi.external(function.name(), library) for function in derivatives}
    return loaded | {name: casadi.external(name, library, {"cache": loaded}) for name in ("daeF", "jacF")}


def _cvodes(model, *, by_hand=False):
    """A function from a linear solver, a factor on `atol` and a tolerance to the sensitivities.

    With `nfwd`, CasADi adds the sensitivities to the state, and so to the error test, and factors only the model's own
    Jacobian. That is what its `jacobian` of an integrator runs, less a second solve for the state alone. The
    `second_order_correction` is off, since it makes every one of these models slower. `by_hand` gives CVODES the
    variational equations as one large system instead, which saves calls.
    """
    (t, y, k, rates), size, count = _symbolic(model), model.y0.size, model.k.size
    start, constants = (
        np.column_stack([model.y0, np.zeros((size, count))]),
        np.column_stack([model.k, np.diag(model.k)]),
    )
    if by_hand:
        slopes = casadi.SX.sym("s", size, count)
        change = casadi.jacobian(rates, y) @ slopes + casadi.jacobian(rates, k) @ casadi.diag(k)
        y, rates = casadi.veccat(y, slopes), casadi.veccat(rates, casadi.densify(change))
        start, constants = start.ravel("F"), model.k
    start, constants, directions = casadi.DM(start), casadi.DM(constants), 0 if by_hand else count
    equations = {"t": t, "x": y, "p": k, "ode": casadi.cse(rates)}
    build = functools.partial(casadi.integrator, "cvodes", "cvodes", equations, 0, model.times)
    options = {"nfwd": directions, "second_order_correction": False, "max_num_steps": 10**5}
    options |= {"disable_internal_warnings": True, "show_eval_warnings": False}
    options["cache"] = _compiled(build(options), directions)

    @functools.cache
    def built(solver, factor, rtol):
        return build(options | {"linear_solver": solver, "reltol": rtol, "abstol": rtol * model.floor * factor})

    def run(solver, factor, rtol):
        columns = built(solver, factor, rtol)(x0=start, p=constants)["xf"].full()
        return columns.reshape((size, 1 + count, -1), order="F")[:, 1:].swapaxes(1, 2) / model.k

    return run


def reference(model):
    """The sensitivities by CVODES, at its finest tolerance.

    Other tight runs agree with it to 2e-10 or better, and on Pollution, where rounding sets in, to about 1e-9.
    """
    return _cvodes(model)("lapacklu", 1, 1e-14)


def cvodes(model):
    """CasADi's CVODES, with two sparse solvers and a dense one."""
    ways = {"nfwd": (_cvodes(model), ("qr", "csparse", "lapacklu"))}
    if model.y0.size * model.k.size <= BY_HAND:
        ways["by hand"] = _cvodes(model, by_hand=True), ("qr", "csparse")
    return {
        f"{way}, {solver}, atol × {factor:g}": functools.partial(run, solver, factor)
        for way, (run, solvers) in ways.items()
        for solver, factor in itertools.product(solvers, ATOL_FACTORS)
    }


_FORMS = {
    casadi.OP_ADD: "({} + {})",
    casadi.OP_SUB: "({} - {})",
    casadi.OP_MUL: "({} * {})",
    casadi.OP_DIV: "({} / {})",
    casadi.OP_NEG: "(-{})",
    casadi.OP_SQ: "({0} * {0})",
    casadi.OP_TWICE: "(2 * {})",
    casadi.OP_EXP: "exp({})",
}


def _printed(value):
    if value.is_symbolic():
        return value.name().replace("_", "")
    if value.is_constant():
        return f"({float(value)!r})"
    return _FORMS[value.op()].format(*(_printed(value.dep(i)) for i in range(value.n_dep())))


def _in_diffsl(model):
    """The model's text. Its inputs are factors on the constants."""
    *_, rates = _symbolic(model)
    lines = ["in_i { " + ", ".join(f"factor{j} = 1" for j in range(model.k.size)) + " }"]
    lines += [f"k{j} {{ {value!r} * factor{j} }}" for j, value in enumerate(model.k.tolist())]
    lines.append("u_i { " + ", ".join(f"y{i} = {value!r}" for i, value in enumerate(model.y0.tolist())) + " }")
    return "\n".join([*lines, "F_i { " + ", ".join(map(_printed, casadi.vertsplit(rates))) + " }"])


def diffsol(model):
    """pydiffsol, dense and sparse. It leaves the sensitivities out of its error test unless they are `controlled`."""
    text, ones = _in_diffsl(model), np.ones(model.k.size)
    odes = {
        "dense": pydiffsol.Ode(text, matrix_type=pydiffsol.nalgebra_dense),
        "KLU": pydiffsol.Ode(text, matrix_type=pydiffsol.faer_sparse, linear_solver=pydiffsol.klu),
    }
    for ode in odes.values():
        ode.options.max_error_test_failures, ode.options.min_timestep = 10**6, 1e-30

    def run(method, solver, test, factor, rtol):
        ode, atol = odes[solver], rtol * model.floor * factor
        ode.ode_solver, ode.rtol, ode.atol = getattr(pydiffsol, method), rtol, atol
        ode.sens_rtol, ode.sens_atol = (rtol, atol) if test == "controlled" else (None, None)
        return np.stack(ode.solve_fwd_sens(ones, model.times).sens, axis=-1) / model.k

    setups = [*itertools.product(["bdf"], odes, ("controlled", "uncontrolled"), ATOL_FACTORS)]
    setups += [("esdirk34", "KLU", "controlled", 1)]  # It is far slower, and tr_bdf2 is slower still.
    return {"{}, {}, {}, atol × {:g}".format(*setup): functools.partial(run, *setup) for setup in setups}
