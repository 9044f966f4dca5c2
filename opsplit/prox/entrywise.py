"""A separable operator on some of its entries."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from opsplit.core.arrays import Array, Shape
from opsplit.core.device import ARRAYS, on_device
from opsplit.core.part import changed
from opsplit.core.properties import Properties, broadcasts
from opsplit.core.protocols import ProxOperator
from opsplit.core.traits import second_derivative_method
from opsplit.prox.base import Operator, unchecked
from opsplit.prox.step_arrays import Step

Op = TypeVar("Op", bound=Operator)


def beside(x: Array, data: Any) -> Any:
    """Return an operator's data where x is. A NumPy constant is sent to a device once, unlike its products."""
    return data if type(x) is np.ndarray or type(data) is not np.ndarray else on_device(data, x)


def _data_for_entries(op: Operator, shape: Shape) -> dict[str, Array]:
    """Return the parameters that a separable operator has for each entry, as views in the shape of its variable."""
    declared = op.properties.shape or ()
    arrays = {name: value for name, value in vars(op).items() if isinstance(value, ARRAYS) and name[0] != "_"}
    return {name: np.broadcast_to(value, shape) for name, value in arrays.items() if broadcasts(value.shape, declared)}


def filled_to(op: Op, shape: Shape) -> Op:
    """Return a separable operator with its parameters broadcast to a shape that it takes."""
    return changed(op, **_data_for_entries(op, shape))


def on_entries(op: Op, shape: Shape, entries: Array) -> Op:
    """Return a separable operator with only these flat entries of the parameters that it has for each."""
    if op.properties.shape is None:
        return op
    return changed(op, **{name: value.reshape(-1)[entries] for name, value in _data_for_entries(op, shape).items()})


class OnParts(Operator):
    """A sum of operators, each on some entries of a vector. The others are free."""

    def __init__(self, parts: Sequence[tuple[Array, ProxOperator]]) -> None:
        self.parts = parts

    def _declare(self) -> Properties:
        return Properties()

    def _value(self, x: Array) -> float:
        return sum(float(unchecked(op, "__call__")(x[own])) for own, op in self.parts)

    def _prox(self, x: Array, step: Step) -> Array:
        point, steps = x.copy(), np.broadcast_to(on_device(step, x), x.shape)
        for own, op in self.parts:
            point[own] = unchecked(op, "prox")(x[own], steps[own])
        return point

    def _has_second_derivative(self) -> bool:
        return all(second_derivative_method(op) for _, op in self.parts)

    def _second_derivative(self, x: Array) -> Array:
        curvatures = np.zeros(x.size, like=x)
        for own, op in self.parts:
            curvatures[own] = unchecked(op, "second_derivative")(x[own])
        return curvatures
