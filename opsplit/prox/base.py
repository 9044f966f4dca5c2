"""The base of the built-in operators, which holds the parts of the contract that they all share."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NoReturn, Self, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from opsplit.core import checks, claims
from opsplit.core.arrays import FLOATS, Array, Shape, epsilon, in_double, in_precision_of, norm
from opsplit.core.blocks import Summand
from opsplit.core.caching import cached_property
from opsplit.core.calls import check_arguments
from opsplit.core.device import ARRAYS, NotOnDevice, device_of
from opsplit.core.errors import OpsplitTypeError, OpsplitValueError
from opsplit.core.inheritance import FUNCTION, PROX, holds_for
from opsplit.core.kinds import Kind, inside_for_kind
from opsplit.core.libraries import inward, is_foreign
from opsplit.core.optional import HasSecondDerivative
from opsplit.core.part import arguments, parameters
from opsplit.core.properties import Broadcasts, Properties, common_shape, properties_of, shape_advice, takes_shape
from opsplit.core.protocols import ProxOperator
from opsplit.core.sources import SourcedPart
from opsplit.core.terms import as_term, gradient_of
from opsplit.core.traits import gradient_method, second_derivative_method
from opsplit.core.workspace import Workspace, open_workspace
from opsplit.linalg.interface import UNMATCHED, LinearMap
from opsplit.prox.slices import slices_of
from opsplit.prox.step_arrays import Step, checked_steps

Grouping: TypeAlias = Callable[[Shape], Array]
"""From the shape of x to a label for each entry, from 0 up. Entries with one label have to share a step."""

_SINGLE = np.float32, np.complex64
_UNCHECKED = {"prox": "_prox", "__call__": "_value", "second_derivative": "_second_derivative"}


class Operator(SourcedPart, ABC):
    """A function with a prox. A subclass writes `_declare`, `_value` and `_prox`.

    Those get a floating-point array of the declared shape, with at least one axis, and a positive step. `_prox`
    returns a new array, which is brought back to the precision of x here. Its step may be an array if the operator
    declares `separable` or `slices`, or has `step_groups`. It may also have anything else of a `TermStructure`.
    """

    real_only: ClassVar[bool] = False
    __array_ufunc__ = None  # so that a NumPy number times an operator comes to __rmul__

    @abstractmethod
    def _declare(self) -> Properties: ...

    @abstractmethod
    def _value(self, x: Array) -> float: ...

    @abstractmethod
    def _prox(self, x: Array, step: Step) -> Array: ...

    @cached_property
    def properties(self) -> Properties:
        """What is known about the function."""
        declared = self._declare()
        if (declared.separable or declared.slices is not None) and not holds_for(type(self), "_declare", PROX):
            declared = declared.replace(separable=None, slices=None)
        if isinstance(K := vars(self).get("_map"), LinearMap) and not K.is_matched:
            declared = declared.replace(inexact=UNMATCHED)
        return declared.replace(real=True) if self.real_only else declared

    @cached_property
    def _takes_steps(self) -> bool:
        return takes_steps(self)

    @cached_property
    def _has_single_data(self) -> bool:
        return any(each.dtype in _SINGLE for each in vars(self).values() if isinstance(each, ARRAYS))

    @cached_property
    def _shape(self) -> Shape | None:
        return None if self.properties.mapped else self.properties.shape  # a map's shape is only a default

    def __call__(self, x: ArrayLike, /) -> float:
        """Return the value at x, which is inf outside a set."""
        if type(x) is not np.ndarray and is_foreign(x):
            return Operator.__call__(inside_for_kind(self, Kind.of(x)), inward(x))
        x = self._variable(x)
        return float(self._value(x if x.ndim else x.reshape(1)))

    def prox(self, x: ArrayLike, step: float | Array, /) -> Array:
        """Return a global minimiser of h(u) + ‖u − x‖²/(2 step), in a new array of x's kind, shape and precision."""
        if type(x) is not np.ndarray and is_foreign(x):
            return self._in_kind(Operator.prox, x, step)
        x = self._variable(x)
        point = x
        if type(step) is not float or not 1e-15 < step < 1e15:
            step, least, greatest = self._step(step, x)
            if not 1e-15 < least <= greatest < 1e15:  # a product with such a step can leave the range of 32 bits
                point = in_double(x)
        if self._has_single_data and type(step) is float and point.real.itemsize == 8:
            step = np.float64(step)  # or its product with the data would be rounded to 32 bits
        result = self._prox(point, step) if x.ndim else self._prox(point.reshape(1), step).reshape(())
        return result if result.dtype is x.dtype else in_precision_of(x, result)

    def _in_kind(self, method: Callable[..., Array], x: object, *more: object) -> Array:
        """Return what a method gives for a foreign x, as an array of that kind."""
        kind = Kind.of(x)
        return cast(Array, kind.library.outward(method(inside_for_kind(self, kind), inward(x), *more)))

    def as_blocks(self, shape: Shape, /) -> list[Summand] | None:
        """Return the functions and maps that add up to this term, or None if it is one function of x itself."""
        return self._summands(shape) if holds_for(type(self), "_summands", FUNCTION) else None

    def _summands(self, shape: Shape) -> list[Summand] | None:
        return None

    def replace(self, **changes: Any) -> Self:
        """Return the operator with some arguments changed. It shares its map, and whatever was computed from that."""
        check_arguments(type(self).__name__, type(self), changes, complete=False, placed=True)
        given, known = self._arguments(), parameters(type(self))
        kept = {
            name: source
            for name, source in self._originals.items()
            if changes.get(name, given.get(name)) is given.get(name)
        }
        if isinstance(shared := vars(self).get("_map"), LinearMap):
            source = shared.source
            given = {name: shared if value is source else value for name, value in given.items()}
            changes = {name: value for name, value in changes.items() if value is not source}
        given |= changes
        several = [given.pop(name) for name, each in known.items() if each.kind is each.VAR_POSITIONAL]
        other = type(self)(*(several[0] if several else ()), **given)
        if kept:
            other._remember({**other._originals, **kept}.items())
        return other

    def _arguments(self) -> dict[str, Any]:
        return arguments(self)

    def data_arguments(self) -> dict[str, Any]:
        """Return the arguments other than its map, which `with_data` can change."""
        shared = vars(self).get("_map")
        source = shared.source if isinstance(shared, LinearMap) else None
        return {name: value for name, value in self._arguments().items() if value is not source}

    def with_data(self, **changes: Any) -> Self:
        """Return the operator with some of its `data_arguments` changed."""
        return self.replace(**changes)

    @property
    def second_derivative(self) -> Callable[[ArrayLike], Array]:
        """The function from a real x to each entry's second derivative, which is inf at a kink. Not all have one."""
        if not self._has_second_derivative() or not holds_for(type(self), "_second_derivative", PROX):
            raise AttributeError(f"{type(self).__name__} has no second derivative.")
        return self._checked_second_derivative

    def _has_second_derivative(self) -> bool:
        return type(self)._second_derivative is not Operator._second_derivative

    def _second_derivative(self, x: Array) -> Array:
        raise NotImplementedError

    def _checked_second_derivative(self, x: ArrayLike, /) -> Array:
        if type(x) is not np.ndarray and is_foreign(x):
            return self._in_kind(Operator._checked_second_derivative, x)
        x = self._variable(x)
        if x.dtype.kind == "c":
            raise OpsplitTypeError("x is complex, but second derivatives are defined for real variables only.")
        return self._second_derivative(x if x.ndim else x.reshape(1)).astype(x.dtype, copy=False).reshape(x.shape)

    def _step(self, step: object, x: Array) -> tuple[Step, float, float]:
        """Return a valid step, with its least and greatest value."""
        if not isinstance(step, list | tuple) and not getattr(step, "ndim", 0):
            number = checks.number("step", step, above=0)
            return number, number, number
        if not self._takes_steps:
            raise OpsplitTypeError(
                f"step must be one number for {checks.brief(self)}, but got an array. Only a group norm, or an "
                "operator that declares separable=True or slices, takes an array of steps."
            )
        return checked_steps(inward(step), x.shape)

    def _variable(self, x: ArrayLike) -> Array:
        if type(x) is not np.ndarray or x.dtype not in FLOATS:
            x = checks.floats("x", x)
            if (device := device_of(x)) and self.properties.host_only:
                raise NotOnDevice(
                    f"x is an array of {device}, but {checks.brief(self)} runs in host memory only. Move the data to "
                    "the host, or use a term that the table of operators lists for devices."
                )
        if self._shape is not None and self._shape != x.shape and not takes_shape(self._shape, x.shape or (1,)):
            raise OpsplitValueError(
                f"x has shape {x.shape}, but {self!r} takes shape {self._shape}. {shape_advice(self._shape, x.shape)}"
            )
        if not x.size:
            raise OpsplitValueError(f"x is empty: its shape is {x.shape}. It needs at least one entry.")
        if self.real_only and x.dtype.kind == "c":
            raise OpsplitTypeError(f"x is complex, but {type(self).__name__} is defined for real variables only.")
        return x

    def __mul__(self, factor: float) -> Operator:
        """Return the function times a positive number."""
        return Scaled(self, factor)

    __rmul__ = __mul__

    def __add__(self, other: object) -> NoReturn:
        raise OpsplitTypeError(
            f"{checks.brief(self)} cannot be added with +, since a sum has no prox of its own. Write Problem(f, g) "
            "for f + g, and Problem(*terms) for sum(terms). Leave out a constant."
        )

    __radd__ = __add__

    def __sub__(self, other: object = None) -> NoReturn:
        raise OpsplitTypeError(
            f"{checks.brief(self)} cannot be negated or subtracted. Write Problem(f, minus(p)) for f − p with a "
            "convex p, Problem(f, Linear(-c)) for f − ⟨c, x⟩, add_quadratic(f, -a) for f − (a/2)‖x‖², and "
            "translate(f, b) for f(x − b)."
        )

    __rsub__ = __neg__ = __sub__


