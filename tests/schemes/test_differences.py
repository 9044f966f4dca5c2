"""The schemes for differences of convex functions: their iterates, and the descent of their merits."""

from itertools import islice

import numpy as np
import pytest
from numpy.testing import assert_allclose

from opsplit import OpsplitError, Problem, Solver, schemes, solve
from opsplit import prox as P
from opsplit.accelerators import Anderson, LineSearch
from opsplit.schemes import DavisYin, FourOperator, ProximalDCA
from opsplit.steps import Backtracking, Safe
from opsplit.stopping import MaxIterations

N, STEPS, SEEDS = 4, 25, range(40)


def symmetric(rng, least, most):
    basis = np.linalg.qr(rng.standard_normal((N, N)))[0]
    return basis * np.r_[least, most, rng.uniform(least, most, N - 2)] @ basis.T


def by_gradient(Q, c, **facts):
    return P.Smooth(lambda x: x @ Q @ x / 2 + c @ x, lambda x: Q @ x + c, np.linalg.norm(Q, 2), **facts)


def subtracted(rng):
    norms = P.L2Norm(), P.L1(0.5), P.SortedL1([1, 1, 0, 0]), P.Huber(0.3), P.SquaredNorm(0.5), P.SumLargest(2)
    return P.minus([*norms, P.compose(P.L1(0.3), rng.standard_normal((3, N)), 1.0)][rng.integers(7)])


def bounded_set(rng, *, convex):
    if convex:
        return [P.Box(-2, 2), P.L1Ball(3), P.L2Ball(2)][rng.integers(3)]
    return [P.FiniteSet([-2, -1, 0, 0.5, 2]), P.Sphere(2), P.SparseSimplex(2), P.Box(-2, 2)][rng.integers(4)]


def four_terms(seed, *, with_h=True):
    """f has any curvature in [−L, L], and h any share of the whole L."""
    rng = np.random.default_rng(seed)
    f = P.Quadratic(symmetric(rng, rng.choice([-1, -0.5, 0, 0.5]), 1), rng.standard_normal(N))
    L_h = 10 ** rng.uniform(-1, 1)
    h = [by_gradient(symmetric(rng, -L_h, L_h), rng.standard_normal(N))] * with_h
    return [f, *h, bounded_set(rng, convex=False), subtracted(rng)], 3 * rng.standard_normal(N)


def largest_rise(terms, x0, scheme, share):
    """Return that of the merit, relative to its size, at this multiple of the proven bound."""
    bound = solve(Problem(*terms), Solver(scheme, Safe(1), MaxIterations(1)), x0=x0).state.step
    solver = Solver(scheme, share * bound, MaxIterations(STEPS))
    merits = solve(Problem(*terms), solver, x0=x0, record="merit").history["merit"]
    return np.diff(merits).max() / np.abs(merits).max()


@pytest.mark.parametrize(("relaxation", "with_h"), [(1, True), (0.5, True), (0.1, True), (1, False), (1.7, False)])
def test_the_merit_of_four_operators_falls_within_the_bound(relaxation, with_h):
    for seed in SEEDS:
        assert largest_rise(*four_terms(seed, with_h=with_h), FourOperator(relaxation), 0.99) < 1e-12, seed


@pytest.mark.parametrize(("relaxation", "with_h"), [(1, True), (0.5, True), (1, False), (1.7, False)])
def test_and_rises_beyond_it(relaxation, with_h):
    def rises(seed):
        terms, x0 = four_terms(seed, with_h=with_h)
        return terms[0].properties.curvature > -0.7 and largest_rise(terms, x0, FourOperator(relaxation), 1.3) > 1e-6

    assert any(map(rises, SEEDS))


def three_terms(seed):
    """DavisYin takes f by its prox, since that shows no gradient."""
    (f, h, g, _), x0 = four_terms(seed)
    facts = {name: getattr(f.properties, name) for name in ("lipschitz", "curvature")}
    return [P.from_functions(f, f.prox, **facts), h, g] if seed % 4 else [f, h, g], x0


