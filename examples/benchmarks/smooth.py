"""Smooth losses written in plain NumPy, in a box, with no Lipschitz constant: time against SciPy's L-BFGS-B.

Run: python examples/benchmarks/smooth.py

opsplit runs to its default stop. L-BFGS-B runs until its objective is as near to the least, or within 1e-10 of it.
"""

import numpy as np
from measure import fastest, header, row
from scipy.optimize import minimize
from scipy.special import expit

from opsplit import Problem, solve
from opsplit.prox import Box, Smooth


def design(rng, m, n, correlation):
    A = rng.standard_normal((m, n)) + correlation * rng.standard_normal((m, 1))
    return A / np.sqrt(n), rng.standard_normal(n)


def poisson(rng, m, n, correlation):
    A, truth = design(rng, m, n, correlation)
    counts = rng.poisson(np.exp(A @ truth / (1 + correlation)))
    return lambda x: np.sum(np.exp(u := A @ x) - counts * u), lambda x: A.T @ (np.exp(A @ x) - counts), n


def logistic(rng, m, n, correlation):
    A, truth = design(rng, m, n, correlation)
    A *= np.where(rng.random(m) < expit(A @ truth), 1, -1)[:, None]
    return lambda x: np.logaddexp(0, -(A @ x)).sum(), lambda x: -(A.T @ expit(-(A @ x))), n


def cauchy(rng, m, n, correlation):
    A, truth = design(rng, m, n, correlation)
    b = A @ truth + 0.1 * rng.standard_cauchy(m)
    return lambda x: np.log1p((A @ x - b) ** 2).sum(), lambda x: A.T @ (2 * (r := A @ x - b) / (1 + r * r)), n


def rosenbrock(_, n):
    def gradient(x):
        coupling = 200 * (x[1:] - x[:-1] ** 2)
        return np.r_[2 * (x[:-1] - 1) - 2 * x[:-1] * coupling, 0] + np.r_[0, coupling]

    return lambda x: np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2), gradient, n


CASES = [
    (poisson, 200, 20, 0),
    (poisson, 2000, 500, 1),
    (logistic, 500, 100, 0),
    (logistic, 1000, 2000, 3),
    (cauchy, 1000, 300, 1),
    (rosenbrock, 50),
]


def race(make, *sizes):
    value, gradient, n = make(np.random.default_rng(0), *sizes)

    def ours():
        return solve(Problem(Smooth(value, gradient, shape=n), Box(-1.0, 1.5)))

    def theirs(iterations, callback=None):
        options = {"maxiter": iterations, "maxfun": 10**6, "ftol": 0, "gtol": 0}
        bounds = [(-1.0, 1.5)] * n
        return minimize(
            value, np.zeros(n), jac=gradient, method="L-BFGS-B", bounds=bounds, options=options, callback=callback
        )

    result, values = ours(), []
    theirs(10_000, lambda x: values.append(value(x)))
    least = min(result.objective, *values)
    target = max(result.objective, least + 1e-10 * max(abs(least), 1))
    count = 1 + int(np.argmax(np.r_[values[:-1], -np.inf] <= target))
    times = fastest({"ours": ours, "theirs": lambda: theirs(count)}, rounds=5)
    name = f"{make.__name__}, {' x '.join(map(str, sizes[:2]))}"
    row(
        name,
        result.status.value,
        result.iterations,
        1e3 * times["ours"],
        count,
        1e3 * times["theirs"],
        times["ours"] / times["theirs"],
    )


if __name__ == "__main__":
    header("loss", "status", "iterations", "ms", "L-BFGS-B's iterations", "ms", "ratio")
    for case in CASES:
        race(*case)
