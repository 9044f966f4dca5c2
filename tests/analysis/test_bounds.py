"""The bounds after N iterations agree with closed forms, with PEPit and with runs, and what has none says so."""

import math
from itertools import count, islice

import numpy as np
import pytest

from opsplit import OpsplitError, Problem, Properties, Solver, schemes
from opsplit.analysis import semidefinite, worst_case
from opsplit.prox import L1, Huber, Zero
from opsplit.schemes import FISTA, DavisYin, DouglasRachford, Ergodic, ForwardBackward, Halpern, Inertial, Relaxed

clarabel = pytest.importorskip("clarabel")

CONVEX, SMOOTH = Properties(convex=True), Properties(convex=True, lipschitz=3)
STRONG = Properties(curvature=0.3, lipschitz=3)


def bound(scheme, *terms, step=1 / 3, N=4, measure="objective"):
    return worst_case(scheme, *terms, step=step, iterations=N, measure=measure).bound


def close(value):
    return pytest.approx(value, rel=1e-6, abs=0)


@pytest.mark.parametrize(("N", "L"), [(1, 1), (2, 1e-7), (5, 1e9), (10, 3)])
def test_the_closed_forms(N, L):
    f, step = Properties(convex=True, lipschitz=L), 1 / L
    assert bound(ForwardBackward(), f, CONVEX, step=step, N=N) == close(L / (4 * N))
    # Lieder's ‖x − Tx‖ ≤ 2/(k + 1) after k = N − 1 updates, where x − Tx = 2(y − z).
    assert bound(Halpern(restart=0), CONVEX, CONVEX, step=step, N=N, measure="residual") == close(1 / N)
    of_gu_and_yang = math.sqrt((N - 1) ** (N - 1) / N**N)
    assert bound(DouglasRachford(), CONVEX, CONVEX, step=step, N=N, measure="residual") == close(of_gu_and_yang)


@pytest.mark.parametrize("step", [1e-3, 0.2, 0.6, 1.5])
def test_gradient_descent_has_the_bound_of_drori_and_teboulle(step):
    assert bound(DavisYin(), SMOOTH, step=step) == close(1.5 * max(1 / (8 * 3 * step + 1), (1 - 3 * step) ** 8))


def test_a_tiny_bound_keeps_its_digits_or_is_refused():
    f = Properties(curvature=0.8, lipschitz=1)
    assert bound(DavisYin(), f, step=1.2, N=8) == close(0.2**16 / 2)
    with pytest.raises(OpsplitError, match="lost in rounding error"):
        bound(DavisYin(), f, step=1.2, N=20)


def test_the_best_step():
    found = worst_case(DavisYin(), SMOOTH, iterations=1)
    assert (found.bound, found.step) == pytest.approx((3 / 8, 1.5 / 3), rel=1e-4)
    assert repr(worst_case(DavisYin(), SMOOTH, step=0.5, iterations=1)).startswith("Bound(bound=0.375, step=0.5, ")


class Momentum:
    """A user's own, which keeps its last z to itself."""

    stateful = True

    def __init__(self, factor=lambda k, move, ascent: k / (k + 3)):
        self.factor = factor

    def bind(self, run):
        last, counter = run.x0, count()

        def update(x, step):
            nonlocal last
            z = run.g.prox(x - step * run.f.gradient(x), step)
            move, last = z - last, z
            return z + self.factor(next(counter), move, x - z) * move, x, z

        return update


class MomentumInItsState:
    own_terms = True

    def initial(self, run, step):
        return np.stack([run.x0, run.x0])

    def bind(self, run):
        counter = count()

        def update(state, step):
            (x, last), k = state, next(counter)
            z = run.g.prox(x - step * run.f.gradient(x), step)
            return np.stack([z + k / (k + 3) * (z - last), z]), x, z

        return update


@pytest.mark.parametrize("scheme", [Momentum(), MomentumInItsState()])
def test_a_users_momentum_has_the_bound_of_taylor_hendrickx_and_glineur(scheme):
    assert bound(scheme, SMOOTH, CONVEX, N=5) == close(2 * 3 / (5**2 + 5 * 5 + 2))


