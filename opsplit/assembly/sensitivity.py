"""`sensitivity`: how a solution moves with the arguments of its terms."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from opsplit.assembly.problem import Point, Problem, as_problem
from opsplit.assembly.result import Result
from opsplit.assembly.start import is_matched, model_of, point_of
from opsplit.core import checks
from opsplit.core.arrays import Array, in_double
from opsplit.core.errors import NoGradientError, OpsplitTypeError, OpsplitValueError
from opsplit.core.kinds import Kind
from opsplit.core.libraries import inward
from opsplit.differentiation.arguments import Context
from opsplit.differentiation.mapping import Lazy
from opsplit.differentiation.solution import Solution
from opsplit.differentiation.terms import TermGradients
from opsplit.model.iterate import from_terms


def sensitivity(problem: Problem, result: Result, v: Point) -> tuple[Mapping[str, Any], ...]:
    """Return the gradient of ⟨v, solution⟩ with respect to the arguments of each term.

    With v the gradient of a loss at the solution, it is the gradient of that loss. It takes one linear system, from the
    optimality conditions. At a kink it is one element of the generalised Jacobian. These are its limits:

    - It is as accurate as the solution. On a picture the default tolerance gives about two digits, so tighten `tol`.
    - The data have to be in host memory.
    - With a matrix-free operator, it may cost as much as a few solves.
    - Some arguments take two finite differences for each of their entries, which is slow for a large one.
    - Where a nonconvex prox couples more than 1000 entries, a saddle is found only if it shows along v.
    - A degenerate corner next to a flat face is refused as not unique.
    - The step of a denoiser is held constant, even if `solve` chose it from the data.
    - For `Affine` with dependent rows, the gradient for A holds only along changes that keep its rank.

    Args:
        problem: The terms.
        result: What `solve` returned for them.
        v: An array like the solution. With `Variable`s it may map some of them to arrays, and is 0 for the others.

    Returns:
        For each term, a mapping from the name of an argument to an array of its shape, which is computed when it is
        read. An operator among the arguments has a mapping of its own, as in `gradients[1]["op"]["weight"]` for
        `2 * L1(w)`. A sparse matrix has a gradient for the entries that it stores. A term of your own has gradients for
        its attributes if it is a dataclass or has `replace`. For a complex argument, the change of the loss is the real
        part of ⟨gradient, change⟩, as in torch. JAX's gradient is the conjugate. An expression has a tuple, for its
        constants from left to right as it is printed, where `u / c` is `u * (1/c)`.

    Raises:
        NoGradientError: If the run did not converge, the solution is not unique along v or is no local minimum, or the
            linear system cannot be solved. Reading an argument that has no gradient, such as k, raises it too.

    Example:
        >>> from opsplit import Problem, prox, sensitivity, solve
        >>> problem = Problem(prox.SquaredNorm(1, [3.0, 0.5]), prox.L1(1.0))
        >>> gradients = sensitivity(problem, solve(problem), [1.0, 1.0])
        >>> print(round(gradients[1]["weight"], 6))
        -1.0
    """
    if not isinstance(result, Result):
        raise OpsplitTypeError(f"result must be what solve returned, but got {checks.brief(result)}.")
    with np.errstate(all="ignore"):
        solved = Solved(as_problem(problem), result)
        solved.require_own_result()
        mappings = [term.mapping() for term in solved.gradients(solved.direction(v))]
    return tuple(each if solved.kind is None else _outward(solved.kind, each) for each in mappings)


def _outward(kind: Kind, gradient: Any) -> Any:
    """Return a gradient with its dense arrays in the user's library."""
    if isinstance(gradient, Lazy):
        return gradient.converted(partial(_outward, kind))
    if isinstance(gradient, tuple):
        return tuple(_outward(kind, each) for each in gradient)
    return kind.outward(np.asarray(gradient)) if isinstance(gradient, np.ndarray | np.generic) else gradient


class Solved:
    """A problem at its solution. Floating-point warnings have to be off."""

    def __init__(self, problem: Problem, result: Result) -> None:
        if not result.converged:
            raise NoGradientError(
                f"The run did not converge, so its solution has no gradient to rely on. {result.message}"
            )
        library = problem._library(result=result.solution)
        if library is not None and not library.is_host:
            raise NoGradientError(
                f"The gradient of a solution needs host memory, but the data are {library}. Move them."
            )
        x = np.atleast_1d(point_of(problem, result.solution, "result.solution"))
        self.problem, self.result = problem._for(library, x), result
        self.kind = None if library is None else Kind.beside(library, x)
        model = model_of(self.problem, x)
        if not is_matched(model) or result.certificate is None:
            raise NoGradientError("The run has no certificate, as with matched=False, so its solution has no gradient.")
        if len(result.certificate.duals) != len(problem.terms):
            raise _not_its_result()
        duals = from_terms(model.linearised(x), [*map(inward, result.certificate.duals)], x)
        self.solution = Solution(model, x, duals, result.state.step)

    def require_own_result(self) -> None:
        """Raise if the result is far from meeting this problem's optimality conditions."""
        allowed = max(1e-4, 30 * self.result.optimality)
        if self.solution.model.is_exact and self.solution.candidate.certificate.optimality > allowed:
            raise _not_its_result()

    def direction(self, v: Point) -> Array:
        """Return v in the space of the variable."""
        space, flat = self.solution.model.space, self.problem._flattening
        if flat is not None and isinstance(v, Mapping):
            return in_double(flat.layout.packed(v, "v")[0]).astype(space.dtype)
        array = checks.array("v", v, real=not space.is_complex)
        if array.shape not in (space.shape, shape := tuple(self.result.solution.shape)):
            raise OpsplitValueError(f"v has shape {array.shape}, but the solution has shape {shape}. Give v that.")
        return array.reshape(space.shape).astype(space.dtype)

    def gradients(self, v: Array | None) -> list[TermGradients]:
        """Return those of ⟨v, solution⟩ for each term, or with None those of the objective."""
        p, duals = self.solution.adjoint(v)
        flat, context = self.problem._flattening, Context(self.kind, of_objective=v is None)
        layout = None if flat is None else flat.layout
        each = zip(self.problem.terms, duals, strict=True)
        return [TermGradients(term, layout, self.solution.x, p, own, context) for term, own in each]


def _not_its_result() -> OpsplitValueError:
    return OpsplitValueError(
        "result does not solve this problem. Pass the result of solve(problem), for the same data."
    )
