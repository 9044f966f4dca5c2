"""`certify`: how near to optimal a point is, wherever it came from."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from opsplit.assembly.problem import Point, Problem, as_problem
from opsplit.assembly.start import is_matched, model_of, point_of
from opsplit.certificates.optimality import Candidate, Certificate
from opsplit.core import checks
from opsplit.core.arrays import SINGLE, Array, in_double, in_single
from opsplit.core.errors import OpsplitTypeError, OpsplitValueError
from opsplit.core.libraries import inward
from opsplit.model.iterate import cancelling, from_terms


def certify(problem: Problem, x: Point, duals: Sequence[ArrayLike | None] | None = None) -> Certificate:
    """Return how far a point is from optimal, or for a nonconvex problem from stationary, or critical.

    The point may come from any solver. The same arguments always give the same numbers.

    Args:
        problem: The terms.
        x: The point. Its precision sets what counts as rounding error.
        duals: One for each term, as in `Certificate.duals`: for h(Kx − b), a subgradient of h. That of a term with a
            gradient may be None. All may be left out if at most one term lacks a gradient, and that term has no map. A
            concave term then gets one of its subgradients, so a critical point at its kink may need the duals to pass.
            A large picture in 32 bits is tested in the precision of its duals.

    Returns:
        The relative errors in the optimality conditions.

    Raises:
        OpsplitError: If the duals are needed and not given, or a map has no true adjoint.

    Example:
        >>> from opsplit import Problem, certify, prox
        >>> problem = Problem(prox.SquaredNorm(1, [3.0, 0.5]), prox.L1(1.0))
        >>> certify(problem, [2.0, 0.0]).optimality < 1e-12, certify(problem, [2.1, 0.0]).optimality < 1e-3
        (True, False)
    """
    if x is None:
        raise OpsplitTypeError("x must be the point to certify, but got None. Pass result.solution.")
    given = {f"duals[{index}]": dual for index, dual in enumerate(duals)} if isinstance(duals, Sequence) else {}
    library = as_problem(problem)._library(x=x, **given)
    if (flat := problem._flattening) is not None and isinstance(x, Mapping):
        x = flat.layout.complete(x, "x")
    point = np.atleast_1d(point_of(problem, x, "x"))
    if library is None:
        return _certificate(problem, point, duals)
    duals = [*map(inward, duals)] if given and duals else duals
    found = _certificate(problem._for(library, point), library.placed(point), duals)
    return replace(found, duals=tuple(map(library.outward, found.duals)))


def _certificate(problem: Problem, point: Array, duals: Sequence[ArrayLike | None] | None) -> Certificate:
    model = model_of(problem, point).linearised(point)
    if not is_matched(model):
        raise OpsplitValueError("The problem has a map with matched=False, and a certificate needs the true adjoint.")
    if duals is not None and (not isinstance(duals, Sequence) or len(duals) != len(problem.terms)):
        raise OpsplitTypeError(
            f"duals must be a list with one entry for each of the {len(problem.terms)} terms, but got "
            f"{checks.brief(duals)}. Pass result.certificate.duals."
        )
    with np.errstate(all="ignore"):
        known = {} if duals is None else {key: y.copy() for key, y in from_terms(model, duals, point).items()}
        if model.is_single and duals is not None and all(map(_is_single, duals)):
            known = {key: in_single(y) for key, y in known.items()}
        missing = [block for block in model.blocks if not block.has_gradient and block.key not in known]
        for block in (block for block in missing if block.subtracted):
            known[block.key] = block.tangent(block.argument(in_double(point)))
        missing = [block for block in missing if not block.subtracted]
        if model.only_sets or not missing:
            return Candidate(model, point, known).certificate
        if len(missing) > 1 or not missing[0].K.is_identity:
            names = " and ".join(dict.fromkeys(checks.brief(model.terms[block.term]) for block in missing))
            raise OpsplitValueError(
                f"duals is needed, since the subgradients of {names} do not follow from x. They do only where one term "
                "lacks a gradient and has no map. Pass duals=result.certificate.duals, or another solver's multipliers."
            )
        # Duals that cancel the others show most, unless all of them are only rounding error.
        zeros = {block.key: block.K.range.zeros() for block in model.blocks} | known
        proposals = (cancelling(model, known, point, missing[0]) or known, zeros)
        found = (Candidate(model, point, each).certificate for each in proposals)
        return min(found, key=lambda certificate: certificate.optimality)


def _is_single(dual: ArrayLike | None) -> bool:
    return dual is None or getattr(dual, "dtype", None) in SINGLE
