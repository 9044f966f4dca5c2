"""The one place where the optional attributes of parts are read, with what is assumed of a part that has none."""

import math
import warnings
from collections.abc import Callable, Sequence
from difflib import get_close_matches
from functools import cache
from typing import Any, cast

from opsplit.core import checks
from opsplit.core.arrays import Array, Shape
from opsplit.core.blocks import HasBlocks, Summand
from opsplit.core.errors import OpsplitTypeError
from opsplit.core.inheritance import BIND, claim_of
from opsplit.core.optional import (
    AcceleratorTraits,
    CriterionTraits,
    HasGradient,
    HasSecondDerivative,
    PolicyTraits,
    ScalingTraits,
    SchemeTraits,
    TermTraits,
)
from opsplit.core.properties import optional_attribute
from opsplit.core.protocols import Run, SplittingScheme
from opsplit.core.state import State
from opsplit.core.structure import TermStructure
from opsplit.core.theory import Theorem

_PROTOCOLS = {
    "prox": (TermTraits, HasGradient, HasSecondDerivative, HasBlocks, TermStructure),
    "scheme": (SchemeTraits,),
    "step": (PolicyTraits,),
    "stop": (CriterionTraits,),
    "accelerator": (AcceleratorTraits,),
    "scaling": (ScalingTraits,),
}
_NAMES = {
    kind: [name for protocol in protocols for name in vars(protocol) if not name.startswith("_")]
    for kind, protocols in _PROTOCOLS.items()
}


def _read(part: object, name: str, default: Any = None) -> Any:
    value = optional_attribute(part, name)
    return default if value is None else value


def _method(part: object, name: str) -> Any:
    method = optional_attribute(part, name)
    return method if callable(method) else None


def gradient_method(term: object) -> Callable[[Array], Array] | None:
    method: Callable[[Array], Array] | None = _method(term, "gradient")
    return method


def subgradient_method(term: object) -> Callable[[Array], Array] | None:
    method: Callable[[Array], Array] | None = _method(term, "subgradient")
    return method


def second_derivative_method(term: object) -> Callable[[Array], Array] | None:
    method: Callable[[Array], Array] | None = _method(term, "second_derivative")
    return method


def summands_of(term: object, shape: Shape) -> list[Summand] | None:
    method = _method(term, "as_blocks")
    return None if method is None else checked_summands(term, "as_blocks", method(shape))


def checked_summands(term: object, name: str, given: object) -> list[Summand] | None:
    """Return what a term's method of this name gave as its blocks."""
    if given is None:
        return None
    if not (isinstance(given, Sequence) and given and all(isinstance(each, tuple) and each for each in given)):
        raise OpsplitTypeError(
            f"{type(term).__name__}.{name} must return a list of tuples (h, K, b), or None, but returned "
            f"{checks.brief(given)}. Write, for example, return [(L1(), K, 0)]."
        )
    return [Summand(*each) for each in given]


def is_linear(scheme: object) -> bool:
    return bool(_read(scheme, "linear"))


def is_stateful(scheme: object) -> bool:
    return bool(_read(scheme, "stateful"))


def needs_short_step(scheme: object) -> bool:
    return bool(_read(scheme, "needs_short_step"))


def relaxation_of(scheme: object) -> float | None:
    relaxation: float | None = _read(scheme, "relaxation")
    return relaxation


def takes_gradients(scheme: object) -> bool:
    """Whether it takes f by its gradient. The others that need a short step reflect in its prox."""
    return needs_short_step(scheme) and relaxation_of(scheme) is None


def takes_own_terms(scheme: object) -> bool:
    return bool(_read(scheme, "own_terms"))


def takes_maps_apart(scheme: object) -> bool:
    return bool(_read(scheme, "maps_apart"))


def takes_only_proxes(scheme: object) -> bool:
    return bool(_read(scheme, "only_proxes"))


def takes_concave(scheme: object) -> bool:
    return bool(_read(scheme, "takes_concave")) and takes_own_terms(scheme)


def fixes_steps(scheme: object) -> bool:
    return bool(_read(scheme, "fixes_steps"))


def derives_steps(scheme: object) -> bool:
    return bool(_read(scheme, "derives_steps"))


def wants_balancing(scheme: object) -> bool:
    return claim_of(scheme, "wants_balancing", BIND) is True


def is_trusted_scheme(scheme: object) -> bool:
    return claim_of(scheme, "trusted", (*BIND, "theorems", "initial")) is True


