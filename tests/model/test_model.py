"""The blocks of a term, the scaling of the columns, the centring, and the duals in their several shapes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from opsplit import HasBlocks, OpsplitError, Problem, Properties, Solver, certify, solve
from opsplit import prox as P
from opsplit.model.iterate import Iterate, as_released, by_term, cancelling, duals_on, from_terms, joined
from opsplit.model.model import Model
from opsplit.presolve import centring
from opsplit.schemes import PrimalDual

RANDOM = np.random.default_rng(0)
A, B, X = RANDOM.standard_normal((7, 4)), RANDOM.standard_normal(7), RANDOM.standard_normal(4)
D = np.diff(np.eye(4), axis=0)


def value(blocks, x):
    return sum(block.value(block.argument(x)) for block in blocks)


class Fused:
    """‖Dx − 1‖₁ + ½‖x‖₁ + ½‖Ax − b‖², as a user would write it."""

    properties = Properties(convex=True, mapped=True, shape=(4,))

    def __init__(self, *blocks):
        self.blocks = blocks or ((P.L1(), D, np.ones(3)), (P.L1(0.5), None, 0), (P.SquaredNorm(), A, B))

    def __call__(self, x):
        return sum(h((x if K is None else K @ x) - b) for h, K, b in self.blocks)

    def prox(self, x, step):
        raise NotImplementedError

    def as_blocks(self, shape):
        return self.blocks


# name: (the term, whether each block has a map, whether it needs the graph form)
TERMS = {
    "plain": (P.L1(), [False], False),
    "moved": (2 * P.translate(P.L1(), X), [False], False),
    "least squares": (3 * P.LeastSquares(A, B), [True], False),
    "logistic": (P.Logistic(A, np.sign(B)), [True], False),
    "composed": (P.compose(P.Huber(), sparse.csr_array(A), B), [True], True),
    "nested": (P.compose(P.compose(P.L1(), A.T, X), aslinearoperator(A), B), [True], True),
    "tilted": (P.translate(2 * P.tilt(P.compose(P.L1(), D), X), 1 - X), [True, False], True),
    "total variation": (P.TotalVariation(0.3), [True], True),
    "a user's": (Fused(), [True, False, True], True),
}


class TestBlocks:
    @pytest.mark.parametrize("name", TERMS)
    def test_they_add_up_to_their_term(self, name):
        term, maps, needs_graph = TERMS[name]
        model = Model([P.Zero(), term], X)
        assert sorted(block.K.K is not None for block in model.parts[1]) == sorted(maps)
        assert model.needs_graph == needs_graph
        assert {block.term for block in model.parts[1]} == {1}
        assert len({block.key for block in model.blocks}) == len(model.blocks)
        for x in (X, 3 - X):
            assert value(model.parts[1], x) == pytest.approx(term(x))

    def test_a_factor_scales_the_gradient_and_the_step(self):
        fit, norm = Model([3 * P.LeastSquares(A, B), 2 * P.compose(P.L1(), D)], X).blocks
        assert_allclose(joined([fit], {}, X), 3 * A.T @ (A @ X - B))
        assert_allclose(fit.gradient_at_zero, -3 * B)
        assert_allclose(norm.prox(np.array([3, -0.5, -2]), 0.5), [2, 0, -1])

    @pytest.mark.parametrize("term", [P.Simplex(2), P.HalfSpace(np.ones(4), 2)])
    def test_a_set_as_rows_is_the_same_set(self, term):
        (rows,) = Model([term], X).rows
        assert any(block.K.K is not None for block in rows)
        for x in ([0.5, 0, 1, 0.5], [1, 1, 1, 1], [3, -1, 0, 0], [0, 0, 0, 0]):
            assert value(rows, np.array(x, float)) == term(x)

    def test_the_norms_of_the_groups(self):
        (block,) = Model([P.GroupL2([0, 1, 0, 1])], X).blocks
        assert_allclose(block.group_norms(1e200 * np.array([3, 5, 4, 12])), 1e200 * np.array([5, 13, 5, 13]))


class TestAUsersBlocks:
    REFERENCE = Problem(P.compose(P.L1(), D, np.ones(3)), P.L1(0.5), P.LeastSquares(A, B))

    @pytest.mark.parametrize("solver", [None, Solver(PrimalDual())])
    def test_the_term_solves_with_no_prox(self, solver):
        assert isinstance(Fused(), HasBlocks)
        result = solve(problem := Problem(Fused()), solver)
        assert_allclose(result.solution, solve(self.REFERENCE).solution, atol=1e-5)
        assert certify(problem, result.solution, result.certificate.duals) == result.certificate
        assert result.certificate.duals[0].shape == (3 + 4 + 7,)
        assert_allclose(result.duals[0], np.zeros(4), atol=1e-4)

    @pytest.mark.parametrize("stored", [np.ndarray.tolist, sparse.csr_array, aslinearoperator])
    def test_it_takes_any_map_and_the_calculus(self, stored):
        class Jumps(Fused):
            def as_blocks(self, shape):
                return [(P.L1(), stored(D), [1, 1, 1])]

        own, built_in = Jumps((P.L1(), D, 1)), self.REFERENCE.terms[0]
        ours, theirs = (solve(Problem(P.LeastSquares(A, B), P.translate(h, X))) for h in (own, built_in))
        assert_allclose(ours.solution, theirs.solution, atol=1e-7)

    @pytest.mark.parametrize(
        ("blocks", "words"),
        [
            ((("abc", D, 0),), "function of a block"),
            (((P.L1(), A.T, 0),), r"\(4, 7\)"),
            (((P.L1(), D, np.ones(5)),), r"\(5,\)"),
            (((P.L1(), "abc", 0),), "^K "),
            (((P.L1(), D, [np.nan] * 3),), "^b must"),
            ((P.L1(),), "as_blocks"),
        ],
    )
    def test_bad_blocks_get_a_clear_error(self, blocks, words):
        with pytest.raises(OpsplitError, match=words):
            solve(Problem(Fused(*blocks)))


class TestScaling:
    def test_it_is_one_over_the_norm_of_each_column_of_a_fit(self):
        norms = np.linalg.norm(A, axis=0)
        model = Model([2 * P.LeastSquares(A, B), P.L1()], X)
        assert_allclose(model.curvature, 2 * norms**2)
        assert_allclose(model.scaling, norms.min() / norms)
        assert_array_equal(Model([P.SquaredNorm(), P.L1()], X).scaling, 1)

    def test_it_follows_the_units_of_the_columns_and_not_those_of_the_objective(self):
        def scaling(units, worth):
            terms = [worth * P.LeastSquares(A / units, B), worth * P.compose(P.L1(), D / units)]
            found = Model(terms, X).scaling / units
            return found / found.max()

        assert_allclose(scaling(np.array([1e-5, 1, 1e6, 30]), 1e9), scaling(1.0, 1.0))

    def test_a_changed_map_is_noticed(self):
        fit, limits = P.LeastSquares(A, B), P.Inequalities(D, upper=1)
        model = Model([fit, limits], X)
        assert Model([fit.replace(b=2 * B), limits.replace(upper=3)], X).has_maps_of(model)
        assert not Model([fit.replace(A=2 * A), limits], X).has_maps_of(model)
        assert not Model([2 * fit, limits], X).has_maps_of(model)


class TestCentring:
    RAW = np.c_[A[:, :2] + 2000, A[:, 2] * (A[:, 2] > 0), np.full(7, 2.0)]

    @pytest.mark.parametrize("stored", [np.asarray, sparse.csr_array, sparse.csc_array])
    @pytest.mark.parametrize("penalty", [P.L1([1, 1, 1, 0]), P.L1(np.float32([1, 1, 1, 0])), P.L1(), P.L2Norm()])
    def test_it_is_the_same_function_of_another_variable(self, stored, penalty):
        model = Model([P.LeastSquares(stored(self.RAW), B), penalty, P.compose(P.L1(), D)], X)
        centred = centring.centred(model)
        v = centred.enter(X)
        assert (centred.given, centring.centred(centred)) == (model, centred)
        assert_allclose(centred.restore(v), X, rtol=1e-10)
        assert value(centred.blocks, v) == pytest.approx(value(model.blocks, X))
        assert_allclose(centred.blocks[0].K.dense[:, :2], A[:, :2] - A[:, :2].mean(axis=0), atol=1e-10)
        assert (centred.blocks[1].K.K is None) == (penalty([0, 0, 0, 1]) == 0)

    def test_a_sparse_column_stays_sparse(self):
        matrix = centring.centred(Model([P.LeastSquares(sparse.csr_array(self.RAW), B)], X)).blocks[0].K.stored
        assert matrix.count_nonzero() == np.count_nonzero(self.RAW)

    @pytest.mark.parametrize("stored", [np.asarray, sparse.csr_array])
    @pytest.mark.parametrize("matrix", [A + 2000, np.c_[A[:, :3], np.ones(7)]], ids=["no intercept", "small means"])
    def test_other_data_are_left_alone(self, stored, matrix):
        model = Model([P.LeastSquares(stored(matrix), B)], X)
        assert centring.centred(model) is model


class TestDuals:
    MODEL = Model([P.LeastSquares(A, B), P.compose(P.L1(), D), Fused(), P.Box(-1, 1)], X)
    DUALS = {block.key: RANDOM.standard_normal(block.K.range.shape) for block in MODEL.blocks}  # noqa: RUF012

    def test_they_go_to_the_terms_and_back(self):
        listed = by_term(self.MODEL, self.DUALS)
        assert [dual.shape for dual in listed] == [(7,), (3,), (14,), (4,)]
        back = from_terms(self.MODEL, listed, X)
        assert back.keys() == self.DUALS.keys()
        assert all(np.array_equal(back[key], self.DUALS[key]) for key in back)

    def test_the_released_shapes(self):
        (fit, jumps, _, box), released = by_term(self.MODEL, self.DUALS), as_released(self.MODEL, self.DUALS)
        assert_allclose(np.r_[released[0], released[1], released[3]], np.r_[A.T @ fit, jumps, box])
        assert_allclose(released[2], joined(self.MODEL.parts[2], self.DUALS, X))

    def test_a_plain_block_balances_the_others(self):
        assert_allclose(joined(self.MODEL.blocks, cancelling(self.MODEL, self.DUALS, X), X), 0, atol=1e-13)
        assert cancelling(Model([P.LeastSquares(A, B), P.compose(P.L1(), D)], X), {}, X) is None

    def test_a_normal_of_an_affine_set_becomes_its_multipliers(self):
        model = Model([P.Affine(A[:2], B[:2])], X)
        (multipliers,) = duals_on(model, model.blocks, Iterate(X, {model.whole(0).key: A[:2].T @ [2, -3]})).values()
        assert_allclose(multipliers, [2, -3])
