"""The shape of a variable under total variation, which is another function of a picture than of its flat pixels."""

from collections.abc import Iterator, Sequence
from typing import Any

from opsplit.core import checks
from opsplit.core.arrays import Shape
from opsplit.core.errors import OpsplitValueError
from opsplit.core.properties import AnyLayout, properties_of
from opsplit.core.protocols import ProxOperator
from opsplit.linalg import LinearMap


def _layers(op: Any) -> Iterator[Any]:
    """Yield a term, and the operators inside its rules."""
    yield op
    if hasattr(op, "op"):
        yield from _layers(op.op)


def shapeless_variation(terms: Sequence[ProxOperator]) -> ProxOperator | None:
    """Return a term that takes its differences along whatever axes the variable has, if there is one."""
    return next((term for term in terms if (of := properties_of(term)).needs_shape and of.shape is None), None)


def of_variation(terms: Sequence[ProxOperator]) -> Shape | None:
    """Return the shape in which a total variation sees the variable itself, if it has one of its own."""
    plain = (term for term in terms if properties_of(term).needs_shape and _map_of(term) is None)
    return next((properties_of(term).shape for term in plain), None)


def _map_of(term: ProxOperator) -> LinearMap | None:
    """Return the map that acts on the variable itself."""
    maps = (getattr(op, "_map", None) for op in _layers(term))
    return next((K for K in maps if isinstance(K, LinearMap)), None)


def declared_dims(terms: Sequence[ProxOperator], entries: int) -> Shape | None:
    """Return the shape, with so many entries, that an operator declares for the variable."""
    maps = (K for K in map(_map_of, terms) if K is not None and K.declares_dims and K.shape[1] == entries)
    return max((K.dims for K in maps), key=len, default=None)


def is_only_counted(terms: Sequence[ProxOperator]) -> bool:
    """Whether all that the terms say about a flat variable is how many columns their maps have."""
    for term in terms:
        of = properties_of(term)
        from_columns = (of.mapped or isinstance(of.shape, AnyLayout)) and _map_of(term) is not None
        if of.shape is not None and not from_columns:
            return False
    return True


def unknown_shape(variation: ProxOperator, entries: int) -> OpsplitValueError:
    return OpsplitValueError(
        f"{checks.brief(variation)} needs the shape of x, but the maps tell only that it has {entries} entries. Give "
        f"TotalVariation shape=(rows, columns) for a picture, or shape={entries} for a signal."
    )


def two_shapes(variation: ProxOperator, flat: Shape, dims: Shape) -> OpsplitValueError:
    return OpsplitValueError(
        f"{checks.brief(variation)} needs the shape of x, but an operator has dims={dims}, while another term takes "
        f"shape {flat}. Give TotalVariation shape={dims} for a picture, or shape={flat[0]} for a signal."
    )