def test_the_merit_of_davis_yin_falls_within_its_nonconvex_bound_and_rises_beyond():
    assert max(largest_rise(*three_terms(seed), DavisYin(), 0.99) for seed in SEEDS) < 1e-12
    prox_exists = (each for each in map(three_terms, SEEDS) if each[0][0].properties.curvature > -0.7)
    assert any(largest_rise(*each, DavisYin(), 1.3) > 1e-6 for each in prox_exists if each[0][0].properties.smooth)
    terms, x0 = three_terms(1)
    result = solve(Problem(*terms), Solver(DavisYin()), x0=x0)
    assert result.guarantee == "Alcantara, Lee and Takeda 2024: every cluster point is stationary"


def shortfall(seed, share):
    """Return by how much the merit of the proximal DCA fails to fall by (1 − β²)‖z − z⁻‖²/(2γ), at most."""
    rng = np.random.default_rng(seed)
    f = P.Quadratic(symmetric(rng, rng.choice([0.001, 0.1]), 1), rng.standard_normal(N))
    problem, x0 = Problem(f, bounded_set(rng, convex=True), subtracted(rng)), rng.uniform(-0.5, 0.5, N)
    states, solver = [], Solver(ProximalDCA(), share, MaxIterations(STEPS))
    merits = solve(problem, solver, x0=x0, record="merit", callback=states.append).history["merit"]
    z, y = np.array([x0, *(state.z for state in states)]), np.array([state.y[0] for state in states])
    moves, momenta = np.sum(np.diff(z, axis=0) ** 2, axis=1), np.sum((y - z[:-1]) ** 2, axis=1)
    assert_allclose(merits, [*map(problem, z[1:])] + moves / (2 * share), atol=1e-12)
    return np.max(np.diff(merits) + (moves[:-1] - momenta[1:]) / (2 * share))


def test_the_merit_of_the_proximal_dca_falls_as_stated_and_not_beyond_the_bound():
    assert max(shortfall(seed, 0.99) for seed in SEEDS) < 1e-10
    assert any(shortfall(seed, 1.3) > 1e-6 for seed in SEEDS)


def test_without_extrapolation_the_objective_falls_on_nonconvex_terms_too():
    plain = ProximalDCA(extrapolation=False)
    assert max(largest_rise(*four_terms(seed, with_h=False), plain, 0.99) for seed in SEEDS) < 1e-12
    assert any(largest_rise(*four_terms(seed, with_h=False), plain, 3) > 1e-6 for seed in SEEDS)


RNG = np.random.default_rng(0)
A, B, W = RNG.standard_normal((15, 30)), RNG.standard_normal(15), 0.5
L = np.linalg.norm(A, 2) ** 2
DIFFERENCE = Problem(P.LeastSquares(A, B), P.L1(W), P.minus(P.L2Norm(W)))


def shrink(x, by):
    return np.sign(x) * np.maximum(np.abs(x) - by, 0)


def slope(z):
    return W * z / (np.linalg.norm(z) or 1)


def test_the_iterates_of_the_proximal_dca_are_those_of_its_formula():
    z = before = np.zeros(30)
    earlier = t = 1.0
    for k, state in enumerate(islice(Solver(ProximalDCA(), 1 / L).iterate(DIFFERENCE), 450), 1):
        y = z + (earlier - 1) / t * (z - before)
        before, z = z, shrink(y - (A.T @ (A @ y - B) - slope(z)) / L, W / L)
        t = 1.0 if k % 200 == 0 or (y - z) @ (z - before) > 0 else t
        earlier, t = t, (1 + np.sqrt(1 + 4 * t * t)) / 2
        assert_allclose(state.z, z, atol=1e-9)


def test_the_iterates_of_four_operators_are_those_of_its_formula():
    x = z = np.zeros(30)
    problem, step = Problem(P.SquaredNorm(2), *DIFFERENCE.terms), 0.5 / L
    for state in islice(Solver(FourOperator(0.8), step).iterate(problem), 50):
        y = np.linalg.solve(np.eye(30) + step * A.T @ A, x + step * A.T @ B)
        z = shrink(2 * y - x - step * (2 * y - slope(z)), step * W)
        x = x + 0.8 * (z - y)
        assert_allclose(state.z, z, atol=1e-10)


