"""A convex theorem's step bound, held against the worst case over all terms of a class."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from opsplit.analysis.classes import FunctionClass, classes_of, step_scales
from opsplit.analysis.oracles import Tape, run_on
from opsplit.analysis.rates import rate_at
from opsplit.analysis.tracing import Iteration, traced
from opsplit.core.arrays import Array
from opsplit.core.extras import MissingExtraError
from opsplit.core.proofs import proven_bound
from opsplit.core.properties import Properties
from opsplit.core.protocols import SplittingScheme

# L is not 1, so that a bound with the wrong power of it shows.
_CONVEX, _SMOOTH = Properties(convex=True), Properties(convex=True, lipschitz=4.0)
_STRONG = Properties(convex=True, curvature=1.0, lipschitz=4.0)
_CLASSES = [(f, *[_CONVEX] * more) for more in (1, 2) for f in (_STRONG, _SMOOTH, _CONVEX)]
_OF_BOUND = (0.5, 0.999)  # the steps to try, as fractions of a finite bound
_OF_ANY = (0.03, 30.0)  # the same as multiples of 1/L, where any step is claimed
_EXPANDS = 1 + 1e-6
_DRAWS, _KINK = 200, 1e4  # quadratics to try, and γ times the curvature that stands for a kink


def check_bounds(scheme: SplittingScheme, name: str, seed: int) -> tuple[int, str]:
    """Raise `AssertionError` if an iteration expands at a step that a theorem covers.

    Return the number of classes of terms on which that was tried, and why the first of the others was not.
    """
    __tracebackhide__ = True
    reasons = []
    for terms in _CLASSES:
        classes = classes_of(terms)
        try:
            if not (bound := proven_bound(run_on(classes, Tape(scheme)))):
                reasons.append("it has no theorem for convex terms of these classes")
                continue
            fault = next(_expansions(scheme, classes, bound, np.random.default_rng(seed)), None)
        except (MissingExtraError, ValueError, TypeError, ArithmeticError) as error:  # a refusal, or it has no rate
            reasons.append(str(error))
            continue
        if fault is not None:
            raise AssertionError(
                f"{name} breaks a rule: on convex terms, no iteration may move away from a fixed point at a "
                f"step below the bound of its theorems.\n"
                f"Counterexample: worst_case(scheme, {', '.join(map(repr, terms))}, step={fault[0]!r})\n"
                f"Found: {fault[1]}."
            )
    return len(_CLASSES) - len(reasons), reasons[0] if reasons else ""


def _expansions(
    scheme: SplittingScheme, classes: Sequence[FunctionClass], bound: float, random: np.random.Generator
) -> Iterator[tuple[float, str]]:
    """Yield each step at which the rate is above 1, with the evidence.

    A state of several vectors may contract in a norm of its own, and a theorem that needs no convexity rests on a
    merit. There only a run that diverges is evidence.
    """
    nonconvex = [*classes[:-1], classes[-1]._replace(declared=Properties(convex=False))]
    without_convexity = proven_bound(run_on(nonconvex, Tape(scheme)))
    unit, factors = (bound, _OF_BOUND) if bound < math.inf else (step_scales(classes)[0], _OF_ANY)
    for step in (factor * unit for factor in factors):
        if (rate := rate_at(scheme, classes, step)) < _EXPANDS:
            continue
        iteration = traced(scheme, classes, step)
        if len(iteration.following) == 1 and step >= without_convexity:
            yield step, f"the rate is {rate:.6g}"
            continue
        growth = _growth(iteration, [_hessians(each, step, random) for each in classes])
        if growth > _EXPANDS:
            yield step, f"the rate is {rate:.6g}, and on some quadratics x grows like {growth:.6g}^k"


def _hessians(kind: FunctionClass, step: float, random: np.random.Generator) -> Array:
    """Return γ times many Hessians in the plane, with random axes and the extreme curvatures of their class."""
    axes = np.linalg.qr(random.standard_normal((_DRAWS, 2, 2)))[0]
    curvatures = random.choice([step * kind.sigma, min(step * kind.L, _KINK)], (_DRAWS, 1, 2))
    hessians: Array = axes * curvatures @ axes.mT
    return hessians


def _growth(iteration: Iteration, hessians: Sequence[Array]) -> float:
    """Return the largest spectral radius of the iteration, over the draws of each term's quadratic."""
    vectors, total = iteration.following.shape
    of_state = np.tile(np.eye(2 * total, 2 * vectors).reshape(total, 1, 2, -1), (1, _DRAWS, 1, 1))
    for k, (term, own) in enumerate(zip(iteration.terms, iteration.steps, strict=True)):
        argument = np.tensordot(iteration.arguments[k], of_state, 1)
        of_state[vectors + k] = np.linalg.solve(np.eye(2) + own * hessians[term], hessians[term] @ argument)
    matrices = np.concatenate(np.tensordot(iteration.following, of_state, 1), axis=1)
    return float(np.abs(np.linalg.eigvals(matrices)).max())