def test_a_restart_after_a_fixed_count_is_linear():
    assert bound(Momentum(lambda k, *_: (k % 2) * 0.3), SMOOTH, CONVEX) < bound(ForwardBackward(), SMOOTH, CONVEX)


@pytest.mark.parametrize(
    ("scheme", "twin"),
    [
        (schemes.ProximalDCA(extrapolation=False), ForwardBackward()),
        (schemes.ADMM(), DouglasRachford()),
        (schemes.FourOperator(), DouglasRachford()),
        (schemes.Ryu(1.5), Relaxed(1.5)),
    ],
    ids=repr,
)
def test_the_same_iterates_have_the_same_bound(scheme, twin):
    assert bound(scheme, STRONG, CONVEX) == close(bound(twin, STRONG, CONVEX))


def test_a_run_attains_the_bound():
    """Huber's function, with its kink where the last iterate lands."""
    N, problem = 4, Problem(Huber(delta=1 / 9), Zero())
    *_, state = islice(Solver(ForwardBackward(), 1.0).iterate(problem, np.ones(1)), N)
    assert problem(state.z) == close(bound(DavisYin(), Properties(convex=True, lipschitz=1), step=1, N=N))
    problem = Problem(Zero(), L1(1 / (2 * N)))
    *_, state = islice(Solver(ForwardBackward(), 1.0).iterate(problem, np.ones(1)), N)
    assert problem(state.z) == close(bound(ForwardBackward(), Properties(convex=True, lipschitz=1), CONVEX, step=1))


def by_pepit(name, terms, step, N, measure):
    """Each method is written out here from its paper."""
    library = pytest.importorskip("PEPit")
    from PEPit import functions
    from PEPit.primitive_steps import proximal_step

    pep = library.PEP()
    f, g = (
        pep.declare_function(functions.SmoothFunction, L=term.lipschitz)
        if term.curvature < 0
        else pep.declare_function(functions.SmoothStronglyConvexFunction, mu=term.curvature, L=term.lipschitz)
        if term.lipschitz
        else pep.declare_function(functions.StronglyConvexFunction, mu=term.curvature)
        for term in terms
    )
    solution = (f + g).stationary_point()
    least, slope = (f + g)(solution), f.gradient(solution) if terms[0].lipschitz else f.list_of_points[-1][1]
    x = last = x0 = pep.set_initial_point()
    t, zs = 1, []
    for k in range(N):
        if name in ("forward-backward", "FISTA"):
            y = x
            z, _, at_z = proximal_step(x - step * f.gradient(x), g, step)
            before, t = t, (1 + math.sqrt(1 + 4 * t * t)) / 2 if name == "FISTA" else 1
            x, last = z + (before - 1) / t * (z - last), z
        else:
            y = proximal_step(x, f, step)[0]
            z, _, at_z = proximal_step(2 * y - x, g, step)
            x = x0 / (k + 2) + (k + 1) / (k + 2) * (x + 2 * (z - y)) if name == "Halpern" else x + z - y
        if name == "inertial":
            x, last = x + 0.25 * (k > 0) * (x - last), x
        zs.append(z)
    fixed_point = solution if name in ("forward-backward", "FISTA") else solution + step * slope
    pep.set_initial_condition((x0 - fixed_point) ** 2 <= 1)
    if name == "ergodic" and measure == "objective":
        z = sum(zs[1:], zs[0]) / N
        at_z = g(z)
    pep.set_performance_metric((z - y) ** 2 if measure == "residual" else f(z) + at_z - least)
    return pep.solve(solver="CLARABEL", verbose=0) ** (0.5 if measure == "residual" else 1)


