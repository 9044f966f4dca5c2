"""Outliers so far out that their terms are linear. The twin has the linear terms, less their constants."""

import numpy as np
from scipy import sparse

from opsplit import Problem, prox
from random_convex.raw import pieces as h
from random_convex.raw.pieces import Piece
from random_convex.raw.twins import Twin


def robust_loss(draw):
    """Return a loss, its slopes far to the left and to the right, and what its asymptotes lie below 0 at 0."""
    name, delta, q = draw.tagged("l1", "huber", "quantile"), draw.pick(0.1, 1.0, 1.35), draw.pick(0.25, 0.5, 0.75)
    if name == "huber":
        return h.huber(delta), -delta, delta, delta**2 / 2
    return (h.absolute(), -1.0, 1.0, 0.0) if name == "l1" else (h.quantile(q), q - 1, q, 0.0)


def with_outliers(draw, A, b):
    """Return a robust fit in which up to a twentieth of b is replaced."""
    m, n = A.shape
    loss, left, right, drop = robust_loss(draw)
    count = draw.pick(1, 1, draw.count(2, max(m // 20, 2)))
    out = draw.rng.permutation(m) < count
    b[out] = draw.signs(count) * draw.huge(count)
    slopes = np.where(b[out] > 0, left, right)
    penalties = {
        "no penalty": [],
        "lasso": [Piece(h.absolute(np.full(n, draw.pick(0.1, 1.0, 3.0))))],
        "ridge": [Piece(h.ridge(np.full(n, draw.pick(0.1, 1.0, 10.0))))],
        "bounds": [Piece(h.between(np.zeros(n), np.inf))],
    }
    penalty = penalties[draw.tagged("no penalty", "no penalty", *penalties)]
    draw.notes.append(f"{m} x {n}")
    tame = [Piece(loss, A[~out], b[~out]), Piece(h.linear(slopes @ A[out])), *penalty]
    return draw.stated([Piece(loss, A, b), *penalty], Twin(tame, n, offset=-slopes @ b[out] - count * drop))


def median(draw):
    m = draw.count(15, 200)
    b = draw.pick(draw.normal(m) + 3, draw.rng.uniform(0, 20, m), draw.rng.integers(1, 11, m).astype(float))
    return with_outliers(draw, np.ones((m, 1)), b)


def regression(draw):
    m, n = draw.count(40, 150), draw.count(2, 8)
    A = draw.normal(m, n) + draw.pick(0, 0, 2)
    if draw.chance(0.6):
        A[:, -1] = 1
    return with_outliers(draw, A, A @ draw.normal(n) + draw.pick(0, 0.1, 0.1, 1) * draw.normal(m))


def differences(shape):
    """Return the matrix of forward differences, one axis after the other, with none across the edge."""
    steps = [sparse.diags_array([np.r_[-np.ones(n - 1), 0], np.ones(n - 1)], offsets=[0, 1]) for n in shape]
    if len(shape) == 2:
        steps = [sparse.kron(steps[0], sparse.eye_array(shape[1])), sparse.kron(sparse.eye_array(shape[0]), steps[1])]
    return sparse.vstack(steps, format="csr")


def blocks(draw, shape):
    """Return a flat picture of noisy blocks in about [0, 1], and the indices of a few inner pixels, well apart."""
    levels = draw.rng.random((3,) * len(shape))
    clean = levels[np.ix_(*(3 * np.arange(n) // n for n in shape))]
    inner = np.arange(clean.size).reshape(shape)[(slice(1, -1, 3),) * len(shape)].ravel()
    hot = draw.rng.choice(inner, draw.pick(1, 1, 2, 3), replace=False)
    return (clean + draw.pick(0.05, 0.2) * draw.normal(*shape)).ravel(), hot


def variation(D, weight, axes, far):
    """Return the pieces of the total variation of far + u, for a vast `far`, and the gradient of its linear part."""
    jumps = (D @ far).reshape(axes, -1)
    sizes = np.linalg.norm(jumps, axis=0)
    pull = weight * (D.T @ (jumps / np.where(sizes > 0, sizes, 1)).ravel())
    return [Piece(h.lengths(weight, axes), D[np.tile(sizes == 0, axes)]), Piece(h.linear(pull))], pull


def hot_pixels(draw):
    flat = draw.tagged("signal", "picture", "picture") == "signal"
    shape = (draw.count(20, 150),) if flat else (draw.count(8, 20), draw.count(8, 20))
    isotropic = not flat and draw.tagged("isotropic", "anisotropic") == "isotropic"
    story = draw.tagged("denoising", "denoising", "denoising in a box", "l1 denoising")
    unit = draw.pick(1.0, 1.0, 255.0)
    b, hot = blocks(draw, shape)
    b[hot] = draw.signs(hot.size) * draw.huge(hot.size, unit) / unit
    cold = ~np.isin(np.arange(b.size), hot)
    weight = draw.pick(0.7, 1.0) if story == "l1 denoising" else draw.pick(0.05, 0.2, 0.5)
    draw.notes.append(f"{shape} in units of {unit:g}, weight {weight}")

    D, axes, data = differences(shape), len(shape) if isotropic else 1, unit * b.reshape(shape)
    rest = sparse.eye_array(b.size, format="csr")[cold]
    shift, scale = np.zeros(b.size), np.full(b.size, unit)  # x = shift + scale·u
    if story == "l1 denoising":  # the weight is large enough to remove a lone pixel
        slopes = np.where(cold, 0, -np.sign(b))
        terms = [prox.translate(prox.L1(), data), prox.TotalVariation(weight, isotropic=isotropic)]
        tame = [Piece(h.absolute(), rest, b[cold]), Piece(h.linear(slopes)), Piece(h.lengths(weight, axes), D)]
        worth, offset = unit, np.abs(b[hot]).sum()
    else:
        terms = [prox.SquaredNorm(1, data), prox.TotalVariation(weight * unit, isotropic=isotropic)]
        tame, worth = [Piece(h.squares(), rest, b[cold])], unit**2
        if story == "denoising in a box":  # a hot pixel ends at its bound
            bound = np.clip(b, 0, 1)
            box = h.between(np.where(cold, 0, bound), np.where(cold, 1, bound))
            terms.append(prox.Box(0, unit))
            tame += [Piece(h.lengths(weight, axes), D), Piece(box)]
            offset = np.sum((b - bound)[hot] ** 2) / 2
        else:  # a hot pixel stays hot, less the pull of its neighbours, and u holds its relative error
            parts, pull = variation(D, weight, axes, np.where(cold, 0, b))
            tame += [*parts, Piece(h.between(np.where(cold, -np.inf, 0), np.where(cold, np.inf, 0)))]
            shift[hot], scale[hot] = unit * (b - pull)[hot], unit * np.abs(b[hot])
            offset = pull[hot] @ (b - pull / 2)[hot]
    twin = Twin(tame, b.size, lambda x: (x - shift) / scale, lambda u: shift + scale * u, worth, worth * offset)
    return draw.case(Problem(*terms), twin)
