"""Where each run of a study starts, and the best of several starts."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from opsplit.assembly.problem import Point, Problem
from opsplit.assembly.start import point_of
from opsplit.comparison.recording import takes
from opsplit.comparison.rows import COUNTS, ERROR, Outcome
from opsplit.core import checks
from opsplit.core.errors import OpsplitTypeError, OpsplitValueError
from opsplit.core.libraries import in_library

Draw: TypeAlias = Callable[[Any, np.random.Generator], Point]
Starts: TypeAlias = int | Iterable[Point] | None

_STREAM = 0x5EED  # keeps the starts apart from what a generator draws from the same seed, such as the true x


def checked_point(name: str, point: Point) -> Point:
    """Check a start, and leave it as it is: whether it is a typed array decides the precision of a run."""
    for value in point.values() if isinstance(point, Mapping) else [point]:
        checks.array(name, value)
    return point


def check_draw(draw: Draw) -> None:
    """Refuse a function that cannot draw starts."""
    if not takes(draw, 2):
        raise OpsplitTypeError(
            f"x0 must be a point or a function of (instance, rng), but got {checks.brief(draw)}. Give it those two."
        )


def checked_starts(starts: Starts) -> int | tuple[Point, ...] | None:
    """Return the argument as a count, or as the points themselves."""
    if starts is None:
        return None
    if callable(starts) or isinstance(starts, Mapping):
        raise OpsplitValueError(
            f"starts must be a count or a list of points, but got {checks.brief(starts)}. To draw them yourself, pass "
            "a count, and a function of (instance, rng) as x0."
        )
    if not isinstance(starts, Iterable) or isinstance(starts, str):
        return checks.integer("starts", starts, at_least=1)
    if not (points := tuple(checked_point(f"starts[{index}]", point) for index, point in enumerate(starts))):
        raise OpsplitValueError("starts is empty. Pass at least one point, or a count such as starts=10.")
    return points


def start_of(
    problem: Problem, instance: object, own: Point | None, x0: Point | Draw | None, seed: int | None, number: int
) -> Point | None:
    """Return an instance's start of this number. The first is the one that it would have alone."""
    if number == 0 and own is not None:
        return own
    random = np.random.default_rng(np.random.SeedSequence(seed or 0, spawn_key=(_STREAM, number)))
    if callable(x0):
        return checked_point("The result of x0", x0(instance, random))
    if number == 0:
        return x0
    first = x0 if own is None else own
    like = point_of(problem, first, "x0")
    real, imaginary = random.standard_normal((2, *like.shape))
    drawn = np.asarray((real + 1j * imaginary) / math.sqrt(2) if like.dtype.kind == "c" else real, like.dtype)
    start: Point = in_library(problem._library(x0=first), drawn)
    return start


def best_of(runs: Sequence[Outcome]) -> Outcome:
    """Return the run with the lowest objective, charged with the work of them all. It succeeds if any of them did."""
    ended = [run for run in runs if run.status != ERROR]
    if not ended:
        return runs[0]
    number = min(range(len(runs)), key=lambda number: _rank(runs[number]))
    totals: dict[str, Any] = {}
    for cost in ("elapsed", *COUNTS):
        spent = [getattr(run, cost) for run in ended]
        totals[cost] = None if None in spent else sum(spent)
    raised = f", of which {len(runs) - len(ended)} raised" if len(ended) < len(runs) else ""
    message = f"Start {number} is the best of {len(runs)}{raised}. {runs[number].message}"
    return replace(runs[number], message=message, success=any(run.success for run in runs), **totals)


def _rank(run: Outcome) -> tuple[bool, float, float]:
    """Outside the constraints, a low objective proves nothing."""
    if run.objective is None or not run.objective < math.inf:
        return run.status == ERROR, math.inf, math.inf
    return False, run.violation, run.objective
