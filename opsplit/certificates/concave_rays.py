"""A search for a ray from a critical point. Beside a concave term, that point says nothing of what lies far away."""

from collections.abc import Iterator
from contextlib import suppress

from opsplit.certificates.no_solution import proven_ray
from opsplit.core.arrays import Array, in_double, norm
from opsplit.linalg.multipliers import multipliers
from opsplit.linalg.spectrum import random_vector
from opsplit.model.blocks import Block
from opsplit.model.iterate import Iterate
from opsplit.model.model import Model

_FAR = 1e8  # how far out the terms are asked whether a direction is worth a proof, relative to x and to 1
_LEFT = 1e-6  # the share of a direction below which its part in a null space is only rounding error


def ray_from(model: Model, iterate: Iterate) -> Array | None:
    """Return a proven ray, if one of a few directions is one. Floating-point warnings have to be off."""
    rays = (proven_ray(model, iterate, direction) for direction in _directions(model, in_double(iterate.x)))
    with suppress(ArithmeticError, ValueError):  # a user's function need not be defined so far out
        return next((ray for ray in rays if ray is not None), None)
    return None


def _directions(model: Model, x: Array) -> Iterator[Array]:
    """Yield x and some random directions, each as it is and within the null spaces of the other terms' maps."""
    line = model.space.shaped(random_vector(model.space.size, x.real.dtype, seed=2))
    losses = [block for block in model.blocks if block.K.K is not None and not block.subtracted]
    others = [block for block in model.blocks if block not in losses]
    for direction in (x, line, -line, abs(line) + 0 * line, -abs(line) + 0 * line):
        if not (direction.any() and _falls(others, x, direction)):
            continue
        yield direction
        free = direction
        for block in losses:
            free = free - block.K.adjoint(multipliers(block.K, free))
        if losses and norm(free) > _LEFT * norm(direction):
            yield free


def _falls(blocks: list[Block], x: Array, direction: Array) -> bool:
    far = x + _FAR * max(norm(x), 1.0) / norm(direction) * direction
    near, beyond = (sum(block.value(block.argument(point)) for block in blocks) for point in (far, 2 * far - x))
    return beyond < near
