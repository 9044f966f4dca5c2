"""Exact recovery with a nonconvex term. The minimum is 0, but a run may converge at any stationary point."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from opsplit import Problem, prox
from random_convex.truths import Truth


@dataclass
class Planted:
    """A problem that `signal` solves exactly.

    Attributes:
        grade: From a flat x to the residuals, the gradient along the constraint, and the distance from the constraint.
            The maps have norms near 1, so all three are in the units of the signal.
    """

    signal: np.ndarray
    grade: Callable
    truth: Truth = field(default_factory=lambda: Truth("solvable", 0.0))
    key: str = "planted"

    @property
    def answer(self):
        return self.signal.ravel(), 0.0

    def errors(self, x, objective):
        size = np.linalg.norm(self.signal)
        residual, slope, miss = (np.linalg.norm(part) / size for part in self.grade(x))
        return {
            "the gradient along the constraint is": slope,
            "the reported objective is off by": abs(objective / size**2 - residual**2 / 2),
            "a constraint is violated by": miss,
        }


def unit(draw):
    drawn = draw.pick(1.0, 1.0, 10.0 ** draw.count(-6, 6))
    draw.notes.append(f"in units of {drawn:g}")
    return 1.0 if draw.tame else drawn


def completion(draw):
    m, n, rank = draw.count(15, 30), draw.count(15, 30), draw.count(1, 2)
    X = unit(draw) * draw.normal(m, rank) @ draw.normal(rank, n)
    seen = (draw.rng.random((m, n)) < draw.rng.uniform(0.55, 0.8)).astype(float)
    draw.notes.append(f"{m} x {n} of rank {rank}")

    def grade(x):
        residual = seen * (x.reshape(m, n) - X)
        U, values, Vt = np.linalg.svd(x.reshape(m, n))
        across = U[:, rank:] @ U[:, rank:].T @ residual @ Vt[rank:].T @ Vt[rank:]
        return residual, residual - across, values[rank:]

    return draw.case(Problem(prox.SquaredNorm(seen, seen * X), prox.Rank(rank)), Planted(X, grade))


def sensing(draw):
    m = draw.count(25, 60)
    n, k = draw.count(m + 10, 3 * m), draw.count(2, m // 6)
    A, signal = draw.normal(m, n) / np.sqrt(m), unit(draw) * draw.normal(n) * (draw.rng.permutation(n) < k)
    draw.notes.append(f"{m} x {n} with {k} nonzeros")

    def grade(x):
        residual, order = A @ (x - signal), np.argsort(-np.abs(x))
        return residual, (A.T @ residual)[order[:k]], x[order[k:]]

    return draw.case(Problem(prox.LeastSquares(A, A @ signal), prox.Sparse(k)), Planted(signal, grade))


def phases(draw):
    """Return the least squares of the amplitudes, from the spectral start."""
    n = draw.count(5, 20)
    m, imaginary = n * draw.count(6, 10), {"real": 0, "complex": 1j}[draw.tagged("real", "complex")]
    A = (draw.normal(m, n) + imaginary * draw.normal(m, n)) / np.sqrt(m)
    signal = unit(draw) * (draw.normal(n) + imaginary * draw.normal(n))
    amplitudes = np.abs(A @ signal)
    leading = np.linalg.eigh((A.conj().T * amplitudes**2) @ A).eigenvectors[:, -1]
    draw.notes.append(f"{m} x {n}")

    def grade(x):
        residual = A @ x - amplitudes * np.sign(A @ x)
        return residual, A.conj().T @ residual, 0.0

    problem = Problem(prox.compose(prox.SquaredDistance(prox.Magnitudes(amplitudes)), A))
    return draw.case(problem, Planted(signal, grade), x0=np.linalg.norm(amplitudes) * leading)


def recovery(draw):
    stories = {"completion": completion, "sensing": sensing, "phases": phases}
    return stories[draw.tagged(*stories)](draw)
