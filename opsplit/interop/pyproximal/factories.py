"""pyproximal's operators by name, for specs, which hold only numbers, lists, arrays and other operators."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import pylops
import pyproximal
from scipy import sparse

from opsplit.core import checks
from opsplit.core.errors import OpsplitError, OpsplitTypeError, OpsplitValueError
from opsplit.core.protocols import ProxOperator
from opsplit.interop.pyproximal.incoming import convert
from opsplit.interop.pyproximal.outgoing import export
from opsplit.registry.hooks import Factories

_OPERATORS = ("f", "penalty", "ops")
_LINEAR_MAPS = ("Op", "Q")
_SIZES = ("dim", "dims", "nn")
_WORDS = ("solver", "densesolver", "engine")


def factories() -> Factories:
    """Return a factory for each of pyproximal's operator classes, and for nothing else that it has."""
    found = {name: kind for name, kind in vars(pyproximal.proximal).items() if _is_operator_class(kind)}
    found["Simplex"] = pyproximal.Simplex  # a function that chooses among its private classes
    return {f"pyproximal.{name}": _Factory(name, made) for name, made in found.items() if not name.startswith("_")}


def _is_operator_class(kind: object) -> bool:
    is_operator = isinstance(kind, type) and issubclass(kind, pyproximal.ProxOperator)
    return is_operator and kind is not pyproximal.ProxOperator and not inspect.isabstract(kind)


class _Factory:
    """Builds and adapts one class. Its signature is that of the class, and marks the arguments that are operators."""

    def __init__(self, name: str, made: Callable[..., object]) -> None:
        self.name, self.made = f"pyproximal.{name}", made
        self.__doc__ = made.__doc__
        self.__signature__ = inspect.Signature(
            [
                parameter.replace(annotation=ProxOperator if key in _OPERATORS else parameter.empty)
                for key, parameter in inspect.signature(made).parameters.items()
                if parameter.kind is not parameter.VAR_KEYWORD  # it would swallow a misspelt name
            ]
        )

    def __call__(self, **arguments: Any) -> ProxOperator:
        try:
            return convert(self.made(**{key: self._argument(key, value) for key, value in arguments.items()}))
        except OpsplitError:
            raise
        except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError) as error:
            raise OpsplitValueError(f"{self.name} refused its arguments ({', '.join(arguments)}): {error}") from error

    def _argument(self, key: str, value: Any) -> Any:
        name = f"{key} of {self.name}"
        if value is None or key in _WORDS:
            return value
        if key in _OPERATORS:
            return [export(member) for member in value] if key == "ops" else export(value)
        if key in _LINEAR_MAPS:
            return _linear_operator(name, value)
        if key in _SIZES:
            return tuple(checks.integer(name, size, at_least=1) for size in np.atleast_1d(value))
        if isinstance(value, str):
            raise OpsplitTypeError(f"{name} must be a number or an array, but got {value!r}.")
        if isinstance(value, list | tuple | np.ndarray) and key not in ("projections", "restr"):
            return checks.array(name, value, infinite=True)
        return value


def _linear_operator(name: str, value: Any) -> Any:
    if hasattr(value, "matvec"):
        return pylops.aslinearoperator(value)
    matrix: Any = value if sparse.issparse(value) else checks.array(name, value)
    if matrix.ndim != 2:
        raise OpsplitValueError(f"{name} must be a matrix, but has shape {matrix.shape}.")
    return pylops.MatrixMult(matrix, dtype=np.result_type(matrix.dtype, np.float32))