SCHEMES = {
    "forward-backward": ForwardBackward(),
    "FISTA": FISTA(restart=False),
    "DR": DouglasRachford(),
    "Halpern": Halpern(restart=0),
    "inertial": Inertial(DouglasRachford(), 0.25),
    "ergodic": Ergodic(DouglasRachford()),
}


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("name", SCHEMES)
@pytest.mark.parametrize(
    ("terms", "step", "N", "measure"),
    [
        ((SMOOTH, CONVEX), 1 / 3, 5, "objective"),
        ((STRONG, Properties(curvature=0.2)), 0.55, 3, "objective"),
        ((STRONG, CONVEX), 0.25, 4, "residual"),
        ((Properties(curvature=-3, lipschitz=3), Properties(curvature=4)), 0.1, 2, "objective"),
    ],
)
def test_beside_pepit(name, terms, step, N, measure):
    wanted = by_pepit(name, terms, step, N, measure)
    assert bound(SCHEMES[name], *terms, step=step, N=N, measure=measure) == pytest.approx(wanted, rel=1e-5)


@pytest.mark.parametrize(
    ("scheme", "terms", "step"),
    [
        (DouglasRachford(), (CONVEX, CONVEX), 1),
        (DouglasRachford(), (CONVEX, SMOOTH), None),
        (DavisYin(), (SMOOTH, CONVEX, CONVEX), 0.3),
        (DouglasRachford(), (SMOOTH, Properties(curvature=-2)), 1),
    ],
)
def test_no_bound_is_no_number(scheme, terms, step):
    """z may be outside the domain of the term whose prox came first, and in the last case a prox need not exist."""
    found = worst_case(scheme, *terms, step=step, iterations=3)
    assert found.bound == math.inf
    assert "unbounded" in repr(found)


@pytest.mark.parametrize("iterations", [3, 8])
def test_an_inaccurate_programme_is_no_number(monkeypatch, iterations):
    def hasty(settings=clarabel.DefaultSettings):
        made = settings()
        made.max_iter = iterations
        return made

    monkeypatch.setattr(clarabel, "DefaultSettings", hasty)
    with pytest.raises(semidefinite.StalledError, match=r"could not solve.*fewer iterations"):
        bound(ForwardBackward(), SMOOTH, CONVEX)


class ReadsADualOutsideItsState:
    own_terms = True

    def bind(self, run):
        f, g = run.terms
        start = g.dual
        return lambda x, step: (z := g.prox(x - step * (f.gradient(x) + start), step), x, z)


@pytest.mark.parametrize(
    ("scheme", "reason"),
    [
        (FISTA(), r"not linear.*FISTA\(restart=False\)"),
        (Halpern(), r"not linear.*Halpern\(restart=0\)"),
        (Halpern(restart=1e-9), "not linear"),
        (schemes.RestartedHalpern(), "not linear"),
        (schemes.ProximalDCA(), "not linear"),
        (Momentum(lambda k, move, ascent: 0.5 * (move @ ascent <= 0)), "not linear"),
        (Momentum(lambda k, move, ascent: 0.5 * (k < 5 or np.abs(move).max() < 1e6)), "not linear"),
        (Momentum(lambda k, move, ascent: np.random.default_rng().random()), "not linear"),
        (schemes.RAAR(), "does not rest at a solution"),
        (ReadsADualOutsideItsState(), "its first x does not hold"),
    ],
)
def test_a_scheme_with_no_bound_is_refused_with_the_reason(scheme, reason):
    for step in (0.1, None):
        with pytest.raises(OpsplitError, match=reason):
            bound(scheme, SMOOTH, CONVEX, step=step, N=12)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"iterations": 0}, "iterations must"),
        ({"iterations": 2.5}, "whole number"),
        ({"iterations": 10**9}, "too many.*in 50 iterations"),
        ({"iterations": 2, "measure": "gap"}, "'objective' or 'residual'"),
        ({"measure": "residual"}, "Pass iterations=N"),
    ],
)
def test_bad_arguments_are_explained(options, words):
    with pytest.raises(OpsplitError, match=words):
        worst_case(DouglasRachford(), SMOOTH, CONVEX, **options)
