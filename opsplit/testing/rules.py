"""The rules of the contract besides optimality. Each takes one input, and raises `Broken` if it fails there."""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from opsplit.core.arrays import Array, epsilon, in_double, inner, norm
from opsplit.core.traits import gradient_method
from opsplit.core.workspace import open_workspace
from opsplit.prox.slices import slices_of
from opsplit.testing.optimality import finite_at_prox, noise_like
from opsplit.testing.subject import Broken, Subject, show


def _partners(x: Array, rng: np.random.Generator) -> Iterator[Array]:
    yield 1.3 * x
    yield x + (norm(x) / math.sqrt(x.size) or 1.0) * noise_like(x, rng)
    one_changed = x.copy()
    one_changed.flat[rng.integers(x.size)] *= 0.6
    yield one_changed


def _pair(y: Array, p: Array, q: Array) -> str:
    return f"with y = {show(y)}, prox(x) = {show(p)} and prox(y) = {show(q)}"


def declared_bounds(subject: Subject, x: Array, step: float, rng: np.random.Generator) -> None:
    """The subgradients (x − prox(x))/step at two points respect the declared convexity, curvature and smoothness."""
    facts = subject.facts
    if facts.curvature is None:
        return
    p = subject.prox(x, step)
    for y in _partners(x, rng):
        q = subject.prox(y, step)
        error, distance = subject.error(x, y, p, q), norm(p - q)
        change = (x - p) - (y - q)

        # An upper bound on step·curvature·distance².
        monotonicity = inner(change, p - q) + error * (norm(change) + distance + error)
        if facts.convex and monotonicity < 0:
            raise Broken("convex=True is declared, so the prox must be firmly nonexpansive", _pair(y, p, q))
        if facts.lipschitz is not None and norm(change) > step * facts.lipschitz * (distance + error) + error:
            seen = norm(change) / (step * distance) if distance else math.inf
            raise Broken(
                f"lipschitz={facts.lipschitz:g} is declared, so the gradient must change no faster",
                f"it changes at the rate {seen:g}, {_pair(y, p, q)}",
            )
        if monotonicity < step * (
            facts.curvature * distance * distance - 2 * abs(facts.curvature) * error * (distance + error)
        ):
            raise Broken(
                f"curvature={facts.curvature:g} is declared, so the function must have at least that curvature",
                f"its curvature is {inner(change, p - q) / (step * distance * distance):g}, {_pair(y, p, q)}",
            )


def declared_kind(subject: Subject, x: Array, step: float, rng: np.random.Generator) -> None:
    """A declared indicator takes no value but 0 and inf, and a declared quadratic has an affine prox."""
    p = subject.prox(x, step)
    if subject.facts.indicator:
        for u in (x, p):
            if (value := subject.value(u)) not in (0, math.inf):
                raise Broken("indicator=True is declared, so the value must be 0 or inf", f"op({show(u)}) is {value}")
    if subject.facts.quadratic:
        y = next(partner for i, partner in enumerate(_partners(x, rng)) if i == 1)
        q, middle = subject.prox(y, step), subject.prox((x + y) / 2, step)
        if norm(middle - (p + q) / 2) > subject.error(x, y, p, q):
            raise Broken(
                "quadratic=True is declared, so the prox must be affine",
                f"with y = {show(y)}, the prox of the midpoint is {show(middle)}, not {show((p + q) / 2)}",
            )


def declared_sum(subject: Subject, x: Array, step: float, rng: np.random.Generator) -> None:
    """Given an array of steps, each entry or slice of the prox depends on its own part of x and its own step alone."""
    if subject.facts.separable:
        _sum_over(np.arange(x.size).reshape(x.shape), "entry", "separable=True", subject, x, step, rng)
    if (axes := subject.facts.slices) is not None:
        _sum_over(slices_of(x.shape, axes).labels(), "slice", f"slices={axes}", subject, x, step, rng)


