"""A term on named unknowns, as the user wrote it. A `Problem` puts it on the flat variable."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from opsplit.core import checks
from opsplit.core.arrays import Array
from opsplit.core.errors import OpsplitTypeError, OpsplitValueError
from opsplit.core.kinds import Kind, for_kind
from opsplit.core.libraries import library_of
from opsplit.core.properties import Properties, properties_of, takes_shape
from opsplit.core.protocols import ProxOperator
from opsplit.core.terms import as_term
from opsplit.expressions.evaluation import value_of
from opsplit.expressions.expression import Expression
from opsplit.expressions.layout import Layout
from opsplit.linalg.action import Space
from opsplit.prox.base import Operator, Scaled
from opsplit.prox.concave import Minus
from opsplit.prox.step_arrays import Step


class OfExpression(Operator):
    """op(K − b) for an expression K. `compose` makes it."""

    def __init__(self, op: ProxOperator, K: Expression, b: ArrayLike | None = None) -> None:
        self.op, self.K = without_expression("op", op), K
        self.b: Any = None if b is None else checks.entries("b", b)
        column = getattr(self.b, "shape", ()) == (*K.shape, 1)
        self.expression = whole = K if self.b is None else K - (self.b[..., 0] if column else self.b)
        of = properties_of(self.op)
        if of.shape is not None and not of.mapped and not takes_shape(of.shape, self.range.shape):
            raise OpsplitValueError(
                f"{checks.brief(whole)} has shape {whole.shape}, but {checks.brief(self.op)} takes shape {of.shape}. "
                "Give them the same shape."
            )
        if of.real and whole.is_complex:
            raise OpsplitTypeError(f"{checks.brief(whole)} is complex, but {checks.brief(self.op)} takes real numbers.")

    @property
    def range(self) -> Space:
        """The space of op's argument."""
        data = properties_of(self.op).dtype
        is_complex = self.expression.is_complex or (data is not None and data.kind == "c")
        return Space(self.expression.shape or (1,), is_complex=is_complex)

    def _declare(self) -> Properties:
        of = properties_of(self.op)
        return Properties(convex=lambda: self.expression.is_affine and of.convex, indicator=of.indicator, mapped=True)

    def __call__(self, x: Any, /) -> float:
        """Return the value, given that of each unknown."""
        if not isinstance(x, Mapping):
            raise self._needs_problem()
        layout = Layout([*self.expression.unknowns.values()])
        own = {key: value for key, value in x.items() if getattr(key, "name", key) in layout.unknowns}
        values = layout.views(layout.complete(own, "x"))
        u = np.atleast_1d(value_of(self.expression.steps, values))
        library = next(filter(None, map(library_of, own.values())), None)
        return float((self.op if library is None else for_kind(self.op, Kind.beside(library, u)))(u))

    def _value(self, x: Array) -> float:
        raise self._needs_problem()

    def _prox(self, x: Array, step: Step) -> Array:
        raise self._needs_problem()

    def _needs_problem(self) -> OpsplitTypeError:
        return OpsplitTypeError(
            f"{checks.brief(self)} is a function of named unknowns, not of an array. Put it in a Problem as it is, and "
            "apply any rule to its operator, as in compose(tilt(op, c), u)."
        )

    def __repr__(self) -> str:
        return f"compose({checks.brief(self.op)}, {checks.brief(self.expression)})"


def with_expression(term: ProxOperator) -> OfExpression | None:
    """Return a term on named unknowns with any factor or sign moved into its operator, or None for another term."""
    if isinstance(term, Scaled) and (inner := with_expression(term.op)):
        return OfExpression(Scaled(inner.op, term.factor), inner.expression)
    if isinstance(term, Minus) and (inner := with_expression(term.op)):
        return OfExpression(Minus(inner.op), inner.expression)
    return term if isinstance(term, OfExpression) else None


def without_expression(name: str, op: object) -> ProxOperator:
    if isinstance(op, Expression):
        raise OpsplitTypeError(f"{name} is the expression {checks.brief(op)}. Write compose(operator, expression).")
    if with_expression(term := as_term(name, op)):
        raise OpsplitTypeError(f"{name} is {checks.brief(op)}, which has its unknowns. Put the map in that expression.")
    return term
