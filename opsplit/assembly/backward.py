"""A result whose solution and objective carry gradients, in torch or JAX. Nothing of the run is kept for that."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from opsplit.assembly.problem import Problem
from opsplit.assembly.result import Result
from opsplit.assembly.sensitivity import Solved
from opsplit.core import checks
from opsplit.core.errors import NoGradientError, OpsplitError
from opsplit.core.libraries import Library, inward, is_followed
from opsplit.core.sources import Path, text_of_path
from opsplit.core.tracing import depends_on, followed_in, joined
from opsplit.differentiation.arguments import can_replace
from opsplit.differentiation.sources import gradient_for, is_in_users_code
from opsplit.differentiation.taps import taps_of
from opsplit.differentiation.terms import TermGradients


def with_gradients(problem: Problem, result: Result, library: Library, followed: Sequence[Any]) -> Result:
    """`followed` has an array with a gradient that the user's own functions returned in the run, if there was one."""
    sources = {path: source for path, source in problem._sources.items() if "like" not in path and followed_in(source)}
    if not (sources or followed):
        return result
    backward = _Backward(problem, result, library, sources, followed)
    if not backward.inputs:
        return result
    objective = library.outward(np.asarray(result.objective, inward(result.solution).real.dtype))
    solution, objective = joined(library, backward.inputs, (result.solution, objective), backward)
    return replace(result, solution=solution, objective=objective)


class _Backward:
    """Whatever keeps a gradient from being found is raised only when one is asked for.

    Attributes:
        inputs: The results of the taps that need gradients, and then the tensors that no tap reaches.
    """

    def __init__(
        self, problem: Problem, result: Result, library: Library, sources: dict[Path, Any], followed: Sequence[Any]
    ) -> None:
        self.problem, self.library = problem, library
        self.solved = cache(lambda: Solved(problem, result))
        self.taps: dict[tuple[int, int], Any] = {}
        self.failure: OpsplitError | None = None
        self.lacks_value: object = None
        in_code = {path for path in sources if is_in_users_code(problem.terms[path[0]], path[1:])}
        if in_code or followed:
            try:
                with np.errstate(all="ignore"):
                    self._tap()
            except OpsplitError as error:
                self.failure = error
        self.sources = {path: each for path, each in sources.items() if not (path in in_code and self._reaches(path))}
        self.in_code = in_code & self.sources.keys()
        tensors = [followed_in(source)[0] for source in self.sources.values()]
        self.inputs = [*self.taps.values(), *tensors, *(followed if self.failure else ())]

    def _tap(self) -> None:
        solved = self.solved()
        assert solved.kind is not None
        for index, term in enumerate(solved.gradients(None)):
            needs_value = False
            for number, tap in enumerate(taps_of(term, solved.kind)):
                if is_followed(output := tap.call()):
                    self.taps[index, number] = output
                elif tap.is_value and needs_value:
                    self.lacks_value = term.term
                needs_value = (index, number) in self.taps

    def _reaches(self, path: Path) -> bool:
        outputs = [output for (index, _), output in self.taps.items() if index == path[0]]
        return depends_on(self.library, outputs, followed_in(self.problem._sources[path]))

    def __call__(self, given: Sequence[Any]) -> list[Any]:
        """Return the gradients for the inputs, given those for the solution and for the objective."""
        if self.failure is not None:
            raise self.failure
        v, factor = given
        found = []
        with np.errstate(all="ignore"):
            solved = self.solved()
            if v is not None and v.any():
                found.append(self._of(solved.gradients(solved.direction(v))))
            if factor is not None and factor != 0:
                self._require_objective()
                found.append([float(factor) * each for each in self._of(solved.gradients(None))])
        return [sum(each[1:], each[0]) for each in zip(*found, strict=True)] or [None] * len(self.inputs)

    def _require_objective(self) -> None:
        if not self.solved().solution.model.is_exact:
            raise NoGradientError(
                "The run has a denoiser or an inexact prox, so it minimises no objective, and result.objective has no "
                "gradient. Compute the loss from result.solution."
            )
        if self.lacks_value is not None:
            raise NoGradientError(
                f"The value of {checks.brief(self.lacks_value)} is cut off from its parameters, so result.objective has "
                "no gradient. Let it return an array, and not a float."
            )

    def _of(self, terms: Sequence[TermGradients]) -> list[Any]:
        kind = self.solved().kind
        assert kind is not None
        taps = {index: [*taps_of(terms[index], kind)] for index in {index for index, _ in self.taps}}
        of_taps = [taps[index][number].gradient() for index, number in self.taps]
        return [*of_taps, *(self._of_source(terms[path[0]], path, source) for path, source in self.sources.items())]

    def _of_source(self, term: TermGradients, path: Path, source: Any) -> Any:
        try:
            return gradient_for(term, path[1:], source)
        except (KeyError, IndexError, TypeError) as error:
            if path not in self.in_code:
                raise
            fix = "" if can_replace(self.problem.terms[path[0]]) else ", or make the term a dataclass"
            raise NoGradientError(
                f"No gradient can reach {text_of_path(path[1:])} of {checks.brief(self.problem.terms[path[0]])}. Write "
                f"its function in {self.library.name} with nothing detached, and put no rule around it but a factor, "
                f"translate, tilt or compose{fix}. Or detach that argument."
            ) from error