class Differentiable(Operator):
    """An operator that also writes `_gradient`."""

    @abstractmethod
    def _gradient(self, x: Array) -> Array: ...

    def _checked_gradient(self, x: ArrayLike, /) -> Array:
        if type(x) is not np.ndarray and is_foreign(x):
            return self._in_kind(Differentiable._checked_gradient, x)
        x = self._variable(x)
        return in_precision_of(x, self._gradient(x if x.ndim else x.reshape(1))).reshape(x.shape)


class SmoothOperator(Differentiable):
    """An operator that has a gradient whatever its arguments."""

    @property
    def trusted(self) -> bool:
        """Whether the gradient and the constants are tested, so that a run need not check them."""
        return True

    def gradient(self, x: ArrayLike, /) -> Array:
        """Return the gradient at x, in a new array of x's shape and precision."""
        return self._checked_gradient(x)


class Rule(Differentiable):
    """An operator made from others. It has a `gradient` attribute only when they do."""

    op: ProxOperator

    @property
    def trusted(self) -> bool:
        """Whether the gradient and the constants are tested, so that a run need not check them."""
        return claims.is_trusted(self.op)

    def _has_gradient(self) -> bool:
        return gradient_method(self.op) is not None

    @property
    def gradient(self) -> Callable[[ArrayLike], Array]:
        """The function from x to the gradient at x."""
        if not self._has_gradient():
            raise AttributeError(f"{self!r} has no gradient.")
        return self._checked_gradient


