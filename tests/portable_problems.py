"""Problems that are written once for every kind of array. Each takes the function that makes one from NumPy's."""

import numpy as np

from opsplit import Problem, Solver, Variable, accelerators, linear_map, prox, schemes
from opsplit.prox import compose

RNG = np.random.default_rng(3)
WIDE, TALL = RNG.standard_normal((20, 40)), RNG.standard_normal((60, 8))
SPARSE = np.where(np.arange(40) % 13 == 0, 2.0, 0.0)
B_WIDE = WIDE @ SPARSE + 0.01 * RNG.standard_normal(20)
B_TALL = TALL @ np.arange(8.0) + RNG.standard_normal(60)
LABELS = np.sign(TALL[:, 0] + RNG.standard_normal(60))
LOW_RANK = np.outer(TALL[:9, 0], TALL[:7, 1]) + 0.05 * RNG.standard_normal((9, 7))
PICTURE = np.kron(RNG.random((4, 4)), np.ones((12, 12))) + 0.1 * RNG.standard_normal((48, 48))
MASK = (RNG.random((48, 48)) < 0.5) * 1.0
SIGNAL = np.repeat(RNG.standard_normal(6), 100) + 0.3 * RNG.standard_normal(600)
YEARS = np.vander(np.linspace(1990, 2020, 30), 4)


def namespace(x):
    from array_api_compat import array_namespace

    return array_namespace(x)


def blur(x):
    xp = namespace(x)
    return (4 * x + sum(xp.roll(x, shift, axis=axis) for shift in (-1, 1) for axis in (0, 1))) / 8


def masked_blur(send):
    mask = send(MASK)
    return linear_map(lambda x: mask * blur(x), lambda v: blur(mask * v), like=mask)


def spectrum(send):
    mask, fft = send(MASK + 0j), lambda x: namespace(x).fft
    return linear_map(
        lambda x: mask * fft(x).fftn(x, norm="ortho"), lambda v: fft(v).ifftn(mask * v, norm="ortho"), like=mask
    )


def two_unknowns(send):
    low, rare = Variable("low", LOW_RANK.shape), Variable("rare", LOW_RANK.shape)
    fit = compose(prox.SquaredNorm(), low + rare - send(LOW_RANK))
    return Problem(fit, compose(prox.Nuclear(0.3), low), compose(prox.L1(0.1), rare))


def cartoon_and_texture(send):
    u, v = Variable("u", PICTURE.shape), Variable("v", PICTURE.shape)
    fit = compose(prox.SquaredNorm(), u + v - send(PICTURE))
    return Problem(fit, compose(prox.L1(0.05), u[1:] - u[:-1]), compose(prox.SquaredNorm(3.0), v))


def factors(send):
    left, right = Variable("left", (9, 1)), Variable("right", (1, 7))
    return Problem(compose(prox.SquaredNorm(), left @ right - send(LOW_RANK)), compose(prox.Box(-5, 5), left))


def intercept(send):
    w, c = Variable("w", 8), Variable("c", ())
    return Problem(compose(prox.Huber(), w.through(send(TALL)) + c - send(B_TALL + 5)), compose(prox.L1(), w))


def lasso(send):
    return Problem(prox.LeastSquares(send(WIDE), send(B_WIDE)), prox.L1(1.0))


def denoising(send):
    return Problem(prox.SquaredNorm(1, send(PICTURE)), prox.TotalVariation(0.1))


PROBLEMS = {
    "lasso": lasso,
    "lasso with a NumPy matrix": lambda send: Problem(prox.LeastSquares(WIDE, send(B_WIDE)), prox.L1(1.0)),
    "complex lasso": lambda send: Problem(prox.LeastSquares(send(WIDE + 1j * WIDE[::-1]), send(B_WIDE)), prox.L1(3.0)),
    "three terms": lambda send: Problem(*lasso(send).terms, prox.Box(0, 1.5)),
    "simplex": lambda send: Problem(prox.LeastSquares(send(TALL), send(B_TALL / 30)), prox.Simplex()),
    "ball": lambda send: Problem(prox.LeastSquares(send(TALL), send(B_TALL)), prox.L2Ball(3.0)),
    "sparse": lambda send: Problem(prox.LeastSquares(send(WIDE), send(B_WIDE)), prox.Sparse(4)),
    "basis pursuit": lambda send: Problem(prox.Affine(send(WIDE), send(WIDE @ SPARSE)), prox.L1()),
    "nuclear": lambda send: Problem(prox.SquaredNorm(1, send(LOW_RANK)), prox.Nuclear(0.3)),
    "huber fit": lambda send: Problem(compose(prox.Huber(), send(TALL), send(B_TALL)), prox.L1(0.5)),
    "logistic": lambda send: Problem(prox.Logistic(send(TALL), send(LABELS)), prox.L1(1.0)),
    "quadratic programme": lambda send: Problem(
        prox.Quadratic(send(TALL.T @ TALL), send(-TALL.T @ B_TALL)), prox.Inequalities(send(WIDE[:5, :8]), upper=1.0)
    ),
    "cubic in years": lambda send: Problem(prox.LeastSquares(send(YEARS), send(B_TALL[:30]))),
    "columns in raw units": lambda send: Problem(
        prox.LeastSquares(send(TALL * 10.0 ** np.arange(8)), send(B_TALL)), prox.NonNegative()
    ),
    "signal": lambda send: Problem(prox.SquaredNorm(1, send(SIGNAL)), prox.TotalVariation(1.0)),
    "small picture": lambda send: Problem(prox.SquaredNorm(1, send(PICTURE[:14, :14])), prox.TotalVariation(0.1)),
    "denoising": denoising,
    "inpainting": lambda send: Problem(prox.SquaredNorm(send(MASK + 0.2), send(PICTURE)), prox.TotalVariation(0.1)),
    "deblurring": lambda send: Problem(
        prox.LeastSquares(linear_map(blur, blur, like=send(PICTURE)), send(PICTURE)),
        prox.TotalVariation(0.05),
        prox.Box(0, 1),
    ),
    "masked blur": lambda send: Problem(
        prox.LeastSquares(masked_blur(send), send(MASK * PICTURE)), prox.TotalVariation(0.05), prox.SquaredNorm(0.1)
    ),
    "spikes behind an operator": lambda send: Problem(
        prox.LeastSquares(masked_blur(send), send(MASK * PICTURE)), prox.L1(0.1), prox.SquaredNorm(1.0)
    ),
    "spectrum": lambda send: Problem(
        prox.LeastSquares(spectrum(send), send(MASK * np.fft.fftn(PICTURE, norm="ortho"))), prox.TotalVariation(0.05)
    ),
    "two unknowns": two_unknowns,
    "factors": factors,
    "l1 - l2": lambda send: Problem(*lasso(send).terms, prox.minus(prox.L2Norm(0.5))),
    "intercept": intercept,
    "cartoon and texture": cartoon_and_texture,
}

SOLVERS = {
    "FISTA": (lasso, Solver(schemes.FISTA())),
    "ForwardBackward": (lasso, Solver(schemes.ForwardBackward())),
    "DavisYin": (PROBLEMS["three terms"], Solver(schemes.DavisYin())),
    "Halpern": (lasso, Solver(schemes.RestartedHalpern())),
    "PrimalDual": (denoising, Solver(schemes.PrimalDual())),
    "Anderson": (lasso, Solver(accelerator=accelerators.Anderson())),
    "LineSearch": (lasso, Solver(schemes.ForwardBackward(), accelerator=accelerators.LineSearch())),
    "ADMM": (denoising, Solver(schemes.ADMM())),
}
