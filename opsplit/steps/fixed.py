"""Policies that choose one step for the whole run."""

from __future__ import annotations

import math
import numbers
from abc import ABC, abstractmethod
from typing import cast

from opsplit.core import checks
from opsplit.core.errors import OpsplitValueError
from opsplit.core.part import Part
from opsplit.core.proofs import what_is_missing
from opsplit.core.protocols import NextStep, Run, StepPolicy
from opsplit.core.terms import lipschitz_of
from opsplit.core.traits import theorems_of
from opsplit.steps.scale import natural_step


class _Fixed(Part, ABC):
    horizon = 0

    @abstractmethod
    def _step(self, run: Run) -> float: ...

    def bind(self, run: Run, /) -> NextStep:
        step = self._step(run)
        return lambda _: step


class Constant(_Fixed):
    """The step `value` in every iteration. `Solver(step=0.5)` is short for `Solver(step=Constant(0.5))`."""

    constant = True

    def __init__(self, value: float) -> None:
        self.value = checks.number("The step's value", value, above=0)

    def _step(self, run: Run) -> float:
        return self.value


class InverseLipschitz(_Fixed):
    """The constant step `factor`/L, with L the Lipschitz constant of ∇f, which f has to declare."""

    def __init__(self, factor: float = 1.0) -> None:
        self.factor = checks.number("factor", factor, above=0)

    def _step(self, run: Run) -> float:
        return self.factor / (lipschitz_of(run.f, "InverseLipschitz") or 1.0)  # a flat f sets no scale


class Safe(_Fixed):
    """A constant step just within the largest bound among the scheme's theorems that apply.

    Where the terms are convex and any step is proven, it takes the largest finite bound, under which the merit falls
    too, or failing that a step that suits the scale of the data. If no theorem applies, `solve` raises an error that
    names the missing assumption.

    Args:
        fraction: The share of the bound to take. The bounds are strict, so 1 has no guarantee.
        paper: Count only the bounds in Li, Liu and Pong (2017).

    Example:
        >>> from opsplit import Problem, Solver, prox, schemes, solve, steps
        >>> problem = Problem(prox.SquaredNorm(2, [3.0, 0.5]), prox.Sparse(1))  # L is 2
        >>> result = solve(problem, Solver(schemes.ForwardBackward(), steps.Safe(0.9)))
        >>> round(result.state.step, 4), result.guarantee is not None
        (0.45, True)
    """

    def __init__(self, fraction: float = 0.99, *, paper: bool = False) -> None:
        self.fraction = checks.number("fraction", fraction, above=0, at_most=1)
        self.paper = checks.flag("paper", paper)

    def _step(self, run: Run) -> float:
        theorems = [theorem for theorem in theorems_of(run) if theorem.paper or not self.paper]
        bounds = [theorem.bound for theorem in theorems if theorem.missing is None]
        if not bounds:
            raise OpsplitValueError(
                f"{self!r} has no proven step to take: {what_is_missing(run, theorems)}. "
                "Declare what is missing, choose another scheme, or give a step of your own."
            )
        return self.fraction * (max(filter(math.isfinite, bounds), default=0) or natural_step(run))


def as_policy(name: str, value: StepPolicy | float) -> StepPolicy:
    """Return a policy as it is, and a number as a `Constant`."""
    if isinstance(value, numbers.Number):
        return Constant(checks.number(name, value, above=0))
    checks.implements(name, value, "bind", "a positive number or a step policy, such as Safe()")
    return cast(StepPolicy, value)
