"""The power cone.

Take a point (a, b, c) between the cone and its polar, scaled so that |c| = 1. Its projection is (x, y, ±r), with

    x(x − a) = αr(1 − r),   y(y − b) = (1 − α)r(1 − r),   F = α log(x/r) + (1 − α) log(y/r) = 0.

The unknown is u = log(r/(1 − r)), which resolves both ends of 0 < r < 1. F falls with u.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from opsplit.core import checks
from opsplit.core.arrays import Array
from opsplit.prox.slices import Slices
from opsplit.prox.triples import ConeOfTriples, Projection

_RATIO = 1e100  # if a or b is so many times c, then c is negligible and a square could overflow
_MAX_U = 200.0  # the bound on |u|. Beyond it, the projection moves by less than exp(−100)
_SETTLED = 1e-6  # a change in u after which, at cubic convergence, the next is below rounding
_ROUNDING = 4 * float(np.finfo(float).eps)


class PowerCone(ConeOfTriples):
    """The set {(x, y, z): x, y ≥ 0, x^α·y^(1 − α) ≥ |z|}, for each triple along the axis.

    Its projection takes linear time, and needs real arrays in host memory.

    Args:
        alpha: A number strictly between 0 and 1, or one for each triple, in the shape of x without the axis.
        axis: The axis that holds x, y and z. It has length 3.
    """

    def __init__(self, alpha: ArrayLike, axis: int = -1) -> None:
        self.alpha = checks.entries("alpha", alpha, real=True)
        for extreme in (np.min(self.alpha), np.max(self.alpha)):
            checks.number("alpha", extreme, above=0, below=1)
        self._slice_along_one(axis)

    def _project_triples(self, triples: Array, slices: Slices) -> Array:
        return self._project_from(np.zeros(slices.count), triples, slices)

    def _warm_projection(self) -> Projection:
        u = np.empty(0)

        def project(triples: Array, slices: Slices) -> Array:
            nonlocal u
            if u.size != slices.count:
                u = np.zeros(slices.count)
            return self._project_from(u, triples, slices)

        return project

    def _project_from(self, u: Array, triples: Array, slices: Slices) -> Array:
        """Project, with a guess of each triple's u. The roots that are found replace the guesses."""
        powers = np.empty((2, slices.count))
        powers[0] = np.ravel(slices.column("alpha", self.alpha))
        powers[1] = 1 - powers[0]
        sides, height = triples[:2], np.abs(triples[2])
        with np.errstate(all="ignore"):
            ratios = (sides / height).clip(-_RATIO, _RATIO)
            logs = (powers * np.log(np.abs(ratios) / np.where(sides < 0, powers, 1.0))).sum(axis=0)
        polar = (sides.max(axis=0) < 0) & (logs >= 0)
        between = (~(polar | ((sides.min(axis=0) > 0) & (logs >= 0))) & (height > 0)).nonzero()[0]

        point = triples.copy()
        np.maximum(sides, 0.0, out=point[:2])
        point[2, polar] = 0.0
        ratios, powers = ratios[:, between], powers[:, between]
        u[between] = roots = _root(ratios, powers, u[between])
        r, _, rises, _ = _candidate(roots, ratios, powers)
        point[:2, between] += height[between] * rises
        point[2, between] *= r
        return point


def _candidate(u: Array, sides: Array, powers: Array) -> tuple[Array, Array, Array, Array]:
    """Return r and 1 − r, how far x and y lie above the positive parts of a and b, and 2x − a and 2y − b."""
    odds = np.exp(u)
    rest = 1 / (1 + odds)
    r = odds * rest
    products = powers * (2 * r * rest)
    roots = np.sqrt(sides * sides + 2 * products)
    return r, rest, products / (roots + np.abs(sides)), roots


def _root(sides: Array, powers: Array, u: Array) -> Array:
    """Return the root of F for each column, from the guesses u.

    F is nearly linear in u on some intervals, and nearly a constant plus an exponential on others. So an iteration goes
    to the root of the exponential that matches F and its first two derivatives. It bisects if that is out of the
    bracket, or if the steps do not shrink.
    """
    count = sides.shape[1]
    found, active = np.empty(count), np.arange(count)
    low, high = np.full(count, -_MAX_U), np.full(count, _MAX_U)
    allowed = 2**10 * _MAX_U  # halved each time, so the first ten iterations may go anywhere
    while active.size:
        r, rest, rises, roots = _candidate(u, sides, powers)
        with np.errstate(all="ignore"):
            values = np.maximum(sides, 0.0) + rises
            logs = powers * np.log(values / r)
            F = logs[0] + logs[1]
            # The derivatives of log x and log y by log r(1 − r), and 1 less those. Subtracting would cancel.
            shares, others = (np.maximum(-sides, 0.0) + rises) / roots, values / roots
            share, other = np.einsum("ij,ij->j", powers, shares), np.einsum("ij,ij->j", powers, others)
            slope = other * rest + share * r
            turn = np.einsum("ij,ij->j", powers * shares, others * sides / roots)
            rate = ((share - other) * r * rest - turn * (rest - r) ** 2) / slope
            newton = F / slope
            curved = rate * newton
            change = np.where((curved > -1) & (curved != 0), np.log1p(curved) / rate, newton)
        low, high = np.where(F > 0, u, low), np.where(F > 0, high, u)
        exact = ~(np.abs(F) > _ROUNDING * (1 + np.abs(logs[0])))  # NaN too
        moved, size = (u + change).clip(-_MAX_U, _MAX_U), np.abs(change)
        sound = (low <= moved) & (moved <= high) & (np.abs(moved - u) <= allowed)
        u = np.where(exact, u, np.where(sound, moved, (low + high) / 2))
        allowed /= 2
        going = (~(exact | (sound & (size <= _SETTLED)) | (high - low <= _ROUNDING * _MAX_U))).nonzero()[0]
        if going.size < active.size:
            found[active] = u
            active, u, low, high = active[going], u[going], low[going], high[going]
            sides, powers = sides[:, going], powers[:, going]
    return found
