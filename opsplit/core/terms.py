"""What more than one family of parts needs to know about terms: their validation, and the quadratic shift."""

import inspect
from collections.abc import Callable
from functools import lru_cache, partial
from typing import cast

from opsplit.core import checks
from opsplit.core.arrays import Array
from opsplit.core.errors import OpsplitTypeError, OpsplitValueError
from opsplit.core.part import Part
from opsplit.core.properties import Properties, properties_of
from opsplit.core.protocols import ProxOperator
from opsplit.core.traits import gradient_method, warn_of_near_misses
from opsplit.core.workspace import Prox, Workspace

adapters: list[Callable[[object], ProxOperator | None]] = []
"""What turns a foreign object into a term. The registry, which is a layer above, adds its plugins here."""


@lru_cache(maxsize=256)
def _is_foreign(kind: type) -> bool:
    """Whether a class is pyproximal's. Those look like ours, but their indicators return True and False."""
    return any(each.__module__.partition(".")[0] == "pyproximal" for each in kind.__mro__)


def as_term(name: str, term: object) -> ProxOperator:
    """Return an object that has the two methods of a `ProxOperator`."""
    term = next((adapted for adapter in adapters if (adapted := adapter(term)) is not None), term)
    return checked_term(name, term)


def checked_term(name: str, term: object) -> ProxOperator:
    """Return `as_term` of an object that is not offered to the adapters."""
    if not hasattr(term, "prox") and hasattr(term, "as_blocks") and callable(term) and properties_of(term).mapped:
        return cast(ProxOperator, term)
    checks.implements(name, term, "prox", "an operator with prox(x, step), such as L1() or from_functions(value, prox)")
    if not callable(term):
        raise OpsplitTypeError(f"{name} has a prox but no value. Add __call__(self, x) to {type(term).__name__}.")
    if not isinstance(term, Part) and not _takes_two(cast(ProxOperator, term).prox):
        raise OpsplitTypeError(f"The prox of {name} cannot be called as prox(x, step). Give it those two arguments.")
    if _is_foreign(cast(type, type(term))):
        raise OpsplitTypeError(f"{name} is a pyproximal operator, and the plugin that adapts those did not load.")
    properties_of(term)
    warn_of_near_misses("prox", term)
    return cast(ProxOperator, term)


def _takes_two(function: Callable[..., object]) -> bool:
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # compiled code need not have one
        return True
    try:
        signature.bind(None, None)
    except TypeError:
        return False
    return True


def gradient_of(term: ProxOperator, x: Array) -> Array:
    """Return the gradient of a term that has one."""
    method = gradient_method(term)
    if method is None:
        raise OpsplitTypeError(f"{checks.brief(term)} has no gradient(x) method. Add one, or use a scheme on proxes.")
    if not (isinstance(term, Part) and "gradient" in vars(term)):
        return method(x)
    # A function of the user's may write to its argument, or reuse its result.
    gradient = checks.floats("What gradient returns", method(x.copy())).copy()
    if gradient.shape != x.shape and not gradient.size == x.size == 1:
        raise OpsplitValueError(
            f"gradient returned shape {gradient.shape} for an x of shape {x.shape}. Return x's shape."
        )
    return gradient.reshape(x.shape)


def lipschitz_of(f: ProxOperator, needed_by: str) -> float:
    """Return the constant L of a run's first term."""
    if (lipschitz := properties_of(f).lipschitz) is None:
        raise OpsplitValueError(
            f"{needed_by} needs the Lipschitz constant of the gradient of f, but {checks.brief(f)} declares no "
            "`lipschitz`. Put the smooth term first, or declare Properties(lipschitz=...)."
        )
    return lipschitz


def shift_scales(a: float, step: float) -> tuple[float, float]:
    """Return (c, s) for which the prox of h + (a/2)‖·‖² at w is the prox of h at c·w with step s."""
    if 1 + a * step <= 0:
        raise OpsplitValueError(
            f"step = {step:g} is too long for a term with the quadratic ({a:g}/2)‖x‖² added: its prox needs "
            f"1 + a·step > 0. Use a step below {-1 / a:g}."
        )
    return 1 / (1 + a * step), step / (1 + a * step)


def shifted_prox(term: ProxOperator, a: float) -> Prox:
    """Return the prox of h + (a/2)‖·‖²."""
    return Workspace(term.prox).rescaled(partial(shift_scales, a)).prox if a else term.prox


def shift_properties(of: Properties, a: float) -> Properties:
    """Return the properties of h + (a/2)‖·‖², given those of h."""
    if a == 0:
        return of

    def curvature() -> float | None:
        return None if of.curvature is None else of.curvature + a

    def convex() -> bool | None:
        return True if (a > 0 and of.convex) or ((sigma := curvature()) is not None and sigma >= 0) else None

    def lipschitz() -> float | None:
        if of.lipschitz is None:
            return None
        return of.lipschitz + a if a > 0 else max(abs(of.lipschitz + a), abs(curvature() or 0))

    return of.replace(convex=convex, curvature=curvature, lipschitz=lipschitz, smooth=of.smooth, indicator=False)
