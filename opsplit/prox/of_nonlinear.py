"""A function of a nonlinear map, and its tangent at a point."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from opsplit.core import checks
from opsplit.core.arrays import Array, Shape, epsilon, in_double, in_precision_of, norm
from opsplit.core.blocks import Summand
from opsplit.core.caching import cached_property
from opsplit.core.errors import OpsplitTypeError, OpsplitValueError
from opsplit.core.properties import Properties, carried, properties_of, takes_shape
from opsplit.core.protocols import ProxOperator
from opsplit.core.terms import gradient_of
from opsplit.core.traits import gradient_method
from opsplit.core.workspace import Workspace
from opsplit.linalg.action import Action, Space
from opsplit.linalg.spectrum import random_weights
from opsplit.prox.base import Operator, Rule, Scaled
from opsplit.prox.black_box import Smooth
from opsplit.prox.nonlinear_maps import NonlinearMap, Pullback
from opsplit.prox.of_expression import without_expression
from opsplit.prox.rule import value_near
from opsplit.prox.shrinkage import without_rounding_error
from opsplit.prox.smooth import Zero
from opsplit.prox.step_arrays import Step

_ROUNDINGS = 100  # an entry within so many rounding errors of zero is zero, which matters to a count of nonzeros


class OfNonlinear(Rule):
    """op(F(x) − b) for a nonlinear map F. `compose` makes it. It is inf where F is not defined.

    With a differentiable op it has a gradient, and a prox that is a local minimiser. Otherwise it has neither.
    """

    def __init__(self, op: ProxOperator, F: NonlinearMap, b: ArrayLike | None = None) -> None:
        if isinstance(op, OfNonlinear):
            F, b = _Chain(op, OfNonlinear(Zero(), F, b)), None
            op = op.op
        self.op, self.F = without_expression("op", op), F
        data: Any = None if b is None else checks.entries("b", b)
        self.b = data[..., 0] if np.shape(data) == (*F.range.shape, 1) else data
        of, shape = properties_of(self.op), F.range.shape
        if np.shape(self.b) not in ((), shape):
            raise OpsplitValueError(f"b has shape {np.shape(self.b)}, but F(x) has shape {shape}. Give b that shape.")
        if of.shape is not None and not of.mapped and not takes_shape(of.shape, shape):
            raise OpsplitValueError(
                f"F(x) has shape {shape}, but {checks.brief(self.op)} takes shape {of.shape}. Give them the same shape."
            )
        if of.real and self.range.is_complex:
            raise OpsplitTypeError(f"F(x) - b is complex, but {checks.brief(self.op)} takes real numbers.")
        F.check()

    @cached_property
    def range(self) -> Space:
        """The space of op's argument."""
        data = properties_of(self.op).dtype
        has_complex_data = np.iscomplexobj(self.b) or (data is not None and data.kind == "c")
        return Space(self.F.range.shape, is_complex=self.F.range.is_complex or has_complex_data)

    def _declare(self) -> Properties:
        of, F, is_smooth = properties_of(self.op), self.F, self._has_gradient()
        return Properties(
            convex=False,
            indicator=of.indicator,
            shape=F.domain.shape,
            dtype=None if F.like is None else F.like.dtype,
            real=not F.domain.is_complex or None,
            mapped=not is_smooth or None,
            differentiable=is_smooth or None,
            **carried([of]),
        ).replace(black_box=is_smooth or None)

    def _has_gradient(self) -> bool:
        return bool(properties_of(self.op).differentiable) and gradient_method(self.op) is not None

    def at(self, x: Array) -> tuple[Array, Pullback]:
        """Return F(x) − b as op takes it, and its pullback."""
        F = self.F
        if x.shape != F.domain.shape and x.size != F.domain.entries:
            raise OpsplitValueError(f"x has shape {x.shape}, but {checks.brief(F)} takes shape {F.domain.shape}.")
        u, pullback = F.at(x.astype(F.domain.dtype, copy=False).reshape(F.domain.shape))
        if self.b is not None:
            u = u - self.b
        if self.range.is_complex != F.range.is_complex:
            return u.astype(complex), lambda v: pullback(v.real).reshape(x.shape)
        return u, pullback if x.shape == F.domain.shape else lambda v: pullback(v).reshape(x.shape)

    def argument(self, x: Array) -> Array:
        """Return F(x) − b."""
        return self.at(x)[0]

    def tangent(self, x: Array) -> Tangent:
        """Return the term with F replaced by its tangent at x, which has the same value and subgradients there."""
        return Tangent(self, in_double(x))

    def _value(self, x: Array) -> float:
        with np.errstate(all="ignore"):
            if not math.isfinite(norm(u := self.argument(x))):
                return math.inf
            of = properties_of(self.op)
            if (of.convex or of.differentiable) and (value := self.op(u)) != math.inf:
                return value
            # As behind a matrix, rounding error is no nonzero, and a set is met to the default tolerance of a run.
            eps = max(epsilon(x), self.F.precision)
            sizes = self._sizes(in_double(x), u, math.sqrt(eps))
        u = without_rounding_error(u, _ROUNDINGS * eps * sizes)
        return self.op(in_precision_of(x, u)) if of.mapped else value_near(self.op, u, math.sqrt(eps) * norm(sizes))

    def _sizes(self, x: Array, u: Array, nudge: float) -> Array:
        """Return an estimate of |F′(x)||x| + |b|."""
        changes = [np.abs(self.argument(x * (1 + nudge * random_weights(x.shape, seed))) - u) for seed in range(3)]
        sizes: Array = np.nan_to_num(np.fmax.reduce(changes), posinf=0.0) / nudge
        return sizes if self.b is None else sizes + np.abs(self.b)

    def _gradient(self, x: Array) -> Array:
        u, pullback = self.at(x)
        return pullback(in_double(np.asarray(gradient_of(self.op, u))))

    @cached_property
    def _black_box(self) -> Smooth:
        return Smooth(self._value, self._gradient)

    def _prox(self, x: Array, step: Step) -> Array:
        if not self._has_gradient():
            raise OpsplitTypeError(
                f"{checks.brief(self)} has no prox, since its map is not linear. Put it in a Problem as it is, and "
                "apply any rule to its operator, as in compose(tilt(op, c), F)."
            )
        return self._black_box.prox(x, step)

    def workspace(self) -> Workspace:
        """Return the prox with a warm start, for one run."""
        return self._black_box.workspace() if self._has_gradient() else Workspace(self.prox)

    def __mul__(self, factor: float) -> Operator:
        """Return the function times a positive number."""
        return OfNonlinear(Scaled(self.op, factor), self.F, self.b)

    __rmul__ = __mul__

    def __repr__(self) -> str:
        b = "" if self.b is None else f", {checks.brief(self.b)}"
        return f"compose({checks.brief(self.op)}, {checks.brief(self.F)}{b})"


