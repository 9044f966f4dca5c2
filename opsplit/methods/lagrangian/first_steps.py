"""The first steps μ, from the sizes of the start, so that the units of x, of each row and of the objective drop out."""

import math
from itertools import cycle

import numpy as np

from opsplit.core.arrays import Array
from opsplit.linalg.equilibration import filled
from opsplit.linalg.spectrum import random_weights
from opsplit.methods.lagrangian.function import Lagrangian, Mapped, Piece

_PROBES = 4
_NUDGES = 0.2, 1e-3  # a long move shows a row's size also where its derivative is 0
_RESOLVED = 1e-3  # a function's row is no smaller than this share of its value, or rounding would hide its step
_STIFFNESS = 10.0  # a constraint's penalty is so many times as curved as the objective


def first_sizes(x: Array) -> Array:
    """Return the size of each entry of a start. One that is 0, or small by chance, gets that of the others."""
    sizes = np.abs(x)
    if not sizes.any():
        return np.ones_like(sizes)
    typical = float(np.median(sizes[sizes > 0]))
    is_even = sizes.max() < 30 * typical and (x.size > 8 or sizes[sizes > 0].min() > typical / 300)
    return np.asarray(np.maximum(sizes, typical) if is_even else np.where(sizes > 0, sizes, sizes[sizes > 0].min()))


def set_first_steps(function: Lagrangian, start: Mapped, sizes: Array) -> dict[int, Array]:
    """Set them, and return the size of each row of each enveloped piece.

    A function's step is that size over its slope. A constraint's multiplier is taken to balance the steepest slope.
    """
    nearby, nudge = _nearby(function, start.x, sizes)
    rows, slopes = {}, {}
    for index, piece in function.enveloped:
        u = start.arguments[index]
        squares = sum(((each.arguments[index] - u) ** 2 for each in nearby), np.zeros_like(u))
        own = np.sqrt(squares / max(len(nearby), 1)) / nudge
        if piece.block.is_set:
            own = np.maximum(own, np.abs(u - piece.prox(u)))
        else:
            own = np.maximum(own, _RESOLVED * np.abs(u))
        rows[index] = own = _evened(filled(np.where(own > 0, own, np.abs(u))))
        slopes[index] = np.zeros_like(u) if piece.block.is_set else _slopes(piece, u, own)
    here = function.gradient(start, slopes)
    changes = [np.abs(function.gradient(each, slopes) - here) / nudge for each in nearby]
    steepest = float(np.nan_to_num(np.fmax.reduce([np.abs(here), *changes]) * sizes, posinf=0.0).max())
    if (g := function.kept) is not None and not g.is_set:
        steepest = max(steepest, float(np.abs(_slopes(Piece(g, 0), start.x, sizes) * sizes).max()))
    for index, piece in function.enveloped:
        own, costs = rows[index], np.abs(slopes[index]) * rows[index]
        if costs.any():
            own = np.maximum(own, np.median(own))
            piece.set_steps(own * own / np.maximum(np.abs(slopes[index]) * own, np.median(costs[costs > 0])))
        else:
            piece.set_steps(own * own / (_STIFFNESS * (steepest or 1.0)))
    return rows


def _evened(sizes: Array) -> Array:
    """Return the sizes of many rows with their median for those that differ from it only as a few probes may."""
    if sizes.size <= 2 * _PROBES:
        return sizes
    typical = np.median(sizes)
    return np.asarray(np.where((typical / 20 < sizes) & (sizes < 4 * typical), typical, sizes))


def _nearby(function: Lagrangian, x: Array, sizes: Array) -> tuple[list[Mapped], float]:
    """Return some seeded points at which the maps are defined, and their distance relative to the sizes."""
    weights = (random_weights(sizes.shape, seed) for seed in range(_PROBES))
    moves = [sizes * (each + np.copysign(0.5, each)) for each in weights]
    for nudge in _NUDGES:
        probes = [x + sign * nudge * move for move, sign in zip(moves, cycle((1, -1)))]
        if (g := function.kept) is not None and g.is_set and g.facts.convex:
            probes = [function.prox(each, 1.0) for each in probes]
        if nearby := [each for each in map(function.defined, probes) if each is not None]:
            break
    return nearby, nudge


def _slopes(piece: Piece, u: Array, sizes: Array) -> Array:
    """Return a subgradient near u, by a prox whose step is shortened or lengthened until it moves u a little."""
    slopes, step = np.zeros_like(u), 1.0
    u = u + 0.1 * sizes * random_weights(u.shape)  # off any kink
    piece.set_steps(np.full_like(u, 1e-100))
    u = piece.prox(u)  # into the domain
    for _ in range(40):
        piece.set_steps(step * sizes * sizes)
        move = u - piece.prox(u)
        if not math.isfinite(share := float(np.abs(move / sizes).max())):
            break
        slopes = move / piece.mu
        if 1e-4 < share < 1e-2 or not 1e-60 < step < 1e60:
            break
        step *= 1e-3 / share if share > 1e-12 else 1e9
    return slopes
