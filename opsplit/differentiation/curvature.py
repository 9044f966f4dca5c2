"""How a block's subgradient y moves with its argument u at a solution: dy = W du.

For a block with a gradient, W is its Hessian. For any other, W = (I − J)/(tJ), where J is the derivative of the prox
at u + ty. W is infinite in the directions that a kink or a constraint holds fixed. Here these derivatives are products
with flat real vectors, and `principal` forms their matrices.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from opsplit.core.arrays import Array, norm
from opsplit.core.caching import cached_property
from opsplit.core.checks import brief
from opsplit.core.errors import NoGradientError
from opsplit.core.traits import second_derivative_method
from opsplit.differentiation.denoisers import adjoint_of_denoiser
from opsplit.linalg.action import Action
from opsplit.linalg.equilibration import typical
from opsplit.linalg.spectrum import random_weights
from opsplit.methods.newton.derivatives import part_jacobians
from opsplit.methods.newton.steps import is_diagonal
from opsplit.model.blocks import Block
from opsplit.prox.step_arrays import Step

LARGEST_PART = 1000
"""The entries of a group up to which its derivative is formed. That takes two proxes or gradients for each."""

BENT = 1e-2
"""The change in the slope of a prox that shows a kink."""

_MARGIN = 4  # nudges. A point so near to a kink is taken to lie on it
_SLANT = 0.03  # the least share of a move that is taken to be across the kink, in a group of more than two
_PUSH = 1e3  # the most that t|y| may be, over |u|
_SMOOTH_NUDGE = 30  # how much longer the nudge of a gradient is, since it has no kink to cross
_FINE = 1e-5  # a resolution below which a function computes in 64 bits
_LONGER = 3e3, 3e2, 30  # multiples of the certificate's step for a nonconvex term, which is too short to show its W


def nudge_for(dtype: type[np.floating] | np.dtype[Any]) -> float:
    """Return the relative nudge of a central difference. It lies between √eps and ∛eps."""
    return float(float(np.finfo(dtype).eps) ** 0.44)


def median_size(sizes: Array) -> float:
    """Return the median of a sample of the positive sizes, or 1 if there is none."""
    return float(np.median(sizes[sizes > 0][:: 1 + sizes.size // 1000])) if sizes.any() else 1.0


class Local:
    """A block near a solution.

    Attributes:
        dual: y. On a kink it is moved a little, to the side where u is held, so that every difference sees that side.
        step: t, for a block without a gradient.
        sign: −1 for a concave function that is known by the prox of its negative, and otherwise 1.
    """

    def __init__(self, block: Block, u: Array, dual: Array, step: Step) -> None:
        self.block, self.space, self.u, self.dual, self.step = block, block.K.range, u, dual, step
        by_tangents = block.subtracted is not None and not hasattr(block.subtracted.op, "prox")
        self.is_smooth = block.has_gradient or block.by_denoiser or by_tangents
        self.is_symmetric = not block.facts.denoiser
        self.sign = -1 if block.subtracted and not self.is_smooth else 1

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
        """The relative nudge of a central difference. A user's function may round to 32 bits, whatever it returns."""
        probe = self.response(self.given * (1 + 1e-3 * random_weights(self.given.shape)))
        is_single = np.array_equal(probe, probe.astype(np.float32)) and not np.array_equal(probe, self.here)
        return nudge_for(np.float32 if is_single else np.float64)

    @cached_property
    def labels(self) -> Array | None:
        """For each entry the group outside which it has no effect, or None if each is its own."""
        ties, space = self.block.ties, self.space
        labels = np.arange(space.entries) if ties is None else ties
        labels = labels.repeat(2) if space.is_complex else labels
        if not self._is_split_by(labels):
            return np.zeros(space.size, int)
        return None if ties is None and not space.is_complex else labels

    def _is_split_by(self, labels: Array) -> bool:
        """Entries may take steps of their own and yet act on each other. Some bit of their labels parts any two."""
        block = self.block.subtracted or self.block
        if block.facts.separable or block.facts.slices is not None or block.hessian is not None or not labels.any():
            return True
        sizes = np.abs(self.given)
        move = 1e-4 * np.where(sizes > 0, sizes, sizes.max() or 1.0) * random_weights(sizes.shape)
        rounding = 1e-12 * (np.abs(self.here) + (0 if self.is_smooth else sizes))
        for bit in range(int(labels.max()).bit_length()):
            is_moved = (labels >> bit) % 2 == 1
            for side in (1,) if self.is_smooth else (1, -1):
                change = np.abs(self.response(self.given + side * is_moved * move) - self.here)
                if not (change <= rounding)[~is_moved].all():
                    return False
        return True

    @cached_property
    def group_sizes(self) -> Array:
        return np.ones(self.space.size, int) if self.labels is None else np.bincount(self.labels)

    def _by_group(self, sizes: Array) -> Array:
        """Return for each entry the root mean square over its group."""
        if (labels := self.labels) is None:
            return np.abs(sizes)
        unit = float(np.abs(sizes).max()) or 1.0
        return (unit * np.sqrt(np.bincount(labels, np.square(sizes / unit)) / self.group_sizes))[labels]

    @cached_property
    def sizes(self) -> Array:
        """The scale on which each entry is nudged."""
        u = self.space.flat(self.u)
        sizes = self._by_group(np.abs(u) + np.abs(self.given - u))
        median = median_size(sizes)
        return np.maximum(sizes, 1e-3 * median) if self.is_smooth else np.where(sizes > 0, sizes, median)

    # Settling on a step, and on one side of each kink

    def with_shorter_step(self) -> "Local":
        """For a convex prox, shorten the step where ty would hide a u that is clear of its error."""
        u = self.space.flat(self.u)
        sizes, pushes = self._by_group(u), self._by_group(self.given - u)
        is_hidden = (pushes > _PUSH * sizes) & (self._by_group(self.here - u) < 0.1 * sizes)
        if not is_hidden.any():
            return self
        steps = self.steps * np.where(is_hidden, _PUSH * sizes / pushes, 1.0)
        by_entry = steps[:: 1 + self.space.is_complex].reshape(self.space.shape)
        return Local(self.block, self.u, self.dual, float(steps[0]) if self.block.takes_one_step else by_entry)

    def with_symmetric_derivative(self) -> "Local":
        """J is symmetric only if the entries that act on each other have one step."""
        if np.ndim(self.step) == 0 or len(self.group_sizes) > 1:
            return self
        return Local(self.block, self.u, self.dual, typical(self.steps))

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
        counts = 1 if self.labels is None else self.group_sizes[self.labels]
        lengths = _MARGIN * self.resolution * self.sizes
        move = lengths * direction
        ahead, behind = (self.response(self.given + sign * move) - self.here for sign in (1, -1))
        bend = self._by_group(ahead + behind) * np.sqrt(counts)
        is_kink = bend > np.where(counts > 2, _SLANT, 1) * BENT * lengths
        if not is_kink.any():
            return self, self
        inward = np.where(self._by_group(ahead) < self._by_group(behind), move, -move)
        shift = 2 * is_kink * inward / np.where((counts > 2) & (self.resolution < _FINE), _SLANT, 1) / self.steps
        return self._with_dual_moved(shift), self._with_dual_moved(-shift)

    def _with_dual_moved(self, shift: Array) -> "Local":
        moved = Local(self.block, self.u, self.dual + self.sign * self.space.shaped(shift), self.step)
        moved.resolution, moved.sizes, moved.labels = self.resolution, self.sizes, self.labels
        return moved

    # The derivative of the response

    @cached_property
    def _nudge(self) -> float:
        return self.resolution * (_SMOOTH_NUDGE if self.is_smooth and self.resolution < _FINE else 1)

    def derivative(self, move: Array) -> Array:
        """Return the derivative of `response` along a move, by a central difference."""
        if not (largest := float(np.abs(move / self.sizes).max())):
            return np.zeros_like(move)
        length = self._nudge / largest
        change: Array = self.response(self.given + length * move) - self.response(self.given - length * move)
        return change / (2 * length)

    def jacobians(self, parts: Array) -> Array:
        """Return its matrix on each of some groups of one size, whose entries are the rows of `parts`."""
        return part_jacobians(self.response, parts, self.given, self._nudge * self.sizes)

    @cached_property
    def declared(self) -> Action | Array | None:
        """The Hessian's map without the block's factor, or the diagonal of W, if the operator says."""
        block = self.block
        if isinstance(block.hessian, Action):
            return block.hessian
        if block.hessian is not None:
            return np.broadcast_to(self.space.spread(block.factor * np.asarray(block.hessian)), self.space.size)
        method = second_derivative_method((block.subtracted or block).op) if is_diagonal(block) else None
        if method is None:
            return None
        point = self.space.shaped(self.given if self.is_smooth else self.here)
        curvatures: Array = block.factor * np.asarray(method(point), float).reshape(-1)
        return -curvatures if block.subtracted else curvatures

    @cached_property
    def adjoint(self) -> Callable[[Array], Array]:
        """The product with the transposed derivative of `response`."""
        if not self.is_symmetric:
            return self._adjoint_of_denoiser()
        W, factor = self.declared if self.is_smooth else None, self.block.factor
        if isinstance(W, Action):
            return lambda move: factor * W.symmetric(move)
        return self.derivative if W is None else lambda move: W * move

    def _adjoint_of_denoiser(self) -> Callable[[Array], Array]:
        if (product := adjoint_of_denoiser(self.block, self.space.shaped(self.given), self.step)) is not None:
            return product
        if self.space.size > LARGEST_PART:
            raise NoGradientError(
                f"The gradient needs the adjoint of the derivative of {brief(self.block.op)}, and on more than "
                f"{LARGEST_PART} entries differences cannot give that. Write the denoiser in torch or JAX."
            )
        jacobian: Array = self.jacobians(np.arange(self.space.size)[None])[0]
        return lambda move: move @ jacobian
