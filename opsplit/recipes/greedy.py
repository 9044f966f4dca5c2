"""Growing a support one column at a time: along one path, or along many at once."""

import numpy as np

from opsplit.core.arrays import Array, inner, norm
from opsplit.recipes.budget import Budget
from opsplit.recipes.design import Design, Fit

_CHILDREN = 8
_LEVEL_OVERHEAD = 120_000
_MOST_ENTRIES = 16_000_000


def pursue(design: Design, k: int, enough: float, emphasis: Array | None = None) -> Fit:
    """Run orthogonal matching pursuit, until the misfit is `enough` or no column can lower it.

    With the norms of the caller's columns as `emphasis`, it chooses as it would on the unscaled matrix.
    """
    residual, basis = design.target.copy(), np.empty((k, design.shape[0]))
    support = np.empty(k, np.intp)
    size = 0
    while size < k and inner(residual, residual) > enough:
        scores = np.abs(design.correlate(residual))
        if emphasis is not None:
            scores *= emphasis
        j = support[size] = scores.argmax()
        column = design.take(slice(j, j + 1))[:, 0]
        column = column - (basis[:size] @ column) @ basis[:size]
        if (length := norm(column)) < 0.5:  # cancellation has cost it its orthogonality
            column -= (basis[:size] @ column) @ basis[:size]
            length = norm(column)
        if length <= design.noise:
            break
        basis[size] = column / length
        residual -= inner(basis[size], residual) * basis[size]
        size += 1
    return Fit(inner(residual, residual), support[:size])


def beam_width(design: Design, k: int, work: float) -> int:
    """Return the widest beam that grows k columns within so much work, and within the memory allowed."""
    rows, columns = design.shape
    per_path = k * (design.cost(1) - design.cost(0) + 2 * rows * k)
    return max(1, int(min(work / per_path, _MOST_ENTRIES / (columns + rows * k))))


def grow(design: Design, core: Array, k: int, width: int, budget: Budget, enough: float = 0.0) -> Array:
    """Extend `core` to k columns by beam search: keep the `width` best supports of each size, and return the best.

    A column a lowers the misfit by ⟨a, r⟩²/dist²(a, span). Both factors are updated for all paths by one matrix
    product, so a path costs far less than a pursuit of its own.
    """
    (rows, columns), dtype = design.shape, design.matrix.dtype
    budget.spend(design.cost(core.size + 1))
    start = design.factor(core)
    supports, bases, residuals = start.support[None], start.Q.T[None].astype(dtype), start.residual[None].astype(dtype)
    products = design.correlate(residuals)
    distances = (1 + design.floor - np.square(design.correlate(bases[0])).sum(axis=0))[None]
    # A support is known by the XOR of its columns' keys, whatever their order.
    keys, names = np.random.default_rng(0).integers(2**63, size=columns), np.zeros(1, np.int64)

    for size in range(start.support.size, k):
        misfits = np.square(residuals).sum(axis=1)
        if misfits.min() <= enough:
            break
        budget.spend(_LEVEL_OVERHEAD + design.cost(len(names)) + 4 * len(names) * rows * size)
        parents, added = _best_children(products, distances, supports, misfits)
        firsts = np.sort(np.unique(names[parents] ^ keys[added], return_index=True)[1])[:width]
        parents, added = parents[firsts], added[firsts]

        inherited = bases[parents]
        new = _orthogonal_parts(design.take(added).T.astype(dtype), inherited)
        lengths = np.linalg.norm(new, axis=1)
        if not (sound := np.square(lengths) > design.floor).all():
            if not sound.any():
                break
            parents, added, inherited, new, lengths = (a[sound] for a in (parents, added, inherited, new, lengths))
        new /= lengths[:, None]

        supports, names = np.column_stack([supports[parents], added]), names[parents] ^ keys[added]
        bases, residuals = np.concatenate([inherited, new[:, None]], axis=1), residuals[parents]
        explained = np.vecdot(new, residuals)[:, None]
        residuals -= explained * new
        if size + 1 < k:
            overlaps = design.correlate(new)
            products, distances = products[parents], distances[parents]
            products -= explained * overlaps
            distances -= np.square(overlaps, out=overlaps)
    best: Array = supports[np.square(residuals).sum(axis=1).argmin()]
    return best


def _best_children(products: Array, distances: Array, supports: Array, misfits: Array) -> tuple[Array, Array]:
    """Return the paths and the columns of each path's few best extensions, from the lowest misfit up."""
    paths = np.arange(len(supports))
    gains = np.square(products)
    with np.errstate(divide="ignore", invalid="ignore"):
        gains /= distances
    gains[paths[:, None], supports] = -np.inf
    added = np.empty((_CHILDREN, paths.size), np.intp)
    after = np.empty(added.shape)
    for child in range(_CHILDREN):
        added[child] = gains.argmax(axis=1)
        after[child] = misfits - gains[paths, added[child]]
        gains[paths, added[child]] = -np.inf
    order = np.argsort(after, axis=None, kind="stable")
    return order % paths.size, added.ravel()[order]


def _orthogonal_parts(vectors: Array, bases: Array) -> Array:
    """Take from each vector its projection on its own basis. The second pass removes the rounding of the first."""
    for _ in range(2):
        vectors = vectors - ((bases @ vectors[:, :, None]).mT @ bases)[:, 0]
    return vectors
