"""A paper's experiments, on ½‖Ax − b‖² + λ(‖x‖₁ − ‖x‖). It writes a table and two figures to the current folder."""

import numpy as np
from scipy.optimize import minimize

from opsplit import Baseline, Family, Grid, Problem, Solver, compare, solve
from opsplit.instances import sparse_regression
from opsplit.prox import L1, L1MinusL2, L2Norm, LeastSquares, minus
from opsplit.schemes import DouglasRachford, ProximalDCA, ShiftedPeacemanRachford
from opsplit.steps import InverseLipschitz
from opsplit.stopping import MaxIterations, Residual

WEIGHT, TOL = 0.02, 1e-5
STOP = Residual(TOL) | MaxIterations(5000)


def instance(seed, m, n):
    data = sparse_regression(m, n, seed)
    return Problem(LeastSquares(data.A, data.b), L1MinusL2(WEIGHT))


def proximal_dca(problem, x0, report):  # its own terms give the tolerance another scale, hence the margin
    difference = Problem(problem.f, L1(WEIGHT), minus(L2Norm(WEIGHT)))
    return solve(difference, Solver(ProximalDCA()), x0=x0, callback=report, tol=TOL / 10)


def lbfgsb(problem, x0, report):  # on x = u − v, with u ≥ 0 and v ≥ 0
    A, b, n = problem.f.A, problem.f.b, x0.size

    def value_and_gradient(uv):
        x = uv[:n] - uv[n:]
        residual, length = A @ x - b, np.linalg.norm(x)
        gradient = A.T @ residual - WEIGHT * x / (length or 1)
        return residual @ residual / 2 + WEIGHT * (uv.sum() - length), np.r_[gradient, -gradient] + WEIGHT

    options = {"method": "L-BFGS-B", "jac": True, "bounds": [(0, None)] * (2 * n), "tol": 1e-15}
    uv = minimize(value_and_gradient, np.r_[x0, -x0].clip(0), callback=lambda uv: report(uv[:n] - uv[n:]), **options).x
    return uv[:n] - uv[n:]


problems = {r"\({m} \times 400\)": Grid(Family(instance, seeds=5, n=400), m=[60, 100])}
solvers = {
    r"PR, \(\beta = 2.2\)": Solver(ShiftedPeacemanRachford(2.2), InverseLipschitz(0.3), STOP),
    "DR": Solver(DouglasRachford(), InverseLipschitz(2), STOP),
    r"pDCA\(_e\)": Baseline(proximal_dca, tol=TOL),
    "L-BFGS-B": Baseline(lbfgsb, tol=TOL),
}
study = compare(problems, solvers, record="objective")
print(study)

columns = {"problem": r"\(m \times n\)", "iterations": "iter", "elapsed": "time (s)"}
study.to_latex("table.tex", columns=columns, statistic="mean-std", digits=2, bold=True, solvers_as_columns=True)
study.plot_profile("profile.pdf")
study.plot_convergence("convergence.pdf", quantity="gap", against="time", band=True)
