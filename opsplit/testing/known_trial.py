"""The rules that need a problem's answer, or its plain terms in 64 bits."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any, cast

import numpy as np

from opsplit.assembly.problem import Problem
from opsplit.assembly.solver import Solver
from opsplit.core import traits
from opsplit.core.arrays import Array, norm
from opsplit.core.properties import properties_of
from opsplit.core.protocols import OwnTerm, ProxOperator
from opsplit.core.terms import gradient_of
from opsplit.core.workspace import Workspace
from opsplit.stopping import MaxIterations
from opsplit.testing.known_problems import Known
from opsplit.testing.subject import Broken, show
from opsplit.testing.trial import CONVERGES, FIXED_POINTS, INITIAL, ROUNDING, SHORT, SOLVED, Trial, differ

_BUDGET = 1000  # iterations. At 0.98 of a sharp bound, a gradient step needs about 300
_FALLING = 0.9  # the error has to fall by this factor as the iterations double: 1/k gives 0.5, and 1/√k gives 0.7
_IGNORES_DUALS = ". It ignores the duals, so each change of step starts the run over. Build x from each term's `dual`"


class KnownTrial(Trial):
    """A trial on a problem whose answer is known."""

    case: Known
    solved_in: int | None = None
    """The iterations that it took, or 0 if the error was still falling."""

    def rules(self) -> Sequence[Callable[[], None]]:
        declarations = self.relaxation, self.shift, self.linear, self.stateless
        return self.purity, *declarations, self.convergence, self.merit, self.initial

    @property
    def is_pair(self) -> bool:
        return len(self.terms) == 2 and not self.run.terms and not properties_of(self.terms[1]).mapped

    def convergence(self) -> None:
        errors, points = [], []
        for state in islice(self.states(), _BUDGET):
            errors.append(self.case.error(state.z) + norm(state.z - state.y))
            points.append(np.append(state.x, state.y))  # on three terms, the x shown may rest while y moves
            if not SOLVED < errors[-1] < 1 / ROUNDING**2:
                break
        found = f"z = {show(state.z)} after {state.iteration} iterations, {errors[-1]:.3g} off; {self.case.answer}"
        ended = len(errors) == _BUDGET
        if errors[-1] <= SOLVED:
            self.solved_in = state.iteration
        elif ended and not any(differ(points[-1], x) for x in (points[-2], points[_BUDGET // 2])):
            if self.claimed or state.residual <= ROUNDING:
                raise Broken(FIXED_POINTS, f"it rests at {found}")
            self.unsolved = "it rests with y and z apart"
        elif ended and max(errors[_BUDGET // 2 :]) < _FALLING * max(errors[_BUDGET // 4 : _BUDGET // 2]):
            self.solved_in = 0
        elif self.proven:
            raise Broken(CONVERGES, found)
        if self.solved_in is None:
            return
        self.unsolved = None
        if not self.case.error(state.solution) <= max(errors):
            raise Broken("`report` must be no worse than the worst z", f"it gave {show(state.solution)}")

    def relaxation(self) -> None:
        if (relaxation := traits.relaxation_of(self.scheme)) is None or not self.is_pair:
            return
        for state in self.first:
            if differ(state.x, wanted := state.x_before + relaxation * (state.z - state.y)):
                evidence = f"iteration {state.iteration} gave {show(state.x)} for {show(wanted)}"
                raise Broken("with `relaxation` λ, the next x must be x + λ(z − y)", evidence)

    def shift(self) -> None:
        if not self.is_pair or not properties_of(self.terms[0]).smooth or not (alpha := traits.shift_of(self.run)):
            return
        x, y = self.first[0].x_before, self.first[0].y
        if differ(found := (x - y) / self.step, wanted := gradient_of(self.terms[0], y) + alpha * y):
            raise Broken("with `shift` α, (x − y)/γ must be ∇f(y) + αy", f"it is {show(found)} for {show(wanted)}")

    def linear(self) -> None:
        if not traits.is_linear(self.scheme) or not self.is_pair:
            return
        rule = "with `linear`, it may only add and scale vectors, and measure them with run.norm and run.inner"
        try:
            fast = list(islice(self.states(Problem(_Tracked(self.terms[0], rule), self.terms[1])), SHORT))
        except (ValueError, TypeError, IndexError, AttributeError) as error:
            raise Broken(rule, f"on the fast path, whose vectors are longer, it raised {error!r}") from error
        for state, other in zip(self.first, fast, strict=True):
            if differ(state.z, other.z):
                raise Broken(
                    rule, f"z of iteration {state.iteration} is {show(state.z)}, but {show(other.z)} on the fast path"
                )

    def initial(self) -> None:
        """A run that is too slow to reach the solution is given it, where that shows `initial` to drop the duals."""
        if not self.run.terms or (initial := traits.initial_method(self.scheme)) is None or self.solved_in is None:
            return
        other = replace(self.run, terms=[cast(OwnTerm, _OtherDual(h, i)) for i, h in enumerate(self.run.terms, 1)])
        ignores_duals = np.array_equal(initial(self.run, self.step), initial(other, self.step))
        if not self.solved_in and not ignores_duals:
            return
        solver = Solver(self.scheme, self.step, MaxIterations(self.solved_in + SHORT)) if self.solved_in else None
        result = self.result(solver)
        if self.case.error(result.solution) <= SOLVED:
            for state in islice(Solver(self.scheme, self.step).iterate(self.case.problem, result), 3):
                if not self.case.error(state.z) <= math.sqrt(SOLVED):
                    evidence = f"from the result {show(result.solution)} it went to {show(state.z)}"
                    raise Broken(INITIAL + _IGNORES_DUALS * ignores_duals, evidence)


class _OtherDual:
    """One of the problem's own terms, with another dual to start from."""

    def __init__(self, term: OwnTerm, change: float) -> None:
        self.term, self.dual = term, term.dual + change

    def __call__(self, u: Array, /) -> float:
        return self.term(u)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.term, name)


class _Tracked:
    """A term that offers the fast path, and checks the product Ax that a scheme has carried along for it."""

    def __init__(self, term: ProxOperator, rule: str) -> None:
        self.term, self.rule, self.properties = term, rule, properties_of(term)

    def __call__(self, x: Array, /) -> float:
        return self.term(x)

    def prox(self, x: Array, step: float, /) -> Array:
        return self.term.prox(x, step)

    def gradient(self, x: Array, /) -> Array:
        return gradient_of(self.term, x)

    def workspace(self) -> Workspace:
        def product(x: Array) -> Array:
            return np.array([10 * x.sum(), -7 * x[0]])

        def tracked_prox(x: Array, carried: Array, step: float) -> tuple[Array, Array]:
            if differ(product(x), carried):
                evidence = f"a product Ax, carried along with x, became {show(carried)} for {show(product(x))}"
                raise Broken(self.rule, evidence)
            y = self.term.prox(x, step)
            return y, product(y)

        return Workspace(self.prox, product, tracked_prox)
