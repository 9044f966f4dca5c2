"""Whether what a class says about itself still holds for a subclass. That depends on what the subclass overrides."""

from functools import cache
from typing import Any

PROX = ("prox", "workspace", "_prox", "_project")
"""The methods that define a term's prox."""

FUNCTION = (*PROX, "__call__", "gradient", "properties", "_value", "_gradient", "_declare")
"""Those that define its function."""

BIND = ("bind",)
"""The one that defines any other part."""


def _owner(kind: type, name: str) -> type | None:
    return next((ancestor for ancestor in kind.__mro__ if name in vars(ancestor)), None)


@cache
def holds_for(kind: type, claim: str, about: tuple[str, ...]) -> bool:
    """Whether a class has an attribute, and overrides none of the methods that it is about.

    Those are the ones that the attribute's own class has. To write a method that it lacks is not to override one.
    """
    if (author := _owner(kind, claim)) is None:
        return False
    for name in about:
        original = _owner(author, name)
        if original is None or getattr(vars(original)[name], "__isabstractmethod__", False):
            continue
        if _owner(kind, name) is not original:
            return False
    return True


def claim_of(part: object, claim: str, about: tuple[str, ...] = FUNCTION) -> Any:
    """Return an attribute if it holds, or else None. One that `__getattr__` forwards is about another object."""
    kind: type = type(part)
    if holds_for(kind, claim, about):
        return getattr(part, claim)
    return getattr(part, "__dict__", {}).get(claim)


@cache
def defining_class(kind: type) -> type:
    """Return the nearest class that has a method or an attribute of its own. An empty subclass is only another name."""
    return next(ancestor for ancestor in kind.__mro__ if any(map(_is_written, vars(ancestor))))


def _is_written(name: str) -> bool:
    return name in ("__init__", "__call__") or not name.startswith(("__", "_abc_"))
