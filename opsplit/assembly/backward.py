"""A result whose solution and objective carry gradients, in torch or JAX. Nothing of the run is kept for that."""

from collections import Counter
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from opsplit.assembly.problem import Problem
from opsplit.assembly.result import Result
from opsplit.assembly.sensitivity import Solved
from opsplit.assembly.solver import Solver
from opsplit.core.caching import cached_property
from opsplit.core.checks import brief
from opsplit.core.errors import NoGradientError, OpsplitError
from opsplit.core.libraries import Library, inward, is_followed, noting_followed
from opsplit.core.properties import properties_of
from opsplit.core.recording import Recordings
from opsplit.core.sources import Path, along, text_of_path
from opsplit.core.tracing import depends_on, depends_only_on, followed_in, joined
from opsplit.differentiation.arguments import can_replace
from opsplit.differentiation.sources import gradient_for, is_held_detached, is_in_users_code, only_describes
from opsplit.differentiation.taps import followed_map, taps_of, untapped_in
from opsplit.differentiation.terms import TermGradients


def with_gradients(
    problem: Problem, solver: Solver, result: Result, library: Library, followed: Sequence[Any]
) -> Result:
    """`followed` has an array with a gradient that the user's own functions returned in the run, if there was one."""
    sources, maps = {}, []
    for path, source in problem._sources.items():
        if path[-1] == "like":
            holder = along(problem, path)[-2]
            maps += [_Map(path[0], holder, output) for output in followed_map(holder, library)]
        if followed_in(source) and not only_describes(problem.terms[path[0]], path[1:]):
            sources[path] = source
    if not (sources or maps or followed):
        return result
    backward = _Backward(problem, result, library, sources)
    backward.find_inputs(maps, followed, is_step_given=solver.step is not None)
    if not backward.inputs:
        return result
    objective = library.outward(np.asarray(result.objective, np.finfo(inward(result.solution).dtype).dtype))
    solution, objective = joined(library, backward.inputs, (result.solution, objective), backward)
    return replace(result, solution=solution, objective=objective)


class _Map(NamedTuple):
    """A `linear_map` or `nonlinear_map` in a term, with one of its results that needs a gradient."""

    term: int
    map: object
    output: Any


class _Tapped(NamedTuple):
    """The result of a tap that needs a gradient, after the place of the tap."""

    term: int
    number: int
    is_value: bool
    output: Any


