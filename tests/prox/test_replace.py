"""`op.replace(...)` gives the operator that a constructor would, and shares what was computed from its map."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pylops
import pytest
from linalg.test_routes import MATRICES, STORAGE, assert_near, every_storage, gaussian, least_squares_prox
from linalg.test_routes import small_thresholds as small_thresholds
from numpy.testing import assert_array_equal
from prox.samples import ROTATION, SAMPLES, every_sample, instances
from scipy import sparse

from opsplit import OpsplitError, Problem, Solver, solve
from opsplit import prox as P
from opsplit.core.costs import Costs, charged_to
from opsplit.core.part import parameters
from opsplit.schemes import DouglasRachford
from opsplit.stopping import MaxIterations

STEP = 0.1


def afresh(op, /, **changes):
    """Call the constructor with the operator's attributes, without `replace`."""
    given = {name: changes.get(name, getattr(op, name)) for name in parameters(type(op))}
    several = given.pop("ops", None) or given.pop("sets", ())
    return type(op)(*several, **given)


def variations(op):
    """Yield each argument's name with another value of its kind, where one is easy to make."""
    for name in parameters(type(op)):
        value = getattr(op, name)
        if isinstance(value, bool):
            yield name, not value
        elif isinstance(value, int):
            yield name, value + 1
        elif isinstance(value, float | np.ndarray):
            yield name, -value if name == "labels" else 0.75 * value
        elif isinstance(value, P.base.Operator):
            yield name, 2 * value
        elif name in ("ops", "sets"):
            yield name, value[::-1]


def outcome(build, x, /, *arguments, **changes):
    try:
        op = build(*arguments, **changes)
        return op, op(x), op.prox(x, STEP).tolist()
    except OpsplitError as error:
        return str(error)


@pytest.mark.parametrize("name", [name for name in SAMPLES if not name.startswith(("from-", "red"))])
def test_a_change_gives_what_the_constructor_does(name):
    for op, shape in instances(name):
        x = gaussian(np.random.default_rng(0), shape)
        before, saved = outcome(afresh, x, op), pickle.dumps(op)
        assert (op, op(x), op.prox(x, STEP).tolist()) == before
        for key, value in variations(op):
            assert outcome(op.replace, x, **{key: value}) == outcome(afresh, x, op, **{key: value})
        assert (op, op(x), op.prox(x, STEP).tolist()) == before == outcome(pickle.loads, x, saved)


@every_sample
def test_no_change_and_a_wrong_keyword(op, shape):
    assert op.replace() == op
    with pytest.raises(OpsplitError, match=r"has no argument 'wieght'|'wieght' is not a property"):
        op.replace(wieght=2)


def test_operators_from_functions_keep_their_declarations():
    op = P.from_functions(np.sum, lambda x, step: x - step, gradient=np.ones_like, convex=True)
    changed = op.replace(prox=lambda x, step: x - 2 * step, lipschitz=0)
    assert (changed.prox([1], 1), changed.gradient([3]), changed.properties.convex) == (-1, 1, True)
    assert (op.prox([1], 1), op.properties.smooth, changed.properties.smooth) == (0, False, True)
    assert P.from_projection(np.abs, convex=False).replace(project=np.sign).prox([-3], 1) == -1
    assert P.from_denoiser(np.abs).replace(denoise=np.sign).prox([-3], 1) == -1


def costs_of(use, *arguments):
    with charged_to(costs := Costs()):
        use(*arguments)
    return costs


def terms_on(A, store):
    """Return terms, each with a change of its data."""
    rng = np.random.default_rng(1)
    x, other = gaussian(rng, (2, A.shape[1]))
    return [
        (P.LeastSquares(store(A), A @ x), {"b": 1 + A @ other}),
        (P.Affine(store(A), A @ x), {"b": A @ other}),
        (P.Quadratic(store(A.T @ A), x), {"q": other}),
        (P.Logistic(store(A), np.sign(A @ x + 1e-9)), {"labels": np.sign(A @ other + 1e-9)}),
    ]


