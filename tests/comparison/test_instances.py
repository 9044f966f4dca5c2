import os
from pathlib import Path

import numpy as np
import pytest

from opsplit import OpsplitError, presets, solve
from opsplit.instances import sparse_feasibility, sparse_regression, standardized


def test_regression_follows_the_papers_recipe():
    instance = sparse_regression(395, 500, seed=3)
    assert instance.k == np.count_nonzero(instance.x) == 40
    np.testing.assert_allclose(np.linalg.norm(instance.A, axis=0), 1)
    noise = instance.b - instance.A @ instance.x
    assert noise.std() == pytest.approx(0.01, rel=0.15)
    assert instance.problem(instance.x) == pytest.approx(noise @ noise / 2)


def test_feasibility_follows_the_papers_recipe():
    instance = sparse_feasibility(51, 200, seed=3)
    assert instance.k == np.count_nonzero(instance.x) == 11
    assert instance.A.std() == pytest.approx(1, rel=0.05)
    assert instance.problem(instance.x) < 1e-25
    nearest = np.linalg.pinv(instance.A) @ instance.b
    assert instance.problem(np.zeros(200)) == pytest.approx(nearest @ nearest / 2)


@pytest.mark.parametrize("generator", [sparse_regression, sparse_feasibility])
def test_the_seed_decides_the_instance(generator):
    assert generator(10, 30, 1).problem == generator(10, 30, 1).problem
    assert not np.array_equal(generator(10, 30, 1).A, generator(10, 30, 2).A)


def test_a_constant_column_becomes_zero():
    A = np.array([[0.1, 1], [0.1, 2], [0.1, 6]])
    instance = standardized(A, [0, 1, 2], 1)
    np.testing.assert_allclose(instance.A, np.array([[0, -2], [0, -1], [0, 3]]) / np.sqrt(14))
    np.testing.assert_allclose(instance.b, [-1, 0, 1])
    assert A[0, 1] == 1


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: sparse_regression(0, 5), "m must be"),
        (lambda: sparse_feasibility(5, 5, k=6), "exceeds the 5 columns"),
        (lambda: standardized(np.eye(3), np.ones(3), 1), "b is constant"),
        (lambda: standardized(np.ones(3), [1, 2, 3], 1), "must be a matrix"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(OpsplitError, match=words):
        call()


@pytest.mark.skipif("OPSPLIT_DATA" not in os.environ, reason="OPSPLIT_DATA does not name the folder with colon.npz")
def test_colon_gives_the_papers_entry():
    data = np.load(Path(os.environ["OPSPLIT_DATA"]) / "colon.npz")
    result = solve(standardized(data["A"], data["b"], 10).problem, presets.paper_dr(50, tol=1e-5))
    assert (result.iterations, round(result.objective, 2)) == (3352, 8.08)
