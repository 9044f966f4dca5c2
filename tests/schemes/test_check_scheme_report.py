"""check_scheme says what it ran and skipped, finds a wrong concave step, and takes the user's problems."""

import numpy as np
import pytest

from opsplit import OpsplitError, Problem, Theorem, Variable, certify, solve
from opsplit.prox import L1, Box, L2Norm, LeastSquares, Nuclear, SquaredNorm, compose, minus
from opsplit.schemes import FISTA, RAAR, DavisYin, DouglasRachford, ForwardBackward, FourOperator, ProximalDCA
from opsplit.testing import check_scheme
from opsplit.testing.known_problems import known_problems

RANDOM = np.random.default_rng(0)
A, B = RANDOM.standard_normal((12, 5)), RANDOM.standard_normal(12)
LASSO = Problem(LeastSquares(A, B), L1(0.5))
DIFFERENCE = Problem(LeastSquares(A, B), L1(0.5), minus(L2Norm(0.5)))
NAMES = {known.name for known in known_problems(0)}
CONCAVE = {name for name in NAMES if " - " in name}


def test_every_problem_is_accounted_for():
    report = check_scheme(RAAR())
    assert {*report.ran, *report.skipped} == NAMES | {"worst case"}
    assert report.ran["two sets"] == "solved, within its theorems"
    assert "needs both f and g to be declared convex sets" in report.skipped["smooth + l1"]
    assert "cannot take the concave term" in report.skipped["smooth + l1 - l2"]
    assert all(name in str(report) and note in str(report) for name, note in report.skipped.items())


@pytest.mark.parametrize("seed", [0, 1])
def test_the_known_answers_of_concave_problems_are_critical(seed):
    for known in known_problems(seed):
        if known.name in CONCAVE and "sparse" not in known.name:
            assert known.error(solve(known.problem, x0=known.x0).solution) < 1e-6


@pytest.mark.parametrize(
    "scheme", [ProximalDCA(), ProximalDCA(extrapolation=False), FourOperator(), FourOperator(0.6)], ids=repr
)
def test_the_schemes_for_concave_terms_solve_them_all(scheme):
    assert check_scheme(scheme, [DIFFERENCE], seed=2).ran.keys() >= CONCAVE | {"problems[0]"}


class Difference:
    """Proximal DCA as a user would write it, with no theorem."""

    own_terms = takes_concave = True

    def __init__(self, sign):
        self.sign = sign

    def bind(self, run):
        def update(x, step):
            z = run.g.prox(x - step * (run.f.gradient(x) - self.sign * run.p.subgradient(x)), step)
            return z, x, z

        return update


class WithAConvexTheorem(Difference):
    def theorems(self, run):
        missing = "convex terms" if run.p or not (run.f.properties.convex and run.g.properties.convex) else None
        return [Theorem("Forward-backward", 1 / (run.f.properties.lipschitz or 1), missing)]


class WithAFullTheorem(Difference):
    def theorems(self, run):
        return [Theorem("The descent lemma", 1 / (run.f.properties.lipschitz or 1))]


class ByItsGradient(Difference):
    """It takes a smooth concave term among its own."""

    takes_concave = False

    def bind(self, run):
        def update(x, step):
            slope = sum((1 if h.properties.convex else self.sign) * h.gradient(x) for h in smooth)
            z = run.g.prox(x - step * slope, step)
            return z, x, z

        if len(smooth := [h for h in run.terms if h.smooth]) != 2:
            raise ValueError("It takes two smooth terms.")
        return update


class OneProx:
    def bind(self, run):
        if sum(not h.smooth for h in run.terms) > 1 or not all(h.plain for h in run.terms):
            raise ValueError("It takes one prox.")
        return super().bind(run)


@pytest.mark.parametrize("kind", [Difference, WithAConvexTheorem, WithAFullTheorem, ByItsGradient])
def test_a_wrong_concave_step_fails(kind):
    written = type("Written", (OneProx, kind), {})
    assert "smooth + l1 + concave quadratic" in check_scheme(written(1)).ran
    for sign in (-1, 0, 0.9):
        with pytest.raises(AssertionError, match=r"a fixed point must be a solution.*\n.*(minus|Quadratic\(\[\[-1)"):
            check_scheme(written(sign))


