"""`worst_case`: the rate or the bound at a step, and the step at which it is least."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, get_args, overload

import numpy as np

from opsplit.analysis.bounds import BOUND_ACCURACY, Measure, bound_after
from opsplit.analysis.classes import FunctionClass, classes_of, step_scales
from opsplit.analysis.estimation import contraction
from opsplit.analysis.oracles import NoRateError
from opsplit.analysis.semidefinite import StalledError
from opsplit.analysis.tracing import traced
from opsplit.core import checks
from opsplit.core.arrays import Array
from opsplit.core.errors import OpsplitValueError
from opsplit.core.properties import Properties
from opsplit.core.protocols import SplittingScheme

ACCURACY = 1e-8
"""Two rates that are closer than this cannot be told apart."""
_BEYOND = 1e3  # how far outside 1/L and 1/σ the best step is sought
_PER_DECADE = 4
_STEP_OF_A_BOUND = 1e-5  # the relative accuracy of the step with the least bound


class WorstCase(NamedTuple):
    """Every iteration at this `step` multiplies the distance to a fixed point by at most `rate`, and may by that."""

    rate: float
    step: float

    @property
    def contracts(self) -> bool:
        """Whether the rate is below 1."""
        return self.rate < 1

    def __repr__(self) -> str:
        return f"WorstCase(rate={self.rate:.8g}, step={self.step:.6g}{'' if self.contracts else ': no contraction'})"


class Bound(NamedTuple):
    """After so many `iterations` at this `step`, from distance 1, the `measure` is at most `bound`, and can be that."""

    bound: float
    step: float
    iterations: int
    measure: str

    def __repr__(self) -> str:
        bound = f"bound={self.bound:.6g}" if self.bound < math.inf else "unbounded"
        return f"Bound({bound}, step={self.step:.6g}, iterations={self.iterations}, measure={self.measure!r})"


@overload
def worst_case(scheme: SplittingScheme, *terms: Properties, step: float | None = None) -> WorstCase: ...
@overload
def worst_case(
    scheme: SplittingScheme,
    *terms: Properties,
    step: float | None = None,
    iterations: int,
    measure: Measure = "objective",
) -> Bound: ...
def worst_case(
    scheme: SplittingScheme,
    *terms: Properties,
    step: float | None = None,
    iterations: int | None = None,
    measure: Measure = "objective",
) -> WorstCase | Bound:
    """Return the `rate` by which each iteration nears a fixed point, or the `bound` after so many `iterations`.

    Either holds in any dimension, for all functions that have the declared properties, and no smaller number does.
    A rate of 1 or more is no contraction, and the scheme may converge all the same. A bound is inf where there is none.
    With a nonconvex term, the fixed point stands for any stationary point. It needs the `cvxpy` extra.

    Args:
        scheme: One that only adds and scales vectors. That is tested by random runs, which may miss a branch that is
            rarely taken. For a rate, it may keep no state outside its x. Where x is several vectors, the distance is
            that of all their entries together, which does not suit `PrimalDual`.
        terms: A `Properties` for each term, in the order of the problem. `convex`, `curvature` and `lipschitz` count.
        step: By default the best one, from a thousandth of 1/L to a thousand times 1/σ. The search solves dozens of
            programmes.
        iterations: How many to take from a start at distance 1 from the fixed point, with at most 100 proxes and
            gradients in all. The scheme may then keep state whose factors depend only on the step and the count. A
            restart that depends on the iterates has to be off, as in `FISTA(restart=False)` and `Halpern(restart=0)`.
        measure: What is bounded after them: the `"objective"` at the solution that the run would report, less its
            value at the fixed point, or the `"residual"` ‖z − y‖ of the last iteration.

    Returns:
        A named tuple with `rate`, `step` and `contracts`, which says whether the rate is below 1. With `iterations`,
            it has `bound`, `step`, `iterations` and `measure`.

    Raises:
        OpsplitError: If the scheme is not linear. For a bound, also if its fixed points are not solutions, as with
            `RAAR`; if the relative error cannot be brought below 1e-6; or if the run comes within rounding error of
            the fixed point, where the rate serves.

    Example:
        >>> from opsplit import Properties
        >>> from opsplit.analysis import worst_case
        >>> from opsplit.schemes import PeacemanRachford
        >>> f, g = Properties(curvature=1, lipschitz=25), Properties(convex=True)
        >>> round(worst_case(PeacemanRachford(), f, g, step=0.2).rate, 3)
        0.667
    """
    check_scheme_argument("scheme", scheme)
    classes = classes_of(terms)
    if step is not None:
        step = checks.number("step", step, above=0)
    if measure not in get_args(Measure):
        raise OpsplitValueError(f"measure must be 'objective' or 'residual', but got {checks.brief(measure)}.")
    if iterations is not None:
        return _bound(scheme, classes, step, checks.integer("iterations", iterations, at_least=1), measure)
    if measure != "objective":
        raise OpsplitValueError(f"measure={measure!r} is for a bound, and a rate has none. Pass iterations=N too.")
    return best_of(scheme, classes) if step is None else WorstCase(rate_at(scheme, classes, step), step)


def _bound(
    scheme: SplittingScheme, classes: Sequence[FunctionClass], step: float | None, iterations: int, measure: Measure
) -> Bound:
    def bound_at(step: float) -> float:
        return bound_after(scheme, classes, step, iterations, measure)

    def logarithm(step: float) -> float:
        return math.log(bound_at(step))

    if step is None:
        _, step = _least(logarithm, classes, tie=BOUND_ACCURACY, within=_STEP_OF_A_BOUND)
    return Bound(bound_at(step), step, iterations, measure)


def check_scheme_argument(name: str, scheme: object) -> None:
    checks.implements(name, scheme, "bind", "a scheme, such as DouglasRachford()")


def rate_at(scheme: SplittingScheme, classes: Sequence[FunctionClass], step: float) -> float:
    """Return the rate. Rounding must not make a contraction of a map that is only nonexpansive."""
    rate = contraction(traced(scheme, classes, step), classes, step)
    return 1.0 if abs(rate - 1) < ACCURACY else rate


def _or_inf(function: Callable[[float], float], step: float) -> float:
    try:
        return function(step)
    except NoRateError:
        raise
    except (ValueError, StalledError):  # the scheme refuses this step, or nothing could be proven of it
        return math.inf


def _on_grid(function: Callable[[float], float], steps: Array) -> Array:
    """Return the values, with inf at the steps that have none. If none has one, the reason is raised."""
    values = np.array([_or_inf(function, float(step)) for step in steps])
    if np.isinf(values).all():
        function(float(steps.min()))
    return values


def rates_at(scheme: SplittingScheme, classes: Sequence[FunctionClass], steps: Array) -> Array:
    return _on_grid(partial(rate_at, scheme, classes), steps)


def best_of(scheme: SplittingScheme, classes: Sequence[FunctionClass]) -> WorstCase:
    return WorstCase(*_least(partial(rate_at, scheme, classes), classes, tie=ACCURACY, within=ACCURACY))


def _least(
    function: Callable[[float], float], classes: Sequence[FunctionClass], *, tie: float, within: float
) -> tuple[float, float]:
    """Return the least value and its step. Search a grid, since there may be several minima, and then near its best.

    Values that differ by less than `tie` are equal, and the step is found `within` that share of itself.
    """
    from scipy.optimize import minimize_scalar

    short, long = step_scales(classes)
    decades = math.log10(_BEYOND**2 * long / short)
    steps = np.geomspace(short / _BEYOND, long * _BEYOND, math.ceil(_PER_DECADE * decades) + 1)
    values = _on_grid(function, steps)
    ties = np.flatnonzero(values <= values.min() + tie)
    k = ties[np.abs(np.log(steps[ties] / math.sqrt(short * long))).argmin()]
    best_value, best_step = float(values[k]), float(steps[k])
    tried = []

    def bounded_value(change: float) -> float:
        step = best_step * math.exp(change)
        tried.append((_or_inf(function, step), step))
        return math.atan(tried[-1][0])

    around = np.log(steps[[max(k - 1, 0), min(k + 1, len(steps) - 1)]] / best_step)
    minimize_scalar(bounded_value, bounds=tuple(around), method="bounded", options={"xatol": within})
    return min(tried) if min(tried)[0] < best_value - tie else (best_value, best_step)
