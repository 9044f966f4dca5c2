"""The search for a point that beats the prox."""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from opsplit.core.arrays import Array, inner, norm
from opsplit.testing.subject import Broken, NoProx, Subject, show


def noise_like(x: Array, rng: np.random.Generator) -> Array:
    """Return standard normal entries of x's shape and type."""
    real = rng.standard_normal(x.shape)
    return (real + 1j * rng.standard_normal(x.shape) if x.dtype.kind == "c" else real).astype(x.dtype)


def finite_at_prox(subject: Subject, x: Array, step: float, rng: np.random.Generator) -> None:
    """The prox lies in the function's domain."""
    point = subject.prox(x, step)
    if math.isfinite(value := subject.value(point)) or subject.overflows(point):
        return
    if np.abs(x).max() > 100 or step > 100:  # the rounding of a large input may be all that keeps it outside
        again = subject.prox(point, 1e-12 * min(step, 1.0))
        if norm(again - point) <= subject.error(x, point) and math.isfinite(subject.value(again)):
            return
    raise Broken("the value must be finite at the prox", f"the prox is {show(point)}, where the value is {value}")


def minimiser(subject: Subject, x: Array, step: float, rng: np.random.Generator) -> None:
    """No rival has a lower h(u) + ‖u − x‖²/(2 step) than the prox."""
    point = subject.prox(x, step)
    value = subject.value(point)
    if not math.isfinite(value):
        return
    error, residual = subject.error(x, point), point - x
    slack = 2 * error * (norm(residual) + error)

    def wobble(u: Array, at_u: float) -> float:
        """Return how much the value changes within rounding of u. Its zeros stay, since a value may jump there."""
        shift = error / math.sqrt(u.size) * noise_like(u, rng) * (u != 0)
        changes = [abs(subject.value(v) - at_u) for v in (u + shift, u - shift, u * (1 - subject.rtol))]
        return max((change for change in changes if change < math.inf), default=0.0)

    def beats(u: Array) -> bool:
        if not math.isfinite(at_u := subject.value(u)):
            return False
        gain = step * (value - at_u) + inner(point - u, residual + (u - x)) / 2
        gain -= slack + subject.rtol * step * (abs(value) + abs(at_u))
        # Formulas such as log(1 + x) and cosh(x) − 1 have an absolute error, however small their value.
        gain -= 1e-15 * step * x.size
        return gain > 0 and gain > 4 * step * (wobble(point, value) + wobble(u, at_u))

    for rival in _rivals(subject, x, point, step, rng):
        if not np.count_nonzero(rival - point) or not beats(rival):
            continue
        # A rival may owe its lead to the tolerance with which the value tests for membership of a set.
        inside = subject.prox(rival, 1e-12 * step)
        if norm(inside - rival) <= 1e-4 * norm(rival) + 2e-6 * math.sqrt(x.size) and not beats(inside):
            continue
        if subject.may_lack_prox(step) and subject.is_unbounded(x, step, [rival - point]):
            raise NoProx("the objective has no minimum")
        ours, theirs = (subject.value(u) + norm(u - x) ** 2 / (2 * step) for u in (point, rival))
        raise Broken(
            "the prox must be the global minimiser of h(u) + ‖u − x‖²/(2 step), with h the value",
            f"the prox is {show(point)}, with objective {ours:.12g}, but u = {show(rival)} has {theirs:.12g}",
        )


def beside_a_jump(subject: Subject, x: Array, step: float) -> list[Array]:
    """Return two close inputs between 0 and x with far-apart proxes, if bisection finds them.

    A misplaced jump makes the prox wrong on one side of it, however narrow that interval is.
    """
    low, high = 0.0, 1.0
    try:
        at_low, at_high = subject.prox(low * x, step), subject.prox(x, step)
        for _ in range(12):
            middle = (low + high) / 2
            at_middle = subject.prox(middle * x, step)
            lower, upper = (
                (np.count_nonzero((p == 0) != (at_middle == 0)), norm(p - at_middle)) for p in (at_low, at_high)
            )
            if lower > upper:
                high, at_high = middle, at_middle
            else:
                low, at_low = middle, at_middle
    except (Broken, NoProx):  # the rules report it, with a plainer input
        return []
    return [low * x, high * x] if norm(at_high - at_low) > 3 * (high - low) * norm(x) else []


def _rivals(subject: Subject, x: Array, point: Array, step: float, rng: np.random.Generator) -> Iterator[Array]:
    yield np.zeros_like(x)
    yield x
    # One entry at a time, which finds a wrong branch of a separable penalty.
    entries = rng.permutation(x.size)[:5]
    for i in entries:
        for entry in {0, x.flat[i], point.flat[i] + rng.uniform(-0.2, 1) * (x.flat[i] - point.flat[i])} - {
            point.flat[i]
        }:
            yield _with_entry(point, i, entry)
    # Proxes at other steps and inputs, which lie in the domain however thin it is.
    spread = (norm(x - point) or norm(x) or 1.0) / math.sqrt(x.size)
    for factor in (rng.choice([0.1, 0.5, 0.97]), rng.choice([1.03, 2, 10])):
        with suppress(NoProx):
            other = subject.prox(x, factor * step)
            yield other
            if (differing := np.flatnonzero(other != point)).size > 1:
                i = rng.choice(differing)
                yield _with_entry(point, i, other.flat[i])
    for share in (1e-3, -1e-3, 0.3):
        yield point + share * (x - point)
    shift = spread * noise_like(x, rng)
    yield subject.prox(x + shift, step)
    for radius in (1e-3, -1e-3, rng.choice([0.03, 0.3, 1])):
        yield point + radius * shift
        yield subject.prox(point + radius * shift, 1e-12 * step)


def _with_entry(point: Array, index: int, entry: complex) -> Array:
    changed = point.copy()
    changed.flat[index] = entry
    return changed
