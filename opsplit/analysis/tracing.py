"""The coefficients of one iteration, found by running the scheme's own code on random vectors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from opsplit.analysis.classes import FunctionClass
from opsplit.analysis.oracles import DIMENSION, Tape, refuse, run_on
from opsplit.core import traits
from opsplit.core.arrays import Array
from opsplit.core.protocols import SplittingScheme

_SIZES = (1.0, 1e-9, 1e9)  # of the vectors, so that a threshold shows wherever it lies
_SPARE = 12  # iterations beyond those that the coefficients need, in which a branch or a count may show
_ROUNDING = 1e-9

_STATEFUL = "it keeps state between iterations. Pass iterations=N for a bound, or hold the state in its x"
_NONLINEAR = (
    "it is not linear. Its update may only add the vectors of this iteration, times factors that the step fixes"
)


class Iteration(NamedTuple):
    """Each row combines the m vectors of the state and then γsₖ, for the subgradient sₖ that call k returned.

    Attributes:
        terms: The term of each call.
        steps: The step of each call over γ. It is 0 for a gradient.
        arguments: A row for what each call was given.
        following: A row for each vector of the next state.
    """

    terms: Sequence[int]
    steps: Array
    arguments: Array
    following: Array


class _Sample(NamedTuple):
    calls: list[tuple[int, float]]
    given: Array
    found: Array


def traced(scheme: SplittingScheme, classes: Sequence[FunctionClass], step: float) -> Iteration:
    """Return the iteration at a step, or raise `NoRateError` if no fixed coefficients describe it."""
    if traits.is_stateful(scheme):
        refuse(scheme, _STATEFUL)
    tape = Tape(scheme)
    run = run_on(classes, tape)
    update, initial = scheme.bind(run), traits.initial_method(scheme)
    shape = np.shape(initial(run, step) if run.terms and initial else run.x0)
    if np.prod(shape) % DIMENSION:
        refuse(scheme, "its x holds more than vectors of the variable's shape. Leave the rest out")

    def sample(seed: int) -> _Sample:
        """Every entry of the variable is one observation, in a column."""
        size = _SIZES[seed % len(_SIZES)]
        tape.start(seed, size / step)
        x = size * tape.random.standard_normal(shape)
        following = update(x.copy(), step)[0]
        if np.shape(following) != shape:
            refuse(scheme, "its update changes the shape of x. Give the first x its shape in `initial`")
        given = np.vstack([vectors_of(x), *(step * call.subgradient for call in tape.calls)])
        found = np.vstack([*(call.argument for call in tape.calls), vectors_of(following)])
        return _Sample([(call.term, call.step) for call in tape.calls], given / size, found / size)

    with np.errstate(all="ignore"):
        first = sample(0)
        samples = [first, *map(sample, range(1, _SPARE + 2 * len(first.given) // DIMENSION))]
        again = sample(0)
    if again.calls != first.calls or not np.array_equal(again.found, first.found, equal_nan=True):
        refuse(scheme, _STATEFUL)
    if any(each.calls != first.calls or not np.isfinite(each.found).all() for each in samples):
        refuse(scheme, _NONLINEAR)
    given, found = np.hstack([each.given for each in samples]), np.hstack([each.found for each in samples])
    rows = np.linalg.lstsq(given.T, found.T)[0].T
    if np.iscomplexobj(rows) or np.abs(rows @ given - found).max() > _ROUNDING * max(1, np.abs(found).max()):
        refuse(scheme, _NONLINEAR)
    count = len(first.calls)
    steps = np.array([own for _, own in first.calls]) / step
    return Iteration([term for term, _ in first.calls], steps, rows[:count], rows[count:])


def vectors_of(state: Array) -> Array:
    """Return a state's vectors as rows, whether they were stacked, joined end to end, or set side by side."""
    by_columns = state.shape[0] == DIMENSION != state.shape[-1]
    return (state.T if by_columns else state).reshape(-1, DIMENSION)
