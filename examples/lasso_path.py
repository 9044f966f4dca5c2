"""A lasso path: each solve starts from the one before, and one factorisation serves them all."""

import numpy as np

from opsplit import Problem, solve
from opsplit.instances import sparse_regression
from opsplit.prox import L1, LeastSquares

data = sparse_regression(100, 1000)
loss = LeastSquares(data.A, data.b)  # it keeps the factorisation, so build it once

result = None
for weight in np.abs(data.A.T @ data.b).max() * np.geomspace(0.9, 0.01, 10):
    result = solve(Problem(loss, L1(weight)), x0=result)
    print(f"weight {weight:.3f}: {np.count_nonzero(result.solution):2} nonzeros after {result.iterations} iterations")

error = np.linalg.norm(result.solution - data.x) / np.linalg.norm(data.x)
print(f"relative distance from the true signal: {error:.1e}")