def tuned(scheme: SplittingScheme) -> SplittingScheme:
    method = claim_of(scheme, "tuned", BIND)
    return cast(SplittingScheme, method()) if callable(method) else scheme


def initial_method(scheme: object) -> Callable[[Run, float], Array] | None:
    method: Callable[[Run, float], Array] | None = _read(scheme, "initial")
    return method


def averaged_below(run: Run, share: float) -> float:
    """x + λ(z − y) is an average with λ/2 of the PR map. A scheme that says nothing is known to be none."""
    if (method := _read(run.scheme, "averaged_below")) is not None:
        return float(method(run, share))
    return math.inf if (relaxation_of(run.scheme) or 2.0) < 2 * min(share, 1.0) else 0.0


def shift_of(run: Run) -> float:
    method = _read(run.scheme, "shift")
    return 0.0 if method is None else float(method(run))


def theorems_of(run: Run) -> Sequence[Theorem]:
    method = _read(run.scheme, "theorems")
    return () if method is None else tuple(method(run))


def own_merit(run: Run, state: State) -> float | None:
    method = _read(run.scheme, "merit")
    return None if method is None else float(method(run, state))


def report_of(run: Run) -> Callable[[Array], Array] | None:
    method = _read(run.scheme, "report")
    return None if method is None else method(run)


def is_constant(policy: object) -> bool:
    return claim_of(policy, "constant", (*BIND, "_step")) is True


def is_adaptive(policy: object) -> bool:
    return bool(_read(policy, "adaptive"))


def backtracks(policy: object) -> bool:
    return bool(_read(policy, "backtracks"))


def measures_curvature(policy: object) -> bool:
    return bool(_read(policy, "measures_curvature"))


def backtracked_theorem(run: Run) -> Theorem:
    if (method := _read(run.scheme, "backtracked")) is None:
        return Theorem("", missing=f"{type(run.scheme).__name__} states no theorem for a step found by backtracking")
    theorem: Theorem = method(run)
    return theorem


def horizon_of(policy: object) -> float:
    return float(_read(policy, "horizon", math.inf))


def limit_of(criterion: object) -> float:
    return float(_read(criterion, "limit", math.inf))


def time_allowed_by(criterion: object) -> float:
    return float(_read(criterion, "time_allowed", math.inf))


def is_tolerance(criterion: object) -> bool:
    return bool(_read(criterion, "tolerance", True))


def finishes(method: object) -> bool:
    return bool(_read(method, "finishes", False))


def guarantee_of(method: object) -> str | None:
    theorem: str | None = _read(method, "guarantee")
    return theorem


def optimality_test_of(criterion: object) -> object:
    return claim_of(criterion, "optimality_test", BIND)


def reads_points(criterion: object) -> bool:
    return bool(_read(criterion, "reads_points", True))


def objection_of(accelerator: object, run: Run) -> str | None:
    method = _read(accelerator, "objection")
    return f"{type(accelerator).__name__} states no theorem" if method is None else method(run)


def is_uniform(scaling: object) -> bool:
    return scaling is None or claim_of(scaling, "uniform", BIND) is True


def steers(scaling: object) -> bool:
    return bool(_read(scaling, "steers"))


def warn_of_near_misses(kind: str, part: object) -> None:
    """Warn of an attribute that is one typo away from an optional one, since it would silently count for nothing."""
    own = tuple(name for name in getattr(part, "__dict__", ()) if name[0] != "_")
    part_class: type = type(part)
    for name, wanted in _near_misses(kind, part_class, own):
        warnings.warn(
            f"{type(part).__name__} has the attribute {name!r}, which opsplit does not read. Did you mean {wanted!r}?",
            stacklevel=4,
        )


@cache
def _near_misses(kind: str, part_class: type, own: tuple[str, ...]) -> list[tuple[str, str]]:
    present = [name for name in (*dir(part_class), *own) if not name.startswith("_")]
    absent = [name for name in _NAMES[kind] if name not in present]
    return [(name, wanted) for wanted in absent for name in present if _differ_by_one_typo(name.lower(), wanted)]


def _differ_by_one_typo(name: str, wanted: str) -> bool:
    """Whether two words are about as long, and alike in all but one letter."""
    return abs(len(name) - len(wanted)) <= 1 and bool(
        get_close_matches(name, [wanted], cutoff=(len(wanted) - 1) / len(wanted))
    )
