"""Operators from plain functions."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, cast

from numpy.typing import ArrayLike

from opsplit.core import checks
from opsplit.core.arrays import Array
from opsplit.core.caching import cached_property
from opsplit.core.calls import check_arguments
from opsplit.core.device import ARRAYS, as_array
from opsplit.core.errors import OpsplitTypeError, OpsplitValueError
from opsplit.core.libraries import inward
from opsplit.core.modules import as_function, is_module, library_for, without_graph
from opsplit.core.part import is_same
from opsplit.core.properties import Properties
from opsplit.core.recording import recorded
from opsplit.prox.base import Operator, Set
from opsplit.prox.rule import Rule
from opsplit.prox.step_arrays import Step

NO_FUNCTION = "a denoiser is no function's prox, and has no value"
_VARIADIC = inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD


class FromFunctions(Rule):
    """An operator h of your own, given by its value and its prox. Each function gets its own copy of x.

    `solve` trusts what you declare, so test the operator with `opsplit.testing.check_prox`.

    Args:
        value: x ↦ h(x), which may be inf.
        prox: (x, step) ↦ a global minimiser of h(u) + ‖u − x‖²/(2 step), in x's shape.
        **properties: The keywords of `Properties`, and `gradient`, a function of x.

    Example:
        >>> import numpy as np
        >>> from opsplit.prox import from_functions
        >>> count = from_functions(np.count_nonzero, lambda x, step: x * (x**2 > 2 * step), convex=False)
        >>> count.prox([1, 3], 1.0).tolist()
        [0.0, 3.0]
    """

    trusted = False
    _users_functions = "value", "_given_prox", "_given_gradient"

    def __init__(
        self, value: Callable[[Array], float], prox: Callable[[Array, Step], ArrayLike], **properties: Any
    ) -> None:
        self.value = function("value", value)
        self._given_prox = function("prox", prox)
        gradient = properties.pop("gradient", None)
        self._given_gradient = None if gradient is None else function("gradient", gradient)
        self._declared = _declared(properties)

    def _declare(self) -> Properties:
        return self._declared

    def _value(self, x: Array) -> float:
        return returned_number("value", self.value(x.copy()))

    def _has_gradient(self) -> bool:
        return self._given_gradient is not None

    def _gradient(self, x: Array) -> Array:
        assert self._given_gradient is not None
        return returned_array("gradient", self._given_gradient(x.copy()), x)

    def _prox(self, x: Array, step: Step) -> Array:
        own = step.copy() if isinstance(step, ARRAYS) else step
        return returned_array("prox", self._given_prox(x.copy(), own), x)

    # The argument `prox` cannot be kept under its own name, which is where Part looks for it.
    def _arguments(self) -> dict[str, Any]:
        functions = {"value": self.value, "prox": self._given_prox, "gradient": self._given_gradient}
        return {**functions, "properties": self._declared}

    def _key(self) -> tuple[object, ...]:
        return self.value, self._given_prox, self._given_gradient, self._declared

    def __eq__(self, other: object) -> bool:
        return self._key() == other._key() if isinstance(other, FromFunctions) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._declared)

    def __repr__(self) -> str:
        value, prox = checks.brief(self.value), checks.brief(self._given_prox)
        return f"FromFunctions(value={value}, prox={prox}, properties={self._declared})"


class FromProjection(Set):
    """A set of your own, given by its projection.

    Args:
        project: x ↦ a point of the set that is nearest to x, in x's shape.
        **properties: The keywords of `Properties`, such as `convex=True`.
    """

    _users_functions = ("project",)

    def __init__(self, project: Callable[[Array], ArrayLike], **properties: Any) -> None:
        self.project = function("project", project)
        self._declared = _declared(properties)
        if self._declared.indicator is False:
            raise OpsplitValueError("indicator cannot be False for a projection. Use from_functions for a function.")

    def _arguments(self) -> dict[str, Any]:
        return {"project": self.project, "properties": self._declared}

    def _declare(self) -> Properties:
        return self._declared.replace(indicator=True)

    def _project(self, x: Array) -> Array:
        return returned_array("project", self.project(x.copy()), x)


class FromDenoiser(Operator):
    """A plug-and-play term, whose prox is `denoise(x, **arguments)`.

    Its value counts as 0, and no theorem covers a run with it. A denoiser D with no `step` stands for a prox at step 1,
    so beside a smooth term f the answer has x = D(x − ∇f(x)). A factor c on the denoiser's term divides ∇f by c. A
    scheme that needs a shorter step refuses such a denoiser, unless you choose the step. `PrimalDual` always does so,
    and gradient steps do if f's Lipschitz constant is well above 1.

    A torch module builds no graph in a run, and its mode is not changed. It is called in its own precision, and with
    the axes that its first convolution needs:

    | x | the convolution's channels | the module sees |
    | --- | --- | --- |
    | (H, W) | 1 | (1, 1, H, W) |
    | (B, H, W) | 1 | (B, 1, H, W) |
    | (C, H, W) or (H, W, C) | C | (1, C, H, W) |
    | (B, C, H, W) | any | (B, C, H, W) |

    Args:
        denoise: A function of x, or a torch module. A parameter named `step` gets the prox's step.
        **arguments: Values for the other parameters of `denoise`.

    Example:
        >>> from opsplit import Problem, solve
        >>> from opsplit.prox import SquaredNorm, from_denoiser
        >>> shrink = from_denoiser(lambda x, sigma: x / (1 + sigma), sigma=1.0)
        >>> solve(Problem(SquaredNorm(9, [1, 2]), shrink)).solution.round(2).tolist()
        [0.9, 1.8]
    """

    _users_functions = ("_call",)

    def __init__(self, denoise: Callable[..., ArrayLike], **arguments: Any) -> None:
        self.denoise = function("denoise", denoise)
        self.arguments = arguments
        _ = self._step_parameter  # finds out now whether it can be called

    @cached_property
    def _step_parameter(self) -> inspect.Parameter | None:
        """The parameter that is left to take the step, if there is one."""
        denoise = cast(Any, self.denoise).forward if is_module(self.denoise) else self.denoise
        try:
            signature = inspect.signature(denoise)
        except (TypeError, ValueError):  # compiled code need not have one
            return None
        check_arguments("denoise", denoise, self.arguments, complete=False)
        try:
            bound = signature.bind_partial(None, **self.arguments).arguments
        except TypeError as error:
            raise OpsplitTypeError(
                f"denoise takes {signature}, so it cannot be called with x and these arguments: {error}."
            ) from error
        fixed = {*bound, *(self.denoise.keywords if isinstance(self.denoise, partial) else ())}
        left = {name: each for name, each in signature.parameters.items() if name not in fixed}
        for name, each in left.items():
            if name != "step" and each.default is each.empty and each.kind not in _VARIADIC:
                raise OpsplitTypeError(
                    f"denoise needs a value for {name!r}. Pass from_denoiser(denoise, {name}=...), or name that "
                    "parameter step if it is to get the step of the prox."
                )
        return left.get("step")

    @property
    def takes_step(self) -> bool:
        """Whether the denoiser's strength follows the step."""
        return self._step_parameter is not None

    def _arguments(self) -> dict[str, Any]:
        return {"denoise": self.denoise, **self.arguments}

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, FromDenoiser) or type(other) is not type(self):
            return NotImplemented
        ours, theirs = self._arguments(), other._arguments()
        return ours.keys() == theirs.keys() and all(is_same(ours[name], theirs[name]) for name in ours)

    def __hash__(self) -> int:
        return hash(type(self))

    def __repr__(self) -> str:
        shown = (f"{name}={checks.brief(value)}" for name, value in self._arguments().items())
        return f"{type(self).__name__}({', '.join(shown)})"

    def _declare(self) -> Properties:
        fixed = None if self.takes_step else 1.0
        return Properties(convex=False, indicator=False, inexact=NO_FUNCTION, denoiser=True, fixed_steps=fixed)

    def _value(self, x: Array) -> float:
        return 0.0

    def _prox(self, x: Array, step: float) -> Array:
        return returned_array("denoise", self._call(x.copy(), step), x)

    def _call(self, x: Any, step: float) -> Any:
        return self._applied(self._by_module if is_module(self.denoise) else self.denoise, x, step)

    def with_graph(self, x: Any, step: float) -> Any:
        """Return the denoiser's result for a tensor, so that torch or JAX can differentiate it."""
        return recorded(self._with_graph)(x, step)

    def _with_graph(self, x: Any, step: float) -> Any:
        return self._applied(as_function(self.denoise), x, step)

    def _applied(self, denoise: Callable[..., Any], x: Any, step: float) -> Any:
        if (parameter := self._step_parameter) is None:
            return denoise(x, **self.arguments)
        if parameter.kind is parameter.POSITIONAL_ONLY:
            return denoise(x, step, **self.arguments)
        return denoise(x, step=step, **self.arguments)

    def _by_module(self, x: Any, *more: Any, **named: Any) -> Any:
        """A module takes a tensor, although the variable may be NumPy's."""
        library = library_for(self.denoise, x)
        assert library is not None
        with without_graph():
            return as_function(self.denoise)(library.outward(x) if isinstance(x, ARRAYS) else x, *more, **named)


