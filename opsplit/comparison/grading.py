"""What the points of a baseline are worth on the study's problem. Nothing that it says of them is believed."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from opsplit.assembly.certify import certify
from opsplit.assembly.outcome import inexact_reason, objective
from opsplit.assembly.problem import Point, Problem
from opsplit.assembly.result import Result
from opsplit.assembly.solve import solve
from opsplit.assembly.start import presolve
from opsplit.certificates.optimality import Certificate
from opsplit.certificates.verdict import tolerances_for
from opsplit.core import checks
from opsplit.core.arrays import Array
from opsplit.core.errors import OpsplitError, OpsplitTypeError, OpsplitValueError
from opsplit.core.libraries import in_library, inward
from opsplit.core.state import State, Status
from opsplit.core.tracing import without_gradients
from opsplit.model.iterate import Iterate

Duals: TypeAlias = tuple[Array, ...]

_WORTH_A_SEARCH = 0.1  # the optimality below which better duals are sought than those that follow from x
_SHARPER = 0.01  # duals are sought to this share of the tolerance, so that their error is not laid at the door of x


class Grade(NamedTuple):
    """The verdict on an answer. `violation` is by how much it misses the constraints, unless it has converged."""

    status: Status
    message: str
    objective: float
    violation: float = 0.0
    certificate: Certificate | None = None


class Grader:
    """Measures points on one problem.

    Attributes:
        x0: The start, as `solve` would take it.
    """

    def __init__(self, problem: Problem, x0: Point | None, tol: float | None) -> None:
        presolved = presolve(problem, x0)
        self._problem, self._model, self._library = problem, presolved.model, presolved.library
        self._tolerances = tolerances_for(self._model, tol)
        self.x0 = presolved.start.iterate.x.reshape(presolved.shape)
        self.layout = None if self._model.flattening is None else self._model.flattening.layout
        self._optimal_duals: Duals | None = None

    def shown(self, x: Array) -> Array:
        """Return a point as the user's kind of array."""
        shown: Array = in_library(self._library, x)
        return shown

    def point(self, given: Any, name: str) -> Array:
        """Return a copy of a baseline's point, shaped as the start."""
        if isinstance(given, Result) and self.layout is not None and given._layout is not None:
            views = given._layout.views(inward(given.solution))
            given = {key: value for key, value in views.items() if key in self.layout.unknowns}
        elif isinstance(given, Result | State):
            given = given.solution
        elif given is None or hasattr(given, "x"):
            fix = "Return x." if given is None else "Use its x."
            raise OpsplitTypeError(f"{name} must be a point or a Result, but is a {type(given).__name__}. {fix}")
        if isinstance(given, Mapping) and self.layout is not None:
            given = self.layout.complete(given, name)
        x = checks.floats(name, given)
        if self._library is not None:
            x = self._library.placed(x)
        if x.squeeze().shape not in (self.x0.squeeze().shape, (self.x0.size,)):
            raise OpsplitValueError(
                f"{name} has shape {x.shape}, but the variable of the study's problem has shape {self.x0.shape}. "
                "Take that variable out of the baseline's own."
            )
        if x.dtype.kind == "c" and self.x0.dtype.kind != "c":
            raise OpsplitTypeError(f"{name} is complex, but the variable of the study's problem is real. Use x.real.")
        # Its own precision would set what counts as rounding error, and so let it choose its test.
        return x.reshape(self.x0.shape).astype(self.x0.dtype)

    def objective(self, x: Array, *, converged: bool = False) -> tuple[float, float]:
        """Return the objective as `solve` takes it, and by how much x violates the constraints that it ignores."""
        if not np.isfinite(x).all():
            return math.nan, 0.0
        x = x.reshape(self._model.space.shape)
        with np.errstate(all="ignore"):
            return objective(self._model, x, Iterate(x) if converged or not self._model.only_sets else None)

    def grade(self, x: Array, offered: Duals | None) -> Grade:
        """Return the verdict on an answer, which may come with duals."""
        if not np.isfinite(x).all():
            return Grade(Status.DIVERGED, "The baseline's answer is not finite.", math.nan)
        if not self._model.is_exact:  # `certify` would take that term's dual on trust
            reason = inexact_reason(self._model) or "a prox is not exact"
            return self._not_converged(x, f"The baseline's answer cannot be certified, since {reason}.")
        try:
            certificate = self._certificate(x, offered, self._duals_near)
        except OpsplitError as error:
            return self._not_converged(x, f"The baseline's answer cannot be certified. {error}")
        figure = f"optimality {certificate.optimality:.3g} by the {certificate.test} test"
        if not self._passes(certificate):
            message = f"The baseline stopped with {figure}, above the tolerance of {self._tolerance(certificate):.3g}."
            return self._not_converged(x, message)._replace(certificate=certificate)
        value = self.objective(x, converged=True)[0]
        return Grade(Status.CONVERGED, f"The baseline's answer has {figure}.", value, certificate=certificate)

    def optimality_on_the_way(self, x: Array) -> float:
        """Return the optimality of an iterate, or NaN where that would take a solve for each."""
        if self._model.is_exact and np.isfinite(x).all():
            with suppress(OpsplitError):
                if self._model.is_convex:
                    return self._certificate(x, None, self._duals_of_any_solution).optimality
                return certify(self._problem, self.shown(x)).optimality
        return math.nan

    def _not_converged(self, x: Array, message: str) -> Grade:
        value, violation = self.objective(x)
        if violation:
            message += f" Constraints are violated by up to {violation:.3g}, which the objective ignores."
        return Grade(Status.STOPPED, message, value, violation)

    def _tolerance(self, certificate: Certificate) -> float:
        return self._tolerances.gap if certificate.test == "gap" else self._tolerances.kkt

    def _passes(self, certificate: Certificate) -> bool:
        return certificate.optimality <= self._tolerance(certificate)

    def _certificate(self, x: Array, offered: Duals | None, search: Callable[[Array], Duals]) -> Certificate:
        """Return the best that can be shown of x. Any duals that pass the test prove it optimal, whoever found them."""
        found: list[Certificate] = []
        for duals in [None] if offered is None else [offered, None]:
            with suppress(OpsplitError):  # some are needed, or these are of other terms
                found.append(certify(self._problem, self.shown(x), duals))
        if not found:
            return certify(self._problem, self.shown(x), search(x))
        if not any(map(self._passes, found)) and min(each.optimality for each in found) < _WORTH_A_SEARCH:
            with suppress(OpsplitError):
                found.append(certify(self._problem, self.shown(x), search(x)))
        return min(found, key=lambda each: (not self._passes(each), each.optimality))

    def _duals_near(self, x: Array) -> Duals:
        tolerance = max(_SHARPER * self._tolerances.kkt, 100 * self._model.eps)
        with without_gradients():
            result = solve(self._problem, x0=self.shown(x), tol=tolerance)
        if result.certificate is None:
            raise OpsplitValueError(f"The search for its duals failed: {result.message}")
        return result.certificate.duals

    def _duals_of_any_solution(self, x: Array) -> Duals:
        """In a convex problem, those of one solution serve for all."""
        if self._optimal_duals is None:
            self._optimal_duals = self._duals_near(x)
        return self._optimal_duals