class _Chain(NonlinearMap):
    """The argument of one term, at that of another."""

    def __init__(self, outer: OfNonlinear, inner: OfNonlinear) -> None:
        if inner.range != outer.F.domain:
            raise OpsplitValueError(
                f"{checks.brief(inner.F)} is {np.dtype(inner.range.dtype)} with shape {inner.range.shape}, but "
                f"{checks.brief(outer.F)} takes {np.dtype(outer.F.domain.dtype)} with shape {outer.F.domain.shape}. "
                "Give them the same type and shape."
            )
        self.outer, self.inner, self.like = outer, inner, inner.F.like
        self.domain, self.range = inner.F.domain, outer.range
        self.precision = max(outer.F.precision, inner.F.precision)

    def at(self, x: Array) -> tuple[Array, Pullback]:
        middle, first = self.inner.at(x)
        value, second = self.outer.at(middle)
        return value, lambda v: first(second(v))

    def __repr__(self) -> str:
        return f"{checks.brief(self.outer.F)} of {checks.brief(self.inner.F)}"


class Tangent(Rule):
    """op(F(x₀) − b + F′(x₀)(x − x₀)). It only shows its blocks, to the certificate."""

    def __init__(self, term: OfNonlinear, x: Array) -> None:
        self.term, self.op, self.x = term, term.op, x
        self._u, self._pullback = term.at(x)

    def _declare(self) -> Properties:
        of = properties_of(self.op)
        return Properties(convex=False, indicator=of.indicator, mapped=True, **carried([of]))

    def _summands(self, shape: Shape) -> list[Summand]:
        F, domain = self.term.F, Space(shape, is_complex=self.x.dtype.kind == "c")
        K = F.jacobian(self.x.astype(F.domain.dtype, copy=False).reshape(F.domain.shape))
        if (K.domain, K.range) != (domain, self.term.range):
            K = Action(K.K, domain, self.term.range, K.columns)
        return [Summand(self.op, K, K.apply(self.x) - self._u, holds_dual=True)]

    def turn(self, v: Array, move: Array) -> Array:
        """Return how F′ᴴv changes when x₀ makes a small move."""
        change: Array = self.term.at(self.x + move)[1](v) - self._pullback(v)
        return change

    def _value(self, x: Array) -> float:
        return self.term(x)

    def _gradient(self, x: Array) -> Array:
        return gradient_of(self.term, x)

    def _prox(self, x: Array, step: Step) -> Array:
        return self.term.prox(x, step)

    def __repr__(self) -> str:
        return repr(self.term)