def _declared(keywords: dict[str, Any]) -> Properties:
    whole = keywords.pop("properties", Properties())
    if not isinstance(whole, Properties):
        raise OpsplitTypeError(f"properties must be an opsplit.Properties, but got {checks.brief(whole)}.")
    return whole.replace(**keywords)


def function(name: str, value: object) -> Callable[..., Any]:
    """Return an argument that has to be callable."""
    if not callable(value):
        raise OpsplitTypeError(f"{name} must be a function, but got {checks.brief(value)}.")
    return value


def returned_number(name: str, result: Any) -> float:
    """Return what a user's function gave as its value."""
    value = as_array(inward(result))
    if value.dtype.kind not in "iuf" or value.size != 1:
        raise OpsplitTypeError(
            f"{name} must return one real number (for a set: 0 inside and inf outside), "
            f"but returned {checks.brief(result)}."
        )
    return float(value.item())


def returned_array(name: str, result: object, x: Array) -> Array:
    """Return a copy of what a user's function gave for x, since it may reuse its buffer."""
    point = checks.floats(f"The result of {name}", result).copy()
    if point.shape != x.shape and not point.size == x.size == 1:
        raise OpsplitValueError(f"{name} returned shape {point.shape} for x of shape {x.shape}. Return x's shape.")
    return point.reshape(x.shape)