@every_storage
@pytest.mark.parametrize("matrix", ["short tall", "banded wide", "scattered wide"])
def test_new_data_take_no_new_factorisation_and_no_new_bound(matrix, storage):
    A = MATRICES[matrix](float)
    A = sparse.diags_array(np.where(np.arange(A.shape[0]) == 1, 0.05, 1)) @ A  # `Affine` scales such rows
    x = gaussian(np.random.default_rng(2), A.shape[1])
    for op, changes in terms_on(A, STORAGE[storage]):
        size, first, _ = len(pickle.dumps(op)), op.prox(x, 3.0), op.properties.lipschitz
        with charged_to(costs := Costs()):
            changed = op.replace(**changes)
            point = changed.prox(x, 3.0)
        assert costs.factorisations == 0
        assert costs_of(getattr, op.replace().properties, "lipschitz").products <= 3  # which take in the data
        assert_array_equal(point, afresh(op, **changes).prox(x, 3.0))
        assert_array_equal(op.prox(x, 3.0), first)
        assert storage == "operator" or len(pickle.dumps(op)) == size  # SciPy's operators cache their own adjoint


@pytest.mark.parametrize("solver", [None, Solver(DouglasRachford(), 2.0)])
@pytest.mark.parametrize("storage", ["dense", "sparse"])
def test_a_solve_with_new_data_takes_no_factorisation(storage, solver):
    A = MATRICES["short tall" if solver is None else "banded tall"](float)
    b, other = gaussian(np.random.default_rng(3), (2, A.shape[0]))
    fit, ridge = P.LeastSquares(STORAGE[storage](A), b), P.SquaredNorm()
    first, second = (solve(Problem(term, ridge), solver) for term in (fit, fit.replace(b=other)))
    assert (first.factorisations, second.factorisations) == (1, 0)
    assert_near(second.solution, least_squares_prox(A.toarray(), other, np.zeros(A.shape[1]), 1.0), 1e-7)


def test_other_terms_share_their_probes():
    rotated, smooth = P.precompose(P.L1(), ROTATION), P.compose(P.Huber(), 3 * ROTATION)
    assert costs_of(lambda: rotated.replace(op=P.L0())).products == 0
    assert smooth.properties.lipschitz == pytest.approx(9)
    assert costs_of(getattr, smooth.replace(b=np.ones(5)).properties, "lipschitz").products == 0
    fit = P.LeastSquares(pylops.signalprocessing.DCT((45, 45)), np.zeros((45, 45)))
    fit.prox(fit.b, 1.0)
    assert costs_of(lambda: fit.replace(b=fit.b + 1).prox(fit.b, 1.0)).products == 1


def test_a_new_map_shares_nothing():
    fit = P.LeastSquares(np.eye(2), [2, 4])
    assert_near(fit.prox([0, 0], 1.0), [1, 2], 1e-15)
    assert_near(fit.replace(A=2 * np.eye(2)).prox([0, 0], 1.0), [0.8, 1.6], 1e-15)


@pytest.mark.parametrize(("matrix", "storage"), [("scattered wide", "dense"), ("banded wide", "sparse")])
def test_runs_on_one_map_leave_each_other_alone(matrix, storage):
    A = MATRICES[matrix](float)
    sides, steps = gaussian(np.random.default_rng(4), (4, A.shape[0])), [0.01, 1.0, 100.0, 1e4]
    shared = P.LeastSquares(STORAGE[storage](A), sides[0])

    def run(fit, step):
        return solve(Problem(fit, P.L1(0.1)), Solver(DouglasRachford(), step, MaxIterations(30))).solution

    alone = [run(afresh(shared, b=b), step) for b, step in zip(sides, steps, strict=True)]
    with ThreadPoolExecutor(4) as pool:
        assert_array_equal([*pool.map(run, [shared.replace(b=b) for b in sides], steps)], alone)
    workspaces = [shared.replace(b=b).workspace() for b in sides]

    def in_turn():
        return [each.prox(np.ones(A.shape[1]), step) for each, step in zip(workspaces, steps, strict=True)]

    in_turn()
    assert costs_of(in_turn).factorisations == 0
