"""Linear maps behind one interface, and the linear systems that their proxes solve."""

from opsplit.linalg.dense import DenseMap
from opsplit.linalg.interface import LinearMap, System

__all__ = ["LinearMap", "System", "as_map"]


def as_map(name: str, value: object) -> LinearMap:
    """Return a validated linear map for the argument called `name`."""
    return value if isinstance(value, LinearMap) else DenseMap(name, value)
