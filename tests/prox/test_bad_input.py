"""Bad arguments are refused, with a message that names the cause."""

import numpy as np
import pytest

from opsplit import OpsplitError
from opsplit import prox as P

ONES = np.ones(3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: P.L1(-1), "weight must be at least 0"),
        (lambda: P.L0([1, np.nan]), "weight must be finite"),
        (lambda: P.L1().prox([], 1), "empty"),
        (lambda: P.L1().prox("ab", 1), "array of numbers"),
        (lambda: P.L2Norm([1, 2]), "weight must be a real number"),
        (lambda: P.Huber(0), "delta must be positive"),
        (lambda: P.ElasticNet([1, 2], ONES), "shapes do not match"),
        (lambda: P.SortedL1([1, 2]), "must not increase"),
        (lambda: P.GroupL2([[0, 1], [1, 2]]), "index 1 is listed more than once"),
        (lambda: P.GroupL2([[0, 1], []]), "at least one index"),
        (lambda: P.GroupL2([[0, -1]]), "at least 0"),
        (lambda: P.GroupL2([0.5, 1]), "whole numbers"),
        (lambda: P.GroupL2([True, False]), "not a mask"),
        (lambda: P.GroupL2([[0, 1]], [1, 2]), "there are 1 groups"),
        (lambda: P.GroupL2([[0, 5]]).prox(ONES, 1), "index 5"),
        (lambda: P.GroupL2(2).prox(ONES, 1), "groups of 2"),
        (lambda: P.TotalVariation1D().prox(np.eye(2), 1), "takes a vector"),
        (lambda: P.SecondOrderCone()(np.eye(2)), "takes a vector"),
        (lambda: P.Nuclear().prox(ONES, 1), "takes a matrix"),
        (lambda: P.PSDCone().prox(np.ones((2, 3)), 1), "square matrix"),
        (lambda: P.MCP(1, 0), "concavity"),
        (lambda: P.SCAD(1, 2), "a must be greater than 2"),
        (lambda: P.LogSum(1, 0), "scale"),
        (lambda: P.CappedL1(1, -1), "cap"),
        (lambda: P.Box(1, 0), "empty"),
        (lambda: P.HalfSpace([0, 0], 1), "a is zero"),
        (lambda: P.L1Ball(-1), "radius"),
        (lambda: P.Simplex(0), "total"),
        (lambda: P.Sparse(1.5), "whole number"),
        (lambda: P.Sparse(4).prox(ONES, 1), "exceeds the 3 entries"),
        (lambda: P.SparseSimplex(0), "k must be at least 1"),
        (lambda: P.FiniteSet([]), "empty"),
        (lambda: P.FiniteSet(np.eye(2)), "Union"),
        (lambda: P.Union(), "empty"),
        (lambda: P.Union(P.Box(), P.L1()), r"sets\[1\] must be a set"),
        (lambda: P.Union(P.Point([1, 2]), P.Point(ONES)), "shapes do not match"),
        (lambda: P.SquaredDistance(P.L1()), "must be a set"),
        (lambda: P.Logistic(np.eye(2), [0, 1]), r"2\*labels - 1"),
        (lambda: P.Logistic(np.eye(2), ONES), "labels has shape"),
        (lambda: P.Logistic(1j * np.eye(2), [1, 1]), "must be real"),
        (lambda: P.Smooth(np.sum, None, 1), "gradient must be a function"),
        (lambda: -1 * P.L1(), "factor must be positive"),
        (lambda: P.translate(P.L1, 1), "Pass an instance"),
        (lambda: P.tilt(P.L1(ONES), [1, 2]), "shapes do not match"),
        (lambda: P.add_quadratic(P.L1(), -2).prox(ONES, 0.5), "step below 0.5"),
        (lambda: P.precompose(P.L1(), [[1, 0], [0, 2]]), "QQᴴ = cI"),
        (lambda: P.precompose(P.L1(), [[0, 0]]), "QQᴴ = cI"),
        (lambda: P.precompose(P.L1(ONES), np.eye(2)), "shapes do not match"),
        (lambda: P.conjugate(P.L0()), "must be convex"),
        (lambda: P.envelope(P.L1(), 0), "mu"),
        (lambda: P.separable(P.L1(), P.L1(), blocks=[2]), "1 entries for 2"),
        (lambda: P.separable(P.L1(), P.L1(), blocks=[[0], [2]]), "leaves out index 1"),
        (lambda: P.separable(P.L1(ONES), blocks=[2]), "has length 2"),
        (lambda: P.separable(P.L1(), P.L1()).prox(ONES, 1), "blocks cover 2"),
        (lambda: P.spectral(P.L1([2, 1])), "ignores the order"),
        (lambda: P.spectral(P.TotalVariation1D()).prox(np.eye(3), 1), "ignores the order"),
        (lambda: P.spectral(P.Linear(5)).prox(np.eye(2), 1), "ignores the signs"),
        (lambda: P.from_functions(np.sum, np.add, convx=True), "Did you mean 'convex'"),
        (lambda: P.from_functions(np.all, np.add)(ONES), "0 inside and inf outside"),
        (lambda: P.from_projection(np.sum).prox(ONES, 1), "returned shape"),
    ],
)
def test_is_refused(call, message):
    with pytest.raises(OpsplitError, match=message) as caught:
        call()
    assert isinstance(caught.value, ValueError | TypeError)
