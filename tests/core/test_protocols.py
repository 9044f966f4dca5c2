"""A user's part gets the run of the built-in one, and a subclass loses only the claims that it may have broken."""

import copy
import pickle
import warnings
from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from prox.samples import every_sample
from scipy import sparse
from scipy.special import expit

from opsplit import OpsplitError, Problem, Properties, Solver, schemes, solve, stopping
from opsplit import prox as P
from opsplit.core import claims
from opsplit.core.inheritance import FUNCTION, holds_for
from opsplit.core.structure import TermStructure
from opsplit.core.traits import is_trusted_scheme
from opsplit.prox.base import Scaled
from opsplit.prox.ties import ties_of

rng = np.random.default_rng(0)
WIDE, TALL = rng.standard_normal((60, 600)), rng.standard_normal((20, 6)) * np.logspace(0, 2, 6)
B, C = WIDE[:, :6].sum(axis=1) + 0.1 * rng.standard_normal(60), rng.standard_normal(20)
LASSO = Problem(P.LeastSquares(TALL, C), P.L1(2.0))


def as_subclass(part):
    """Return the same part as an instance of an empty subclass."""
    other = copy.copy(part)
    object.__setattr__(other, "__class__", type("Subclass", (type(part),), {}))
    return other


def run(problem, solver=None, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return solve(problem, solver, **options)


def assert_same_run(ours, theirs, atol=0.0):
    assert (ours.status, ours.methods, ours.iterations) == (theirs.status, theirs.methods, theirs.iterations)
    assert (ours.plan.methods, ours.plan.linear_solver) == (theirs.plan.methods, theirs.plan.linear_solver)
    assert [each.reason for each in ours.plan.decisions] == [each.reason for each in theirs.plan.decisions]
    assert_allclose(ours.solution, theirs.solution, rtol=0, atol=atol)


class TestEmptySubclasses:
    @every_sample
    def test_terms(self, op, shape):
        random, size = np.random.default_rng(1), int(np.prod(shape))
        A = random.standard_normal((size + 2, size)) * np.logspace(0, 2, size)
        fit = P.compose(P.SquaredNorm(), A, random.standard_normal(size + 2))
        x0 = np.ones(shape, op.properties.dtype)
        for others in (
            [P.SquaredNorm(1, random.standard_normal(shape))],
            [fit, P.Box(-9, 9)][: 2 - np.iscomplexobj(x0)],
        ):
            runs = [run(Problem(*others, each), x0=x0, max_iterations=25) for each in (as_subclass(op), op)]
            assert_same_run(*runs)

    @pytest.mark.parametrize(
        "op",
        [
            *(P.L1(np.linspace(9, 11, 600)), P.ElasticNet(10, 1), P.MCP(10.0), P.SCAD(10.0), P.GroupL2(3, 20)),
            *(P.L21(20), 2 * P.L21(10), P.add_quadratic(P.GroupL2(np.arange(600) % 200, 20), 1)),
        ],
        ids=repr,
    )
    def test_penalties_keep_their_working_sets(self, op):
        x0 = np.zeros(op.properties.shape or (200, 3))
        runs = [solve(Problem(P.LeastSquares(WIDE, B), each), x0=x0) for each in (as_subclass(op), op)]
        assert runs[0].methods == ("working sets",)
        assert_same_run(*runs)

    @pytest.mark.parametrize("name", schemes.BUILT_IN)
    def test_schemes(self, name):
        inner = {"ergodic": [schemes.DouglasRachford()], "inertial": [schemes.ForwardBackward(), 0.1]}
        scheme = schemes.BUILT_IN[name](*inner.get(name, ()))
        sets = Problem(P.Affine(TALL.T, C[:6]), P.Box(-0.1, 0.1))
        problem = sets if name in ("alternating-projections", "cyclic-douglas-rachford", "raar") else LASSO
        runs = [run(problem, Solver(each), max_iterations=60) for each in (as_subclass(scheme), scheme)]
        assert is_trusted_scheme(as_subclass(scheme))
        assert runs[0].guarantee == runs[1].guarantee
        assert_same_run(*runs)

    @pytest.mark.parametrize("name", stopping.BUILT_IN)
    def test_criteria(self, name):
        two = stopping.Residual(1e-7), stopping.MaxIterations(90)
        given = {"objective-below": [10.0], "max-iterations": [90], "time-limit": [1e4], "any-of": two, "all-of": two}
        stop = stopping.BUILT_IN[name](*given.get(name, ()))
        problem = Problem(P.compose(P.L1(), TALL, C), P.Box(-1, 1))
        limit = stopping.MaxIterations(150)
        assert_same_run(*(run(problem, Solver(stop=each | limit)) for each in (as_subclass(stop), stop)))

    def test_an_inner_subclass_does_not_reorder_the_terms(self):
        fit, rival = P.LeastSquares(TALL, C), 3 * P.LInf()
        assert_same_run(*(solve(Problem(fit, 2 * each, rival)) for each in (as_subclass(P.L1()), P.L1())))

    def test_a_subclass_may_have_its_own_constructor(self):
        class Graded(P.L1):
            def __init__(self, top):
                super().__init__(np.linspace(9, top, 600))

        runs = [solve(Problem(P.LeastSquares(WIDE, B), each)) for each in (Graded(11), P.L1(np.linspace(9, 11, 600)))]
        assert_same_run(*runs)


@dataclass
class Absolute:
    weight: np.ndarray
    properties = Properties(convex=True, indicator=False, separable=True)

    def __call__(self, x):
        return float(np.sum(self.weight * np.abs(x)))

    def prox(self, x, step):
        return np.sign(x) * np.maximum(np.abs(x) - step * self.weight, 0)

    def second_derivative(self, x):
        return np.where(x == 0, np.inf, 0.0)

    def restricted(self, shape, entries):
        return Absolute(np.broadcast_to(self.weight, shape).ravel()[entries])


class RowNorms:
    properties = Properties(convex=True, indicator=False, slices=-1)
    of_group_norms = True

    def __init__(self, weight):
        self.weight = weight

    def __call__(self, x):
        return self.weight * float(np.linalg.norm(x, axis=-1).sum())

    def prox(self, x, step):
        norms = np.linalg.norm(x, axis=-1, keepdims=True)
        return x * (1 - step * self.weight / np.maximum(norms, step * self.weight))

    def second_derivative(self, x):
        return np.where(x.any(axis=-1, keepdims=True), np.zeros(x.shape), np.inf)


class Form:
    """½xᵀQx + qᵀx."""

    def __init__(self, Q, q):
        self.Q, self.q, self.dense = Q, q, Q.toarray() if sparse.issparse(Q) else Q
        low, *_, high = np.linalg.eigvalsh(self.dense)
        self.properties = Properties(
            convex=True, indicator=False, quadratic=True, lipschitz=high, curvature=low, shape=q.shape
        )

    def __call__(self, x):
        return float(x @ self.Q @ x / 2 + self.q @ x)

    def gradient(self, x):
        return self.Q @ x + self.q

    def prox(self, x, step):
        return np.linalg.solve(np.eye(x.size) + step * self.dense, x - step * self.q)

    def constant_hessian(self):
        return self.Q


class Softplus:
    """It has no prox."""

    shift = 1.0

    def __init__(self, **facts):
        self.properties = Properties(**facts)

    def __call__(self, x):
        return float(np.logaddexp(0, TALL @ x - C).sum() + np.sum((x - self.shift) ** 2))

    def gradient(self, x):
        return TALL.T @ expit(TALL @ x - C) + 2 * (x - self.shift)


class TestWrittenFromTheManual:
    @pytest.mark.parametrize(
        "others", [[P.LeastSquares(WIDE, B)], [P.compose(P.Huber(), TALL, C), P.L2Ball(5)]], ids=["wide", "scaled"]
    )
    def test_a_separable_term(self, others):
        weight = np.linspace(9, 11, others[0].properties.shape[0])
        assert_same_run(*(solve(Problem(*others, each)) for each in (Absolute(weight), P.L1(weight))), atol=1e-9)

    @pytest.mark.parametrize(("A", "b", "methods"), [(WIDE, B, "working sets"), (TALL, C, "splitting")])
    def test_a_sliced_term(self, A, b, methods):
        x0 = np.zeros((A.shape[1] // 3, 3))
        runs = [solve(Problem(P.LeastSquares(A, b), each), x0=x0) for each in (RowNorms(20.0), P.L21(20))]
        assert runs[0].methods[0] == methods
        assert_same_run(*runs, atol=1e-9)

    @pytest.mark.parametrize("stored", [np.asarray, sparse.csc_array])
    def test_a_quadratic_term(self, stored):
        Q, q, rows = stored(TALL.T @ TALL), TALL.T @ C, P.Inequalities(WIDE[:9, :6], -0.01, 0.02)
        assert_same_run(*(solve(Problem(each, rows)) for each in (Form(Q, q), P.Quadratic(Q, q))), atol=1e-9)

    @pytest.mark.parametrize("facts", [{}, {"convex": True}, {"convex": True, "lipschitz": 1e5}], ids=str)
    @pytest.mark.parametrize("other", [P.L1(0.5), P.Inequalities(WIDE[:3, :6], upper=0.1)], ids=["plain", "mapped"])
    def test_a_smooth_term(self, facts, other):
        mine = Softplus(**facts)
        terms = mine, P.Smooth(mine, mine.gradient, **facts)
        assert_same_run(*(run(Problem(each, other), x0=np.zeros(6), max_iterations=60) for each in terms))

    def test_a_term_with_no_prox_goes_into_rules_and_pickles(self):
        term = pickle.loads(pickle.dumps(2 * P.translate(Softplus(convex=True), np.zeros(6))))
        result = solve(Problem(term, P.Zero()))
        assert result.converged
        assert_allclose(Softplus().gradient(result.solution), 0, atol=1e-4)
        assert term.op.op.shift == 1

    def test_a_denoiser(self):
        class Halving:
            properties = Properties(convex=False, inexact="it is a denoiser", denoiser=True, fixed_steps=1)

            def __call__(self, x):
                return 0.0

            def prox(self, x, step):
                return x / 2

        terms = Halving(), P.from_denoiser(lambda x: x / 2)
        runs = [solve(Problem(P.SquaredNorm(1, C), Scaled(each, 3))) for each in terms]
        assert_same_run(*runs)
        assert_allclose(runs[0].solution, C / 4, rtol=1e-4)  # halving is the prox of ½‖x‖² at step 1

    def test_a_set_with_rows(self):
        simplex = P.Simplex()

        class Weights:
            properties = Properties(convex=True, indicator=True)
            __call__, prox = simplex.__call__, simplex.prox

            def as_rows(self, shape):
                return [(P.Point(0), np.ones((1, shape[0])), [1.0]), (P.NonNegative(), None, 0)]

        assert_same_run(*(solve(Problem(P.LeastSquares(TALL, C), each)) for each in (Weights(), simplex)))

    def test_step_groups_are_renumbered_or_refused(self):
        class Grouped(RowNorms):
            def step_groups(self, shape):
                return self.weight

        assert_array_equal(ties_of(Grouped([7, -1, 7, 3]), (4,)), [2, 0, 2, 1])
        with pytest.raises(OpsplitError, match="whole number for each entry"):
            ties_of(Grouped([0, 1]), (4,))

    def test_a_hessian_needs_a_declared_gradient(self):
        term = Form(np.eye(6), np.ones(6))
        term.properties = Properties(convex=True, shape=6)
        with pytest.raises(OpsplitError, match="constant_hessian"):
            solve(Problem(term, P.L1()))

    def test_smooth_spares_the_search_for_a_constant(self):
        asked = []
        facts = Properties(lipschitz=lambda: asked.append(1) or 2.0, smooth=True).replace(convex=True)
        assert (facts.smooth, asked) == (True, [])
        assert facts.lipschitz == 2
        assert not Properties(lipschitz=lambda: None).smooth
        with pytest.raises(OpsplitError, match="needs lipschitz"):
            Properties(smooth=True)


class TestOverrides:
    @every_sample
    def test_no_built_in_term_outdates_its_own_claims(self, op, shape):
        names = {name for name in vars(TermStructure) if name[0] != "_"} - {"data_arguments", "with_data"}
        names |= {"_declare"} if op._summands(shape) is None else {"_declare", "_summands"}
        assert [name for name in names if hasattr(type(op), name) and not holds_for(type(op), name, FUNCTION)] == []

    @pytest.mark.parametrize("base", [P.SquaredNorm, lambda: Form(np.eye(6), np.zeros(6))], ids=["built-in", "own"])
    def test_another_function_has_no_inherited_hessian(self, base):
        class Doubled(type(base())):
            properties = Properties(convex=True, lipschitz=2.0)

            def __call__(self, x):
                return float(x @ x)

            def gradient(self, x):
                return 2 * x

            def prox(self, x, step):
                return x / (1 + 2 * step)

        term = Doubled.__new__(Doubled)
        assert claims.constant_hessian_of(base()) is not None
        result = solve(Problem(term, P.compose(P.SquaredNorm(), TALL, C)))
        assert_allclose(result.solution, np.linalg.solve(2 * np.eye(6) + TALL.T @ TALL, TALL.T @ C), rtol=1e-5)

    def test_another_penalty_is_not_restricted_or_conjugated_as_its_base(self):
        class Doubled(P.L1):
            def __call__(self, x):
                return 2 * super().__call__(x)

            def prox(self, x, step):
                return super().prox(x, 2 * step)

        fit = P.LeastSquares(WIDE, B)
        assert solve(Problem(fit, Doubled(5))).objective == pytest.approx(solve(Problem(fit, P.L1(10))).objective)
        assert_allclose(P.conjugate(Doubled(1)).prox([5.0, 1.5], 1.0), [2, 1.5])

    def test_a_proxy_does_not_forward_claims(self):
        class Proxy:
            def __getattr__(self, name):
                return getattr(P.SquaredNorm(), name)

        assert claims.constant_hessian_of(Proxy()) is None

    @pytest.mark.parametrize("wrap", [lambda scheme: scheme, schemes.Ergodic])
    def test_a_scheme_with_another_update_is_not_trusted(self, wrap):
        class Other(schemes.DouglasRachford):
            def bind(self, run):
                return super().bind(run)

        assert not is_trusted_scheme(wrap(Other()))


@pytest.mark.parametrize(
    ("term", "name", "value"),
    [(P.L1(0.7), "weight", 0.7), (P.MCP(1, 40), "concavity", 40), (Softplus(convex=True, lipschitz=1e5), "shift", 1)],
)
def test_own_terms_forward_attributes(term, name, value):
    seen = []

    class Reader(schemes.DavisYin):
        def bind(self, run):
            seen.append((getattr(run.terms[1], name), hasattr(run.terms[1], "absent")))
            return super().bind(run)

    run(Problem(P.LeastSquares(TALL, C), term), Solver(Reader(), 1e-6), max_iterations=1)
    assert seen[0] == (value, False)
