"""Every continuous argument of every built-in operator, against central differences of tight cold solves."""

import inspect

import numpy as np
import pytest
from prox.samples import LABELS, REAL_FUNCTIONS, REAL_ONLY, SAMPLES, SQUARE, TALL, WIDE, WITHOUT_PROX, V, W, instances
from scipy.linalg import expm

from opsplit import Problem, sensitivity, solve
from opsplit import prox as P
from opsplit.assembly.sensitivity import Solved

LENGTH = 1e-4
POSITIVE = np.array([2.0, 1.4, 1.1, 0.6, 0.3])
COMPLEX = WIDE + 1j * TALL[:3]

# What the shared samples leave out, or have at the edge of its range.
MORE = {
    "squared-norm": [P.SquaredNorm(POSITIVE, V + 1j * W)],
    "least-squares": [P.LeastSquares(COMPLEX, 1j + V[:3])],
    "quadratic": [
        P.Quadratic(WIDE.T @ WIDE, V),
        P.Quadratic(SQUARE / 4, V),
        P.Quadratic(COMPLEX.conj().T @ COMPLEX, V),
    ],
    "capped-l1": [P.CappedL1(POSITIVE, 9.0)],
    "add-quadratic": [P.add_quadratic(P.L1(), 2)],
    "logistic": [P.Logistic(WIDE, LABELS[:3], POSITIVE[:3])],
    "compose": [P.compose(P.L1(), COMPLEX, 1j + V[:3]), P.compose(P.Huber(0.5), TALL, TALL[:, 0])],
    "inequalities": [P.Inequalities(TALL, -0.2 - np.arange(12) / 50, 0.3)],
    "total-variation": [(P.TotalVariation(0.3 + np.abs(WIDE[:, :3]), spacing=(0.7, 1.3)), (3, 3))],
    "logistic-loss": [P.LogisticLoss(LABELS[:5], POSITIVE)],
    "hinge-loss": [P.HingeLoss(LABELS[:5], POSITIVE)],
    "quantile-loss": [P.QuantileLoss(0.3, POSITIVE)],
    "poisson-loss": [P.PoissonLoss(POSITIVE, POSITIVE[::-1])],
    "log-poisson-loss": [P.LogPoissonLoss(POSITIVE, POSITIVE[::-1])],
    "softmax-loss": [(P.SoftmaxLoss([2, 0], POSITIVE[:2]), (2, 3))],
    "sorted-l1": [P.SortedL1(POSITIVE)],
    "mcp": [P.MCP(POSITIVE, 3)],
    "box": [P.Box(-POSITIVE / 9, POSITIVE / 7)],
    "affine": [P.Affine(COMPLEX, 1j + V[:3])],
    "half-space": [P.HalfSpace(V, -9)],
    "simplex": [P.Simplex(2, upper=0.3 + POSITIVE / 5), (P.Simplex(1.5, axis=1), (2, 3))],
    "union": [P.Union(P.L2Ball(0.4, V / 9), P.Point(9 + V)), P.Union(P.Point(9 + V), P.L1Ball(0.3))],
}
REPLACED = {"sorted-l1", "quadratic"}  # the shared samples have tied weights, and no lower bound

NOT_CONTINUOUS = {"k", "labels", "classes", "groups", "blocks", "axis", "axes", "shape", "isotropic", "coupled"}
NOT_CONTINUOUS |= {"value", "gradient", "prox", "denoise", "project", "properties", "lipschitz", "curvature", "convex"}
WITHOUT_SLOPE = {"l0": ["weight"], "capped-l1": ["cap"]}  # they only choose among local minima
NO_OBJECTIVE = {"from-denoiser", "red"}


def samples_of(name):
    more = [each if isinstance(each, tuple) else (each, (5,)) for each in MORE.get(name, [])]
    return more if name in REPLACED else instances(name) + more


def paths_in(op):
    """Yield the path of each continuous argument, and its value."""
    for name, value in op._arguments().items():
        if name in NOT_CONTINUOUS or value is None:
            continue
        if hasattr(value, "prox"):
            yield from (((name, *path), inner) for path, inner in paths_in(value))
        elif isinstance(value, tuple) and hasattr(value[0], "prox"):
            yield from (((name, i, *path), inner) for i, each in enumerate(value) for path, inner in paths_in(each))
        else:
            yield (name,), np.asarray(value)