class PassesSteps(Rule):
    """A rule that hands its step on to `op` entry for entry, and so takes the same arrays of steps."""

    @property
    def step_groups(self) -> Grouping | None:
        """The function from x's shape to labels. Entries with one label have to share a step."""
        return grouping_of(self.op)

    def _has_second_derivative(self) -> bool:
        return second_derivative_method(self.op) is not None

    def _second_derivative(self, x: Array) -> Array:
        return cast(HasSecondDerivative, self.op).second_derivative(x)


class Scaled(PassesSteps):
    """factor·op(x), for a positive factor. It is written `factor * op`."""

    def __init__(self, op: ProxOperator, factor: float) -> None:
        self.op = as_term("op", op)
        self.factor = checks.number("factor", factor, above=0)

    def _declare(self) -> Properties:
        of = scale_properties(properties_of(self.op), self.factor)
        return of.replace(fixed_steps=[step / self.factor for step in of.fixed_steps]) if of.fixed_steps else of

    @property
    def homogeneous(self) -> bool:
        """Whether h(tx) = t·h(x) for every t > 0."""
        return claims.is_homogeneous(self.op)

    @property
    def of_group_norms(self) -> bool:
        """Whether the function depends only on the Euclidean norms of its groups."""
        return claims.is_of_group_norms(self.op)

    @property
    def any_step(self) -> bool:
        """Whether the prox is exact at every step, despite a negative curvature."""
        return claims.takes_any_step(self.op)

    def restricted(self, shape: Shape, entries: Array, /) -> Operator | None:
        """Return the function of a vector with only these flat entries, the others being 0."""
        inner = claims.restriction_of(self.op, shape, entries)
        return None if inner is None else self if inner is self.op else Scaled(inner, self.factor)

    def _value(self, x: Array) -> float:
        return self.factor * self.op(x)

    def _gradient(self, x: Array) -> Array:
        return self.factor * gradient_of(self.op, x)

    def _second_derivative(self, x: Array) -> Array:
        return self.factor * super()._second_derivative(x)

    def _prox(self, x: Array, step: Step) -> Array:
        return self.op.prox(x, self.factor * step)

    def _summands(self, shape: Shape) -> list[Summand]:
        return [Summand(self.op, factor=self.factor)]

    def workspace(self) -> Workspace:
        """Return the fast path of `op`, for one run."""
        return open_workspace(self.op).rescaled(lambda step: (1.0, self.factor * step))