class _Backward:
    """The rule for the gradient. Whatever keeps one from being found is raised only when one is asked for.

    Attributes:
        inputs: The results of the taps that need gradients, and then one tensor for each of `sources`.
        sources: The user's tensors whose gradients no tap gives.
        reached_by_value: Those of them for which the tap of a value gives that of the objective.
        detaching: The terms whose value needs a gradient, although their prox or gradient does not.
    """

    def __init__(self, problem: Problem, result: Result, library: Library, sources: dict[Path, Any]) -> None:
        self.problem, self.result, self.library, self.sources = problem, result, library, sources
        self.recordings = Recordings() if library.name == "jax" else None
        self.inputs: list[Any] = []
        self.tapped: list[_Tapped] = []
        self.reached_by_value: set[Path] = set()
        self.detaching: set[int] = set()
        self.failure: Exception | None = None
        self.failure_of_solution: NoGradientError | None = None
        self.failure_of_objective: NoGradientError | None = None

    @cached_property
    def solved(self) -> Solved:
        return Solved(self.problem, self.result)

    # The forward pass

    def find_inputs(self, maps: Sequence[_Map], followed: Sequence[Any], *, is_step_given: bool) -> None:
        in_code = [path for path in self.sources if is_in_users_code(self.problem.terms[path[0]], path[1:])]
        try:
            self._require_current()
            if in_code or maps or followed:
                with np.errstate(all="ignore"), self.recordings.recording() if self.recordings else nullcontext():
                    self._tap(maps, in_code)
            if not is_step_given:
                self._require_fixed_step()
        except (OpsplitError, RuntimeError, TypeError, ValueError) as error:
            self.failure = error
        self.inputs = [each.output for each in self.tapped] + [followed_in(each)[0] for each in self.sources.values()]
        if self.failure is not None:
            self.inputs += [*followed, *(each.output for each in maps)]
            self.inputs += [tensor for each in self.sources.values() for tensor in followed_in(each)]

    def _require_current(self) -> None:
        for path in self.sources:
            holder = along(self.problem, path)[-2]
            if is_held_detached(self.problem.terms[path[0]], path[1:]) and holder._is_outdated():
                raise NoGradientError(
                    f"A tensor in {brief(self.problem.terms[path[0]])} was changed in place after that term was built, "
                    "so the run had its old value. Build the term again after each step of the optimiser."
                )

    def _require_fixed_step(self) -> None:
        """The plan takes the step from the other terms, and the fixed point of a denoiser may move with it."""
        learnt = {path[0] for path in self.sources} | {each.term for each in self.tapped}
        for index, term in enumerate(self.problem.terms):
            of = properties_of(term)
            if of.denoiser and not of.smooth and of.fixed_steps is None and learnt - {index}:
                raise NoGradientError(
                    f"The strength of {brief(term)} follows the step, which solve chose from data that need gradients. "
                    f"Fix it, as in Solver(step={self.result.state.step:.3g})."
                )

    def _tap(self, maps: Sequence[_Map], in_code: Sequence[Path]) -> None:
        assert self.solved.kind is not None
        for index, term in enumerate(self.solved.gradients(None)):
            own_paths = [path for path in in_code if path[0] == index]
            tapped_maps = self._tap_term(index, term)
            if missed := Counter(id(each.map) for each in maps if each.term == index) - tapped_maps:
                raise self._out_of_reach(next(each.map for each in maps if id(each.map) in missed), index)
            for path in own_paths:
                if not is_held_detached(self.problem.terms[path[0]], path[1:]):
                    self._leave_to_taps(path)
            by_name = [each for path in own_paths if path in self.sources for each in followed_in(self.sources[path])]
            for part, tensor in untapped_in(term):
                if not depends_only_on(self.library, tensor, by_name):
                    raise self._out_of_reach(part, index)
            if index in self.detaching and not any(path[0] == index for path in self.reached_by_value):
                self.failure_of_solution = _cut_off("prox or gradient", term.term, "the solution")

    def _tap_term(self, index: int, term: TermGradients) -> Counter[int]:
        """Call the user's functions in a term. Return how often each map was among them, by its id."""
        assert self.solved.kind is not None
        tapped_maps: Counter[int] = Counter()
        last_is_followed = False
        for number, tap in enumerate(taps_of(term, self.solved.kind)):
            with noting_followed() as cut_off:
                output = tap.call()
            if cut_off:
                raise NoGradientError(
                    f"A function in {brief(term.term)} passes a tensor that needs a gradient to opsplit's own "
                    f"operators or maps, whose results have none. Write all of it in {self.library.name}."
                )
            if is_followed(output):
                self.tapped.append(_Tapped(index, number, tap.is_value, output))
            if tap.map is not None:
                tapped_maps[id(tap.map)] += 1
            if tap.is_value and last_is_followed and not is_followed(output):
                self.failure_of_objective = _cut_off("value", term.term, "result.objective")
            if tap.is_value and is_followed(output) and not last_is_followed:
                self.detaching.add(index)
            last_is_followed = is_followed(output)
        return tapped_maps

    def _leave_to_taps(self, path: Path) -> None:
        """Drop a source if the library has the graph from it to the taps."""
        tensors, own = followed_in(self.sources[path]), [each for each in self.tapped if each.term == path[0]]
        if depends_on(self.library, [each.output for each in own if not each.is_value], tensors):
            del self.sources[path]
        elif depends_on(self.library, [each.output for each in own if each.is_value], tensors):
            self.reached_by_value.add(path)

    def _out_of_reach(self, part: object, index: int) -> NoGradientError:
        return NoGradientError(
            f"No gradient can reach the tensors that {brief(part)} captures, in term {index + 1}. Put no rule around a "
            "function of your own but a factor, translate, tilt or compose, write a chain of nonlinear maps as one, "
            "and give a linear_map to compose or LeastSquares. Or detach those tensors."
        )

    # The backward pass

    def __call__(self, given: Sequence[Any]) -> list[Any]:
        """Return the gradients for the inputs, given those for the solution and for the objective."""
        if self.failure is not None:
            raise self.failure
        v, factor = given
        found = []
        with np.errstate(all="ignore"), self.recordings.replaying() if self.recordings else nullcontext():
            solved = self.solved
            if v is not None and v.any():
                if self.failure_of_solution is not None:
                    raise self.failure_of_solution
                found.append(self._of(solved.gradients(solved.direction(v))))
            if factor is not None and factor != 0:
                self._require_objective()
                found.append([float(factor) * each for each in self._of(solved.gradients(None))])
        return [sum(each[1:], each[0]) for each in zip(*found, strict=True)] or [None] * len(self.inputs)

    def _require_objective(self) -> None:
        if not self.solved.solution.model.is_exact:
            raise NoGradientError(
                "The run has a denoiser or an inexact prox, so it minimises no objective, and result.objective has no "
                "gradient. Compute the loss from result.solution."
            )
        if self.failure_of_objective is not None:
            raise self.failure_of_objective

    def _of(self, terms: Sequence[TermGradients]) -> list[Any]:
        assert self.solved.kind is not None
        taps = {index: [*taps_of(terms[index], self.solved.kind)] for index in {each.term for each in self.tapped}}
        of_taps = [taps[each.term][each.number].gradient() for each in self.tapped]
        return [*of_taps, *(self._of_source(terms[path[0]], path, source) for path, source in self.sources.items())]

    def _of_source(self, term: TermGradients, path: Path, source: Any) -> Any:
        if term.context.of_objective and path in self.reached_by_value:
            return np.zeros(followed_in(source)[0].shape)
        given = self.problem.terms[path[0]]
        try:
            return gradient_for(term, path[1:], source)
        except (KeyError, IndexError, TypeError) as error:
            if not is_in_users_code(given, path[1:]):
                raise
            fix = "" if can_replace(given) else ", or make the term a dataclass"
            raise NoGradientError(
                f"No gradient can reach {text_of_path(path[1:])} of {brief(given)}. Write its function in "
                f"{self.library.name} with nothing detached, and put no rule around it but a factor, translate, tilt "
                f"or compose{fix}. Or detach that argument."
            ) from error


def _cut_off(function: str, term: object, what: str) -> NoGradientError:
    return NoGradientError(
        f"The {function} of {brief(term)} is cut off from its parameters, so {what} has no gradient. Let it return an "
        "array with nothing detached, and not a float."
    )
