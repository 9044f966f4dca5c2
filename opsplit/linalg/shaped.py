"""A `linear_map` as a `LinearMap`. An array on a device passes through it and stays there."""

from collections.abc import Callable
from typing import Any

import numpy as np

from opsplit.core import checks
from opsplit.core.arrays import Array, Shape
from opsplit.core.costs import count_products
from opsplit.core.errors import OpsplitError, OpsplitTypeError, OpsplitValueError
from opsplit.core.libraries import library_of
from opsplit.core.modules import first_weight, library_of_module
from opsplit.linalg.functions import FromProducts, is_physics
from opsplit.linalg.operator import OperatorMap


class ShapedMap(OperatorMap):
    """Its source was tested when it was made, and a product has the precision of its argument."""

    def __init__(self, name: str, source: FromProducts) -> None:
        self.name, self.source, self.precision, self.is_matched = name, source, source.precision, source.matched
        self._dtype, self._symmetric = source.dtype, False
        self._real_domain, self._real_range = source.domain_type.kind != "c", source.range_type.kind != "c"

    def right_side(self, name: str, value: object) -> tuple[Array, Shape]:
        """Data in the shape of Ax go with a variable in the shape of `like`."""
        data = checks.array(name, value)
        return (data, self.dims) if data.shape == self.dimsd else super().right_side(name, data)

    def apply(self, x: Array) -> Array:
        return _on_columns(self.source.matvec, x)

    def adjoint(self, v: Array) -> Array:
        return _on_columns(self.source.rmatvec, v)


def _on_columns(product: Callable[[Array], Array], x: Array) -> Array:
    if x.ndim == 2:
        return np.stack([_on_columns(product, column) for column in x.T], axis=1)
    count_products()
    return product(x)


def map_of_object(name: str, value: Any, data: object) -> FromProducts:
    """Return a torch module or a physics as a map, if the shape of x follows from it or from the data for Ax."""
    like = _like_for(value, data)
    if like is None:
        raise OpsplitTypeError(
            f"{name} is {checks.brief(value)}, which does not say what shape it takes. Pass linear_map({name}, like=x) "
            "in its place, with an array x like the variable."
        )
    try:
        return FromProducts(value, like=like)
    except OpsplitError as error:
        raise OpsplitValueError(f"{name} is {checks.brief(value)}, whose {error}") from error


def _like_for(value: Any, data: object) -> Any:
    if is_physics(value):
        return None if library_of(data) is None else value.A_adjoint(data)
    first = value
    while type(first).__name__ == "Sequential" and len(first):
        first = first[0]
    if not hasattr(first, "in_features"):
        return None
    dtype = checks.floats("Its weights", first_weight(value)).dtype
    batch = tuple(getattr(data, "shape", ()))[:-1]
    return library_of_module(value).zeros((*batch, first.in_features), dtype)
