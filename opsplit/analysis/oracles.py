"""A run whose terms answer each prox and gradient with a random subgradient, and keep a record of the calls."""

import math
import numbers
from collections.abc import Sequence
from typing import NamedTuple, NoReturn

import numpy as np

from opsplit.analysis.classes import FunctionClass
from opsplit.core import checks, traits
from opsplit.core.arrays import Array
from opsplit.core.errors import OpsplitValueError
from opsplit.core.properties import Properties
from opsplit.core.protocols import Run, SplittingScheme

DIMENSION = 13  # of the variable. It marks the variable's axis in a state of several vectors


class NoRateError(OpsplitValueError):
    """The scheme is not of the kind that has a rate."""


class _UnknownAttributeError(NoRateError, AttributeError):
    """The same, in a form that `hasattr` understands."""


def refuse(scheme: object, reason: str) -> NoReturn:
    raise NoRateError(f"scheme {type(scheme).__name__} has no worst-case rate: {reason}.")


class Call(NamedTuple):
    """A prox of a term at `argument`, or with a step of 0 its gradient there."""

    term: int
    step: float
    argument: Array
    subgradient: Array


class Tape:
    """The calls of one iteration. Its answers have about the given `size`."""

    def __init__(self, scheme: SplittingScheme) -> None:
        self.scheme = scheme
        self.start(0, 1.0)

    def start(self, seed: int, size: float) -> None:
        self.random, self.size = np.random.default_rng(seed), size
        self.calls: list[Call] = []

    def draw(self) -> Array:
        return self.size * self.random.standard_normal(DIMENSION)

    def answer(self, term: int, step: float, argument: Array) -> Array:
        """Record a call, and return its subgradient."""
        if np.shape(argument) != (DIMENSION,) or np.iscomplexobj(argument):
            refuse(self.scheme, "it gives a term something other than a real vector of the variable's shape")
        self.calls.append(Call(term, step, np.array(argument), self.draw()))
        return self.calls[-1].subgradient.copy()


class Oracle:
    """Any function of a class, as an `OwnTerm`."""

    plain, norm = True, 1.0

    def __init__(self, index: int, kind: FunctionClass, tape: Tape, dual: Array) -> None:
        self.index, self.tape, self.properties = index, tape, kind.declared
        self.smooth, self.lipschitz = math.inf > kind.L, kind.L
        self.dual = dual

    def __call__(self, x: Array, /) -> float:
        refuse(self.tape.scheme, "it is not linear, since it reads the values of the terms. Analyse it without that")

    def prox(self, x: Array, step: float, /) -> Array:
        if not isinstance(step, numbers.Real) or not 0 < step < math.inf:
            refuse(self.tape.scheme, f"it takes a prox with the step {checks.brief(step)}, not one positive number")
        self.dual = self.tape.answer(self.index, float(step), x)
        return x - step * self.dual

    def gradient(self, x: Array, /) -> Array:
        if not self.smooth:
            refuse(self.tape.scheme, f"it takes the gradient of {self!r}, which is not smooth. Declare its `lipschitz`")
        return self.tape.answer(self.index, 0.0, x)

    def apply(self, x: Array, /) -> Array:
        return x

    adjoint = apply

    def __getattr__(self, name: str) -> NoReturn:
        raise _UnknownAttributeError(
            f"scheme {type(self.tape.scheme).__name__} has no worst-case rate: it reads `{name}` of {self!r}, of "
            "which only the properties are known. Use the term's prox, gradient and properties alone."
        )

    def __repr__(self) -> str:
        return f"terms[{self.index}]"


class _Total:
    """The smooth terms together, or the others: `run.f` and `run.g` beside `run.terms`."""

    def __init__(self, every: Sequence[Oracle], *, smooth: bool) -> None:
        self.terms, self.scheme = [h for h in every if h.smooth == smooth], every[0].tape.scheme
        self.properties = Properties(
            convex=all(h.properties.convex for h in self.terms) or None,
            curvature=sum(h.properties.curvature or 0.0 for h in self.terms),
            lipschitz=sum(h.lipschitz for h in self.terms) if smooth else None,
            indicator=all(h.properties.indicator for h in every),
        )

    def __call__(self, x: Array, /) -> float:
        return sum(h(x) for h in self.terms)

    def gradient(self, x: Array, /) -> Array:
        return sum((h.gradient(x) for h in self.terms), np.zeros_like(x))

    def prox(self, x: Array, step: float, /) -> Array:
        if len(self.terms) > 1:
            refuse(self.scheme, "it takes the prox of a sum of terms. Take those of run.terms, one by one")
        return self.terms[0].prox(x, step) if self.terms else x.copy()


def run_on(classes: Sequence[FunctionClass], tape: Tape, start: Array | None = None) -> Run:
    """Return the run that the tape's scheme would be bound to, on one function of each class.

    The rows of `start` are x0 and then each term's dual.
    """
    if start is None:
        start = np.vstack([tape.random.standard_normal(DIMENSION), np.zeros((len(classes), DIMENSION))])
    scheme, (x0, *duals) = tape.scheme, start.copy()
    terms = [Oracle(index, kind, tape, duals[index]) for index, kind in enumerate(classes)]
    if traits.takes_own_terms(scheme):
        return Run(_Total(terms, smooth=True), _Total(terms, smooth=False), scheme, x0, terms=terms)
    if len(terms) != 2:
        raise OpsplitValueError(
            f"{type(scheme).__name__} works on a pair, but terms has {len(terms)}. Pass two, f first, or a scheme on "
            "the problem's own terms, such as MalitskyTam()."
        )
    return Run(terms[0], terms[1], scheme, x0)
