"""A result whose solution and objective carry gradients, in torch or JAX. Nothing of the run is kept for that."""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from opsplit.assembly.problem import Problem
from opsplit.assembly.result import Result
from opsplit.assembly.sensitivity import Solved
from opsplit.assembly.solver import Solver
from opsplit.core.caching import cached_property
from opsplit.core.checks import brief
from opsplit.core.errors import NoGradientError, OpsplitError
from opsplit.core.kinds import Kind
from opsplit.core.libraries import Library, inward
from opsplit.core.properties import properties_of
from opsplit.core.recording import Recordings
from opsplit.core.sources import Path, text_of_path
from opsplit.core.tracing import followed_in, joined
from opsplit.differentiation.arguments import can_replace
from opsplit.differentiation.inputs import TermInputs
from opsplit.differentiation.sources import gradient_for, is_in_users_code
from opsplit.differentiation.taps import taps_of
from opsplit.differentiation.terms import TermGradients


def with_gradients(
    problem: Problem, solver: Solver, result: Result, library: Library, followed: Sequence[Any]
) -> Result:
    """`followed` has an array with a gradient that the user's own functions returned in the run, if there was one."""
    sources: list[dict[Path, Any]] = [{} for _ in problem.terms]
    for path, source in problem._sources.items():
        sources[path[0]][path[1:]] = source
    terms = [TermInputs(term, own, library) for term, own in zip(problem.terms, sources, strict=True)]
    if not (followed or any(term.every_tensor() for term in terms)):
        return result
    rule = _Rule(problem, solver, result, library, terms)
    if not (inputs := rule.forward(followed)):
        return result
    objective = library.outward(np.asarray(result.objective, np.finfo(inward(result.solution).dtype).dtype))
    solution, objective = joined(library, inputs, (result.solution, objective), rule.backward)
    return replace(result, solution=solution, objective=objective)


class _Rule:
    """Whatever keeps a gradient from being found is raised only when one is asked for."""

    def __init__(
        self, problem: Problem, solver: Solver, result: Result, library: Library, terms: Sequence[TermInputs]
    ) -> None:
        self.problem, self.solver, self.result, self.library, self.terms = problem, solver, result, library, terms
        self.recordings = Recordings() if library.name == "jax" else None
        self.failure: Exception | None = None

    @cached_property
    def solved(self) -> Solved:
        return Solved(self.problem, self.result)

    @property
    def kind(self) -> Kind:
        assert self.solved.kind is not None
        return self.solved.kind

    def forward(self, followed: Sequence[Any]) -> list[Any]:
        """Return the arrays of which the solution is a function."""
        try:
            for term in self.terms:
                term.require_current()
            if followed or any(term.needs_taps for term in self.terms):
                with np.errstate(all="ignore"), self.recordings.recording() if self.recordings else nullcontext():
                    for term, gradients in zip(self.terms, self.solved.gradients(None), strict=True):
                        term.tap(gradients, self.kind)
            self._require_fixed_step()
        except (OpsplitError, RuntimeError, TypeError, ValueError) as error:
            self.failure = error
            return [*followed, *(tensor for term in self.terms for tensor in term.every_tensor())]
        return [tensor for term in self.terms for tensor in term.tensors()]

    def _require_fixed_step(self) -> None:
        """The plan takes the step from the other terms, and the fixed point of a denoiser may move with it."""
        for term in self.terms if self.solver.step is None else ():
            of = properties_of(term.term)
            follows_step = of.denoiser and not of.smooth and of.fixed_steps is None
            if follows_step and any(other.tensors() for other in self.terms if other is not term):
                raise NoGradientError(
                    f"The strength of {brief(term.term)} follows the step, which solve chose from data that need "
                    f"gradients. Hold it fixed, as in Solver(step={self.result.state.step:.3g})."
                )

    def backward(self, given: Sequence[Any]) -> list[Any]:
        """Return the gradients for those arrays, given those for the solution and for the objective."""
        if self.failure is not None:
            raise self.failure
        v, factor = given
        found = []
        with np.errstate(all="ignore"), self.recordings.replaying() if self.recordings else nullcontext():
            solved = self.solved
            if v is not None and v.any():
                found.append([*self._gradients(solved.gradients(solved.direction(v)))])
            if factor is not None and factor != 0:
                self._require_objective()
                found.append([float(factor) * each for each in self._gradients(solved.gradients(None))])
        if not found:
            return [None for term in self.terms for _ in term.tensors()]
        return [sum(each[1:], each[0]) for each in zip(*found, strict=True)]

    def _require_objective(self) -> None:
        if not self.solved.solution.model.is_exact:
            raise NoGradientError(
                "The run has a denoiser or an inexact prox, so it minimises no objective, and result.objective has no "
                "gradient. Compute the loss from result.solution."
            )

    def _gradients(self, of_terms: Sequence[TermGradients]) -> Iterator[Any]:
        for term, gradients in zip(self.terms, of_terms, strict=True):
            of_objective = gradients.context.of_objective
            if of_objective in term.cut_off:
                raise term.cut_off[of_objective]
            taps = [*taps_of(gradients, self.kind)] if term.tapped else []
            yield from (taps[each.number].gradient() for each in term.tapped)
            for path, source in term.sources.items():
                if of_objective and path in term.reached_by_value:
                    yield np.zeros(followed_in(source)[0].shape)
                else:
                    yield self._by_name(term.term, gradients, path, source)

    def _by_name(self, term: object, gradients: TermGradients, path: Path, source: Any) -> Any:
        try:
            return gradient_for(gradients, path, source)
        except (KeyError, IndexError, TypeError) as error:
            if not is_in_users_code(term, path):
                raise
            fix = "" if can_replace(term) else ", or make the term a dataclass"
            raise NoGradientError(
                f"No gradient can reach {text_of_path(path)} of {brief(term)}. Write its function in "
                f"{self.library.name} with nothing detached, and put no rule around it but a factor, translate, tilt "
                f"or compose{fix}. Or detach that argument."
            ) from error
