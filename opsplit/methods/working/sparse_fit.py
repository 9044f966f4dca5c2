"""Which problems are sparse fits: a smooth loss of Ax, a ridge and a linear term, and a penalty with a kink at 0."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from opsplit.core import claims
from opsplit.core.arrays import Array, in_double
from opsplit.core.caching import cached_property
from opsplit.core.probes import try_prox
from opsplit.core.properties import properties_of
from opsplit.core.protocols import ProxOperator
from opsplit.core.traits import second_derivative_method
from opsplit.linalg import LinearMap
from opsplit.linalg.basis import Stored
from opsplit.linalg.equilibration import filled
from opsplit.model.blocks import Block
from opsplit.model.model import Model
from opsplit.prox.base import unchecked
from opsplit.prox.ties import ties_of

_SMALL = 25_000  # up to so many entries, decomposing the whole matrix costs less than a few rounds
_MARGIN = 0.99  # the fraction of 1/L taken as a coordinate step, so that it descends even if a nonconvex prox has a tie
_NUDGE = 1e-7  # the relative increment of a finite difference of gradients: about the square root of the precision
_TINY = 1e-100  # so small that the prox of any penalty with a kink at 0 maps it to 0
_ALL_BUT_DENSE = 0.1  # the share of nonzeros above which a few sparse columns are faster as dense ones
_FEW_ENTRIES = 100_000  # the number of entries below which they always are
_RANGE = 1e100  # with squared column norms beyond this or its inverse, the Newton systems could overflow


class SparseFit:
    """loss(Ax) + ½⟨ridge·x, x⟩ + ⟨tilt, x⟩ + penalty(x), on flat vectors of 64 bits.

    Attributes:
        smooth: The terms other than the penalty.
        simple: The blocks that make the ridge and the tilt.
        labels: The group of each entry, or None if the penalty is separable.
    """

    def __init__(self, terms: Sequence[ProxOperator], loss: Block, simple: Sequence[Block]) -> None:
        (*self.smooth, penalty), self.loss, self.simple = terms, loss, simple
        self.penalty = penalty
        self.shape, self.size = loss.K.domain.shape, loss.K.domain.entries
        self.labels = ties_of(penalty, self.shape)
        self.is_convex = bool(loss.facts.convex and properties_of(penalty).convex)
        self.ridge, self.tilt = np.zeros((2, self.size))
        for block in simple:
            self.ridge += np.ravel(block.factor * np.asarray(block.hessian))
            self.tilt += block.gradient_at_zero.reshape(-1)
        # The steps are known to be sound, and checking them would cost as much as the prox.
        self._prox = unchecked(penalty, "prox")
        self._is_plain = _is_half_square(loss)
        self._second_derivative = second_derivative_method(loss.op)

    @cached_property
    def _transposed(self) -> Stored:
        """Aᵀ, stored by rows."""
        matrix: Any = self.loss.K.stored
        return matrix.T if isinstance(matrix, np.ndarray) else self.loss.K.once("transposed", matrix.T.tocsr)

    @cached_property
    def squares(self) -> Array:
        """The squared norm of each entry's column."""
        with np.errstate(over="ignore"):
            return self.loss.K.column_squares.reshape(-1)

    @cached_property
    def lipschitz(self) -> Array:
        """A positive bound on the curvature of the smooth part along each entry."""
        return filled(self.loss.factor * (self.loss.facts.lipschitz or 0) * self.squares + self.ridge)

    @cached_property
    def steps(self) -> Array:
        """The step of coordinate descent for each entry, or the mean of its group, within what the prox allows."""
        lipschitz = self.lipschitz
        if self.labels is not None:
            lipschitz = (np.bincount(self.labels, lipschitz) / np.bincount(self.labels))[self.labels]
        steps: Array = np.minimum(_MARGIN / lipschitz, self.longest_step)
        return steps

    @cached_property
    def scaling(self) -> Array:
        """The column scaling under which every one of those steps is 1."""
        scaling: Array = np.sqrt(self.steps)
        return scaling

    @cached_property
    def longest_step(self) -> float:
        """Half the step at which negative curvature could leave the prox with no minimiser, or its formula wrong."""
        facts = properties_of(self.penalty)
        concavity = 0 if claims.takes_any_step(self.penalty) else -(facts.curvature or 0)
        return 0.5 / concavity if concavity > 0 else math.inf

    def rows(self, entries: Array) -> Stored:
        """Return the column of each of these entries, as a row."""
        count = self.loss.K.columns
        rows = self._transposed[entries if count == 1 else entries // count]
        if count > 1:
            from scipy import sparse

            rows = sparse.csr_array(rows)
            indices = rows.indices * count + (entries % count).repeat(np.diff(rows.indptr))
            rows = sparse.csr_array((rows.data, indices, rows.indptr), shape=(entries.size, count * rows.shape[1]))
        if not isinstance(rows, np.ndarray) and math.prod(rows.shape) < max(_FEW_ENTRIES, rows.nnz / _ALL_BUT_DENSE):
            return rows.toarray()
        return rows

    def prox(self, w: Array, steps: Array | float) -> Array:
        """Return the penalty's prox."""
        shaped: Any = steps.reshape(self.shape) if isinstance(steps, np.ndarray) else steps
        return in_double(np.asarray(self._prox(w.reshape(self.shape), shaped))).reshape(-1)

    def argument(self, x: Array) -> Array:
        """Return the argument of the loss."""
        return self.loss.argument(x.reshape(self.shape)).reshape(-1)

    def gradient(self, x: Array, argument: Array) -> Array:
        """Return the gradient of all but the penalty."""
        K = self.loss.K
        gradient = K.adjoint_again(self.loss_gradient(argument).reshape(K.range.shape)).reshape(-1)
        return gradient + (self.ridge * x + self.tilt) if self.simple else gradient

    def objective(self, x: Array) -> float:
        """Return the objective, up to a constant."""
        simple = float(x @ (self.ridge * x / 2 + self.tilt))
        return self.value(self.argument(x)) + simple + float(self.penalty(x.reshape(self.shape)))

    def value(self, argument: Array) -> float:
        """Return the loss."""
        if self._is_plain:
            return self.loss.factor * float(argument @ argument) / 2
        return self.loss.value(argument.reshape(self.loss.K.range.shape))

    def loss_gradient(self, argument: Array) -> Array:
        """Return the gradient of the loss."""
        if self._is_plain:
            return self.loss.factor * argument
        return self.loss.gradient(argument.reshape(self.loss.K.range.shape)).reshape(-1)

    def second_derivatives(self, argument: Array) -> Array:
        """Return the second derivatives of the loss, or 0 where they are negative."""
        if self._second_derivative is not None:
            curvatures = self.loss.factor * np.ravel(self._second_derivative(argument.reshape(self.loss.K.range.shape)))
        else:
            nudges = _NUDGE * (np.abs(argument) + (np.abs(argument).mean() or 1.0))
            curvatures = (self.loss_gradient(argument + nudges) - self.loss_gradient(argument)) / nudges
        clipped: Array = np.fmin(np.maximum(curvatures, 0), self.loss.factor * (self.loss.facts.lipschitz or 0))
        return clipped


def sparse_fit(model: Model, order: Sequence[int]) -> SparseFit | None:
    """Return the problem as a sparse fit, or None if it is none, or too small to gain."""
    if min(order) < 0 or not any(map(_is_loss, model.blocks)):
        return None
    *smooth, penalty = terms = [model.terms[index] for index in order]
    facts = properties_of(penalty)
    if (
        model.space.is_complex
        or facts.smooth
        or facts.mapped
        or not (facts.separable or claims.is_of_group_norms(penalty))
    ):
        return None
    if not all(properties_of(term).smooth for term in smooth) or not model.is_exact or model.is_remote:
        return None
    if any(block.K.K is not None for block in model.parts[order[-1]]):
        return None
    blocks = [block for block in model.blocks if block.term != order[-1]]
    losses = [block for block in blocks if block.K.K is not None]
    simple = [block for block in blocks if block.K.K is None]
    if len(losses) != 1 or any(block.K.range.is_complex for block in model.blocks):
        return None
    if not all(isinstance(block.hessian, float | np.ndarray) for block in simple) or not _is_loss(losses[0]):
        return None
    fit = SparseFit(terms, losses[0], simple)
    if fit.labels is not None and not fit.is_convex:
        return None
    usable = fit.lipschitz.min() > 1 / _RANGE and fit.lipschitz.max() < _RANGE and fit.squares.max() < _RANGE
    return fit if usable and _holds_at_zero(fit) else None


def _is_half_square(block: Block) -> bool:
    """Whether its operator is ½‖·‖²."""
    if not isinstance(block.hessian, float) or block.hessian != 1:
        return False
    zero = block.K.range.zeros()
    return not (block.value(zero) or block.gradient(zero).any())


def _is_loss(block: Block) -> bool:
    """Whether it is a smooth sum over the rows of a matrix that is stored and not small."""
    K = block.K.K
    if not isinstance(K, LinearMap) or block.K.is_matrix_free or math.prod(K.shape) <= _SMALL:
        return False
    return bool(block.has_gradient and block.facts.separable and block.facts.lipschitz)


def _holds_at_zero(fit: SparseFit) -> bool:
    """Whether the prox exists at the steps that it will get, and maps a tiny vector of one sign mostly to 0."""
    steps: Any = fit.steps.reshape(fit.shape)
    for tiny in (_TINY, -_TINY):
        point = try_prox(fit.penalty, np.full(fit.shape, tiny), steps)
        if point is not None and 2 * np.count_nonzero(in_double(point)) < fit.size:
            return True
    return False
