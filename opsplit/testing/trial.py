"""A scheme on one problem at one step, and the rules that its run has to keep whatever the problem is."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from itertools import islice, pairwise
from typing import Any, Protocol

import numpy as np

from opsplit.assembly.problem import Point, Problem
from opsplit.assembly.result import Result
from opsplit.assembly.solve import solve
from opsplit.assembly.solver import Solver
from opsplit.assembly.start import converted, presolve
from opsplit.core import traits
from opsplit.core.arrays import Array, distance, epsilon, norm
from opsplit.core.errors import ConvergenceWarning
from opsplit.core.libraries import inward
from opsplit.core.properties import properties_of
from opsplit.core.protocols import Run, SplittingScheme, Update
from opsplit.core.state import State
from opsplit.core.tracing import without_gradients
from opsplit.stopping import MaxIterations
from opsplit.testing.subject import Broken, show

SOLVED = 1e-5
SHORT = 12  # iterations in which a declaration is checked
ROUNDING = 1e-9

FIXED_POINTS = "a fixed point must be a solution, with y = z"
CONVERGES = "it must converge at every step below the bound of its theorems"
INITIAL = "from a solution and its duals, `initial` must give a fixed point"


def _rounding(like: Array) -> float:
    return max(ROUNDING, 1e3 * epsilon(like))


def differ(a: Array, b: Array) -> bool:
    return a.shape != b.shape or not distance(a, b) <= _rounding(a) * (1 + norm(a))


def as_numpy(state: State) -> State:
    """Return a state of a problem with tensors as the scheme saw it."""
    return converted(state, inward)


class Case(Protocol):
    """A problem and a start. Its text says how to build them."""

    @property
    def name(self) -> str: ...

    @property
    def problem(self) -> Problem: ...

    @property
    def x0(self) -> Point | None: ...


class Trial(ABC):
    """Each rule is a method that raises `Broken`.

    Args:
        run: The run as the scheme's theorems see it.
        proven: Whether one of them covers this step.
        claimed: Whether the scheme is meant for this problem: a theorem covers it, or it is convex and the scheme has
            none for any problem. If not, the run may fail in any way but by passing off a wrong point as a solution.
    """

    def __init__(
        self, scheme: SplittingScheme, case: Case, run: Run, step: float, *, proven: bool, claimed: bool
    ) -> None:
        self.scheme, self.case, self.run, self.step = scheme, case, run, step
        self.proven, self.claimed = proven, claimed
        self.terms = case.problem.terms
        self.first: list[State] = []
        self.unsolved: str | None = "it did not converge"
        """Why the run has not shown the scheme to solve the problem, or None once it has."""

    @abstractmethod
    def rules(self) -> Sequence[Callable[[], None]]:
        """Return all the rules, in the order in which they are tried."""

    @abstractmethod
    def convergence(self) -> None: ...

    def states(self, problem: Problem | None = None, *, accelerator: Any = None) -> Iterator[State]:
        solver = Solver(self.scheme, self.step, accelerator=accelerator)
        return map(as_numpy, solver.iterate(problem or self.case.problem, self.case.x0))

    def result(self, solver: Solver | None, **options: Any) -> Result:
        with warnings.catch_warnings(), without_gradients():
            warnings.simplefilter("ignore", ConvergenceWarning)
            return solve(self.case.problem, solver, x0=self.case.x0, **options)

    def purity(self) -> None:
        copies = []
        for state in islice(self.states(), SHORT):
            self.first.append(state)
            copies.append([v.copy() for v in (state.x, state.y, state.z)])
        for state, again, copy in zip(self.first, self.states(), copies, strict=False):
            if not all(np.array_equal(a, b, equal_nan=True) for a, b in zip(state[1:4], copy, strict=True)):
                evidence = f"the state of iteration {state.iteration} was changed afterwards"
                raise Broken("an update must not write to x, or to what it has returned", evidence)
            if np.isfinite(state.z).all() and differ(state.z, again.z):
                evidence = f"z of iteration {state.iteration} was {show(state.z)}, and then {show(again.z)}"
                raise Broken("two runs must agree, so whatever changes has to live inside `bind`", evidence)

    def merit(self) -> None:
        """Only a theorem for nonconvex terms rests on it."""
        declared = hasattr(self.scheme, "merit") or traits.relaxation_of(self.scheme) is not None
        if not declared or not self.proven or is_convex(self.case):
            return
        result = self.result(Solver(self.scheme, self.step, MaxIterations(SHORT)), record=["merit"])
        for k, (before, after) in enumerate(pairwise(result.history["merit"]), 2):
            if not after <= before + _rounding(inward(result.solution)) * (1 + abs(before)):
                evidence = f"it went from {before:.9g} to {after:.9g} in iteration {k}"
                raise Broken("the merit must not rise at a step below the bound of its theorems", evidence)

    def stateless(self) -> None:
        if not traits.is_stateful(self.scheme):
            list(islice(self.states(accelerator=_Repeated()), 3))


def is_convex(case: Case) -> bool:
    return all(properties_of(term).convex for term in case.problem.terms)


def has_concave_term(case: Case) -> bool:
    return bool(presolve(case.problem, case.x0).model.concave)


class _Repeated:
    """An accelerator that only asks for each update a second time, after one at another point."""

    def bind(self, run: Run, update: Update, /) -> Update:
        def repeated(x: Array, step: float) -> tuple[Array, Array, Array]:
            first = update(x, step)[0].copy()
            update(x / 2, step)
            if differ(first, (again := update(x, step))[0]):
                evidence = f"from one x it went to {show(first)}, and later to {show(again[0])}"
                raise Broken("an update that depends on earlier ones must declare `stateful = True`", evidence)
            return again

        return repeated
