"""What the points of a baseline are worth on the study's problem. Nothing that it says of them is believed."""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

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
from opsplit.core.state import State, Status
from opsplit.model.iterate import Iterate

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
        self._problem, self._model = problem, presolved.model
        self._tolerances = tolerances_for(self._model, tol)
        self.x0 = presolved.start.iterate.x.reshape(presolved.shape)
        self.layout = None if self._model.flattening is None else self._model.flattening.layout
        self._optimal_duals: tuple[Array, ...] | None = None

    def point(self, given: Any, name: str) -> Array:
        """Return a copy of a baseline's point, shaped as the start."""
        if isinstance(given, Result) and self.layout is not None and given._layout is not None:
            views = given._layout.views(given.solution)
            given = {key: value for key, value in views.items() if key in self.layout.unknowns}
        elif isinstance(given, Result | State):
            given = given.solution
        elif given is None or hasattr(given, "x"):
            fix = "Return x." if given is None else "Use its x."
            raise OpsplitTypeError(f"{name} must be a point or a Result, but is a {type(given).__name__}. {fix}")
        if isinstance(given, Mapping) and self.layout is not None:
            given = self.layout.complete(given, name)
        x = checks.floats(name, given)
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

    def grade(self, x: Array) -> Grade:
        """Return the verdict on an answer."""
        if not np.isfinite(x).all():
            return Grade(Status.DIVERGED, "The baseline's answer is not finite.", math.nan)
        if not self._model.is_exact:  # `certify` would take that term's dual on trust
            reason = inexact_reason(self._model) or "a prox is not exact"
            return self._not_converged(x, f"The baseline's answer cannot be certified, since {reason}.")
        try:
            certificate, source = self._certificate(x)
        except OpsplitError as error:
            return self._not_converged(x, f"The baseline's answer cannot be certified. {error}")
        tolerance = self._tolerances.gap if certificate.test == "gap" else self._tolerances.kkt
        figure = f"optimality {certificate.optimality:.3g} by the {certificate.test} test{source}"
        if not certificate.optimality <= tolerance:
            message = f"The baseline stopped with {figure}, above the tolerance of {tolerance:.3g}."
            return self._not_converged(x, message)._replace(certificate=certificate)
        value = self.objective(x, converged=True)[0]
        return Grade(Status.CONVERGED, f"The baseline's answer has {figure}.", value, certificate=certificate)

    def optimality_on_the_way(self, x: Array) -> float:
        """Return the optimality of an iterate, or NaN where that would take a solve for each."""
        if not (self._model.is_exact and np.isfinite(x).all()):
            return math.nan
        with suppress(OpsplitError):
            if (certificate := self._without_duals(x)) is not None:
                return certificate.optimality
            if self._model.is_convex:  # the duals of one solution serve for all
                self._optimal_duals = self._optimal_duals or self._duals_near(x)
                return certify(self._problem, x, self._optimal_duals).optimality
        return math.nan

    def _not_converged(self, x: Array, message: str) -> Grade:
        value, violation = self.objective(x)
        if violation:
            message += f" Constraints are violated by up to {violation:.3g}, which the objective ignores."
        return Grade(Status.STOPPED, message, value, violation)

    def _certificate(self, x: Array) -> tuple[Certificate, str]:
        """Whatever duals pass the test prove x optimal, so it does not matter who found them."""
        if (certificate := self._without_duals(x)) is not None:
            return certificate, ""
        return certify(self._problem, x, self._duals_near(x)), ", with the duals of a solve from there"

    def _without_duals(self, x: Array) -> Certificate | None:
        try:
            return certify(self._problem, x)
        except OpsplitValueError:  # x has been checked, so it is the duals that it asks for
            return None

    def _duals_near(self, x: Array) -> tuple[Array, ...]:
        tolerance = max(_SHARPER * self._tolerances.kkt, 100 * self._model.eps)
        result = solve(self._problem, x0=x, tol=tolerance)
        if result.certificate is None:
            raise OpsplitValueError(f"The search for its duals failed: {result.message}")
        return result.certificate.duals