def _sum_over(
    labels: Array, part: str, claim: str, subject: Subject, x: Array, step: float, rng: np.random.Generator
) -> None:
    levels = (step, step / 1.7, step / 29)
    level_of = rng.permutation(np.arange(labels.max() + 1) % len(levels))[labels]
    steps, expected = np.choose(level_of, levels), np.empty_like(x)
    for i, level in enumerate(levels):
        own = level_of == i
        expected[own] = subject.prox(x, level)[own]
        y = np.where(own, x, next(partner for j, partner in enumerate(_partners(x, rng)) if j == 1))
        if not norm((p := subject.prox(y, level))[own] - expected[own]) <= subject.error(x, y, p):
            raise Broken(
                f"{claim} is declared, so no {part} of the prox may depend on another {part} of x",
                f"at step {level:g}, the prox is {show(subject.prox(x, level))}, but at {show(y)} it is {show(p)}",
            )
    offer = open_workspace(subject.op)
    proxes = {"prox": subject.op.prox}
    if offer.error is None:
        proxes["workspace"] = offer.prox
    for name, prox in proxes.items():
        rule, given = f"{claim} is declared, so the {name} must take an array of steps", steps.copy()
        try:
            p = np.asarray(prox(x.copy(), given))
        except Exception as error:
            raise Broken(rule, f"with the steps {show(steps)} it raised {error!r}") from error
        if not np.array_equal(given, steps):
            raise Broken("the prox must not write to its steps", f"it left {show(steps)} as {show(given)}")
        if p.shape != x.shape or not norm(p - expected) <= subject.error(x, expected):
            raise Broken(rule, f"with the steps {show(steps)} it gave {show(p)}, not {show(expected)}")


def gradient(subject: Subject, x: Array, step: float, rng: np.random.Generator) -> None:
    """A smooth function's gradient at the prox is (x − prox)/step."""
    if subject.facts.lipschitz is None or gradient_method(subject.op) is None:
        return
    p = subject.prox(x, step)
    given = np.asarray(subject.op.gradient(p.copy()))
    # At a small x, the terms that cancel in the gradient may be much larger than x and the prox.
    room = 10 * subject.error(x, p) * (1 / step + subject.facts.lipschitz) + 1e-13
    if given.shape != x.shape or not norm(given - (x - p) / step) <= room:
        raise Broken(
            "the gradient at the prox must be (x − prox)/step",
            f"at {show(p)} the gradient is {show(given)}, not {show((x - p) / step)}",
        )


def purity(subject: Subject, x: Array, step: float, rng: np.random.Generator) -> None:
    """The prox returns a new array, and nothing that happens between two equal calls changes the result."""
    given, expected, value = x.copy(), subject.prox(x, step), subject.value(x)
    first = subject.raw_prox(given, step)
    if np.shares_memory(first, given):
        raise Broken("the prox must return a new array", "it returned its input, or a view of it")
    kept = first.copy()
    with suppress(Exception):  # refusing NaN is fine; being changed by it is not
        subject.op.prox(np.full_like(x, math.nan), step)
    subject.prox(x + noise_like(x, rng), step / 3)
    if not np.array_equal(first, kept):
        raise Broken("the prox must return a new array", "a later call wrote to an earlier result")
    if first.flags.writeable:
        first += 1  # the result is the caller's to change
    again = subject.raw_prox(x.copy(), step)
    if np.shares_memory(first, again):
        raise Broken("the prox must return a new array", "two calls returned the same one")
    # Equal calls can differ in the last bits, as BLAS sums in an order that depends on where the arrays lie.
    for repeat in (kept, again):
        if not norm(repeat - expected) <= 1e-13 * (norm(x) + norm(expected)):
            raise Broken("the prox must be repeatable", f"it returned {show(expected)}, and later {show(repeat)}")
    if not math.isclose(later := subject.value(x), value, rel_tol=1e-12) and not math.isnan(value):
        raise Broken("the value must be repeatable", f"it was {value}, and later {later}")


def single_precision(subject: Subject, x: Array, step: float, rng: np.random.Generator) -> None:
    """In 32 bits, the prox keeps the type, lies in the domain, and agrees with the prox in 64 bits."""
    single = x.astype(np.complex64 if x.dtype.kind == "c" else np.float32)
    finite_at_prox(subject, single, step, rng)
    if subject.facts.convex:  # any other prox may jump at a tie that rounding decides
        p, exact = subject.prox(single, step), subject.prox(in_double(single), step)
        data_error = subject.floor * epsilon(single) / epsilon(exact)
        if norm(p - exact) > 100 * subject.error(single, exact) + data_error + 1e-5:
            raise Broken("the prox must agree between 32 and 64 bits", f"it is {show(p)} and {show(exact)}")


def workspace(subject: Subject, x: Array, step: float, rng: np.random.Generator) -> None:
    """The faster prox that an operator offers to a run is the same prox, unless it says that it is inexact."""
    offer = open_workspace(subject.op) if hasattr(subject.op, "workspace") else None
    if offer is None or offer.error is not None:
        return
    for y in (x, 1.3 * x):
        p = subject.prox(y, step)
        answers = [offer.prox(y.copy(), step)]
        if offer.image is not None and offer.tracked_prox is not None:
            answers.append(offer.tracked_prox(y.copy(), offer.image(y), step)[0])
        for q in answers:
            if not norm(p - q) <= subject.error(y, p):
                raise Broken("workspace() must give the same prox", f"at {show(y)} it gave {show(q)}, not {show(p)}")
