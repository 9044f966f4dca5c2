"""Schemes on the problem's own terms get all that the others do, and refuse what they cannot take."""

import pickle
import re
import runpy
import subprocess
import sys
from functools import cache
from itertools import islice, permutations
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from random_convex import case, judge
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from opsplit import ConvergenceWarning, OpsplitError, Problem, Solver, compare, prox, schemes, solve
from opsplit.accelerators import Anderson
from opsplit.prox import L1, Affine, Box, L2Ball, LeastSquares, Linear, Quadratic, SquaredNorm, compose
from opsplit.scalings import Balanced, Equilibrated, Unscaled
from opsplit.schemes import FISTA, AlternatingProjections, CyclicDouglasRachford, DavisYin, Inertial, PrimalDual
from opsplit.steps import Adaptive, Annealed, Clipped, Halving, InverseLipschitz, Safe
from opsplit.stopping import MaxIterations, ObjectiveBelow, RelativeChange

ROOT = Path(__file__).parents[2]
RANDOM = np.random.default_rng(5)
A, K, B = RANDOM.normal(size=(14, 6)), RANDOM.normal(size=(4, 6)), 2 * RANDOM.normal(size=14)
C, UNITS = A + 1j * RANDOM.normal(size=A.shape), 10.0 ** np.linspace(-3, 3, 6)
FIT, IMAGE = LeastSquares(A, B), np.kron(RANDOM.random((2, 2)), np.ones((3, 3))) + 0.1 * RANDOM.normal(size=(6, 6))

ONE_ROUGH = {
    "lasso": Problem(L1(2.0), FIT),
    "idle maps": Problem(FIT, compose(Linear(B[:4]), K), compose(prox.Huber(), 0 * K)),
    "one term": Problem(FIT),
    "one rough term": Problem(prox.translate(L1(), B)),
    "several smooth": Problem(FIT, prox.Logistic(A, np.sign(B)), L2Ball(0.3), 2 * compose(prox.Huber(), K)),
    "raw units": Problem(LeastSquares(A * UNITS, B), L1(0.1)),
    "groups": Problem(LeastSquares(A * UNITS[[0, 0, 2, 2, 5, 5]], B), prox.GroupL2([0, 0, 1, 1, 2, 2], 0.1)),
    "complex": Problem(LeastSquares(C, B), L1(2.0)),
    "real under complex data": Problem(LeastSquares(C, B), Box(-0.1, 0.1)),
    "matrix": Problem(LeastSquares(A, np.c_[B, B**2]), prox.Nuclear(3.0)),
    "operator": Problem(LeastSquares(aslinearoperator(A), B), prox.TotalVariation(0.5, shape=6)),
    "32 bits": Problem(LeastSquares(A.astype("f"), B.astype("f")), L1(2.0)),
}
TWO_ROUGH = {"three terms": Problem(Box(-0.2, 0.2), FIT, L1()), "no smooth": Problem(Affine(K, B[:4]), prox.L2Norm())}
MAPPED = {
    "image": Problem(SquaredNorm(center=IMAGE), prox.TotalVariation(0.1, isotropic=False), Box(0.2, 0.8)),
    "raw QP": Problem(Quadratic(A.T @ A, -A.T @ B), prox.Inequalities(sparse.csr_array(UNITS[:4, None] * K), 0)),
    "zero map": Problem(FIT, compose(L1(), 0 * K)),
    "complex image": Problem(FIT, compose(L1(), C[:3]), real=True),
}
PROBLEMS = ONE_ROUGH | TWO_ROUGH | MAPPED
REACH = [(FISTA(), ONE_ROUGH), (DavisYin(), ONE_ROUGH | TWO_ROUGH), (PrimalDual(), PROBLEMS)]
OWN = [scheme for scheme, _ in REACH]
SETS = [AlternatingProjections(), CyclicDouglasRachford()]


@cache
def reference(name):
    return solve(PROBLEMS[name])


def assert_solved(result, name):
    tolerance = 1e-4 if name == "32 bits" else 2e-6
    assert result.converged
    assert result.solution.dtype == reference(name).solution.dtype
    assert result.objective == pytest.approx(reference(name).objective, rel=tolerance, abs=1e-12)


@pytest.mark.parametrize(("scheme", "name"), [(scheme, name) for scheme, names in REACH for name in names], ids=str)
def test_each_runs_untuned_with_a_theorem_and_duals(scheme, name):
    result = solve(PROBLEMS[name], Solver(scheme))
    assert_solved(result, name)
    assert result.guarantee
    assert [dual.shape for dual in result.duals] == [dual.shape for dual in reference(name).duals]
    if name in ("lasso", "complex", "raw QP", "several smooth"):  # where they are unique
        for ours, theirs in zip(result.duals, reference(name).duals, strict=True):
            assert_allclose(ours, theirs, atol=1e-5 * np.abs(theirs).max())