class Set(Operator):
    """The indicator of a set. A subclass writes `_declare` and `_project`."""

    @abstractmethod
    def _project(self, x: Array) -> Array: ...

    def _contains(self, x: Array) -> bool:
        """Whether x is in the set up to rounding. A set with an exact or cheaper test overrides this."""
        return norm(self._project(x) - x) <= rounding_tolerance(x) * norm(x)

    def _value(self, x: Array) -> float:
        return 0.0 if self._contains(x) else math.inf

    def _prox(self, x: Array, step: Step) -> Array:
        return self._project(x)


def grouping_of(term: ProxOperator) -> Grouping | None:
    """Return the grouping of a term that takes a step for each group of entries, or None for any other."""
    own = claims.step_groups_method(term)
    if own is None and (axes := properties_of(term).slices) is not None:
        return lambda shape: slices_of(shape, axes).labels()
    return own


def takes_steps(term: ProxOperator) -> bool:
    """Whether the prox takes an array of steps, with one for each entry or for each group."""
    return bool(properties_of(term).separable) or grouping_of(term) is not None


def unchecked(term: ProxOperator, name: str) -> Any:
    """Return a term's `prox`, `__call__` or `second_derivative`, for arguments that are known to be sound.

    On a few entries, the checks that an `Operator` makes would cost more than the prox itself.
    """
    if getattr(type(term), name, None) is getattr(Operator, name):
        return getattr(term, _UNCHECKED[name])
    return getattr(term, name)


def scale_properties(of: Properties, factor: float) -> Properties:
    """Return the properties of factor·h, given those of h, for a positive factor."""
    return of.replace(
        lipschitz=lambda: None if of.lipschitz is None else factor * of.lipschitz,
        smooth=of.smooth,
        curvature=lambda: None if of.curvature is None else factor * of.curvature,
        convex=lambda: of.convex,
    )


def rounding_tolerance(x: Array) -> float:
    """Return the relative distance from a set that counts as rounding error in the precision of x."""
    return max(1e-10, 100 * epsilon(x))


def close(x: Array, point: Array) -> bool:
    """Whether each entry of x equals that of `point` up to its own rounding, however large the others are."""
    return bool((np.abs(point - x) <= rounding_tolerance(x) * np.abs(x)).all() and np.isfinite(x).all())


def require_vector(op: Operator, x: Array) -> None:
    """Check that x is a vector, a row or a column."""
    if x.size != max(x.shape):
        raise OpsplitValueError(
            f"x has shape {x.shape}, but {type(op).__name__} takes a vector. Flatten x, or use separable(...) for rows."
        )


def shape_of(**parameters: Any) -> Shape | None:
    """Return the shape of variable that per-entry parameters call for, or None if they are all single numbers."""
    return common_shape(
        [(name, np.shape(value) or None) for name, value in parameters.items() if type(value) is not float]
    )


def batched_shape_of(**parameters: Any) -> Shape | None:
    """Return `shape_of` parameters that may also be broadcast, to each other and to the variable."""
    arrays = ((name, value) for name, value in parameters.items() if type(value) is not float)
    return common_shape([(name, Broadcasts(np.shape(value)) or None) for name, value in arrays])


def dtype_of(*data: Any) -> np.dtype[Any] | None:
    """Return the type to declare for data that lives in the variable's space. A real number fits any type."""
    typed = [value for value in data if isinstance(value, ARRAYS | complex)]
    return np.result_type(*typed) if typed else None


def as_set(name: str, value: object) -> ProxOperator:
    """Return a term that is not known to be anything but a set."""
    term = as_term(name, value)
    if properties_of(term).indicator is False:
        raise OpsplitValueError(f"{name} must be a set, such as Affine(A, b), but {term!r} is a function.")
    return term


def positive_entries(name: str, value: object) -> Any:
    """Return a parameter that is one positive number for all entries, or an array with one for each."""
    result = checks.entries(name, value, real=True)
    checks.number(name, np.min(result), above=0)
    return result
