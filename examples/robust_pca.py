"""Robust PCA: split a matrix into a low-rank part X and sparse corruptions, by ‖X‖_* + w‖M − X‖₁."""

import numpy as np

from opsplit import Problem, solve
from opsplit.prox import L1, Nuclear, translate

random, size = np.random.default_rng(0), 80
low_rank = random.standard_normal((size, 3)) @ random.standard_normal((3, size))
observed = low_rank + 20 * random.standard_normal((size, size)) * (random.random((size, size)) < 0.05)

result = solve(Problem(Nuclear(), translate(L1(size**-0.5), observed)))

error = np.linalg.norm(result.solution - low_rank) / np.linalg.norm(low_rank)
print(result)
print(f"relative distance from the low-rank part: {error:.1e}")
