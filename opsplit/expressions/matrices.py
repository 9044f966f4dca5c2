"""The linear part of an affine expression as a matrix on the flat variable.

It is multiplied out from the result down to the unknowns. Under a `Join` of many rows, each step would then hold a
matrix with all those rows. So such a join has its operands' matrices made one by one, and a step that several of them
need has its own made once. These steps are the `heads`, and every other step belongs to the one head that needs it.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from opsplit.expressions import operations as ops
from opsplit.expressions.graph import Step
from opsplit.expressions.layout import Layout
from opsplit.linalg.basis import Stored
from opsplit.linalg.products import one_above_another, placed, product

_MANY_ROWS = 16  # operands of a join
_FILL = 10  # a large sparse matrix with so many times the nonzeros of any of its factors is not formed


def matrix_of(layout: Layout, steps: Sequence[Step]) -> Stored | None:
    """Return the matrix, or None if some step has none, or it would fill in."""
    known: dict[int, Stored] = {}
    for head, positions in sorted(_by_head(steps).items()):
        step = steps[head]
        if _is_long_join(step):
            known[head] = _of_join(layout, step, known)
        elif (reached := _pulled_back(steps, positions)) is not None:
            known[head] = _on_layout(layout, steps, math.prod(step.shape), reached, known)
        else:
            return None
    return known[len(steps) - 1]


def _is_long_join(step: Step) -> bool:
    return isinstance(step.operation, ops.Join) and len(step.constants) > _MANY_ROWS


def _by_head(steps: Sequence[Step]) -> dict[int, list[int]]:
    """Return the positions of the steps that belong to each head, from the head down."""
    heads, positions = {len(steps) - 1: len(steps) - 1}, defaultdict(list)
    for position in reversed(range(len(steps))):
        if position not in heads:  # an unknown, which every head reads for itself
            continue
        step, is_join = steps[position], _is_long_join(steps[position])
        head = position if is_join else heads[position]
        positions[head].append(position)
        for _, source in step.sources:
            if is_join or (steps[source].name is None and heads.setdefault(source, head) != head):
                heads[source] = source
    return positions


def _of_join(layout: Layout, step: Step, known: dict[int, Stored]) -> Stored:
    from scipy import sparse

    assert isinstance(step.operation, ops.Join)
    sources = dict(step.sources)
    sizes = enumerate(step.operation.sizes(step.shape))
    return one_above_another(
        [known[sources[i]] if i in sources else sparse.csr_array((size, layout.size)) for i, size in sizes]
    )


def _pulled_back(steps: Sequence[Step], positions: Sequence[int]) -> dict[int, Stored | float] | None:
    """Return the derivative of a head with respect to each unknown and each other head that its steps read."""
    parts: dict[int, list[Any]] = defaultdict(list, {positions[0]: [1.0]})
    most_nonzeros = ops.MOST_NONZEROS
    for position in positions:
        step = steps[position]
        if step.name is not None:
            continue
        own = parts.pop(position)
        outer = _total(own, math.prod(step.shape))
        if len(own) > 1 and getattr(outer, "nnz", 0) > most_nonzeros:
            return None
        shapes = {i: steps[source].shape for i, source in step.sources}
        for i, source in step.sources:
            if (matrix := step.operation.matrix(i, shapes[i], step.constants)) is None:
                return None
            most_nonzeros = max(most_nonzeros, _FILL * getattr(matrix, "size", 0))
            parts[source].append(product(outer, matrix))
    return {source: _total(own, math.prod(steps[source].shape)) for source, own in parts.items()}


def _total(parts: list[Any], columns: int) -> Stored | float:
    """Return the sum of some matrices, where a number is a multiple of the identity."""
    if len(parts) == 1 or all(isinstance(part, float) for part in parts):
        return sum(parts[1:], parts[0])
    rows = next(part.shape[0] for part in parts if not isinstance(part, float))
    return placed((rows, columns), [(0, part) for part in parts])


def _on_layout(
    layout: Layout, steps: Sequence[Step], rows: int, reached: dict[int, Stored | float], known: dict[int, Stored]
) -> Stored:
    from scipy import sparse

    blocks: list[tuple[int, Stored | float]] = []
    for source, block in reached.items():
        if (name := steps[source].name) is None:
            blocks.append((0, product(block, known[source])))
        elif layout.is_paired(unknown := layout.unknowns[name]):
            pairs = sparse.kron(sparse.eye_array(unknown.size), np.array([[1, 1j]]), format="csr")
            blocks.append((layout.slices[name].start, product(block, pairs)))
        else:
            blocks.append((layout.slices[name].start, block))
    return placed((rows, layout.size), blocks)
