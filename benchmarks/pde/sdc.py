"""pySDC's IMEX sweeper with its own step control, and factorisations that are kept while the step size holds."""

import functools

import numpy as np
from pySDC.core.problem import Problem
from pySDC.implementations.controller_classes.controller_nonMPI import controller_nonMPI
from pySDC.implementations.convergence_controller_classes.adaptivity import Adaptivity
from pySDC.implementations.convergence_controller_classes.step_size_limiter import StepSizeSlopeLimiter
from pySDC.implementations.datatype_classes.mesh import imex_mesh, mesh
from pySDC.implementations.sweeper_classes.imex_1st_order import imex_1st_order
from scipy import sparse
from scipy.sparse.linalg import splu


class Split(Problem):
    dtype_u, dtype_f = mesh, imex_mesh

    def __init__(self, problem, nodes):
        super().__init__((problem.y0.size, None, problem.y0.dtype))
        self.problem = problem
        if problem.jac is None:
            raise RuntimeError("its implicit part must be linear")
        self.factors = functools.lru_cache(2 * nodes)(self.factorize)

    def factorize(self, factor):
        matrix = sparse.eye_array(self.problem.y0.size) - factor * self.problem.jac
        return splu(sparse.csc_array(matrix), "MMD_AT_PLUS_A", options={"SymmetricMode": True})

    def eval_f(self, u, t):
        f, y = self.dtype_f(self.init), np.asarray(u)
        f.impl[:], f.expl[:] = self.problem.implicit(t, y), self.problem.explicit(t, y)
        return f

    def solve_system(self, rhs, factor, u0, t):
        return self.factors(factor).solve(np.asarray(rhs)).view(mesh)


def solve(equation, tolerance, *, nodes, sweeps, implicit="LU", explicit="EE", hold=0.5, safety=0.8):
    problem = equation.problem
    description = {
        "problem_class": Split,
        "problem_params": {"problem": problem, "nodes": nodes},
        "sweeper_class": imex_1st_order,
        "sweeper_params": {"quad_type": "RADAU-RIGHT", "num_nodes": nodes, "QI": implicit, "QE": explicit},
        "level_params": {"dt": 1e-4, "restol": -1},
        "step_params": {"maxiter": sweeps},
        "convergence_controllers": {
            Adaptivity: {"e_tol": tolerance, "beta": safety},
            StepSizeSlopeLimiter: {"dt_rel_min_slope": hold, "dt_slope_max": 4},
        },
    }
    controller = controller_nonMPI(1, {"logger_level": 40, "mssdc_jac": False}, description)
    level = controller.MS[0].levels[0]
    # Nothing here reads the residual, which would cost a quadrature for each sweep.
    level.sweep.params.skip_residual_computation = ("IT_CHECK", "IT_FINE")
    start = mesh(level.prob.init)
    start[:] = problem.y0
    return np.asarray(controller.run(start, *problem.t_span)[0])