@pytest.mark.parametrize("scheme", OWN[1:], ids=repr)
def test_the_order_plays_no_part(scheme):
    for terms in permutations(PROBLEMS["three terms"].terms):
        assert_solved(solve(Problem(*terms), Solver(scheme)), "three terms")


@pytest.mark.parametrize("step", [Safe(0.7), InverseLipschitz(0.9), 0.02], ids=repr)
@pytest.mark.parametrize("scheme", OWN, ids=repr)
def test_policies(scheme, step):
    result = solve(PROBLEMS["lasso"], Solver(scheme, step))
    assert_solved(result, "lasso")
    if isinstance(step, InverseLipschitz):
        assert 0.88 < result.state.step * np.linalg.norm(A, 2) ** 2 <= 0.9


@pytest.mark.parametrize("step", [Halving(1.0, 0.1), Annealed(), Clipped(Adaptive(), upper=1.0)])
def test_policies_that_change_the_step_beside_dual_variables(step):
    assert_solved(solve(PROBLEMS["complex image"], Solver(PrimalDual(), step)), "complex image")


@pytest.mark.parametrize("scaling", [Equilibrated(), Balanced()], ids=repr)
@pytest.mark.parametrize(
    "scheme", [*OWN, schemes.ADMM(), schemes.ForwardBackward(), Inertial(PrimalDual(), 0.2)], ids=repr
)
def test_a_scaling_mends_raw_units(scheme, scaling):
    result = solve(PROBLEMS["raw units"], Solver(scheme, scaling=scaling), max_iterations=3000)
    assert_solved(result, "raw units")


@pytest.mark.parametrize("scaling", [Equilibrated(), Balanced(), Unscaled()], ids=repr)
@pytest.mark.parametrize("scheme", SETS, ids=repr)
def test_any_number_of_sets(scheme, scaling):
    sets = [Affine(K[:2] * UNITS, K[:2] @ UNITS / 2), Box(0, 1), L2Ball(1.5), prox.HalfSpace(np.ones(6), 3.1)]
    for count in (1, 2, 4):
        result = solve(Problem(*sets[:count]), Solver(scheme, scaling=scaling), x0=3 * B[:6])
        assert result.converged
        assert result.guarantee
        assert max(np.abs(each.prox(result.solution, 1.0) - result.solution).max() for each in sets[:count]) < 1e-9


def test_a_step_that_is_given_stays_as_safe_under_a_scaling():
    problem, L = PROBLEMS["raw units"], np.linalg.norm(A * UNITS, 2) ** 2
    assert solve(problem, Solver(FISTA(), 0.9 / L, scaling=Balanced())).guarantee
    with pytest.warns(ConvergenceWarning, match="column scaling"):
        solve(problem, Solver(FISTA(), 0.9 / L), max_iterations=200)


@pytest.mark.parametrize("name", ["three terms", "raw QP", "raw units"])
@pytest.mark.parametrize("parts", [{}, {"scaling": Balanced()}, {"accelerator": Anderson()}], ids=str)
def test_a_run_repeats_and_goes_on(name, parts):
    problem, states = PROBLEMS[name], []
    record = ("objective", "optimality", "merit", "residual", "step", "evaluations", "products")
    result = solve(problem, Solver(PrimalDual(), **parts), record=record, callback=states.append)
    assert_solved(result, name)
    assert all(len(result.history[key]) == result.iterations for key in record)
    assert {v.shape for state in states for v in (state.x, state.y, state.x_before)} == {
        (2, 6) if len(problem.terms) == 3 else (6,)
    }
    assert_array_equal(states[-1].z, result.solution)
    again = solve(problem, Solver.from_spec(result.solver.to_spec()))
    assert again.iterations == result.iterations
    assert_array_equal(again.solution, result.solution)
    for earlier in (pickle.loads(pickle.dumps(result)), reference(name)):
        assert solve(problem, Solver(PrimalDual(), **parts), x0=earlier, tol=1e-6).iterations <= 3
    assert_solved(solve(problem, x0=result), name)


@pytest.mark.parametrize("scheme", [DavisYin(), PrimalDual()], ids=repr)
def test_a_run_goes_on_exactly(scheme):
    problem = PROBLEMS["three terms"]
    first, whole = (solve(problem, Solver(scheme, 0.02, MaxIterations(count))) for count in (4, 9))
    assert_allclose(solve(problem, Solver(scheme, 0.02, MaxIterations(5)), x0=first).solution, whole.solution, 0, 1e-13)


