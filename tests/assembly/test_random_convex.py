"""Random convex problems end as their twins in CVXPY say, and the generator and its judge can be trusted."""

import math
from dataclasses import replace
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
from random_convex import case, judge, run
from random_convex.cases import evaluate
from random_convex.drawing import EXTENDED, FEATURES, MARKS, PLOTS, marked
from random_convex.space import Space, Term

from opsplit import Status, prox

SEEDS = range(300)
BATCHES = [SEEDS[first : first + 30] for first in SEEDS[::30]]
NONCONVEX = {
    *("L0", "LHalf", "MCP", "SCAD", "LogSum", "CappedL1", "Sparse", "SparseSimplex", "Rank", "Sphere"),
    *("FiniteSet", "Magnitudes", "Orthonormal", "Union", "from_denoiser", "RED", "L1MinusL2", "minus"),
}


@pytest.mark.parametrize("seeds", BATCHES, ids=str)
def test_no_status_is_false(seeds):
    cases = [drawn for drawn in map(case, seeds) if drawn.truth.kind != "doubtful"]
    assert len(cases) >= 0.8 * len(seeds)
    verdicts = {drawn.seed: run(drawn, limit=1000).verdict for drawn in cases}
    assert {seed: verdict.reason for seed, verdict in verdicts.items() if verdict.word == "false"} == {}


def forgiven(term, s):
    """Return a bound on the miss that a set behind a map forgives: √eps of the size of Kx, for ‖K‖ up to 30."""
    return marked(term.source, "mapped") * 30 * np.sqrt(np.finfo(s.dtype).eps) * np.max(np.abs(s.origin / s.unit))


@pytest.mark.parametrize("seeds", [*BATCHES, range(EXTENDED, EXTENDED + 60)], ids=str)
def test_each_term_has_the_value_of_its_twin(seeds):
    for drawn in map(case, seeds):
        s = drawn.space
        tolerance = 1e-4 if s.dtype is np.float32 else 1e-7  # an offset of 1e6 leaves ten digits
        for term in drawn.terms:
            op, alone = evaluate(term.source), replace(drawn, terms=(term,))
            for spread in (0, 1 / 8, 1):
                x = drawn.to_x(s.anchor + spread * s.normal()).astype(s.dtype)
                value, miss = alone.measure(drawn.to_u(x))
                if miss < 1e-8 and math.isfinite(value):
                    assert op(x) / s.worth == pytest.approx(value, rel=tolerance, abs=tolerance), drawn.description
                elif miss > 1e-2 + forgiven(term, s) and "columns" not in drawn.tags:  # sets measure a miss by ‖x‖
                    assert op(x) == math.inf, drawn.description


def test_every_convex_operator_and_every_feature_is_drawn():
    cases = [case(seed) for seed in (*range(1000), *range(EXTENDED, EXTENDED + 1000))]
    sources = "".join(drawn.source for drawn in cases)
    assert {name for name in prox.__all__ if f"{name}(" not in sources} <= NONCONVEX
    assert set().union(*(drawn.tags for drawn in cases)) >= {*FEATURES, *MARKS, *PLOTS} - {"general"}


def test_a_description_rebuilds_its_case():
    for seed in range(20):
        drawn, built = case(seed), {}
        exec(drawn.description, built)
        x = drawn.to_x(drawn.space.anchor).astype(drawn.space.dtype)
        assert built["problem"](x) == drawn.problem(x)
        assert np.array_equal(built["x0"], drawn.x0)
        assert case(seed).key == drawn.key != case(seed + 1).key


def by_hand(*terms):
    """Return a case in x = 100 + u/8, of two entries, whose objective is in units of 1000."""
    space = Space(np.random.default_rng(0), np.zeros(2), unit=1 / 8, origin=np.full(2, 100.0), worth=1000)
    return replace(case(0), terms=terms, space=space, start=None, pinned=False)


def word(drawn, status, u=(0, 0), objective=0):
    result = SimpleNamespace(status=status, solution=drawn.to_x(u), objective=objective, message="")
    return judge(drawn, result).word


BOWL = Term("", lambda u: (u[0] - 1) ** 2 + u[1] ** 2)
SLOPE = Term("", lambda u: u[1])
LEFT = Term("", constraints=lambda u: [u[0] <= 0])
RIGHT = Term("", constraints=lambda u: [u[0] >= 1])


def test_the_judge_holds_a_converged_result_to_the_optimum():
    drawn = by_hand(BOWL, LEFT)
    assert drawn.truth.optimum == pytest.approx(1)
    assert word(drawn, Status.CONVERGED, objective=1000) == "right"
    assert word(drawn, Status.CONVERGED, objective=1000.1) == "false"
    assert word(drawn, Status.CONVERGED, objective=math.nan) == "false"
    assert word(drawn, Status.CONVERGED, u=(0, 0.01), objective=1000) == "false"
    assert word(drawn, Status.CONVERGED, u=(2, 0), objective=1000) == "false"  # the same value, outside the set


@pytest.mark.parametrize(
    ("terms", "kind", "words"),
    [
        ((BOWL, LEFT), "solvable", "false false false unfinished"),
        ((BOWL, LEFT, RIGHT), "infeasible", "right false unfinished unfinished"),
        ((SLOPE, LEFT), "unbounded", "false right unfinished unfinished"),
        ((SLOPE, LEFT, RIGHT), "infeasible with a ray", "right right unfinished unfinished"),
    ],
)
def test_the_judge_holds_other_endings_to_the_truth(terms, kind, words):
    drawn = by_hand(*terms)
    assert drawn.truth.kind == kind
    statuses = Status.INFEASIBLE, Status.DIVERGED, Status.CYCLING, Status.MAX_ITERATIONS
    assert [word(drawn, status) for status in statuses] == words.split()
    assert word(drawn, Status.CONVERGED) == "false"


def test_an_infimum_that_is_not_attained_is_dropped():
    for cost in (lambda u: cp.logistic(u[0]), lambda u: -cp.log(-u[0]), lambda u: cp.norm(cp.hstack([u[0], 1])) + u[0]):
        assert by_hand(Term("", cost), LEFT).truth.kind == "doubtful"
