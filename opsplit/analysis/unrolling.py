"""The coefficients of a whole run, found as those of one iteration are. So the scheme may keep state."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from opsplit.analysis.classes import FunctionClass
from opsplit.analysis.oracles import DIMENSION, Tape, refuse, run_on
from opsplit.analysis.tracing import Iteration, vectors_of
from opsplit.core import traits
from opsplit.core.arrays import Array
from opsplit.core.errors import OpsplitValueError
from opsplit.core.protocols import SplittingScheme

_MOST_CALLS = 100  # the programme takes time like the sixth power of their number, and memory like the fourth
_PROBES = 60  # runs in which a branch may show
_SIZES = (1.0, 1e-9, 1e9)  # of their vectors, so that a threshold shows wherever it lies
_ROUNDING = 1e-9

_NONLINEAR = (
    "it is not linear. It may only add vectors, times factors that the step and the count of iterations fix. Switch "
    "off any restart that depends on the iterates, as FISTA(restart=False) and Halpern(restart=0) do"
)


class Unrolled(NamedTuple):
    """Each row combines the vectors of the start and then γsₖ, for the subgradient sₖ that call k returned.

    Attributes:
        calls: The whole run, as if it were one iteration.
        drift: The last x less the first.
        residual: z − y of the last iteration.
        solution: What the run would report.
    """

    calls: Iteration
    drift: Array
    residual: Array
    solution: Array


class _Sample(NamedTuple):
    calls: list[tuple[int, float]]
    given: Array
    found: Array


class _Probe(Tape):
    """Its answers lie on one line, differ widely in size, and may all be 0 from some call on.

    A restart tests an angle or the fall of a residual, and among independent random vectors neither would vary.
    """

    def __init__(self, scheme: SplittingScheme, seed: int, size: float, calls: int) -> None:
        super().__init__(scheme)
        self.start(seed, size)
        self.line, self.last = super().draw(), self.random.integers(1, 2 * calls + 2)

    def draw(self) -> Array:
        length = self.random.standard_normal() * 10 ** self.random.uniform(-2, 2)
        return self.line * (length if len(self.calls) < self.last else 0.0)


def unrolled(scheme: SplittingScheme, classes: Sequence[FunctionClass], step: float, iterations: int) -> Unrolled:
    """Return the run at a step, or raise `NoRateError` if no fixed coefficients describe it."""

    def plain(seed: int) -> _Sample:
        tape = Tape(scheme)
        tape.start(seed, 1 / step)
        return _sample(tape, classes, step, iterations)

    with np.errstate(all="ignore"):
        first = plain(0)
        count = len(first.calls)
        fitted = [first, *map(plain, range(1, 2 + 3 * len(first.given) // DIMENSION))]
        tapes = (_Probe(scheme, seed, _SIZES[seed % len(_SIZES)] / step, count) for seed in range(_PROBES))
        samples = fitted + [_sample(tape, classes, step, iterations) for tape in tapes]
    if any(each.calls != first.calls or not np.isfinite(each.found).all() for each in samples):
        refuse(scheme, _NONLINEAR)
    given, found = np.hstack([each.given for each in fitted]), np.hstack([each.found for each in fitted])
    rows = np.linalg.lstsq(given.T, found.T)[0].T
    if np.iscomplexobj(rows) or not all(_agree(rows @ each.given, each.found, each.given) for each in samples):
        refuse(scheme, _NONLINEAR)

    arguments, states, (residual, solution) = np.split(rows, [count, -2])
    first_x, last_x = np.split(states, 2)
    rows = _from_the_start(scheme, np.vstack([arguments, last_x, last_x - first_x, residual, solution]), first_x, count)
    arguments, last_x, drift, (residual, solution) = np.split(rows, [count, count + len(first_x), -2])
    steps = np.array([own for _, own in first.calls]) / step
    return Unrolled(Iteration([term for term, _ in first.calls], steps, arguments, last_x), drift, residual, solution)


def _agree(a: Array, b: Array, beside: Array) -> bool:
    return bool(np.abs(a - b).max() <= _ROUNDING * max(np.abs(b).max(), np.abs(beside).max()))


def _sample(tape: Tape, classes: Sequence[FunctionClass], step: float, iterations: int) -> _Sample:
    """Run the scheme from a random x0 and random duals. Every entry of the variable is one observation, in a column."""
    scheme = tape.scheme
    x0, duals = step * tape.draw(), np.array([tape.draw() for _ in classes])
    run = run_on(classes, tape, np.vstack([x0, duals]))
    update, initial, report = scheme.bind(run), traits.initial_method(scheme), traits.report_of(run)
    first = np.array(initial(run, step) if run.terms and initial else x0)
    if first.size % DIMENSION:
        refuse(scheme, "its x holds more than vectors of the variable's shape. Leave the rest out")
    x = first.copy()
    for done in range(iterations):
        x, y, z = update(x, step)
        if np.shape(x) != first.shape:
            refuse(scheme, "its update changes the shape of x. Give the first x its shape in `initial`")
        if np.shape(y) != x0.shape or np.shape(z) != x0.shape:
            refuse(scheme, "its y and z do not have the variable's shape. Return the next x and two points")
        if max(len(tape.calls), done + 1) > _MOST_CALLS:
            raise OpsplitValueError(
                f"iterations = {iterations} is too many: the programme can hold {_MOST_CALLS} proxes and gradients, "
                f"which {type(scheme).__name__} takes in {done} iterations. Take fewer."
            )
        solution = z if report is None else report(z)
    given = np.vstack([x0, step * duals, *(step * call.subgradient for call in tape.calls)])
    found = np.vstack([*(call.argument for call in tape.calls), vectors_of(first), vectors_of(x), z - y, solution])
    return _Sample([(call.term, call.step) for call in tape.calls], given, found)


def _from_the_start(scheme: SplittingScheme, rows: Array, first_x: Array, calls: int) -> Array:
    """Rewrite rows that combine x0 and the duals in terms of the start: the first x if that holds duals, or else x0."""
    inputs = rows.shape[1] - calls
    holds_duals = np.abs(first_x[:, 1:inputs]).max() > _ROUNDING
    start = first_x[:, :inputs] if holds_duals else np.eye(1, inputs)
    of_start = rows[:, :inputs] @ np.linalg.pinv(start, rcond=_ROUNDING)
    if not _agree(of_start @ start, rows[:, :inputs], start):
        refuse(scheme, "it starts from an x0 or a dual that its first x does not hold. Put that in x, in `initial`")
    return np.hstack([of_start, rows[:, inputs:]])
