"""Expressions that use a node many times, or are very deep: their results against NumPy, and the calls they take."""

import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator
from support import calls_of

from opsplit import OpsplitError, Problem, Variable, solve, stack
from opsplit.digests.digester import digest
from opsplit.expressions.evaluation import value_of
from opsplit.expressions.layout import Layout
from opsplit.expressions.maps import action_on
from opsplit.linalg.action import Space
from opsplit.prox import SquaredNorm, compose

F = np.random.default_rng(0).standard_normal((3, 3)) / 10
X0 = np.array([1.0, -2.0, 0.5])


def rollout(s, steps, F=F):
    for _ in range(steps):
        s = s + 0.01 * (s.through(F) if hasattr(F, "matvec") else F @ s)
    return s


def power(steps):
    return np.linalg.matrix_power(np.eye(3) + 0.01 * F, steps)


def action_of(expression):
    layout = Layout([*expression.unknowns.values()])
    return action_on(layout, expression, Space(expression.shape, is_complex=expression.is_complex))


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array, aslinearoperator])
def test_a_deep_rollout_is_a_power_of_its_matrix(kind):
    action = action_of(rollout(Variable("s", 3), 1200, kind(F)))
    assert_allclose(action.apply(X0), power(1200) @ X0)
    assert_allclose(action.adjoint(X0), power(1200).T @ X0)


def test_a_deep_rollout_is_solved_saved_and_shown():
    s = Variable("s", 3)
    problem = Problem(compose(SquaredNorm(), rollout(s, 3000) - power(3000) @ X0))
    for other in (pickle.loads(pickle.dumps(problem)), copy.deepcopy(problem)):
        assert other == problem
        assert hash(other.f.K) == hash(problem.f.K)
        assert_allclose(solve(other)[s], X0, rtol=1e-5)
    assert len(repr(problem.f.K)) < 1000
    assert rollout(Variable("t", 3), 3000) - power(3000) @ X0 != problem.f.K


USES = {
    "building": lambda s, steps: rollout(s, steps),
    "value": lambda s, steps: value_of(rollout(s, steps).steps, {"s": X0}),
    "adjoint": lambda s, steps: action_of(rollout(s, steps, aslinearoperator(F))).adjoint(X0),
    "squares": lambda s, steps: action_of(rollout(s, steps, aslinearoperator(F))).column_squares,
    "matrix": lambda s, steps: action_of(rollout(s, steps)),
    "equality": lambda s, steps: rollout(s, steps) == rollout(s, steps),
    "hash": lambda s, steps: hash(rollout(s, steps)),
    "copy": lambda s, steps: copy.deepcopy(rollout(s, steps)),
    "pickle": lambda s, steps: pickle.loads(pickle.dumps(rollout(s, steps))),
    "repr": lambda s, steps: repr(rollout(s, steps)),
    "digest": lambda s, steps: digest(rollout(s, steps)),
}


@pytest.mark.parametrize("use", USES)
def test_the_calls_are_linear_in_the_steps(use):
    s = Variable("s", 3)
    few, many = (calls_of(USES[use], s, steps) for steps in (20, 200))
    assert many < 11 * few


def test_the_derivative_of_a_rollout_with_products():
    def final(s, rate):
        for _ in range(1200):
            s = s - 1e-3 * (rate * s)[::-1] + 1e-4 * s * s
        return s

    s, rate = Variable("s", 3), Variable("rate", ())
    expression, layout, factors = final(s, rate), Layout([s, rate]), {}
    x, move = np.r_[X0, 0.3], np.array([0.2, 0.1, -0.4, 1.0])
    assert_allclose(value_of(expression.steps, layout.views(x), factors), final(X0, 0.3))
    action = action_on(layout, expression, Space((3,), is_complex=False), factors)
    change = (final(**layout.views(x + 1e-6 * move)) - final(**layout.views(x - 1e-6 * move))) / 2e-6
    assert_allclose(action.apply(move), change, rtol=1e-6)
    assert action.adjoint(X0) @ move == pytest.approx(X0 @ change, rel=1e-6)


@pytest.mark.parametrize("dtype", [float, complex])
def test_a_long_stack_of_states_that_build_on_each_other(dtype):
    def states(s, *controls):
        found = [s, np.ones(3)]
        for u in controls:
            found.append(s := F @ s - s[::-1] + u)
        return found

    unknowns = [Variable("s", 3, dtype), *(Variable(f"u{k}", ()) for k in range(40))]
    action, layout = action_of(2 * stack(states(*unknowns))[::2]), Layout(unknowns)
    x = np.random.default_rng(1).standard_normal(layout.size)
    values, at_zero = (np.array(states(*layout.views(point).values())) for point in (x, 0 * x))
    assert not action.is_matrix_free
    assert_allclose(action.apply(x), 2 * (values - at_zero)[::2])


def test_a_sparse_rollout_that_would_fill_in_is_not_multiplied_out():
    n, rng = 2000, np.random.default_rng(0)
    mixing = sparse.csr_array((np.ones(5 * n), rng.integers(n, size=(2, 5 * n))), shape=(n, n))
    action, x = action_of(rollout(Variable("s", n), 30, mixing)), rng.standard_normal(n)
    assert action.is_matrix_free
    assert_allclose(action.apply(x), rollout(x, 30, mixing))


def test_terms_still_share_their_nodes_after_a_pickle():
    early = rollout(Variable("s", 3), 2)
    first, second = pickle.loads(pickle.dumps([early, -early]))
    assert second.operands[0] is first


def test_expressions_that_differ_anywhere_are_unequal():
    u, v = Variable("u", 3), Variable("v", 3)
    each = [u, v, -u, u + v, u - v, v + u, u + 1, u + 2, 1 + u, u * v, F @ u, 2 * F @ u, u[:2], u[1:], u.through(F)]
    assert [[a == b for b in copy.deepcopy(each)] for a in each] == np.eye(len(each), dtype=bool).tolist()
    assert len({*map(digest, each)}) == len(each)


def test_two_of_one_name_among_many_unknowns_are_refused():
    total = sum(Variable(f"u{k}", 2) for k in range(100)) + Variable("u70", 2)
    with pytest.raises(OpsplitError, match="Two unknowns have the name 'u70'"):
        Problem(compose(SquaredNorm(), total))
