"""How a block's subgradient y moves with its argument u at a solution: dy = W du.

For a block with a gradient, W is its Hessian. For any other, W = (I − J)/(tJ), where J is the derivative of the prox at
u + ty. W is infinite along the directions that a kink or a constraint holds fixed. All vectors here are flat and real.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from opsplit.core.arrays import Array, norm
from opsplit.core.caching import cached_property
from opsplit.core.checks import brief
from opsplit.core.errors import NoGradientError
from opsplit.core.traits import second_derivative_method
from opsplit.differentiation.denoisers import adjoint_of_denoiser
from opsplit.linalg.action import Action
from opsplit.linalg.interface import EPS
from opsplit.linalg.spectrum import random_weights
from opsplit.methods.newton.derivatives import part_jacobians
from opsplit.methods.newton.steps import is_diagonal
from opsplit.model.blocks import Block
from opsplit.prox.step_arrays import Step

LARGEST_PART = 1000
"""The entries of a group up to which its derivative is formed. That takes two proxes or gradients for each."""

_MARGIN = 4  # nudges. A point so near to a kink is taken to lie on it
_BENT = 1e-2  # the second difference, over the first, that shows a kink
_LONGER = 3e3, 3e2, 30  # multiples of the certificate's step for a nonconvex term, which is too short to show its W


class Curvature(NamedTuple):
    """W as a symmetric matrix or its diagonal, and as rows the orthonormal directions in which it is infinite."""

    finite: Any
    fixed: Any = None


class Local:
    """A block near a solution.

    Attributes:
        dual: y. On a kink it is moved a little, to the side where u is held, so that every difference sees that side.
        step: t, for a block without a gradient.
    """

    def __init__(self, block: Block, u: Array, dual: Array, step: Step) -> None:
        self.block, self.space, self.u, self.dual, self.step = block, block.K.range, u, dual, step
        self.is_smooth = block.has_gradient or block.by_denoiser
        self.is_symmetric = not block.facts.denoiser
        self.sign = -1 if block.subtracted and not self.is_smooth else 1
        if self.sign < 0 and not hasattr(block.subtracted and block.subtracted.op, "prox"):
            self.is_smooth, self.sign = True, 1

    @cached_property
    def given(self) -> Array:
        """The point at which `response` is taken."""
        return self.space.flat(self.u if self.is_smooth else self.u + self.sign * self.step * self.dual)

    def response(self, at: Array, block: Block | None = None) -> Array:
        """Return the gradient or the prox, of this block or of one with other arguments."""
        block, point = block or self.block, self.space.shaped(at)
        if not self.is_smooth:
            return self.space.flat((block.subtracted or block).prox(point, self.step))
        is_tangent = block.subtracted and not block.has_gradient
        return self.space.flat(block.tangent(point) if is_tangent else block.gradient(point))

    @cached_property
    def here(self) -> Array:
        return self.response(self.given)

    @cached_property
    def steps(self) -> Array:
        """t for each entry."""
        return np.broadcast_to(self.space.spread(self.step), self.space.size)

    @cached_property
    def resolution(self) -> float:
        """The relative nudge of a central difference. A user's function may compute in 32 bits, whatever it returns."""
        probe = self.response(self.given * (1 + 1e-3 * random_weights(self.given.shape)))
        is_single = np.array_equal(probe, probe.astype(np.float32)) and not np.array_equal(probe, self.here)
        return float(np.finfo(np.float32).eps if is_single else EPS) ** 0.44

    @cached_property
    def _labels(self) -> Array | None:
        """For each entry the group outside which it has no effect, or None if each is its own."""
        ties = self.block.ties
        if self.space.is_complex:
            return (np.arange(self.space.entries) if ties is None else ties).repeat(2)
        return ties

    def _by_group(self, sizes: Array) -> Array:
        """Return for each entry the root mean square over its group."""
        if (labels := self._labels) is None:
            return np.abs(sizes)
        unit = float(np.abs(sizes).max()) or 1.0
        return np.asarray(unit * np.sqrt(np.bincount(labels, np.square(sizes / unit)) / np.bincount(labels))[labels])

    @cached_property
    def sizes(self) -> Array:
        """The scale on which each entry is nudged."""
        u = self.space.flat(self.u)
        sizes = self._by_group(np.abs(u) + np.abs(self.given - u))
        typical = float(np.median(sizes[sizes > 0][:: 1 + sizes.size // 1000])) if sizes.any() else 1.0
        return np.maximum(sizes, 1e-3 * typical) if self.is_smooth else np.where(sizes > 0, sizes, typical)

    # Settling on a step, and on one side of each kink

    def with_longer_step(self) -> "Local":
        """For a nonconvex prox, return the block at the longest step at which it still comes back to u."""
        u = self.space.flat(self.u)
        for factor in _LONGER:
            trial = Local(self.block, self.u, self.dual, 2 * factor * self.step)
            point = self.space.flat(self.block.prox_or_nan(self.space.shaped(trial.given), trial.step))
            if norm(point - u) <= 1e-4 * (norm(u) + norm(trial.given - u)):
                return Local(self.block, self.u, self.dual, factor * self.step)
        return self

    def sides(self) -> tuple["Local", "Local"]:
        """Return the block on the side of its kinks where the prox moves less, and on the other. With none, itself."""
        if self.is_smooth or not self.is_symmetric:
            return self, self
        push = self.given - self.space.flat(self.u)
        direction = push / np.where(push == 0, 1, self._by_group(push)) + 0.3 * random_weights(push.shape)
        direction /= np.where(direction == 0, 1, self._by_group(direction))
        move = _MARGIN * self.resolution * self.sizes * direction
        ahead, behind = (self.response(self.given + sign * move) - self.here for sign in (1, -1))
        is_kink = self._by_group(ahead + behind) > _BENT * self._by_group(move)
        if not is_kink.any():
            return self, self
        shift = 2 * is_kink * np.where(self._by_group(ahead) < self._by_group(behind), move, -move) / self.steps
        held, free = (self.dual + side * self.sign * self.space.shaped(shift) for side in (1, -1))
        return Local(self.block, self.u, held, self.step), Local(self.block, self.u, free, self.step)

    # The derivative of the response

    def _differenced(self, move: Array) -> Array:
        if not (largest := float(np.abs(move / self.sizes).max())):
            return np.zeros_like(move)
        length = (30 if self.is_smooth and self.resolution < 1e-5 else 1) * self.resolution / largest
        change: Array = self.response(self.given + length * move) - self.response(self.given - length * move)
        return change / (2 * length)

    @cached_property
    def adjoint(self) -> Callable[[Array], Array]:
        """The product with the transposed derivative of `response`."""
        if self.is_symmetric:
            return self._differenced if not self.is_smooth or self._declared is None else self._by_declared
        if (product := adjoint_of_denoiser(self.block, self.space.shaped(self.given), self.step)) is not None:
            return product
        if self.space.size > LARGEST_PART:
            raise NoGradientError(
                f"The gradient needs the adjoint of the derivative of {brief(self.block.op)}, and on more than "
                f"{LARGEST_PART} entries differences cannot give that. Write the denoiser in torch or JAX."
            )
        return self._jacobians(np.arange(self.space.size)[None])[0].T.dot

    def _by_declared(self, move: Array) -> Array:
        W = self._declared
        return self.block.factor * W.symmetric(move) if isinstance(W, Action) else np.asarray(W * move)

    @cached_property
    def _declared(self) -> Any:
        """The Hessian's map, or the diagonal of W, if the operator says."""
        block = self.block
        if isinstance(block.hessian, Action):
            return block.hessian
        if block.hessian is not None:
            return np.broadcast_to(self.space.spread(block.factor * np.asarray(block.hessian)), self.space.size)
        method = second_derivative_method((block.subtracted or block).op) if is_diagonal(block) else None
        if method is None:
            return None
        point = self.space.shaped(self.given if self.is_smooth else self.here)
        curvatures = (-1 if block.subtracted else 1) * block.factor * np.asarray(method(point), float).reshape(-1)
        return curvatures if self.is_smooth else self._checked(curvatures)

    def _checked(self, curvatures: Array) -> Array:
        """At a bound, the point alone does not say whether the prox has been held there or has only reached it."""
        slopes = self._differenced(self.sizes) / self.sizes
        is_free = np.isinf(curvatures) & (slopes > 0.5 * _BENT)
        return np.where(is_free, self._from_slopes(slopes, self.steps), curvatures) if is_free.any() else curvatures

    def _from_slopes(self, slopes: Array, steps: Array) -> Array:
        """Return W's eigenvalues, given J's. Those that differ from 0 or from 1 by no more than their error are so."""
        noise = 2 * self.resolution
        ratios = np.divide(1 - slopes, slopes, out=np.full(slopes.shape, math.inf), where=slopes > noise)
        return np.where(np.abs(1 - slopes) <= noise, 0.0, self.sign * ratios / steps)

    def _jacobians(self, parts: Array) -> Array:
        nudges = (30 if self.is_smooth and self.resolution < 1e-5 else 1) * self.resolution * self.sizes
        return part_jacobians(self.response, parts, self.given, nudges)

    @cached_property
    def curvature(self) -> Curvature | None:
        """W, or None if it is known only by products."""
        from scipy import sparse

        if not self.is_symmetric:
            return None
        if isinstance(W := self._declared, Action):
            if W.is_matrix_free and W.domain.size > LARGEST_PART:
                return None
            matrix = W.dense if W.is_matrix_free else W.matrix()
            return Curvature(self.block.factor / 2 * (matrix + matrix.T))
        if W is None and self._labels is None:
            slopes = self._differenced(self.sizes) / self.sizes
            W = slopes if self.is_smooth else self._from_slopes(slopes, self.steps)
        if W is None:
            return self._of_groups()
        held = np.flatnonzero(np.isinf(W))
        if not held.size:
            return Curvature(W)
        self._require_convex()
        rows = sparse.csr_array((np.ones(held.size), held, np.arange(held.size + 1)), shape=(held.size, W.size))
        return Curvature(np.where(np.isinf(W), 0.0, W), rows)

    def _require_convex(self) -> None:
        if self.sign < 0:
            raise NoGradientError(
                f"The solution lies on a kink of the concave term {brief(self.block.op)}, so it is no local minimum, "
                "and has no gradient. Solve from another x0."
            )

    def _of_groups(self) -> Curvature | None:
        """Groups of one size are taken together."""
        from scipy import sparse

        assert self._labels is not None
        counts, order, size = np.bincount(self._labels), self._labels.argsort(kind="stable"), self.space.size
        if counts.max() > LARGEST_PART:
            return None
        finite, fixed = [], []
        for count in np.unique(counts).tolist():
            parts = order[(counts.cumsum() - counts)[counts == count][:, None] + np.arange(count)]
            jacobians = self._jacobians(parts)
            jacobians = (jacobians + jacobians.mT) / 2
            if not self.is_smooth:
                jacobians, group, vectors = self._principal(jacobians, self.steps[parts])
                fixed.append(_rows(vectors, parts[group], size))
            finite.append((jacobians.reshape(-1, count), parts))
        if len(counts) == 1:
            W = finite[0][0]
        else:
            rows = sparse.vstack([_rows(own, parts.repeat(parts.shape[1], axis=0), size) for own, parts in finite])
            W = sparse.csr_array(rows)[np.concatenate([parts.ravel() for _, parts in finite]).argsort()]
        held = sparse.vstack(fixed, format="csr") if fixed else None
        if held is None or not held.shape[0]:
            return Curvature(W)
        self._require_convex()
        return Curvature(W, held)

    def _principal(self, jacobians: Array, steps: Array) -> tuple[Array, Array, Array]:
        """Return the finite part of each group's W; and each fixed direction, after the number of its group."""
        values = jacobians.diagonal(axis1=1, axis2=2).copy()
        vectors = np.broadcast_to(np.eye(values.shape[1]), jacobians.shape).copy()
        is_full = np.abs(jacobians - vectors * values[:, None]).max(axis=(1, 2)) > self.resolution / 10
        values[is_full], vectors[is_full] = np.linalg.eigh(jacobians[is_full])
        curvatures = self._from_slopes(values, steps)
        group, column = np.isinf(curvatures).nonzero()
        curvatures[group, column] = 0
        return (vectors * curvatures[:, None]) @ vectors.mT, group, vectors[group, :, column]


def _rows(values: Array, columns: Array, size: int) -> Any:
    """Return the sparse matrix that has each row of values in these columns."""
    from scipy import sparse

    starts = values.shape[1] * np.arange(len(values) + 1)
    matrix = sparse.csr_array((values.ravel(), columns.ravel(), starts), shape=(len(values), size))
    matrix.eliminate_zeros()
    return matrix