def test_criteria_and_compare():
    problem, least = PROBLEMS["three terms"], reference("three terms").objective
    assert_solved(solve(problem, Solver(PrimalDual(), stop=RelativeChange(1e-10))), "three terms")
    assert_solved(solve(problem, Solver(DavisYin(), arrange=True)), "three terms")
    lasso, target = PROBLEMS["lasso"], reference("lasso").objective + 1e-3
    assert target - 1e-3 < solve(lasso, Solver(FISTA(), stop=ObjectiveBelow(target))).objective < target
    study = compare({"three": problem}, {repr(scheme): Solver(scheme) for scheme in OWN[1:]}, record=["optimality"])
    assert_allclose([row["objective"] for row in study.rows()], [least] * 2, rtol=1e-7)


@pytest.mark.parametrize("name", ["lasso", "several smooth", "matrix", "no smooth", "image"])
def test_primal_dual_solves_no_linear_system(name, monkeypatch):
    def forbidden(*_):
        raise AssertionError("a linear system")

    problem = pickle.loads(pickle.dumps(PROBLEMS[name]))  # which leaves the factors behind
    monkeypatch.setattr(LeastSquares, "_prepare", forbidden)
    monkeypatch.setattr(Affine, "_project", forbidden)
    result = solve(problem, Solver(PrimalDual()))
    assert result.converged
    assert result.factorisations == 0


def test_fixed_primal_and_dual_steps_are_held_to_the_theorem():
    problem, size = Problem(SquaredNorm(center=B[:6]), compose(L1(), K)), np.linalg.norm(K, 2)
    for scheme in (PrimalDual(0.9 / size, 1 / size), PrimalDual(primal_step=0.3), PrimalDual(dual_step=0.3)):
        assert "Chambolle" in solve(problem, Solver(scheme)).guarantee
    result = solve(problem, Solver(PrimalDual(1.01 / size, 1 / size), stop=MaxIterations(5)))
    assert result.guarantee is None
    assert "primal_step" in result.message
    with pytest.raises(OpsplitError, match="primal_step = 1 leaves no room"):
        solve(Problem(FIT, compose(L1(), K)), Solver(PrimalDual(1)))


@pytest.mark.filterwarnings("ignore::opsplit.ConvergenceWarning")
class TestEndings:
    @pytest.mark.parametrize("stop", [None, RelativeChange()], ids=repr)
    @pytest.mark.parametrize("scheme", [*SETS, PrimalDual()], ids=repr)
    def test_sets_that_do_not_meet(self, scheme, stop):
        box, ball = Box(np.zeros(4), 1), L2Ball(1, center=np.full(4, 3.0))
        pair = solve(Problem(box, ball), Solver(scheme, stop=stop))
        assert (pair.status, pair.gap) == ("infeasible", pytest.approx(3))
        assert solve(Problem(box, ball, box), Solver(scheme, stop=stop)).status == "infeasible"

    @pytest.mark.parametrize("scheme", SETS, ids=repr)
    def test_sets_that_meet_at_a_narrow_angle_are_only_slow(self, scheme):
        lines = Problem(Affine([[0, 1]], [0]), Affine([[1e-4, 1]], [1]))
        assert solve(lines, Solver(scheme), max_iterations=500).status == "max_iterations"

    def test_a_stall_between_nonconvex_sets_proves_nothing(self):
        problem = Problem(Box(0.9, 2.0), prox.FiniteSet([0.8, 2.0]))
        assert solve(problem, Solver(AlternatingProjections()), x0=[0.0]).status == "cycling"

    @pytest.mark.parametrize("seed", [*range(12), 13, 59, 199, 283])  # the last four have domains with no edge
    def test_no_status_is_false_on_random_convex_problems(self, seed):
        drawn = case(seed)
        for scheme in (PrimalDual(), DavisYin()) if drawn.truth.kind != "doubtful" else ():
            try:
                result = solve(drawn.problem, Solver(scheme), x0=drawn.x0, max_iterations=250)
            except OpsplitError as refusal:
                assert scheme == DavisYin(), refusal  # noqa: PT017
            else:
                assert judge(drawn, result).word != "false"

    def test_inconsistent_rows(self):
        problem = Problem(FIT, prox.Inequalities(np.r_[K[:2], -K[:1]], lower=1))
        assert solve(problem, Solver(PrimalDual())).status == "infeasible"

    @pytest.mark.parametrize("scheme", OWN, ids=repr)
    def test_an_unbounded_objective(self, scheme):
        result = solve(Problem(Linear([1.0, -1.0]), prox.NonNegative()), Solver(scheme))
        assert (result.status, "unbounded" in result.message) == ("diverged", True)

    @pytest.mark.parametrize(("step", "status"), [(1.0, "diverged"), (1e-25, "max_iterations")])
    def test_a_bad_step(self, step, status):
        assert solve(PROBLEMS["lasso"], Solver(FISTA(), step), x0=np.ones(6), max_iterations=500).status == status