def changed(holder, path, value):
    if not path:
        return value if value.ndim else value.item()
    if isinstance(holder, tuple):
        return tuple(changed(each, path[1:], value) if i == path[0] else each for i, each in enumerate(holder))
    return holder.replace(**{path[0]: changed(getattr(holder, path[0]), path[1:], value)})


def normal(rng, shape, is_complex):
    return rng.normal(size=shape) + (1j * rng.normal(size=shape) if is_complex else 0)


def curve_through(rng, value, keeps_rows_orthogonal):
    """Return a curve of valid values, and its tangent. An array's zeros and ones may lie on an edge, so they stay."""
    if keeps_rows_orthogonal:
        turn = normal(rng, (5, 5), np.iscomplexobj(value))
        rate = turn - turn.conj().T + np.eye(5)
        return lambda t: value @ expm(t * rate), value @ rate
    is_inside = np.isfinite(value) & (((value != 0) & (value != 1)) | (value.ndim == 0))
    move = np.where(is_inside, normal(rng, value.shape, np.iscomplexobj(value)), 0)
    return lambda t: value + t * move, move


def derivatives_of(name, op, shape, is_complex):
    """For each argument, and for ⟨v, solution⟩ and the objective, yield the derivative and the difference."""
    rng = np.random.default_rng(1)
    fit = P.SquaredNorm(2 + rng.random(shape), 1.5 * normal(rng, shape, is_complex))

    problem, v = Problem(fit, op), normal(rng, shape, is_complex)
    result = solve(problem, tol=1e-11)
    start = None if op.properties.convex else result  # a cold start may end at another local minimum
    mappings = [sensitivity(problem, result, v)]
    if name not in NO_OBJECTIVE:
        with np.errstate(all="ignore"):
            mappings.append([term.mapping() for term in Solved(problem, result).gradients(None)])
    assert not NOT_CONTINUOUS & set(mappings[0][1])
    assert {path[0] for path, _ in paths_in(op)} <= set(mappings[0][1])

    for index, path, value in [(0, ("center",), fit.center), *((1, *each) for each in paths_in(op))]:
        curve, move = curve_through(rng, value, (name, *path) == ("precompose", "Q"))
        nearby = (Problem(*changed((fit, op), (index, *path), curve(t))) for t in (LENGTH, -LENGTH))
        ahead, behind = (solve(each, x0=start, tol=1e-11) for each in nearby)
        differences = np.vdot(v, ahead.solution - behind.solution).real, ahead.objective - behind.objective
        for kind, gradient, difference in zip(("solution", "objective"), mappings, differences, strict=False):
            for key in (index, *path):
                gradient = gradient[key]
            assert np.shape(gradient) == value.shape
            yield (index, *path), kind, np.vdot(gradient, move).real, difference / (2 * LENGTH)


@pytest.mark.parametrize("name", P.BUILT_IN)
def test_every_argument_has_the_gradient_that_differences_of_solves_show(name):
    compared, moved = set(), set()
    for number, (op, shape) in enumerate(samples_of(name)):
        has_complex_data = any(np.iscomplexobj(value) for _, value in paths_in(op))
        takes_complex = name not in REAL_ONLY | REAL_FUNCTIONS and not op.properties.real
        for is_complex in [False] * (not has_complex_data) + [True] * takes_complex:
            for path, kind, ours, difference in derivatives_of(name, op, shape, is_complex):
                assert ours == pytest.approx(difference, rel=1e-4, abs=1e-6), (number, is_complex, path, kind)
                if path[0] == 1:
                    compared.add((path[1], kind))
                    moved |= {(path[1], kind)} if abs(difference) > 1e-3 else set()
    op = samples_of(name)[0][0]
    expected = set(inspect.signature(type(op)).parameters) - NOT_CONTINUOUS - {"arguments"}
    assert {argument for argument, _ in compared} == expected
    assert compared - moved == {(argument, "solution") for argument in WITHOUT_SLOPE.get(name, ())}


def test_the_samples_cover_the_catalogue():
    assert set(P.BUILT_IN) == set(SAMPLES | WITHOUT_PROX)


@pytest.mark.parametrize("name", ["huber", "elastic-net"])
def test_entry_values_add_up_to_the_value(name):
    for op, shape in samples_of(name):
        x = 0.1 + 2 * np.random.default_rng(0).random(shape)
        assert op.entry_values(x).size > 1
        assert op.entry_values(x).sum() == pytest.approx(op(x), rel=1e-12)
