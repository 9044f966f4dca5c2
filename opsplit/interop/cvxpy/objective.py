"""The objective of a cone programme as one term. Pickles and results files name its classes."""

from typing import Any

from opsplit.core import claims
from opsplit.core.arrays import Array
from opsplit.core.errors import OpsplitValueError
from opsplit.linalg.definite import sparse_is_semidefinite
from opsplit.prox import Quadratic
from opsplit.prox.base import Operator, PassesSteps
from opsplit.prox.rule import AddsConstant

_ROUNDING = 1e-6  # data in 32 bits may leave negative eigenvalues of this size, relative to the matrix's norm


def convex_quadratic(P: Any, c: Array) -> Quadratic:
    """Return ½xᵀPx + cᵀx for a sparse P that CVXPY holds to be semidefinite, perhaps only on the user's word."""
    quadratic = Quadratic(P, c)
    if quadratic.properties.convex:
        return quadratic
    if sparse_is_semidefinite(quadratic.Q, _ROUNDING) is False:
        raise OpsplitValueError(
            "problem has a quadratic objective that is not convex, so a solution could not be told from a saddle "
            "point. Check the matrices under psd_wrap or assume_PSD, and clip their eigenvalues at 0."
        )
    return NearlyConvexQuadratic(P, c)


class NearlyConvexQuadratic(Quadratic):
    """A quadratic whose negative eigenvalues come from the rounding of its data, and which counts as convex."""

    _semidefinite = True


class PlusConstant(AddsConstant, PassesSteps):
    """op(x) + constant, for a quadratic op. A term of its own would change the iterates of most schemes."""

    op: Operator

    def __init__(self, op: Operator, constant: float) -> None:
        self.op, self.constant = op, constant

    def constant_hessian(self) -> Any:
        return claims.constant_hessian_of(self.op)
