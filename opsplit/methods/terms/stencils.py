"""An expression of operators with short rows as one sparse matrix, whose products are several times as fast."""

from dataclasses import replace

from opsplit.linalg import as_map
from opsplit.linalg.action import Action
from opsplit.linalg.measuring import FEW_COLUMNS, sparse_matrix
from opsplit.methods.terms.views import Tracked

_WIDEST = 43  # the stride of the probes, beyond which measuring costs more than it saves in a short run
_LARGEST = 1_000_000  # unknowns, beyond which the matrix is not worth the dozen copies of them that it holds


def with_stencil(tracked: Tracked) -> Tracked:
    """Return a nonsmooth block with the measured matrix of its operator, or else as it is.

    Only the run sees the matrix. The certificate tests its answer with the operator.
    """
    block, K = tracked.block, tracked.block.K
    if tracked.is_smooth or not (K.is_matrix_free and K.is_exact) or K.domain.is_complex or K.range.is_complex:
        return tracked
    if not FEW_COLUMNS < K.domain.size <= _LARGEST or K.domain.device:
        return tracked
    if (matrix := sparse_matrix(K, _WIDEST)) is None:
        return tracked
    return Tracked(replace(block, K=Action(as_map("K", matrix), K.domain, K.range)), tracked.name)
