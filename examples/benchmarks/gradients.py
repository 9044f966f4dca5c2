"""The gradient of a loss on a solution, through torch: against cvxpylayers, and against an unrolled loop.

Run: python examples/benchmarks/gradients.py [lasso] [qp] [picture]

cvxpylayers is tried with each of its solvers at several tolerances, and the fastest whose gradient is right to 1e-5
counts, or else the most accurate. Its matrices are constants, and building its layer is not timed. Ours builds its
problem in every call. The reference is the closed form on the active set, and for the picture a solve to 1e-12.
"""

import argparse
import multiprocessing
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import torch
from measure import fastest, header, row

from opsplit import Problem, solve
from opsplit.prox import L1, Affine, Inequalities, LeastSquares, Quadratic, SquaredNorm, TotalVariation

ACCURACY = 1e-5
SIDE = 128


def differentiate(layer, values, target):
    """Return the gradient of ½‖layer(values) − target‖² as one vector, and the seconds forward and backward."""
    leaves = [torch.tensor(value, requires_grad=True) for value in values]
    began = time.perf_counter()
    loss = (layer(*leaves) - torch.from_numpy(target)).square().sum() / 2
    between = time.perf_counter()
    loss.backward()
    seconds = between - began, time.perf_counter() - between
    return np.concatenate([leaf.grad.numpy().ravel() for leaf in leaves]), seconds


def relative_error(gradient, reference):
    return float(np.linalg.norm(gradient - reference) / np.linalg.norm(reference))


def least_seconds(layers, values, target):
    """Return each layer's least times forward and backward. The layers take turns."""
    seen = {name: [] for name in layers}

    def run(name):
        seen[name].append(differentiate(layers[name], values, target)[1])

    fastest({name: partial(run, name) for name in layers})
    return {name: np.min(times, axis=0).tolist() for name, times in seen.items()}


class Lasso:
    """The data b and a weight for each entry are learnt."""

    name = "lasso, 200 x 2000"
    left_out = "Moreau, active set", "diffcp, dense"  # each takes half a minute or more

    def __init__(self):
        rng = np.random.default_rng(0)
        self.A, self.target = rng.standard_normal((200, 2000)), np.r_[rng.standard_normal(20), np.zeros(1980)]
        b = self.A @ self.target + 0.1 * rng.standard_normal(200)
        self.values = b, np.full(2000, 0.1 * np.abs(self.A.T @ b).max())

    def ours(self, b, weights, tol=None):
        return solve(Problem(LeastSquares(self.A, b), L1(weights)), tol=tol).solution

    def reference(self):
        x = self.ours(*self.values, tol=1e-12)
        on, p = x != 0, np.zeros(x.size)
        p[on] = np.linalg.solve(self.A[:, on].T @ self.A[:, on], (x - self.target)[on])
        return np.r_[self.A @ p, -np.sign(x) * p]

    def theirs(self, cp):
        x, b, weights = cp.Variable(2000), cp.Parameter(200), cp.Parameter(2000, nonneg=True)
        return cp.Problem(cp.Minimize(cp.sum_squares(self.A @ x - b) / 2 + weights @ cp.abs(x))), [b, weights], [x]


class QP:
    """There are 300 inequalities and 30 equations. The linear cost and both right sides are learnt."""

    name = "QP, 300 unknowns"
    left_out = ()

    def __init__(self):
        rng = np.random.default_rng(0)
        M, self.G, self.E = (rng.standard_normal((rows, 300)) for rows in (300, 300, 30))
        self.Q, self.target = M @ M.T / 300 + 0.1 * np.eye(300), rng.standard_normal(300)
        self.values = rng.standard_normal(300), self.G @ self.target + rng.random(300), self.E @ self.target

    def ours(self, q, h, e, tol=None):
        return solve(Problem(Quadratic(self.Q, q), Inequalities(self.G, upper=h), Affine(self.E, e)), tol=tol).solution

    def reference(self):
        x = self.ours(*self.values, tol=1e-12)
        is_active = self.values[1] - self.G @ x < 1e-8
        rows = np.vstack([self.G[is_active], self.E])
        system = np.block([[self.Q, rows.T], [rows, np.zeros((len(rows), len(rows)))]])
        p, moves = np.split(np.linalg.solve(system, np.r_[x - self.target, np.zeros(len(rows))]), [300])
        of_h = np.zeros(300)
        of_h[is_active] = moves[:-30]
        return np.r_[-p, of_h, moves[-30:]]

    def theirs(self, cp):
        x, (q, h, e) = cp.Variable(300), (cp.Parameter(value.size) for value in self.values)
        cost = cp.quad_form(x, cp.psd_wrap(self.Q)) / 2 + q @ x
        return cp.Problem(cp.Minimize(cost), [self.G @ x <= h, self.E @ x == e]), [q, h, e], [x]


def settings_of_cvxpylayers():
    """Yield a name, a solver, and its settings from the loosest to the tightest."""
    tolerances = 1e-6, 1e-8, 1e-10
    names = "tol_gap_abs", "tol_gap_rel", "tol_feas"
    yield "Moreau, active set", "MOREAU", [{"solver": "active_set"}]
    for method in ("qdldl", "faer"):
        ladder = [dict.fromkeys(names, tol) | {"direct_solve_method": method} for tol in tolerances]
        yield f"Moreau, {method}", "MOREAU", [{"solver": "ipm", "ipm_settings": each} for each in ladder]
    for mode in ("lsqr", "dense"):
        yield f"diffcp, {mode}", "DIFFCP", [{"eps": tol, "mode": mode} for tol in tolerances]