def test_a_scheme_that_declares_concave_terms_has_to_solve_one():
    class Shy(OneProx, Difference):
        def bind(self, run):
            if run.p:
                raise ValueError("Not this one.")
            return super().bind(run)

    with pytest.raises(AssertionError, match=r"solves no problem with a concave term.*\n.*refused: Not this one"):
        check_scheme(Shy(-1))


class OnlyLarger(OneProx, WithAFullTheorem):
    """It refuses every known problem."""

    def bind(self, run):
        if run.x0.size < 4:
            raise ValueError("It takes at least four unknowns.")
        return super().bind(run)


def test_nothing_run_is_no_pass():
    with pytest.raises(AssertionError, match=r"refuses every problem.*problems=.*\n.*at least four unknowns"):
        check_scheme(OnlyLarger(1))
    with pytest.raises(AssertionError, match=r"none of the problems that were given.\n.*cannot take the concave"):
        check_scheme(DouglasRachford(), [DIFFERENCE])


def test_the_users_problems_are_judged_by_the_certificate():
    assert "problems['mine']" in check_scheme(OnlyLarger(1), {"mine": DIFFERENCE}).ran
    with pytest.raises(AssertionError, match=r"fixed point must be a solution.*\nCounterexample: problems\[1\]"):
        check_scheme(OnlyLarger(-1), [LASSO, DIFFERENCE])


@pytest.mark.parametrize("bounded", [False, True])
def test_a_step_that_is_too_long_shows_on_the_users_problem(bounded):
    class TooLong(OnlyLarger):
        def theorems(self, run):
            return [Theorem("A wish", 3 / run.f.properties.lipschitz)]

    with pytest.raises(AssertionError, match="must converge at every step"):
        check_scheme(TooLong(1), Problem(LeastSquares(A, B), Box(-9, 9)) if bounded else LASSO)


def test_an_initial_that_drops_the_duals_shows_on_the_users_problem():
    class Drops(DavisYin):
        def initial(self, run, step):
            return run.x0

        def bind(self, run):
            if run.x0.size < 4:
                raise ValueError("It takes at least four unknowns.")
            return super().bind(run)

    with pytest.raises(AssertionError, match="`initial` must give a fixed point"):
        check_scheme(Drops(), Problem(LeastSquares(A, B), L1(0.5), Box(-0.1, 0.1)))


@pytest.mark.parametrize("scheme", [DouglasRachford(), FISTA(), DavisYin(), FourOperator()], ids=repr)
def test_a_right_scheme_passes_on_any_kind_of_variable(scheme):
    u = Variable("u", 5)
    problems = {
        "single": Problem(LeastSquares(A.astype(np.float32), B.astype(np.float32)), L1(0.5)),
        "complex": Problem(LeastSquares(A + 1j * A[::-1], B), L1(0.5)),
        "matrix": Problem(SquaredNorm(1, A), Nuclear()),
        "tiny": Problem(LeastSquares(A, 1e-12 * B), L1(0.5e-12)),
        "huge": Problem(LeastSquares(A, 1e12 * B), L1(0.5e12)),
        "named": (Problem(compose(SquaredNorm(), A @ u - B), compose(L1(), u)), {u: np.ones(5)}),
        "shapeless": (Problem(SquaredNorm(1, 3.0), L1()), np.ones(4)),
    }
    assert check_scheme(scheme, problems).ran.keys() >= {f"problems[{name!r}]" for name in problems}


def test_a_hard_or_hopeless_problem_is_skipped_with_the_reason():
    slow = Problem(LeastSquares(A * np.geomspace(1, 1e-4, 5), B), L1(1e-6))
    assert certify(slow, solve(slow).solution).optimality < 1e-6
    assert "optimality was still" in check_scheme(ForwardBackward(), [LASSO, slow]).skipped["problems[1]"]
    apart = Problem(Box(0, 1), Box(2, 3)), np.zeros(2)
    assert "INFEASIBLE" in check_scheme(DouglasRachford(), [LASSO, apart]).skipped["problems[1]"]


@pytest.mark.parametrize(
    ("problems", "words"),
    [
        (1, "seed=1"),
        ([], "problems is empty"),
        ([LASSO, L1()], r"problems\[1\] must be a Problem"),
        (Problem(L1()), r"problems\[0\] needs a start"),
        ((LASSO, np.ones(2)), "x0"),
    ],
)
def test_bad_problems_are_explained(problems, words):
    with pytest.raises(OpsplitError, match=words):
        check_scheme(DouglasRachford(), problems)
