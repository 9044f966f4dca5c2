"""Rules that apply a function to Qx, or several functions to blocks of x."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from opsplit.core import claims
from opsplit.core.arrays import Array, Shape, epsilon, in_double, inner, norm
from opsplit.core.blocks import Summand
from opsplit.core.caching import cached_property
from opsplit.core.device import ARRAYS
from opsplit.core.errors import OpsplitValueError
from opsplit.core.properties import AnyLayout, Properties, common_dtype, common_shape, properties_of
from opsplit.core.protocols import ProxOperator
from opsplit.core.terms import as_term, gradient_of
from opsplit.core.traits import gradient_method
from opsplit.linalg import LinearMap, MatrixLike, as_map
from opsplit.prox.base import rounding_tolerance, scale_properties, takes_steps
from opsplit.prox.indices import is_ragged, owners, ragged_lists, whole_numbers
from opsplit.prox.rule import Rule, inherited, value_near
from opsplit.prox.shrinkage import without_rounding_error
from opsplit.prox.step_arrays import Step, require_tied
from opsplit.prox.ties import ties_of


def _nearest_multiple(Q: LinearMap) -> tuple[float, float]:
    """Return the c for which QQᴴ is nearest to cI, and the relative difference."""
    # Only a multiple of the identity has a random vector as an eigenvector.
    probes = np.random.default_rng(0).standard_normal((3, Q.shape[0]))
    products = np.stack([Q.apply(Q.adjoint(probe)) for probe in probes])
    c = inner(probes, products) / inner(probes, probes)
    return c, norm(products - c * probes) / (norm(products) or 1)


class Precompose(Rule):
    """op(Qx), for a Q with QQᴴ = cI: its rows are orthogonal and of equal length.

    Its prox costs one prox of op, and products with Q and Qᴴ.

    Args:
        op: Any operator.
        Q: A dense or sparse matrix, or a linear operator.

    Raises:
        OpsplitValueError: If QQᴴ is no positive multiple of the identity. Use `compose` for such a map.
    """

    def __init__(self, op: ProxOperator, Q: MatrixLike) -> None:
        self.op = as_term("op", op)
        self._map = as_map("Q", Q)
        self.Q = self._map.source
        if not self._map.shape[0]:
            raise OpsplitValueError(
                f"Q has no rows: its shape is {self._map.shape}. Use compose(op, Q), which takes that."
            )
        common_shape([("op", properties_of(self.op).shape), ("Qx", self._map.shape[:1])])
        self._c, self._defect = self._map.once("tight frame", partial(_nearest_multiple, self._map))
        if not (self._c > 0 and self._defect <= rounding_tolerance(np.empty(0, self._map.dtype))):
            raise OpsplitValueError(
                f"Q must satisfy QQᴴ = cI with c > 0, but c = {self._c:g} and it is off by {self._defect:.2g} of that. "
                "Its rows have to be orthogonal and of equal length; otherwise op(Qx) has no prox in closed form."
            )

    def _declare(self) -> Properties:
        rows, columns = self._map.shape
        of = scale_properties(properties_of(self.op), self._c)

        def curvature() -> float | None:
            return of.curvature if of.curvature is None or rows == columns else min(of.curvature, 0)

        dtype = self._map.dtype if of.dtype is None else np.result_type(of.dtype, self._map.dtype)
        real = of.real if self._map.dtype.kind != "c" else None
        shape = AnyLayout((columns,))
        return of.replace(curvature=curvature, shape=shape, dtype=dtype, separable=None, slices=None, real=real)

    def _value(self, x: Array) -> float:
        size = math.sqrt(self._c) * norm(x)
        rounding = 4 * (2 * epsilon(x) + self._defect) * size
        Qx = without_rounding_error(self._map.apply(in_double(x).reshape(-1)), rounding)
        return value_near(self.op, Qx, (rounding_tolerance(x) + 10 * self._defect) * size)

    def _gradient(self, x: Array) -> Array:
        return self._map.adjoint(gradient_of(self.op, self._map.apply(x.reshape(-1)))).reshape(x.shape)

    def _summands(self, shape: Shape) -> list[Summand] | None:
        return [Summand(self.op, self._map)] if properties_of(self.op).mapped else None

    def _prox(self, x: Array, step: float) -> Array:
        return self._flat_prox(in_double(x).reshape(-1), step).reshape(x.shape)

    def _flat_prox(self, x: Array, step: float) -> Array:
        Qx = self._map.apply(x)
        target = self.op.prox(Qx, self._c * step)
        if target.size == x.size:
            return self._map.adjoint(target / self._c)
        point: Array = x + self._map.adjoint((target - Qx) / self._c)
        # If x is much larger than the result, Q·point has an error of eps·‖x‖. A step of refinement removes it.
        while norm(point) < 0.25 * norm(x):
            x = without_rounding_error(point, 4 * epsilon(x) * np.abs(x))
            point = x + self._map.adjoint((target - self._map.apply(x)) / self._c)
        return point


class Separable(Rule):
    """Σ opsᵢ(block i of x), where the blocks divide the first axis of x.

    Its prox costs one prox of each operator.

    Args:
        ops: One operator for each block.
        blocks: The length of each block, such as [2, 3], or its indices, such as [[0, 2], [1, 3, 4]]. If it is left
            out, a block is as long as its operator declares, if they all do, and otherwise block i is x[i].
    """

    def __init__(self, *ops: ProxOperator, blocks: ArrayLike | Sequence[Sequence[int]] | None = None) -> None:
        if not ops:
            raise OpsplitValueError("ops is empty. Pass an operator for each block: separable(f, g, blocks=[2, 3]).")
        self.ops = tuple(as_term(f"ops[{i}]", op) for i, op in enumerate(ops))
        validate = ragged_lists if is_ragged(blocks) else whole_numbers
        self.blocks: Any = None if blocks is None else validate("blocks", blocks)
        if isinstance(self.blocks, ARRAYS) and self.blocks.ndim not in (1, 2):
            raise OpsplitValueError(f"blocks must list lengths or lists of indices, but has shape {self.blocks.shape}.")
        if self.blocks is not None and len(self.blocks) != len(ops):
            raise OpsplitValueError(f"blocks has {len(self.blocks)} entries for {len(ops)} operators. Give each one.")
        _ = self._layout  # finds out now whether the blocks fit

    @cached_property
    def _layout(self) -> tuple[list[Any], int]:
        """The index of each block along the first axis of x, and the length of that axis."""
        shapes = [properties_of(op).shape for op in self.ops]
        declared = [shape[0] for shape in shapes if shape]
        if self.blocks is None and len(declared) < len(shapes):
            return list(range(len(shapes))), len(shapes)
        indices: list[Any]
        if self.blocks is None or np.ndim(self.blocks[0]) == 0:
            lengths = declared if self.blocks is None else self.blocks.tolist()
            indices = [slice(end - length, end) for length, end in zip(lengths, np.cumsum(lengths), strict=True)]
        else:
            if (missing := owners("blocks", self.blocks) == len(shapes)).any():
                raise OpsplitValueError(f"blocks leaves out index {missing.argmax()}. Give it to a Zero() term.")
            lengths, indices = list(map(len, self.blocks)), list(map(np.array, self.blocks))
        for i, (length, shape) in enumerate(zip(lengths, shapes, strict=True)):
            if length == 0 or (shape and shape[0] != length):
                wanted = f"shape {shape}" if shape else "at least one entry"
                raise OpsplitValueError(f"blocks[{i}] has length {length}, but ops[{i}] takes {wanted}.")
        return indices, sum(lengths)

    def in_sets(self, shape: Shape, /) -> Array:
        """Mark the entries of x whose operator is a set."""
        marks = np.zeros(shape, bool)
        for op, index in zip(self.ops, self._layout[0], strict=True):
            marks[index] = bool(properties_of(op).indicator)
        return marks

    def _declare(self) -> Properties:
        facts = [properties_of(op) for op in self.ops]

        def combined(name: str, combine: Callable[[list[Any]], Any]) -> Any:
            values = [getattr(of, name) for of in facts]
            if combine is all and False in values:
                return False
            return None if None in values else combine(values)

        indices, length = self._layout
        rest = 0 if isinstance(indices[0], int) else 1
        shapes = ((f"ops[{i}]", of.shape and (length, *of.shape[rest:])) for i, of in enumerate(facts))
        return inherited(facts).replace(
            convex=lambda: combined("convex", all),
            lipschitz=lambda: combined("lipschitz", max),
            smooth=all(of.smooth for of in facts),
            curvature=lambda: combined("curvature", min),
            indicator=combined("indicator", all),
            quadratic=combined("quadratic", all),
            separable=combined("separable", all),
            differentiable=(combined("differentiable", all) and not combined("smooth", all)) or None,
            shape=common_shape(shapes),
            dtype=common_dtype(self.ops),
        )

    def step_groups(self, shape: Shape, /) -> Array:
        """Return a label for each entry. Entries with one label have to share a step."""
        whole, count, parts = np.empty(shape, np.intp), 0, []
        for op, block in self._split(whole):
            ties = ties_of(op, block.shape)
            parts.append(count + (np.arange(block.size) if ties is None else ties).reshape(block.shape))
            count = int(parts[-1].max()) + 1
        return self._joined(whole, parts)

    @cached_property
    def _stepwise(self) -> list[bool]:
        return [takes_steps(op) for op in self.ops]

    def _block_steps(self, step: Step) -> Iterator[Step]:
        """Yield each operator's step, as one number if it takes no array."""
        if not isinstance(step, ARRAYS):
            yield from [step] * len(self.ops)
            return
        for i, (_, steps) in enumerate(self._split(step)):
            if not self._stepwise[i]:
                require_tied(steps, steps.flat[0], f"the block of ops[{i}]")
            yield steps if self._stepwise[i] else float(steps.flat[0])

    def _split(self, x: Array) -> Iterator[tuple[ProxOperator, Array]]:
        indices, length = self._layout
        if len(x) != length:
            raise OpsplitValueError(
                f"x has shape {x.shape}, but the blocks cover {length} along its first axis. "
                "Pass blocks=[...] with the length of each."
            )
        return ((op, np.atleast_1d(x[index])) for op, index in zip(self.ops, indices, strict=True))

    def _joined(self, x: Array, parts: list[Array]) -> Array:
        whole = np.empty_like(x, np.result_type(*{block.dtype for block in parts}), "C")
        for index, block in zip(self._layout[0], parts, strict=True):
            whole[slice(index, index + 1) if isinstance(index, int) else index] = block
        return whole

    def _summands(self, shape: Shape) -> list[Summand] | None:
        if not any(properties_of(op).mapped for op in self.ops):
            return None
        from scipy import sparse

        identity, entries = sparse.eye_array(math.prod(shape), format="csr"), np.arange(math.prod(shape)).reshape(shape)
        return [Summand(op, identity[block.ravel()], shape=block.shape) for op, block in self._split(entries)]

    @property
    def trusted(self) -> bool:
        """Whether the gradient and the constants are tested, so that a run need not check them."""
        return all(map(claims.is_trusted, self.ops))

    def _has_gradient(self) -> bool:
        return all(gradient_method(op) is not None for op in self.ops)

    def _value(self, x: Array) -> float:
        return sum(op(block) for op, block in self._split(x))

    def _gradient(self, x: Array) -> Array:
        return self._joined(x, [gradient_of(op, block) for op, block in self._split(x)])

    def _prox(self, x: Array, step: Step) -> Array:
        with_steps = zip(self._split(x), self._block_steps(step), strict=True)
        return self._joined(x, [op.prox(block, own) for (op, block), own in with_steps])
