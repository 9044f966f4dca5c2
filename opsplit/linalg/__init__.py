"""Linear maps behind one interface, and the linear systems that their proxes solve."""

from opsplit.core.errors import OpsplitTypeError
from opsplit.core.libraries import inward
from opsplit.core.modules import is_module
from opsplit.linalg.dense import DenseMap
from opsplit.linalg.empty import EmptyMap
from opsplit.linalg.functions import FromProducts, is_physics
from opsplit.linalg.interface import LinearMap, MatrixLike, System

__all__ = ["LinearMap", "MatrixLike", "System", "as_map"]


def as_map(name: str, value: object, *, may_be_symmetric: bool = False, data: object = None) -> LinearMap:
    """Return a validated linear map for the argument called `name`. Any `data` for its rows may show its shape."""
    if isinstance(value, LinearMap):
        return value
    if isinstance(value, FromProducts) or is_module(value) or is_physics(value):
        from opsplit.linalg.shaped import ShapedMap, map_of_object

        return ShapedMap(name, value if isinstance(value, FromProducts) else map_of_object(name, value, data))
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
    if callable(value):
        raise OpsplitTypeError(f"{name} is a function. Pass linear_map({name}, adjoint, like=x), or a nonlinear_map.")
    return DenseMap(name, value)
