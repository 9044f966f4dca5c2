"""Newton steps on the graph form. A solution is a zero of (∇q(x) + Σ Kᵢᴴyᵢ, uᵢ − prox(hᵢ, uᵢ + tᵢyᵢ, tᵢ)).

With p that prox, s the subgradient that it shows and W the second derivatives of h there, a step solves

    ∇q(x⁺) + Σ Kᵢᴴyᵢ⁺ = 0        yᵢ⁺ = sᵢ + Wᵢ(uᵢ⁺ − pᵢ)

That is the graph form's own system with the weights W, which are kept within bounds so that it is regular. Further
steps with the same weights refine away the effect of the bounds, and need no factorisation.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from opsplit.core.arrays import Array, norm
from opsplit.core.costs import count_factorisation
from opsplit.core.traits import second_derivative_method
from opsplit.methods.graph.form import GraphForm
from opsplit.methods.newton.derivatives import (
    differenced_curvatures,
    differenced_hessian,
    hessian_from_gradients,
    independent_parts,
)
from opsplit.model.black_boxes import is_black_box
from opsplit.model.blocks import Block

_SMALL = 400  # unknowns and rows, up to which any prox is differenced and the system is solved as a dense one
_TINY = 100  # up to which that is also the quickest way
_RANGE = 1e8  # the weights are kept within this factor of 1/t
_NORMAL_RANGE = 1e5  # the same for normal equations, which square the condition number
_ROUNDING = 2e-15  # the primal residual, relative to |K||x|, that refinement cannot remove
_SHORT = 1e-4  # this fraction of the step is too short to cross from one bound to the other
_SAME = 1e-2  # the relative change of the weights that is not worth a factorisation


class Point(NamedTuple):
    """The proxes at one (x, y), laid end to end.

    Attributes:
        residual: The size of the optimality conditions' residual there, in the metric of the steps.
        factored: Whether the step that led here took a factorisation.
    """

    x: Array
    points: Array
    subgradients: Array
    residual: float
    factored: bool


def is_small(form: GraphForm, limit: int = _SMALL) -> bool:
    return bool(form.system.space.size + form.system.slices[-1].stop <= limit)


def is_diagonal(block: Block) -> bool:
    return bool(block.facts.separable) and not block.K.range.is_complex


def _has_bounds(block: Block) -> bool:
    return block.is_set and is_diagonal(block) and not block.is_equation


def _is_entrywise(form: GraphForm) -> bool:
    """Whether every prox has a diagonal derivative, and the route is a factorisation with a weight for each entry."""
    route = form.route
    return all(map(is_diagonal, form.blocks)) and not route.uniform and route.columns == 1 and route.is_direct


def applies_to(form: GraphForm) -> bool:
    return is_small(form) or _is_entrywise(form)


class Steps:
    """Takes Newton steps, with the proxes at this `step` in the equilibrated variable."""

    def __init__(self, form: GraphForm, step: float) -> None:
        self.form, self.steps, self.proxes = form, form.by_block(step * form.equilibrated), 0
        self.parts = list(zip(form.blocks, self.steps, form.system.slices, strict=True))
        self.flat = np.empty(form.system.slices[-1].stop)
        for block, steps, own in self.parts:
            self.flat[own] = block.K.range.spread(steps)
        self.roots = np.sqrt(self.flat)
        self.scaling = form.system.space.spread(np.sqrt(step * form.squared_scaling))
        self.is_dense = is_small(form, _TINY) or not _is_entrywise(form)
        self.range = _RANGE if self.is_dense or form.route.is_augmented else _NORMAL_RANGE
        self.black_boxes = {block for block in form.blocks if is_black_box(block)}
        self.bounds = [part for part in self.parts if _has_bounds(part[0])]
        self._second_derivatives = [
            second_derivative_method(block.op) if is_diagonal(block) else None for block in form.blocks
        ]
        self._weights: Array | None = None
        self._correction: Callable[[Array, Array], tuple[Array, Array]] = form.route.correction

    def from_(self, x: Array, duals: Array) -> Iterator[Point]:
        """Yield the point at the start and after each step, without end. All arrays are flat and real."""
        system, factored, refining = self.form.system, False, False
        while True:
            products = system.products(x)
            given = products + self.flat * self._released(products, duals)
            points, subgradients = self._proxes(given, products)
            excess = points - products
            if refining:  # the weights would magnify the rounding error of Kx into the duals
                met = (np.abs(excess) <= _ROUNDING * self._magnitudes(x)) & (subgradients != 0)
                excess[met], subgradients[met] = 0.0, duals[met]
            gradient = system.curvature(x) + system.linear
            for K, own in zip(system.blocks, system.slices, strict=True):
                gradient += subgradients[own] if K.is_identity else K.backward(subgradients[own])
            yield Point(x, points, subgradients, norm(excess / self.roots) + norm(self.scaling * gradient), factored)
            factored = self._linearise(given, points)
            refining = not factored
            move, change = self._correction(gradient, excess)
            x, duals = x + move, subgradients + change

    def _magnitudes(self, x: Array) -> Array:
        sizes = np.abs(self.form.system.space.shaped(x))
        return np.concatenate([K.range.spread(K.magnitudes(sizes)) for K in self.form.system.blocks])

    def _released(self, products: Array, duals: Array) -> Array:
        """Shrink each multiplier that points into its set. The entry is then freed, and not sent to its other bound."""
        duals = duals.copy()
        for block, steps, own in self.bounds:
            y = block.K.range.shaped(duals[own])
            w = block.K.range.shaped(products[own]) - block.offset + _SHORT * steps * y
            y[block.prox(w, steps) == w] *= _SHORT
        self.proxes += len(self.bounds)
        return duals

    def _proxes(self, given: Array, products: Array) -> tuple[Array, Array]:
        """Return p and s. A black box has p = u and its gradient, which spares its inner iteration."""
        points, gradients = products.copy(), []
        for block, steps, own in self.parts:
            space = block.K.range
            if block in self.black_boxes:
                gradients.append((own, space.flat(block.gradient(space.shaped(products[own]) - block.offset))))
                continue
            w = space.shaped(given[own])
            point = block.prox(w - block.offset, steps) + block.offset if block.is_shifted else block.prox(w, steps)
            points[own] = space.flat(point)
        self.proxes += len(self.steps) - len(gradients)
        subgradients = (given - points) / self.flat
        for own, gradient in gradients:
            subgradients[own] = gradient
        return points, subgradients

    def _linearise(self, given: Array, points: Array) -> bool:
        """Prepare the system at these proxes. Return whether that took a factorisation."""
        form, weights = self.form, np.empty_like(given)
        directions: dict[int, Array] = {}
        for index, (block, steps, own) in enumerate(self.parts):
            w, point = block.K.range.shaped(given[own]), block.K.range.shaped(points[own])
            if block.is_shifted:
                w, point = w - block.offset, point - block.offset
            if block in self.black_boxes:
                weights[own], directions[index] = hessian_from_gradients(block.gradient, block.K.range, point, steps)
            elif (method := self._second_derivatives[index]) is not None:
                weights[own] = (block.factor * steps * method(point)).reshape(-1)
            elif not is_diagonal(block):
                parts = independent_parts(block.K.range, block.facts.slices)
                weights[own], directions[index] = differenced_hessian(block.prox, block.K.range, parts, w, point, steps)
                self.proxes += parts.shape[1]
            else:
                weights[own] = (steps * differenced_curvatures(block.prox, w, point, steps)).reshape(-1)
                self.proxes += 1
        sizes = np.abs(weights).clip(1 / self.range, self.range)
        weights = np.where(weights < 0, -sizes, sizes) if self.is_dense else sizes
        if not directions and self._weights is not None and (np.abs(weights / self._weights - 1) <= _SAME).all():
            return False
        self._weights = weights
        if self.is_dense:
            self._correction = self._dense(weights, directions)
        else:
            weights = weights / self.flat
            form.route.hold([weights[own] for own in form.system.slices])
        return True

    def _dense(self, weights: Array, directions: dict[int, Array]) -> Callable[[Array, Array], tuple[Array, Array]]:
        """Factor [[∇²q, Kᴴ], [K, −1/W]] with pivoting, equilibrated and along the principal directions."""
        from scipy.linalg.lapack import dgetrf, dgetrs

        count_factorisation()
        form = self.form
        hessian, stack = form.dense
        n, rotation = len(hessian), np.diag(1 / self.roots)
        for index, rows in directions.items():
            own = form.system.slices[index]
            rotation[own, own] = rows
        stack = rotation @ stack
        columns = 1 / np.sqrt(np.abs(hessian.diagonal()) + (stack * stack).sum(axis=0))
        matrix = np.zeros((n + weights.size,) * 2)
        matrix[:n, :n], matrix[n:, :n] = columns[:, None] * hessian * columns, stack * columns
        matrix[:n, n:] = matrix[n:, :n].T
        matrix.reshape(-1)[n * (len(matrix) + 1) :: len(matrix) + 1] = -1 / weights
        factors, pivots, _ = dgetrf(matrix.T, overwrite_a=True)

        def correction(gradient: Array, targets: Array) -> tuple[Array, Array]:
            found = dgetrs(factors, pivots, np.concatenate([-columns * gradient, rotation @ targets]))[0]
            return columns * found[:n], found[n:] @ rotation

        return correction
