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
IN_UNKNOWNS = 1001317, 1002594, 1003485, 1003883, 1000035, 1000037, 1000039, 1000052, 1000053, 1000054
NONCONVEX = {
    *("L0", "LHalf", "MCP", "SCAD", "LogSum", "CappedL1", "Sparse", "SparseSimplex", "Rank", "Sphere"),
    *("FiniteSet", "Magnitudes", "Orthonormal", "Union", "from_denoiser", "L1MinusL2"),
}


@pytest.mark.parametrize("seeds", [*BATCHES, IN_UNKNOWNS, [1000277, 2001487]], ids=str)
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
    return judge(drawn, SimpleNamespace(status=status, solution=drawn.to_x(u), objective=objective)).word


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


HARD = {
    "a first step from a minimiser of the copies": (3652, 3890, 19945),
    "the conjugate of a smooth term, at a long step": (31064, 4303082),
    "a slow drift along a nearly flat face": (16453,),
    "a smooth callable whose largest entry is not its stiffest": (17178, 17346),
    "small sets far from the origin": (4001172,),
    "constraints with no multiplier, far from the origin": (5006129, 5006646, 24069588),
    "the value of a singular quadratic, far along its null space": (5003624,),
    "an operator whose empty columns hold the rounding error of an FFT": (5007572, 5008760),
    "a column whose scale is hidden behind named unknowns": (6008556,),
    "a quasi-Newton model of almost no curvature": (6008977,),
    "sets in 32 bits, away from the origin": (7008773,),
    "a narrow valley far from the origin": (4302561,),
    "equations on several unknowns, far from the origin and in uneven units": (23005990,),
    "a user's own terms, whose curvature is far below that of the run's step": (21013808, 21015112, 21024487),
    "a user's own term with data in 32 bits": (20003555,),
    "a kink far from the origin, which takes one more Newton step": (24003585,),
    "duals that a far start has left vast, from which the run starts afresh": (30000720, 30002965, 30009768),
    "terms that are all translated far away": (4300517, 4303008),
    "an iterative projection that falls short of its set": (4203644,),
    "a step at which a user's prox fails, from which the run starts afresh": (40002321,),
    "a narrow constraint with a small multiplier, far from the origin": (41000749,),
    "an envelope whose slope is lost to rounding far along a null vector": (42145328,),
    "an exponential that is probed far out": (3000428, 3003544),
    "a wide map whose rounding in 32 bits has full rank": (3006480,),
    "an operator on a small picture, with which conjugate gradients are slow": (3000131,),
}


@pytest.mark.parametrize(("kind", "seed"), [(kind, seed) for kind, seeds in HARD.items() for seed in seeds])
def test_rare_kinds_of_problem_end_rightly(kind, seed):
    verdict = run(case(seed)).verdict
    assert verdict.word == "right", f"{kind}: {verdict.reason}"


ASTRAY = {
    "undeclared sets that only touch": 4206663,
    "a flat term in 32 bits": 4204078,
    "a loss on an empty row": 10001952,
    "a lone gradient that is constant in one entry and steep in others": 9008959,
    "sets that only touch, on one unknown of several": 8005402,
    "a user's own box, whose entries differ widely in size": 11000916,
    "a Newton step along a null vector of all the data": 24000781,
    "Newton steps far out, where parallel planes meet to rounding": 24010786,
    "the objective of a user's steep term behind a map, far from the origin": 32008549,
    "a drift along a ray, until the value of a user's fit is rounding error": 33008159,
    "the same in 32 bits, with multipliers that are rounding error": 24022620,
    "a drift along a ray, where the step for a user's linear term is too short to test its dual": 42228649,
    "steps so long that a wide system is singular": 41000224,
    "a first step at which a user's iterative prox fails": 32004684,
    "a start high up an exponential": 7001243,
    "a drift along a null vector of an operator in 32 bits": 6007237,
}


@pytest.mark.parametrize("seed", ASTRAY.values(), ids=ASTRAY)
def test_a_run_that_goes_astray_claims_nothing_false(seed):
    verdict = run(case(seed), seconds=5).verdict
    assert verdict.word != "false", verdict.reason
