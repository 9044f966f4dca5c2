"""Least squares with the l½ penalty, which is nonconvex and shrinks large entries less than l1 does."""

import numpy as np

from opsplit import Problem, solve
from opsplit.instances import sparse_regression
from opsplit.prox import L1, LeastSquares, LHalf

data = sparse_regression(100, 1000)
loss = LeastSquares(data.A, data.b)

for penalty in (L1(0.03), LHalf(0.02)):
    result = solve(Problem(loss, penalty))
    error = np.linalg.norm(result.solution - data.x) / np.linalg.norm(data.x)
    print(f"{penalty}: {np.count_nonzero(result.solution)} nonzeros, relative distance from the signal {error:.1e}")
    print(f"  {result.guarantee}")