@pytest.mark.parametrize(
    ("scheme", "problem"),
    [
        (FISTA(), PROBLEMS["three terms"]),
        (FISTA(), PROBLEMS["raw QP"]),
        (DavisYin(), PROBLEMS["image"]),
        (Inertial(DavisYin(), 0.1), Problem(FIT, L1(), Box(0, 1), L2Ball(1))),
        (AlternatingProjections(), PROBLEMS["lasso"]),
        (CyclicDouglasRachford(), Problem(Box(0, 1), prox.Inequalities(K, 0.1))),
        (PrimalDual(), Problem(FIT, compose(prox.MCP(0.1), K))),
    ],
)
def test_a_refusal_names_schemes_that_take_the_problem(scheme, problem):
    with pytest.raises(OpsplitError, match=r"Use \w+\(\)") as caught:
        solve(problem, Solver(scheme))
    for name in re.findall(r"(\w+)\(\)", str(caught.value).rpartition("Use ")[2]):
        assert solve(problem, Solver(getattr(schemes, name)()), tol=1e-4).converged


@pytest.mark.parametrize("scheme", [*OWN, Inertial(schemes.ShiftedPeacemanRachford(), 0.1)], ids=repr)
def test_a_nonconvex_term_runs_without_a_theorem_but_for_davis_yin(scheme):
    result = solve(Problem(FIT, prox.Sparse(2)), Solver(scheme))
    assert (result.converged, np.count_nonzero(result.solution)) == (True, 2)
    assert (result.guarantee is None) != isinstance(scheme, schemes.DavisYin)
    assert_allclose(FIT.gradient(result.solution)[result.solution != 0], 0, atol=1e-6)


def test_inertia_has_its_bound():
    found = [solve(PROBLEMS["lasso"], Solver(Inertial(schemes.DouglasRachford(), k))).guarantee for k in (0.33, 0.34)]
    assert [bool(each) for each in found] == [True, False]


@pytest.mark.parametrize("scaling", [None, Equilibrated()], ids=repr)
@pytest.mark.parametrize("name", ["several smooth", "image", "raw QP", "complex image", "matrix"])
def test_the_terms_bound_their_norms_tightly_and_add_up_to_the_problem(name, scaling):
    class Spy(PrimalDual):
        def bind(self, run):
            runs.append(run)
            return super().bind(run)

    runs = []
    (state,) = islice(Solver(Spy(), 1.0, scaling=scaling).iterate(PROBLEMS[name]), 1)
    basis = np.eye(state.z.size).reshape(-1, *state.z.shape)
    for h in runs[0].terms:
        matrix = np.array([np.ravel(h.apply(e)).view(float) for e in basis])
        assert np.linalg.norm(matrix, 2) * (1 - 1e-12) <= h.norm <= 1.01 * np.linalg.norm(matrix, 2)
        if h.smooth and h.properties.quadratic:
            slopes = np.array([h.adjoint(h.gradient(h.apply(e)) - h.gradient(h.apply(0 * e))).ravel() for e in basis])
            assert np.linalg.norm(slopes, 2) * (1 - 1e-9) <= h.lipschitz <= 1.02 * np.linalg.norm(slopes, 2)
    if scaling is None:
        x = reference(name).solution
        values = [h(h.apply(x)) for h in runs[0].terms if not h.properties.indicator]
        assert sum(values) == pytest.approx(reference(name).objective)


def test_the_tutorials_scheme_passes_mypy(tmp_path):
    page = (ROOT / "docs" / "tutorial.md").read_text("utf-8")
    script = tmp_path / "three_terms.py"
    script.write_text(re.search(r'title="three_terms.py"\n(.*?)```', page, re.DOTALL)[1], "utf-8")
    command = [sys.executable, "-m", "mypy", "--strict", str(script)]
    run = subprocess.run(command, capture_output=True, text=True, cwd=ROOT)
    assert run.returncode == 0, run.stdout


@pytest.mark.filterwarnings("ignore::opsplit.ConvergenceWarning")
def test_the_comparison_page_takes_in_every_scheme_and_says_which_it_leaves_out():
    script = runpy.run_path(str(ROOT / "examples" / "schemes.py"))
    assert {type(each).__name__ for each in (script["SCHEMES"] | script["FOR_SETS"]).values()} == set(schemes.__all__)
    problem = script["quadratic_programme"](np.random.default_rng(0), n=4, m=5)
    text = script["convex_section"]("QP", problem, script["Figure"]().subplots())
    assert re.search(r"\| PrimalDual \|.* yes \|", text)
    assert text.endswith("DavisYin, FISTA, ForwardBackward, PALM, ProximalDCA, FourOperator.")
