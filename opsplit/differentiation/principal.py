"""A block's W as a matrix. For a prox it is diagonal in its principal directions, and infinite in some of them."""

from typing import Any, NamedTuple

import numpy as np

from opsplit.core.arrays import Array
from opsplit.core.checks import brief
from opsplit.core.errors import NoGradientError
from opsplit.differentiation.curvature import BENT, LARGEST_PART, Local
from opsplit.linalg.action import Action
from opsplit.methods.newton.derivatives import curvatures_from_slopes


class Curvature(NamedTuple):
    """W = Rᵀ·weights·R.

    Attributes:
        weights: A diagonal, as a vector. For a block with a gradient it may be a symmetric matrix.
        rotation: The orthogonal R, or None for the identity. It mixes only entries of one group.
    """

    weights: Any
    rotation: Any = None


def curvature_of(local: Local) -> Curvature | None:
    """Return W, or None if it is known only by products."""
    if not local.is_symmetric:
        return None
    curvature = _of_gradient(local) if local.is_smooth else _of_prox(local)
    if curvature is not None and local.block.subtracted and _has_kink(curvature):
        raise NoGradientError(
            f"The solution lies on a kink of the concave term {brief(local.block.op)}, so it is no local minimum, and "
            "has no gradient. Solve from another x0."
        )
    return curvature


def _has_kink(curvature: Curvature) -> bool:
    return curvature.weights.ndim == 1 and bool(np.isinf(curvature.weights).any())


def _of_gradient(local: Local) -> Curvature | None:
    W = local.declared
    if isinstance(W, Action):
        if W.is_matrix_free and W.domain.size > LARGEST_PART:
            return None
        matrix = W.dense if W.is_matrix_free else W.matrix()
        return Curvature(local.block.factor / 2 * (matrix + matrix.T))
    if W is not None or local.labels is None:
        return Curvature(_slopes(local) if W is None else W)
    if (groups := _groups(local)) is None:
        return None
    return Curvature(_block_diagonal([(parts, _symmetric_jacobians(local, parts)) for parts in groups]))


def _of_prox(local: Local) -> Curvature | None:
    W = local.declared
    if isinstance(W, np.ndarray):
        # At a bound, the point alone does not say whether the prox has been held there or has only reached it.
        slopes = _slopes(local)
        return Curvature(np.where(np.isinf(W) & (slopes > BENT / 2), _weights(local, slopes), W))
    if local.labels is None:
        return Curvature(_weights(local, _slopes(local)))
    if (groups := _groups(local)) is None:
        return None
    slopes, rotations = np.empty(local.space.size), []
    for parts in groups:
        slopes[parts], rows = _eigenvectors(_symmetric_jacobians(local, parts), local.resolution / 10)
        rotations.append((parts, rows))
    return Curvature(_weights(local, slopes), _block_diagonal(rotations))


def _slopes(local: Local) -> Array:
    """Return the derivative of a separable response. All its entries are nudged at once."""
    return local.derivative(local.sizes) / local.sizes


def _weights(local: Local, slopes: Array) -> Array:
    """Return the eigenvalues of W, given those of J."""
    return np.asarray(local.sign * curvatures_from_slopes(slopes, 2 * local.resolution) / local.steps)


def _groups(local: Local) -> list[Array] | None:
    """Return for each size of group an array with a row of entries for each group, or None if one is too large."""
    counts = local.group_sizes
    if local.labels is None or counts.max() > LARGEST_PART:
        return None
    order, firsts = local.labels.argsort(kind="stable"), counts.cumsum() - counts
    return [order[firsts[counts == count][:, None] + np.arange(count)] for count in np.unique(counts[counts > 0])]


def _symmetric_jacobians(local: Local, parts: Array) -> Array:
    jacobians = local.jacobians(parts)
    symmetric: Array = (jacobians + jacobians.mT) / 2
    return symmetric


def _eigenvectors(matrices: Array, noise: float) -> tuple[Array, Array]:
    """Return the eigenvalues of some symmetric matrices, and their eigenvectors as rows, with noise set to 0."""
    values = matrices.diagonal(axis1=1, axis2=2).copy()
    identity = np.eye(values.shape[1])
    vectors = np.tile(identity, (len(values), 1, 1))
    is_full = (np.abs(matrices[:, identity == 0]) > noise).any(axis=1)
    values[is_full], vectors[is_full] = (_eigh_of_pairs if len(identity) == 2 else np.linalg.eigh)(matrices[is_full])
    vectors[np.abs(vectors) <= noise] = 0
    return values, vectors.mT


def _eigh_of_pairs(matrices: Array) -> tuple[Array, Array]:
    """Return `eigh` of matrices of 2 by 2, as of pixels or complex numbers, by one Jacobi rotation."""
    a, b, c = matrices[:, 0, 0], matrices[:, 0, 1], matrices[:, 1, 1]
    angles, radii = np.arctan2(2 * b, a - c) / 2, np.hypot((a - c) / 2, b)
    cos, sin = np.cos(angles), np.sin(angles)
    values = np.column_stack([(a + c) / 2 + radii, (a + c) / 2 - radii])
    return values, np.column_stack([cos, -sin, sin, cos]).reshape(-1, 2, 2)


def _block_diagonal(blocks: list[tuple[Array, Array]]) -> Any:
    """Return the matrix that has these blocks on these groups of entries. It is dense if there is one group."""
    from scipy import sparse

    if len(blocks) == 1 and len(blocks[0][0]) == 1:
        return blocks[0][1][0]
    rows = np.concatenate([parts.repeat(parts.shape[1]) for parts, _ in blocks])
    columns = np.concatenate([parts.repeat(parts.shape[1], axis=0).ravel() for parts, _ in blocks])
    values = np.concatenate([matrices.ravel() for _, matrices in blocks])
    size, kept = sum(parts.size for parts, _ in blocks), values != 0
    return sparse.csr_array((values[kept], (rows[kept], columns[kept])), shape=(size, size))
