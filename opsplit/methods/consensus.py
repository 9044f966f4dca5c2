"""A sum of many terms as a sum of two.

Each term but the last gets its own copy of the variable, stacked along a new first axis. The last is evaluated where
the copies agree, so the answer comes from its prox exactly as it does with two terms.
"""

from collections.abc import Sequence

import numpy as np

from opsplit.core.arrays import Array
from opsplit.core.caching import cached_property
from opsplit.core.properties import Properties, properties_of
from opsplit.core.protocols import ProxOperator
from opsplit.core.terms import gradient_of
from opsplit.core.workspace import Submit, Workspace, joint_workspace
from opsplit.methods.bound import Term


class Copies:
    """Σ hᵢ(xᵢ). In a run, a term whose workspace can `submit` works at the same time as the others."""

    def __init__(self, terms: Sequence[ProxOperator]) -> None:
        self.terms = terms

    @cached_property
    def properties(self) -> Properties:
        each = [properties_of(term) for term in self.terms]

        def convex() -> bool | None:
            known = {p.convex for p in each}
            return False if False in known else None if None in known else True

        def curvature() -> float | None:
            known = [p.curvature for p in each if p.curvature is not None]
            return min(known) if len(known) == len(each) else None

        return Properties(
            convex=convex,
            lipschitz=self.largest_lipschitz,
            smooth=all(p.smooth for p in each),
            curvature=curvature,
            indicator=all(p.indicator for p in each) or None,
            quadratic=all(p.quadratic for p in each) or None,
        )

    def largest_lipschitz(self) -> float:
        return max(properties_of(term).lipschitz or 0.0 for term in self.terms)

    def __call__(self, x: Array, /) -> float:
        return sum(term(copy) for term, copy in zip(self.terms, x, strict=True))

    def gradient(self, x: Array, /) -> Array:
        return np.stack([gradient_of(term, copy) for term, copy in zip(self.terms, x, strict=True)])

    def prox(self, x: Array, step: float, /) -> Array:
        return np.stack([term.prox(copy, step) for term, copy in zip(self.terms, x, strict=True)])

    def workspace(self) -> Workspace:
        terms = [Term(term) for term in self.terms]
        submits = [term.workspace.submit for term in terms]
        return joint_workspace(lambda x, step: _together(terms, submits, x, step), [term.workspace for term in terms])

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))


def _together(terms: Sequence[ProxOperator], submits: Sequence[Submit | None], x: Array, step: float) -> Array:
    futures = {i: submit(x[i], step) for i, submit in enumerate(submits) if submit}
    points = {i: h.prox(x[i], step) for i, h in enumerate(terms) if i not in futures}
    return np.stack([futures[i].result() if i in futures else points[i] for i in range(len(terms))])


class Agreement:
    """h(x₁), on the set where all the copies are equal."""

    def __init__(self, term: ProxOperator, copies: int) -> None:
        self.term, self.copies = term, copies

    @cached_property
    def properties(self) -> Properties:
        of = properties_of(self.term)
        return Properties(convex=lambda: of.convex, indicator=of.indicator, quadratic=of.quadratic)

    def __call__(self, x: Array, /) -> float:
        return self.term(x[0])

    def prox(self, x: Array, step: float, /) -> Array:
        return self._prox_of_mean(self.term, x, step)

    def _prox_of_mean(self, term: ProxOperator, x: Array, step: float) -> Array:
        return np.stack([term.prox(x.mean(axis=0), step / self.copies)] * self.copies)

    def workspace(self) -> Workspace:
        term = Term(self.term)
        return term.workspace.around(lambda x, step: self._prox_of_mean(term, x, step))

    def __repr__(self) -> str:
        return repr(self.term)
