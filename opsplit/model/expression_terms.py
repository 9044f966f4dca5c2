"""A term with an expression, as a function of the flat variable."""

import math
from collections.abc import Sequence
from copy import copy
from functools import partial
from typing import Any, Self

import numpy as np

from opsplit.core import checks
from opsplit.core.arrays import Array, Shape, in_double
from opsplit.core.blocks import Summand
from opsplit.core.caching import cached_property
from opsplit.core.errors import OpsplitTypeError
from opsplit.core.properties import Properties, carried, properties_of
from opsplit.core.terms import gradient_of
from opsplit.core.workspace import Workspace
from opsplit.expressions.domains import Restriction, is_inside, restrictions_of
from opsplit.expressions.evaluation import Factors, add_adjoint, value_of
from opsplit.expressions.expression import Expression
from opsplit.expressions.layout import Layout
from opsplit.expressions.maps import action_on, precision_of
from opsplit.linalg.action import Action, Space
from opsplit.linalg.gram_bound import gram_bound
from opsplit.prox.base import Rule
from opsplit.prox.black_box import Smooth
from opsplit.prox.mapped import value_behind
from opsplit.prox.nonlinear_maps import NonlinearMap, Pullback
from opsplit.prox.of_expression import OfExpression
from opsplit.prox.step_arrays import Step


class OnLayout(NonlinearMap):
    """An expression as a map from the flat variable to some `range`."""

    def __init__(self, expression: Expression, layout: Layout, range: Space) -> None:
        self.expression, self.layout, self.domain, self.range = expression, layout, layout.space, range

    @cached_property
    def restrictions(self) -> list[Restriction]:
        return restrictions_of(self.expression.steps)

    @cached_property
    def precision(self) -> float:  # type: ignore[override]
        return precision_of(self.expression)

    def value(self, x: Array, factors: Factors | None = None) -> Array:
        """Return the value, and fill in the `factors` if they are given."""
        u = value_of(self.expression.steps, self.layout.views(in_double(x), self.expression.unknowns), factors)
        return u.reshape(self.range.shape).astype(self.range.dtype, copy=False)

    def adjoint(self, factors: Factors, v: Array) -> Array:
        """Return the adjoint of the derivative at these `factors`."""
        total = self.domain.zeros()
        totals = self.layout.views(total, self.expression.unknowns)
        add_adjoint(self.expression.steps, np.reshape(v, self.expression.shape), factors, totals)
        return total

    def at(self, x: Array) -> tuple[Array, Pullback]:
        factors: Factors = {}
        u = self.value(x, factors)
        return u if is_inside(self.restrictions, factors) else u + math.nan, partial(self.adjoint, factors)

    def jacobian(self, x: Array) -> Action:
        factors: Factors = {}
        self.value(x, factors)
        return action_on(self.layout, self.expression, self.range, factors)

    def __repr__(self) -> str:
        return repr(self.expression)


class _Flat(Rule):
    def __init__(self, term: OfExpression, layout: Layout) -> None:
        self.term, self.layout, self.op, self.expression = term, layout, term.op, term.expression
        self.F = OnLayout(term.expression, layout, term.range)

    def __repr__(self) -> str:
        return repr(self.term)


class Mapped(_Flat):
    """op(Kx − b): an affine expression, or another that is linearised `at` a point."""

    def __init__(self, term: OfExpression, layout: Layout, at: Array | None = None) -> None:
        super().__init__(term, layout)
        self.at = at

    @cached_property
    def summand(self) -> Summand:
        factors: Factors = {}
        u = self.F.value(self.layout.space.zeros() if self.at is None else self.at, factors)
        K = action_on(self.layout, self.expression, self.term.range, None if self.at is None else factors)
        b = -u if self.at is None else K.apply(in_double(self.at)) - u
        return Summand(self.op, K, b if b.any() else 0.0, holds_dual=True, joins_maps=True)

    def turn(self, v: Array, move: Array) -> Array:
        """Return how Kᴴv changes when the point of the tangent makes a small move."""
        assert self.at is not None
        change: Array = self.F.at(self.at + move)[1](v) - self.summand.K.adjoint(v)
        return change

    def _summands(self, shape: Shape) -> list[Summand]:
        return [self.summand]

    def data_arguments(self) -> dict[str, Any]:
        return {"op": self.op, "b": self.summand.b}

    def with_data(self, **changes: Any) -> Self:
        other = copy(self)
        other.summand = self.summand._replace(**changes)
        other.op = other.summand.op
        return other

    def _declare(self) -> Properties:
        of = properties_of(self.op)
        return Properties(
            convex=lambda: self.at is None and of.convex,
            lipschitz=lambda: (of.lipschitz or 0) * gram_bound(self.summand.K, 1.0, 1.0),
            smooth=of.smooth,
            indicator=of.indicator,
            mapped=True,
            differentiable=of.differentiable,
            **carried([of]),
        )

    def _value(self, x: Array) -> float:
        return value_behind(self.op, self.summand.K, self.summand.b, x)

    def _gradient(self, x: Array) -> Array:
        K: Action = self.summand.K
        return K.adjoint(gradient_of(self.op, K.apply(in_double(x)) - self.summand.b))

    def _prox(self, x: Array, step: Step) -> Array:
        raise OpsplitTypeError(f"{checks.brief(self)} has no prox. Use a scheme that takes maps, such as ADMM().")


class WithProducts(_Flat):
    """A smooth function of an expression that is not affine. Its prox is a local minimiser.

    If it was joined from several of the user's terms, those are its `summands`.
    """

    def __init__(self, term: OfExpression, layout: Layout, summands: Sequence[OfExpression] = ()) -> None:
        super().__init__(term, layout)
        self.summands = summands

    def holding(self, name: str) -> list["WithProducts"]:
        """Return terms that add up to this one, but for some that do not depend on the unknown with this name."""
        return self._by_unknown.get(name, []) if self.summands else [self]

    @cached_property
    def _by_unknown(self) -> dict[str, list["WithProducts"]]:
        found: dict[str, list[WithProducts]] = {}
        for summand in (WithProducts(each, self.layout) for each in self.summands):
            for name in summand.expression.unknowns:
                found.setdefault(name, []).append(summand)
        return found

    def _declare(self) -> Properties:
        of = Properties(**carried([properties_of(self.op)]))
        return of.replace(convex=False, indicator=False, differentiable=True, black_box=True)

    def value_at(self, u: Array, factors: Factors) -> float:
        """Return op(u), or inf if the `factors` that came with u are outside the expression's domain."""
        restrictions = self.F.restrictions
        return math.inf if restrictions and not is_inside(restrictions, factors) else self.op(u)

    def _value(self, x: Array) -> float:
        factors: Factors = {}
        with np.errstate(all="ignore"):
            return self.value_at(self.F.value(x, factors), factors)

    def _gradient(self, x: Array) -> Array:
        factors: Factors = {}
        return self.F.adjoint(factors, gradient_of(self.op, self.F.value(x, factors)))

    @cached_property
    def _black_box(self) -> Smooth:
        return Smooth(self._value, self._gradient)

    def _prox(self, x: Array, step: Step) -> Array:
        return self._black_box.prox(x, step)

    def workspace(self) -> Workspace:
        return self._black_box.workspace()
