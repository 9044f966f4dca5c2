"""Linear maps behind one interface, and the linear systems that their proxes solve."""

from opsplit.core.libraries import inward
from opsplit.linalg.dense import DenseMap
from opsplit.linalg.empty import EmptyMap
from opsplit.linalg.interface import LinearMap, MatrixLike, System

__all__ = ["LinearMap", "MatrixLike", "System", "as_map"]


def as_map(name: str, value: object, *, may_be_symmetric: bool = False) -> LinearMap:
    """Return a validated linear map for the argument called `name`."""
    if isinstance(value, LinearMap):
        return value
    value = inward(value)
    shape: tuple[int, ...] = getattr(value, "shape", ())
    if len(shape) == 2 and shape[0] == 0 < shape[1]:
        return EmptyMap(name, value)
    if hasattr(value, "matvec") and hasattr(value, "shape"):
        from opsplit.linalg.operator import OperatorMap

        return OperatorMap(name, value, may_be_symmetric=may_be_symmetric)
    if hasattr(value, "tocsc"):
        from opsplit.linalg.sparse import SparseMap

        return SparseMap(name, value)
    return DenseMap(name, value)
