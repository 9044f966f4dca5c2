"""What a term may declare about itself."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import DTypeLike

from opsplit.core import checks
from opsplit.core.arrays import Shape
from opsplit.core.caching import cached_property
from opsplit.core.errors import OpsplitTypeError, OpsplitValueError, suggest

T = TypeVar("T")
Lazy: TypeAlias = T | Callable[[], T | None] | None
Axes: TypeAlias = int | tuple[int, ...]


class AnyLayout(tuple[int, ...]):
    """The default shape of a term that flattens its variable, and so takes any other with as many entries."""

    __slots__ = ()


class Broadcasts(tuple[int, ...]):
    """The default shape of a term whose data, of this shape, are repeated to fill a larger variable such as a batch."""

    __slots__ = ()


def _stretches(data: Shape, shape: Shape) -> bool:
    return len(data) == len(shape) and all(side in (1, wanted) for side, wanted in zip(data, shape, strict=True))


def _is_ambiguous(data: Shape, shape: Shape) -> bool:
    """Whether data with fewer axes fit the first axes as well as the last, as a vector does a square matrix."""
    ends = shape[: len(data)], shape[-len(data) :]
    return len(data) < len(shape) and math.prod(data) > 1 and all(_stretches(data, end) for end in ends)


def broadcasts(data: Shape, shape: Shape) -> bool:
    """Whether data fill a shape by NumPy's rule, and in one way only. A vector is repeated, but never stretched."""
    last = shape[-len(data) :]
    return (data == last if len(data) == 1 else _stretches(data, last)) and not _is_ambiguous(data, shape)


def shape_advice(declared: Shape, shape: Shape) -> str:
    """Return what to do about a term that does not take a shape."""
    if not (isinstance(declared, Broadcasts) and _is_ambiguous(declared, shape)):
        return "Give them the same shape."
    ones = (1,) * (len(shape) - len(declared))
    return f"Give them the same shape, or say which axes are meant by the shape {ones + declared} or {declared + ones}."


def takes_shape(declared: Shape, shape: Shape) -> bool:
    """Whether a term that declares the first shape takes a variable of the second."""
    if isinstance(declared, Broadcasts):
        return broadcasts(declared, shape)
    return shape == declared or (isinstance(declared, AnyLayout) and math.prod(shape) == math.prod(declared))


def _checked_shape(name: str, value: Any) -> Shape:
    if type(value) in (tuple, AnyLayout, Broadcasts) and set(map(type, value)) == {int} and min(value) > 0:
        return cast(Shape, value)
    shape = tuple(checks.integer(name, size, at_least=1) for size in np.atleast_1d(value))
    return AnyLayout(shape) if isinstance(value, AnyLayout) else shape


def checked_axes(name: str, value: object) -> Axes:
    """Return one axis as a whole number, or several as a tuple."""
    if not isinstance(value, list | tuple | range) and not getattr(value, "ndim", 0):
        return checks.integer(name, value, at_least=-sys.maxsize)
    axes = tuple(checks.integer(name, axis, at_least=-sys.maxsize) for axis in cast(Iterable[object], value))
    if not axes or len(set(axes)) < len(axes):
        raise OpsplitValueError(f"{name} must list at least one axis, and none twice, but got {checks.brief(value)}.")
    return axes


def _checked_steps(name: str, value: Any) -> tuple[float, ...]:
    return tuple(sorted({checks.number(name, step, above=0) for step in np.atleast_1d(value)}))


def _checked_dtype(name: str, value: Any) -> np.dtype[Any]:
    """torch's types are NumPy's by name."""
    return np.dtype(str(value).removeprefix("torch.") if type(value).__module__ == "torch" else value)


class _Finite(partial[float | None]):
    """A function for `lipschitz` that is sure to return a number."""