def cvxpylayers_at_its_best(case, reference):
    """Return the name of its best solver, and the layer."""
    import cvxpy
    from cvxpylayers.torch import CvxpyLayer

    trials = []
    for name, solver, ladder in settings_of_cvxpylayers():
        for settings in [] if name in case.left_out else ladder:
            built = CvxpyLayer(*case.theirs(cvxpy), solver=solver, solver_args=settings)

            def layer(*values, built=built):
                return built(*values)[0]

            differentiate(layer, case.values, case.target)  # the first call sets the solver up
            gradient, seconds = differentiate(layer, case.values, case.target)
            error = np.nan_to_num(relative_error(gradient, reference), nan=np.inf)
            trials.append((max(error, ACCURACY), sum(seconds), name, layer))
            if error <= ACCURACY or any(each[0] <= ACCURACY and each[1] < sum(seconds) for each in trials):
                break
    return min(trials, key=lambda trial: trial[:2])[2:]


def against_cvxpylayers(case):
    reference = case.reference()
    name, theirs = cvxpylayers_at_its_best(case, reference)
    layers = {"opsplit": case.ours, f"cvxpylayers ({name})": theirs}
    times = least_seconds(layers, case.values, case.target)
    header(case.name, "forward, ms", "backward, ms", "time over ours", "error of the gradient")
    for name, layer in layers.items():
        error = relative_error(differentiate(layer, case.values, case.target)[0], reference)
        row(name, *(1e3 * each for each in times[name]), sum(times[name]) / sum(times["opsplit"]), f"{error:.0e}")


def noisy_picture():
    """Return a picture, the same with noise, and a weight for each pixel."""
    from skimage import data

    rng = np.random.default_rng(0)
    clean = (data.camera() / 255).reshape(SIDE, 512 // SIDE, SIDE, -1).mean(axis=(1, 3))
    return clean, clean + 0.1 * rng.standard_normal(clean.shape), rng.uniform(0.05, 0.1, clean.shape)


def denoised(noisy, weights, tol=None):
    return solve(Problem(SquaredNorm(1.0, noisy), TotalVariation(weights)), tol=tol, max_iterations=50_000).solution


def unrolled(noisy, weights, iterations):
    """Chambolle and Pock's method, accelerated for a strongly convex fit."""
    pad = torch.nn.functional.pad
    x = ahead = noisy = torch.from_numpy(noisy)
    down, across, tau, sigma = torch.zeros_like(x[1:]), torch.zeros_like(x[:, 1:]), 1.0, 1 / 8
    for _ in range(iterations):
        down, across = down + sigma * ahead.diff(dim=0), across + sigma * ahead.diff(dim=1)
        squares = pad(down.square(), (0, 0, 0, 1)) + pad(across.square(), (0, 1))
        shares = weights * torch.maximum(squares, weights.square()).rsqrt()
        down, across = down * shares[:-1], across * shares[:, :-1]
        divergence = pad(down, (0, 0, 1, 1)).diff(dim=0) + pad(across, (1, 1)).diff(dim=1)
        last, x = x, (x + tau * (divergence + noisy)) / (1 + tau)
        theta = (1 + 0.7 * tau) ** -0.5
        ahead, tau, sigma = x + theta * (x - last), theta * tau, sigma / theta
    return x


def added_megabytes(layer):
    """Return what one gradient adds to the peak memory of a new process, after a small one has loaded the code."""

    def kilobytes(name):
        lines = Path("/proc/self/status").read_text().splitlines()
        return next(int(line.split()[1]) for line in lines if line.startswith(name))

    clean, noisy, weights = noisy_picture()
    corner = np.s_[:48, :48]
    differentiate(partial(unrolled, noisy[corner].copy(), iterations=2), [weights[corner]], clean[corner].copy())
    differentiate(partial(denoised, noisy[corner]), [weights[corner]], clean[corner].copy())
    before = kilobytes("VmRSS")
    differentiate(partial(layer, noisy), [weights], clean)
    return (kilobytes("VmHWM") - before) / 1e3


def against_unrolling():
    clean, noisy, weights = noisy_picture()
    reference = differentiate(partial(denoised, noisy, tol=1e-12), [weights], clean)[0]
    methods = {"opsplit": denoised} | {f"opsplit, tol={tol:g}": partial(denoised, tol=tol) for tol in (1e-8, 1e-10)}
    methods |= {f"unrolled, {count} iterations": partial(unrolled, iterations=count) for count in (100, 300, 1000)}
    layers = {name: partial(method, noisy) for name, method in methods.items()}
    times = least_seconds(layers, [weights], clean)
    header(f"denoising, {SIDE}²", "forward, ms", "backward, ms", "time over ours", "peak, MB", "error of the gradient")
    for name, layer in layers.items():
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            memory = round(pool.apply(added_megabytes, [methods[name]])) if Path("/proc").exists() else "needs Linux"
        error = relative_error(differentiate(layer, [weights], clean)[0], reference)
        ratio = sum(times[name]) / sum(times["opsplit"])
        row(name, *(round(1e3 * each) for each in times[name]), ratio, memory, f"{error:.0e}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=["lasso", "qp", "picture"])
    tables = parser.parse_args().tables
    warnings.simplefilter("ignore", UserWarning)  # torch's, about the sparse tensors of cvxpylayers
    for key, case in {"lasso": Lasso, "qp": QP}.items():
        if key in tables:
            against_cvxpylayers(case())
    if "picture" in tables:
        against_unrolling()
