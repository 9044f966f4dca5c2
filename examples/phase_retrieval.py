"""Phase retrieval: recover a complex x from |Ax|, as a point in both the range of A and a set of magnitudes."""

import numpy as np

from opsplit import Problem, Solver, solve
from opsplit.prox import Magnitudes, from_projection
from opsplit.schemes import RAAR

random = np.random.default_rng(0)
A = random.standard_normal((400, 60)) + 1j * random.standard_normal((400, 60))
signal = random.standard_normal(60) + 1j * random.standard_normal(60)
magnitudes = np.abs(A @ signal)

Q, R = np.linalg.qr(A)
in_range = from_projection(lambda v: Q @ (Q.conj().T @ v), convex=True)
start = magnitudes * np.exp(2j * np.pi * random.random(400))
result = solve(Problem(in_range, Magnitudes(magnitudes)), Solver(RAAR(0.9)), x0=start)

found = np.linalg.solve(R, Q.conj().T @ result.solution)
found *= np.sign(np.vdot(found, signal))  # magnitudes cannot tell one common phase
error = np.linalg.norm(found - signal) / np.linalg.norm(signal)
print(result)
print(f"relative distance from the true signal: {error:.1e}")
