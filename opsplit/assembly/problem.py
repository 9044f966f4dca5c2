"""A sum of terms."""

from numpy.typing import ArrayLike

from opsplit.core import checks
from opsplit.core.arrays import Shape
from opsplit.core.part import Part
from opsplit.core.properties import common_shape, properties_of
from opsplit.core.protocols import ProxOperator
from opsplit.core.terms import as_term


class Problem(Part):
    """Minimise f + g + …. A term is a `ProxOperator`, or an object that a plugin adapts, such as pyproximal's."""

    def __init__(self, f: ProxOperator, g: ProxOperator, *more: ProxOperator) -> None:
        self.f = as_term("f", f)
        self.g = as_term("g", g)
        self.more = tuple(as_term(f"Term {place}", term) for place, term in enumerate(more, 3))
        _ = self.shape  # finds out now whether the terms agree

    @property
    def terms(self) -> tuple[ProxOperator, ...]:
        """All the terms, in the order given."""
        return (self.f, self.g, *self.more)

    @property
    def shape(self) -> Shape | None:
        """The shape of the variable, if a term fixes it."""
        return common_shape((f"the variable of {checks.brief(h)}", properties_of(h).shape) for h in self.terms)

    def __call__(self, x: ArrayLike, /) -> float:
        """Return the objective at x."""
        point = checks.floats("x", x)
        return float(sum(term(point) for term in self.terms))
