"""Random problems on raw data end as their tame twins say, and the twins and their judge can be trusted."""

from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest
from random_convex.raw import RAW_KINDS, Claim, designs, judge_raw, raw_case, run_raw
from random_convex.raw.cases import Draw
from random_convex.raw.columns import Basis
from random_convex.raw.drawing import TURNS
from random_convex.raw.pieces import FORMS, Piece, squares

from opsplit import Problem

BATCHES = [range(first, first + len(TURNS)) for first in range(0, 3 * len(TURNS), len(TURNS))]


@pytest.mark.parametrize("seeds", BATCHES, ids=str)
def test_no_status_is_false(seeds):
    verdicts = {case.description: run_raw(case).verdict for case in map(raw_case, seeds)}
    false = [f"{name}: {verdict.reason}" for name, verdict in verdicts.items() if verdict.word == "false"]
    assert not false, "\n".join(false)


def test_every_kind_form_and_truth_is_drawn():
    cases = [raw_case(seed) for seed in range(200)]
    assert set().union(*(case.tags for case in cases)) >= {*RAW_KINDS, *FORMS, "infeasible", "unbounded"}
    assert {case.truth.kind for case in cases if case.tags & {"infeasible", "unbounded"}} == {"infeasible", "unbounded"}


def solvable(seeds):
    return [case for case in map(raw_case, seeds) if case.truth.kind == "solvable"]


def word(case, x, objective):
    return judge_raw(case, Claim("converged", x, objective)).word


@pytest.mark.parametrize("seeds", BATCHES, ids=str)
def test_the_judge_takes_the_answer_and_nothing_beside_it(seeds):
    for case in solvable(seeds):
        x, least = case.twin.answer
        assert word(case, x, least) == "right", case.description
        assert word(case, x, np.nan) == word(case, x * np.nan, least) == "false", case.description
        for status in ("infeasible", "unbounded", "infeasible_or_unbounded"):
            assert judge_raw(case, Claim(status)).word == "false"
        assert judge_raw(case, Claim("max_iterations")).word == "unfinished"
        if case.kind == "recovery":
            beside = x * 1.01
        else:
            beside = case.twin.to_x(case.truth.minimiser + np.cos(np.arange(x.size)))
        assert word(case, beside, least) == "false", case.description


def raw_objective(case, x):
    """Return the raw problem's value, less its constraints, which Clarabel's point meets only to its tolerance."""
    if "cvxpy" in case.tags:
        case.problem.variables()[0].value = x
        return case.problem.objective.value
    costs = [term for term in case.problem.terms if not term.properties.indicator]
    return Problem(*costs)(x.reshape(case.problem.shape)) if costs else 0.0


@pytest.mark.parametrize("seeds", BATCHES, ids=str)
def test_the_raw_problem_has_the_value_of_its_twin(seeds):
    for case in solvable(seeds):
        x, _ = case.twin.answer
        if case.kind in ("assignment", "transport", "unused-costs", "huge-weights"):
            x = np.where(np.abs(x) < 1e-7, 0, x)
        assert word(case, x, raw_objective(case, x)) == "right", case.description


def test_a_twin_has_the_answer_of_its_problem_with_moderate_numbers():
    """Clarabel takes costs and outliers of 1000, for which the twins have infinite ones."""
    cases = [case for seed in range(300) if "cvxpy" in (case := raw_case(seed, tame=True)).tags]
    assert len({case.kind for case in cases}) >= 10
    for case in cases:
        case.problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
        status = case.problem.status.removesuffix("_inaccurate").replace("optimal", "converged")
        verdict = judge_raw(case, Claim(status, case.problem.variables()[0].value, case.problem.value))
        assert verdict.word == "right", f"{case.description}: {verdict.reason}"


def exact_least_squares(A, b):
    """Return the least ½‖Ax − b‖², by elimination on the Gram matrix in rational numbers."""
    joined = np.vectorize(Fraction)(np.c_[A, b])
    gram = joined.T @ joined
    while len(gram) > 1:
        gram = gram[1:, 1:] - np.outer(gram[1:, 0], gram[0, 1:]) / gram[0, 0]
    return float(gram[0, 0] / 2)


@pytest.mark.parametrize("design", [designs.units, designs.mixing, designs.polynomial, designs.time_stamps])
def test_a_change_of_basis_keeps_the_exact_least_squares(design):
    for seed in range(5):
        draw = Draw(seed, "", False, np.random.default_rng(seed))
        basis = Basis(A := design(draw))
        b = draw.normal(len(A))
        assert designs.condition(A) < 2 * designs.WORST_CONDITION
        assert np.linalg.cond(basis.B) < 1.01
        twin = basis.twin([Piece(squares(), basis.B, b)])
        assert twin.truth.optimum == pytest.approx(exact_least_squares(A, b), rel=1e-8)