_CHECKS: dict[str, Callable[[str, Any], object]] = {
    "convex": checks.flag,
    "lipschitz": lambda name, value: checks.number(name, value, at_least=0),
    "curvature": checks.number,
    "indicator": checks.flag,
    "quadratic": checks.flag,
    "shape": _checked_shape,
    "dtype": _checked_dtype,
    "separable": checks.flag,
    "real": checks.flag,
    "inexact": checks.text,
    "mapped": checks.flag,
    "slices": checked_axes,
    "differentiable": checks.flag,
    "black_box": checks.flag,
    "remote": checks.flag,
    "denoiser": checks.flag,
    "fixed_steps": _checked_steps,
    "needs_shape": checks.flag,
    "host_only": checks.flag,
}
NAMES = tuple(_CHECKS)
_DERIVED = {"convex", "lipschitz", "curvature", "differentiable"}  # these may follow from others, or be functions
_CARRIED = "inexact", "black_box", "remote", "denoiser", "host_only"


def _checked(facts: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """Return the facts that are known, validated unless they are still to be computed."""
    return {
        name: value if name != "dtype" and callable(value) else _CHECKS[name](name, value)
        for name, value in facts
        if value is not None
    }


def _with_smoothness(facts: dict[str, Any], smooth: object) -> dict[str, Any]:
    """Return the facts with no `lipschitz`, or with one that is sure to be a number."""
    if not checks.flag("smooth", smooth):
        facts.pop("lipschitz", None)
    elif "lipschitz" not in facts:
        raise OpsplitValueError("smooth=True needs lipschitz beside it. With no constant, use differentiable=True.")
    elif callable(facts["lipschitz"]):
        facts["lipschitz"] = _Finite(facts["lipschitz"])
    return facts


class Properties:
    """The facts about a term h that choose a method and a step. None means unknown.

    A costly fact may be given as a function of no arguments, which is called when the fact is first needed.

    Each argument can be read as an attribute. `solve` trusts them all, so test your own with
    `opsplit.testing.check_prox`.

    Args:
        convex: Whether h is convex.
        lipschitz: An upper bound L on the Lipschitz constant of the gradient. Declaring it says that h is smooth.
        curvature: A σ, of either sign, for which h − (σ/2)‖·‖² is convex.
        indicator: Whether h is 0 on a set and inf outside it.
        quadratic: Whether the prox is an affine map, as for a quadratic function or an affine set.
        shape: The only shape of variable that h takes.
        dtype: The type of h's data. It sets the type of the variable when no start is given.
        separable: Whether h is a sum over its entries, and its prox also takes an array of steps, in x's shape.
        real: Whether h is defined for real variables only, so that the variable stays real under complex data.
        inexact: Why the prox is not the exact prox of the value, if it is not. No theorem covers a run with it.
        mapped: Whether h acts through a linear map, as `compose` declares. Its `shape` is then only a default.
        slices: An axis, or several. h is a sum over the slices that extend along them, and its prox also takes an
            array of steps in x's shape that is constant on each slice.
        differentiable: Whether h has a `gradient` wherever it is finite. Declaring `lipschitz` implies it.
        smooth: Whether a function given as `lipschitz` returns a number, which spares calling it just to find out.
        black_box: Whether the prox is an inner iteration on the gradient, so that gradient steps cost less.
        remote: Whether each call goes to another machine, so that a run makes no more than its scheme needs.
        denoiser: Whether the prox is a plug-and-play denoiser, whose fixed point depends on the step.
        fixed_steps: For a denoiser that ignores the step, the one that it stands for. A sum has one for each member.
        needs_shape: Whether h is another function of a picture than of its flat entries, so no shape may be guessed.
        host_only: Whether h needs its arrays in host memory, so that a problem on a device refuses it by name.

    Example:
        >>> from opsplit import Properties
        >>> facts = Properties(convex=True, lipschitz=2.0)
        >>> facts.smooth, facts.curvature, facts.indicator
        (True, 0.0, None)
    """

    _facts: dict[str, Any]
    indicator: bool | None = None
    quadratic: bool | None = None
    shape: Shape | None = None
    dtype: np.dtype[Any] | None = None
    separable: bool | None = None
    real: bool | None = None
    inexact: str | None = None
    mapped: bool | None = None
    slices: Axes | None = None
    black_box: bool | None = None
    remote: bool | None = None
    denoiser: bool | None = None
    fixed_steps: tuple[float, ...] | None = None
    needs_shape: bool | None = None
    host_only: bool | None = None

    def __init__(
        self,
        *,
        convex: Lazy[bool] = None,
        lipschitz: Lazy[float] = None,
        curvature: Lazy[float] = None,
        indicator: bool | None = None,
        quadratic: bool | None = None,
        shape: Shape | int | None = None,
        dtype: DTypeLike | None = None,
        separable: bool | None = None,
        real: bool | None = None,
        inexact: str | None = None,
        mapped: bool | None = None,
        slices: int | Sequence[int] | None = None,
        differentiable: bool | None = None,
        smooth: bool | None = None,
        black_box: bool | None = None,
        remote: bool | None = None,
        denoiser: bool | None = None,
        fixed_steps: float | Sequence[float] | None = None,
        needs_shape: bool | None = None,
        host_only: bool | None = None,
    ) -> None:
        given = (convex, lipschitz, curvature, indicator, quadratic, shape, dtype, separable, real, inexact, mapped)
        more = (slices, differentiable, black_box, remote, denoiser, fixed_steps, needs_shape, host_only)
        facts = _checked(zip(NAMES, given + more, strict=True))
        self._hold(facts if smooth is None else _with_smoothness(facts, smooth))

    def _hold(self, facts: dict[str, Any]) -> None:
        """Keep valid facts. Those that need no computing become plain attributes, since they are read so often."""
        self.__dict__.update({name: facts[name] for name in facts if name not in _DERIVED}, _facts=facts)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"Properties is immutable. Use replace({name}=...) for a changed copy.")

    def _get(self, name: str) -> Any:
        value = self._facts.get(name)
        if callable(value):
            value = value()
            value = self._facts[name] = None if value is None else _CHECKS[name](name, value)
        return value

    @cached_property
    def convex(self) -> bool | None:
        """Whether the term is convex, as declared or as follows from its curvature."""
        declared: bool | None = self._get("convex")
        if declared is None and (curvature := self._get("curvature")) is not None and curvature >= 0:
            return True
        return declared

    @cached_property
    def smooth(self) -> bool:
        """Whether the term declares a Lipschitz gradient."""
        value = self._facts.get("lipschitz")
        if callable(value) and not isinstance(value, _Finite):
            value = self._get("lipschitz")
        return value is not None

    @cached_property
    def differentiable(self) -> bool:
        """Whether the term declares a gradient, with a Lipschitz constant or without."""
        return bool(self._facts.get("differentiable")) or self.smooth

    @cached_property
    def lipschitz(self) -> float | None:
        """An upper bound on the Lipschitz constant of the gradient."""
        value: float | None = self._get("lipschitz")
        return value

    @cached_property
    def curvature(self) -> float | None:
        """σ as declared; failing that, 0 for a convex term and −L for a smooth one."""
        declared: float | None = self._get("curvature")
        if declared is not None:
            return declared
        if self._get("convex"):
            return 0.0
        return None if self.lipschitz is None else -self.lipschitz

    def replace(self, *, smooth: bool | None = None, **changes: Any) -> Properties:
        """Return a copy with some facts changed. None removes one."""
        for name in changes:
            if name not in NAMES:
                raise OpsplitTypeError(f"{name!r} is not a property. {suggest(name, NAMES)}")
        facts = {name: fact for name, fact in self._facts.items() if name not in changes} | _checked(changes.items())
        other = object.__new__(Properties)
        other._hold(facts if smooth is None else _with_smoothness(facts, smooth))
        return other

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, ({name: self._get(name) for name in self._facts},)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Properties):
            return NotImplemented
        return all(self._get(name) == other._get(name) for name in NAMES)

    def __hash__(self) -> int:
        return hash((self.indicator, self.shape))

    def __repr__(self) -> str:
        known = ((name, self._facts[name]) for name in NAMES if name in self._facts)
        facts = (f"{name}={'<on demand>' if callable(value) else value}" for name, value in known)
        return f"Properties({', '.join(facts)})"


