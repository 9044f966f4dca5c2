"""Right sides in 32 bits of equations that are redundant, such as the two marginals of a transport plan.

Rounding makes them contradict each other, by too much for a solution and by too little for a proof that there is none.
So they are moved, within their own rounding error, to values that agree.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from opsplit.core import claims
from opsplit.core.arrays import Array, Shape
from opsplit.core.protocols import ProxOperator

_ROUNDING = 8 * float(np.finfo(np.float32).eps)  # the relative error of data that were summed and divided in 32 bits
_DEPENDENT = 1e-12  # a smaller share of the largest eigenvalue of the rows' Gram matrix counts as 0
_MOST_ROWS = 2000  # that matrix is dense


class _Equations(NamedTuple):
    """A term's rows Kx = b, and the same term with another b."""

    K: Any
    b: Array
    with_side: Callable[[Array], ProxOperator]


def reconciled(terms: Sequence[ProxOperator], shape: Shape) -> Sequence[ProxOperator]:
    """Return the terms with right sides that agree, if they disagreed only by their rounding to 32 bits."""
    if not any(map(_has_rounded_side, terms)):
        return terms
    found = {index: own for index, term in enumerate(terms) if (own := _equations_of(term, shape)) is not None}
    if not 1 < sum(own.b.size for own in found.values()) <= _MOST_ROWS:
        return terms
    sides = _consistent_sides(list(found.values()))
    changed = {
        index: own.with_side(side)
        for (index, own), side in zip(found.items(), sides, strict=True)
        if not np.array_equal(side, own.b)
    }
    return [changed.get(index, term) for index, term in enumerate(terms)] if changed else terms


def _has_rounded_side(term: object) -> bool:
    """Whether it may have one. To list the equations takes longer than to look at the data."""
    if not claims.has_equations(term):
        return False
    data = claims.data_of(term).values()
    return not data or any(getattr(each, "dtype", None) == np.float32 for each in data)


def _equations_of(term: Any, shape: Shape) -> _Equations | None:
    """Return its equations if they are real. Rows in 32 bits are dependent only up to their own rounding."""
    if (equations := claims.equations_of(term, shape)) is None:
        return None
    K, b = equations[0], np.asarray(equations[1])
    return _Equations(K, b, term.with_right_side) if K.dtype == np.float64 and b.dtype.kind == "f" else None


def _consistent_sides(equations: Sequence[_Equations]) -> list[Array]:
    """Return the right sides b + δ with Nᵀ(b + δ) = 0 for the null vectors N of Kᵀ, or b if δ is more than rounding.

    Of those δ it takes the least in Σ δᵢ²/|bᵢ|, which for two marginals multiplies the rounded one by a number.
    """
    from scipy import sparse

    K = sparse.vstack([sparse.csr_array(own.K) for own in equations], format="csr")
    b = np.concatenate([own.b for own in equations], dtype=float)
    room = np.concatenate([np.abs(own.b) * (own.b.dtype == np.float32) for own in equations], dtype=float)
    is_sparse = 10 * K.nnz < K.shape[0] * K.shape[1]
    gram = (K @ K.T).toarray() if is_sparse else (dense := K.toarray()) @ dense.T
    lengths = np.sqrt(np.where(gram.diagonal(), gram.diagonal(), 1.0))
    values, vectors = np.linalg.eigh(gram / lengths / lengths[:, None])
    null, roots = vectors[:, values <= _DEPENDENT * values[-1]].T / lengths, np.sqrt(room)
    change = -roots * np.linalg.lstsq(null * roots, null @ b, rcond=_DEPENDENT)[0]
    if (np.abs(change) <= _ROUNDING * room).all():
        b += change
    return np.split(b, np.cumsum([own.b.size for own in equations])[:-1])
