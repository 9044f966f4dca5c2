"""A start for unknowns that are multiplied together. At zero their product has a saddle, from which nothing moves."""

from collections.abc import Collection

import numpy as np

from opsplit.core.arrays import Array
from opsplit.core.probes import domain_point
from opsplit.expressions.evaluation import Factors
from opsplit.expressions.expression import Expression, unknowns_of
from opsplit.model.by_unknown import ByUnknown
from opsplit.model.expression_terms import WithProducts
from opsplit.model.flattening import Flattening

_ROUNDS = 6  # rounds of scaling, each of which assumes that a product has two factors


def seeded(flat: Flattening, x: Array, given: Collection[str]) -> Array:
    """Give seeded random values to the factors that have none, so that the first product has the size of its data."""
    terms, layout = [term for term in flat.terms if isinstance(term, WithProducts)], flat.layout
    names = unknowns_of([product for term in terms for product in term.expression.products]).keys() - {*given}
    if not names:
        return x
    rng, drawn, chosen = np.random.default_rng(0), np.zeros_like(x), np.zeros(layout.size, bool)
    for name in sorted(names):
        view = layout.view(drawn, layout.unknowns[name])
        view[...] = rng.standard_normal(view.shape) + (
            1j * rng.standard_normal(view.shape) if view.dtype.kind == "c" else 0
        )
        chosen[layout.slices[name]] = True
    plain = [term for term in flat.terms if isinstance(term, ByUnknown) or len(layout.unknowns) == 1]
    scale, point = 1.0, x
    with np.errstate(all="ignore"):
        for _ in range(_ROUNDS):
            point = x + scale * drawn
            for term in (term for term in plain if not isinstance(term, WithProducts)):
                if (inside := domain_point(term, point)) is not None:  # mirrored, so that few entries end on a bound
                    inside = domain_point(term, 2 * inside - point)
                point = point if inside is None else np.where(chosen.reshape(x.shape), inside, point)
            misfit = terms[0].misfit(x, point)
            scale /= misfit**0.5 if 0 < misfit < np.inf else 1.0
    return point.astype(x.dtype)


def saddle(flat: Flattening, x: Array) -> Expression | None:
    """Return a product whose factors are both zero at x, if there is one."""
    for term in flat.terms:
        if isinstance(term, WithProducts):
            factors: Factors = {}
            term.argument(x, factors)
            for product, values in zip(term.expression.products, factors.values(), strict=True):
                if not any(value.any() for value in values):
                    return product
    return None