def _restore(facts: dict[str, Any]) -> Properties:
    return Properties(**facts)


def optional_attribute(part: object, name: str) -> Any:
    """Return an attribute, or None if the part has none. An error about another name is a fault in its code."""
    try:
        return getattr(part, name)
    except AttributeError as error:
        if error.name not in (name, None):
            raise
        return None


def properties_of(term: object) -> Properties:
    """Return what a term declares, which may be nothing."""
    try:
        declared = term.properties  # type: ignore[attr-defined]
    except AttributeError as error:
        if error.name not in ("properties", None):  # a fault in the term's code
            raise
        declared = None
    if type(declared) is Properties:
        return declared
    if declared is None:
        return Properties()
    if not isinstance(declared, Properties):
        raise OpsplitTypeError(
            f"The `properties` of {type(term).__name__} must be an opsplit.Properties, but got "
            f"{checks.brief(declared)}. Write, for example, properties = Properties(convex=True)."
        )
    return declared


def carried(members: Sequence[Properties]) -> dict[str, Any]:
    """Return the facts that hold for an operator as soon as they do for one of the members whose code it calls."""
    facts: dict[str, Any] = {}
    for of in reversed(members):
        facts |= {name: getattr(of, name) for name in _CARRIED if getattr(of, name)}
    if steps := [step for of in members for step in of.fixed_steps or ()]:
        facts["fixed_steps"] = steps
    return facts