def test_with_two_proxes_and_nothing_subtracted_four_operators_are_davis_yin():
    problem = Problem(P.LeastSquares(A, B), P.L2Ball(0.3), P.L1(W))
    ours, theirs = (islice(Solver(scheme, 1 / L).iterate(problem), 30) for scheme in (FourOperator(), DavisYin()))
    assert_allclose([state.z for state in ours], [state.z for state in theirs], atol=1e-14)


@pytest.mark.parametrize(
    "solver",
    [
        Solver(ProximalDCA()),
        Solver(ProximalDCA(), Backtracking()),
        Solver(ProximalDCA(False), accelerator=LineSearch()),
        Solver(FourOperator()),
        Solver(FourOperator(1.5), accelerator=LineSearch()),
    ],
    ids=repr,
)
def test_each_ends_at_a_critical_point_under_its_theorem(solver):
    result = solve(DIFFERENCE, Solver.from_spec(solver.to_spec()))
    x = result.solution
    assert "every cluster point is critical" in result.guarantee
    assert_allclose(shrink(x - A.T @ (A @ x - B) + slope(x), W), x, atol=1e-6)


def test_a_line_search_keeps_the_merit_falling():
    for scheme in (FourOperator(1.5), ProximalDCA(False)):
        result = solve(DIFFERENCE, Solver(scheme, accelerator=LineSearch()), record="merit")
        assert np.diff(result.history["merit"]).max() < 1e-12
        assert result.iterations < solve(DIFFERENCE, Solver(scheme)).iterations / 3


@pytest.mark.parametrize(
    ("terms", "solver", "missing"),
    [
        ([P.Sparse(3)], Solver(ProximalDCA()), "extrapolation=False"),
        ([P.L1(W), P.L2Ball()], Solver(FourOperator()), "to declare `lipschitz`"),
        ([P.L1(W), P.SquaredNorm()], Solver(FourOperator(1.5)), "a relaxation of at most 1"),
        ([P.L1(W)], Solver(FourOperator(), accelerator=Anderson()), "Anderson needs convex terms"),
    ],
)
def test_no_theorem_is_claimed_beyond_its_assumptions(terms, solver, missing):
    problem = Problem(P.LeastSquares(A, B), *terms, P.minus(P.L2Norm(W)))
    result = solve(problem, solver.replace(stop=MaxIterations(5)))
    assert result.guarantee is None
    assert missing in result.message


@pytest.mark.parametrize("name", sorted(set(schemes.__all__) - {"ProximalDCA", "FourOperator"}))
def test_any_other_scheme_refuses_a_concave_term_by_name(name):
    inner = {"Ergodic": [ProximalDCA()], "Inertial": [FourOperator(), 0.1]}.get(name, [])
    with pytest.raises(OpsplitError, match=rf"{name} cannot take the concave term Minus\(op=L2Norm.*ProximalDCA"):
        solve(DIFFERENCE, Solver(getattr(schemes, name)(*inner)))


def test_too_many_proxes_are_refused_with_a_way_out():
    with pytest.raises(OpsplitError, match=r"Use FourOperator\(\), or the automatic choice"):
        solve(Problem(*DIFFERENCE.terms, P.L2Ball()), Solver(ProximalDCA()))
    with pytest.raises(OpsplitError, match=r"Use the automatic choice"):
        solve(Problem(P.compose(P.L1(), A, B), *DIFFERENCE.terms[1:]), Solver(FourOperator()))
    with pytest.raises(OpsplitError, match="LineSearch needs a merit that falls"):
        solve(Problem(*DIFFERENCE.terms, P.L2Ball()), Solver(FourOperator(), accelerator=LineSearch()))


def test_a_users_scheme_takes_concave_terms_as_run_p():
    class Mine:
        own_terms = takes_concave = True

        def bind(self, run):
            def update(x, step):
                z = run.g.prox(x - step * (run.f.gradient(x) - run.p.subgradient(x)), step)
                return z, x, z

            return update

    mine, built_in = (solve(DIFFERENCE, Solver(each, 1 / L), record="merit") for each in (Mine(), ProximalDCA(False)))
    assert mine.converged
    assert_allclose(mine.history["merit"], built_in.history["merit"])
