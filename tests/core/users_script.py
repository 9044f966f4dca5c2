"""A user's own operator and scheme. The tests run this, and check it with `mypy --strict`."""

import numpy as np

from opsplit import Array, Problem, Properties, Run, Solver, Update, solve
from opsplit.prox import LeastSquares
from opsplit.steps import Adaptive
from opsplit.stopping import MaxIterations, Residual


class Hinge:
    properties = Properties(convex=True)

    def __call__(self, point: Array) -> float:
        return float(np.maximum(point, 0).sum())

    def prox(self, point: Array, gamma: float) -> Array:
        return np.asarray(point - np.clip(point, 0, gamma))


class Damped:
    def bind(self, run: Run) -> Update:
        def update(x: Array, step: float) -> tuple[Array, Array, Array]:
            y = run.f.prox(x, step)
            z = run.g.prox(2 * y - x, step)
            return x + 0.8 * (z - y), y, z

        return update


class Gradient:
    def bind(self, run: Run) -> Update:
        def update(x: Array, step: float) -> tuple[Array, Array, Array]:
            z = run.g.prox(x - step * run.f.gradient(x), step)
            return z, x, z

        return update


problem = Problem(LeastSquares(np.eye(3), [3, 0.5, -1]), Hinge())
result = solve(problem, Solver(Damped(), Adaptive(), Residual() | MaxIterations(500)), record=["merit"])
objective: float = result.objective
descent = solve(problem, Solver(Gradient(), 0.5), tol=1e-9, record={"size": lambda state: abs(state.z).max()})
slopes: Array = descent.duals[0] * descent.optimality