def both_convex(f: object, g: object) -> bool:
    """Whether two terms are declared convex."""
    return bool(properties_of(f).convex and properties_of(g).convex)


def both_sets(f: object, g: object) -> bool:
    """Whether two terms are declared to be sets, so that the step plays no part."""
    return bool(properties_of(f).indicator and properties_of(g).indicator)


def common_shape(shapes: Iterable[tuple[str, Shape | None]]) -> Shape | None:
    """Return the shape that all the named things agree on, or None if none of them has one."""
    known = [(name, shape) for name, shape in shapes if shape is not None]
    if len(known) < 2:
        return known[0][1] if known else None
    leader, common = _leading_shape(known)
    for name, shape in known:
        if not takes_shape(shape, common):
            raise OpsplitValueError(
                f"The shapes do not match: {leader} has shape {common}, but {name} has shape {shape}. "
                + shape_advice(shape, common)
            )
    return common


def _leading_shape(known: list[tuple[str, Shape]]) -> tuple[str, Shape]:
    """Return the shape that the others have to take, and whose it is."""
    if firm := [each for each in known if not isinstance(each[1], AnyLayout | Broadcasts)]:
        return firm[0]
    data = [each for each in known if isinstance(each[1], Broadcasts)]
    flat = max((each for each in known if isinstance(each[1], AnyLayout)), key=lambda each: len(each[1]), default=None)
    if flat is None:
        return _filled_by(data)
    if not data:
        return flat
    name, shape = _filled_by(data)
    return (name, tuple(shape)) if takes_shape(flat[1], shape) else (flat[0], tuple(flat[1]))


def _filled_by(data: list[tuple[str, Shape]]) -> tuple[str, Shape]:
    """Return the largest shape, or the stack that (B, 1, 1) and (H, W) make. A column and a row make no matrix."""
    largest = max(data, key=lambda each: (math.prod(each[1]), len(each[1])))
    shapes = [shape for _, shape in data]
    if min(map(len, shapes)) > 1 and max(map(len, shapes)) > 2:
        with suppress(ValueError):
            if (stack := np.broadcast_shapes(*shapes)) != largest[1]:
                return " with ".join(name for name, _ in data), Broadcasts(stack)
    return largest


def common_dtype(terms: Iterable[object]) -> np.dtype[Any] | None:
    """Return the type that holds the data of all the terms, or None if none of them declares one."""
    known = [dtype for term in terms if (dtype := properties_of(term).dtype) is not None]
    return np.result_type(*known) if known else None
