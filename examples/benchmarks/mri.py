"""MRI with 8 coils and an l1 penalty on wavelets: the automatic plan against a plain FISTA.

Run: python examples/benchmarks/mri.py [--size 256] [--cases 0 1]

Each solver's iterations to an objective within 1e-4 are counted first. Then a run of that length is timed, set-up
included. The plain loop is told that the wavelets are orthogonal, and finds L by 20 steps of the power method.
"""

import argparse
import warnings
from itertools import product

import numpy as np
import pywt
from images import GAP, iterations_to, seconds
from measure import header, row
from scipy import fft
from scipy.sparse.linalg import LinearOperator
from skimage import data, transform

from opsplit import ConvergenceWarning, Problem, solve
from opsplit.prox import L1, LeastSquares, compose

PICTURES = {"phantom": data.shepp_logan_phantom, "camera": lambda: data.camera() / 255}
CASES = list(product(PICTURES, (2e-3, 2e-2), (np.complex128, np.complex64)))


def coils(side, count, dtype, rng):
    """Return the map from a picture to a quarter of the lines of each coil's Fourier transform."""
    rows, columns = np.indices((side, side)) / side - 0.5
    angles = 2 * np.pi * np.arange(count)[:, None, None] / count
    across, along = rows - 0.6 * np.sin(angles), columns - 0.6 * np.cos(angles)
    gains = (np.exp(-(across**2 + along**2) / 0.4 + 1j * np.arctan2(across, along))).astype(dtype)
    conjugates = gains.conj()
    lines = np.flatnonzero((np.abs(fft.fftfreq(side)) < 0.04) | (rng.random(side) < 0.19))

    def forward(x):
        return fft.fft2(gains * x.reshape(side, side), norm="ortho")[:, lines].ravel()

    def adjoint(v):
        filled = np.zeros(gains.shape, v.dtype)
        filled[:, lines] = v.reshape(count, lines.size, side)
        return (conjugates * fft.ifft2(filled, norm="ortho")).sum(axis=0).ravel()

    return LinearOperator((count * lines.size * side, side * side), forward, adjoint, dtype=dtype)


def wavelets(side, dtype):
    options = {"wavelet": "db4", "mode": "periodization"}
    slices = pywt.coeffs_to_array(pywt.wavedec2(np.zeros((side, side)), level=3, **options))[1]

    def forward(x):
        return pywt.coeffs_to_array(pywt.wavedec2(x.reshape(side, side), level=3, **options))[0].ravel()

    def adjoint(c):
        return pywt.waverec2(pywt.array_to_coeffs(c.reshape(side, side), slices, "wavedec2"), **options).ravel()

    return LinearOperator((side * side, side * side), forward, adjoint, dtype=dtype)


class Instance:
    def __init__(self, picture, weight, dtype, side):
        rng = np.random.default_rng(0)
        self.A, self.W, self.weight = coils(side, 8, dtype, rng), wavelets(side, dtype), weight
        truth = transform.resize(PICTURES[picture](), (side, side)) * np.exp(1j * np.linspace(0, 2, side))
        noise = rng.standard_normal(2 * self.A.shape[0]).view(complex)
        self.y = (self.A @ truth.ravel() + 0.01 * noise).astype(dtype)

    def problem(self):
        return Problem(LeastSquares(self.A, self.y), compose(L1(self.weight), self.W))

    def ours(self, iterations, observe=None):
        solve(self.problem(), max_iterations=iterations, callback=observe and (lambda state: observe(state.solution)))

    def fista(self, iterations, observe=None):
        A, W = self.A, self.W
        v = np.random.default_rng(0).standard_normal(A.shape[1]).astype(self.y.dtype)
        for _ in range(20):
            v = A.rmatvec(A.matvec(v / np.linalg.norm(v)))
        step, t = 1 / float(np.linalg.norm(v)), 1.0
        x = ahead = np.zeros_like(v)
        for _ in range(iterations):
            c = W.matvec(ahead - step * A.rmatvec(A.matvec(ahead) - self.y))
            c *= np.maximum(1 - step * self.weight / np.maximum(np.abs(c), 1e-30), 0)
            before, x, earlier, t = x, W.rmatvec(c), t, (1 + (1 + 4 * t * t) ** 0.5) / 2
            ahead = x + (earlier - 1) / t * (x - before)
            if observe:
                observe(x)


def race(picture, weight, dtype, side):
    case = Instance(picture, weight, dtype, side)
    problem = case.problem()
    stopped = solve(problem)
    target, runs = (1 + GAP) * stopped.objective, (case.ours, case.fista)
    counts = [iterations_to(target, problem, (side * side,), run, 5000, every=2) for run in runs]
    ours, theirs = map(seconds, runs, counts)
    stop = f"{stopped.status.value} at {stopped.iterations}, {stopped.elapsed:.2g} s"
    row(f"{picture}, weight {weight}, {dtype.__name__}", counts[0], ours, counts[1], theirs, ours / theirs, stop)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=256)
    parser.add_argument("--cases", type=int, nargs="+", choices=range(len(CASES)), default=range(len(CASES)))
    options = parser.parse_args()
    warnings.simplefilter("ignore", ConvergenceWarning)
    header("problem", "iterations", "s", "FISTA's iterations", "s", "ratio", "opsplit's own stop")
    for case in options.cases:
        race(*CASES[case], options.size)


if __name__ == "__main__":
    main()
