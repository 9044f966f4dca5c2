"""check_prox rejects each kind of fault for the right reason, and accepts operators that are right."""

import re

import numpy as np
import pyproximal
import pytest

import opsplit
from opsplit import Properties, prox
from opsplit.core.workspace import Workspace
from opsplit.testing import check_prox


class Plain:
    """An operator that inherits nothing and guards nothing."""

    def __init__(self, value, prox, **properties):
        self.value, self.prox, self.properties = value, prox, Properties(**properties)

    def __call__(self, x):
        return self.value(x)


def l1(x):
    return float(np.abs(x).sum())


def soft(x, step):
    return np.sign(x) * np.maximum(np.abs(x) - step, 0)


def hard(x, step):
    return np.where(x * x > 2 * step, x, 0)


def ball(x):
    return 0.0 if np.linalg.norm(x) <= 1 + 1e-6 else np.inf


def onto_ball(x, step):
    return x / max(1, np.linalg.norm(x))


def half_square(x):
    return float(x @ x) / 2


def in_place(x, step):
    x[...] = soft(x, step)
    return x.copy()


def nearest_stationary_point(x, step):
    """The local minimiser for 4 log(1 + |u|), never compared with 0."""
    room = (np.abs(x) + 1) ** 2 - 16 * step
    return np.sign(x) * np.where(room > 0, np.maximum(np.abs(x) - 1 + np.sqrt(np.abs(room)), 0) / 2, 0)


def small_step_mcp(x, step):
    return np.sign(x) * np.minimum(np.abs(x), np.maximum(np.abs(x) - step, 0) / max(1 - step / 2, 1e-9))


def mcp(x):
    return prox.MCP(1, 2)(x)


class ReusesItsBuffer:
    def __init__(self):
        self.buffers = {}

    def __call__(self, x):
        return l1(x)

    def prox(self, x, step):
        out = self.buffers.setdefault(x.dtype, np.empty_like(x))
        out[...] = soft(x, step)
        return out


class SpoiltByNaN:
    last = 0.0

    def __call__(self, x):
        return l1(x)

    def prox(self, x, step):
        self.last = 0 * self.last + float(x[0])
        return soft(x, step) + 0 * self.last


class Drifts:
    calls = 0

    def __call__(self, x):
        return l1(x)

    def prox(self, x, step):
        self.calls += 1
        return soft(x, step) * (1 + 1e-11 * (self.calls % 3))


class WrongGradient(prox.SquaredNorm):
    def gradient(self, x):
        return 2 * x


class WrongWorkspace(prox.L1):
    def workspace(self):
        return Workspace(hard)


FAULTY = {
    "wrong threshold": (Plain(np.count_nonzero, lambda x, s: np.where(np.abs(x) > s, x, 0)), "global minimiser"),
    "threshold 1% off": (Plain(np.count_nonzero, lambda x, s: hard(x, 1.02 * s)), "global minimiser"),
    "step ignored": (Plain(l1, lambda x, s: soft(x, 1)), "global minimiser"),
    "step 1% off": (Plain(l1, lambda x, s: soft(x, 1.01 * s)), "global minimiser"),
    "value of another function": (Plain(lambda x: l1(x - 1), soft), "global minimiser"),
    "local minimiser": (Plain(prox.LogSum(4), nearest_stationary_point), "global minimiser"),
    "small steps only": (Plain(mcp, small_step_mcp, curvature=-0.5), "global minimiser"),
    "feasible point moved": (Plain(ball, prox.Sphere().prox), "global minimiser"),
    "smaller set": (Plain(ball, prox.L2Ball(0.9).prox), "global minimiser"),
    "feasible but not nearest": (
        Plain(prox.L1Ball(), lambda x, s: x / max(1, l1(x)), indicator=True),
        "global minimiser",
    ),
    "outside its set": (Plain(ball, prox.L2Ball(1.1).prox), "finite at the prox"),
    "outside its set in 32 bits": (Plain(lambda x: prox.Simplex()(x.astype(float)), prox.Simplex().prox), "finite at"),
    "0/0": (Plain(np.linalg.norm, lambda x, s: x / np.linalg.norm(x) * max(np.linalg.norm(x) - s, 0)), "finite"),
    "writes to x": (Plain(l1, in_place), "write to its input"),
    "value writes to x": (Plain(lambda x: np.abs(x, out=x).sum(), soft), "write to its input"),
    "returns x": (Plain(lambda x: 0.0, lambda x, s: x), "new array"),
    "reuses its buffer": (ReusesItsBuffer(), "new array"),
    "spoilt by NaN": (SpoiltByNaN(), "finite"),
    "drifts": (Drifts(), "repeatable"),
    "wrong shape": (Plain(l1, lambda x, s: soft(x, s)[:, None]), "shape"),
    "promotes": (Plain(l1, lambda x, s: soft(x, s).astype(float)), "precision"),
    "raises": (Plain(l1, lambda x, s: soft(x, s) if s < 5 else float("long")), "must not raise"),
    "false convexity": (Plain(np.count_nonzero, hard, convex=True), "convex=True"),
    "false convexity, continuous": (Plain(mcp, prox.MCP(1, 2).prox, convex=True), "convex=True"),
    "false convexity of a set": (Plain(prox.Sparse(2), prox.Sparse(2).prox, convex=True), "convex=True"),
    "false smoothness": (Plain(l1, soft, lipschitz=100), "lipschitz=100"),
    "lipschitz too small": (Plain(half_square, lambda x, s: x / (1 + s), lipschitz=0.9), "lipschitz=0.9"),
    "curvature too large": (Plain(half_square, lambda x, s: x / (1 + s), curvature=1.1), "curvature=1.1"),
    "false indicator": (Plain(l1, soft, indicator=True), "indicator=True"),
    "false quadratic": (Plain(l1, soft, quadratic=True), "quadratic=True"),
    "false shape": (Plain(l1, soft, shape=3), "declares the shape"),
    "wrong gradient": (WrongGradient(), "gradient"),
    "wrong workspace": (WrongWorkspace(), "workspace"),
    "pyproximal Huber": (pyproximal.Huber(1.0), "global minimiser"),
    "pyproximal L0": (pyproximal.L0(1.0), "global minimiser"),
    "pyproximal SCAD": (pyproximal.SCAD(1.0), "global minimiser"),
    "pyproximal Box": (pyproximal.Box(0, 1), "not a boolean"),
    "adapted Huber": (opsplit.adapt(pyproximal.Huber(1.0)), "global minimiser"),
    "adapted L0": (opsplit.adapt(pyproximal.L0(1.0)), "global minimiser"),
}

BENDS = np.diag([-0.4, 1.0, 2.0, 0.0, 3.0])
RIGHT = {
    "l1": Plain(l1, soft, convex=True),
    "l0, with an integer value": Plain(np.count_nonzero, hard),
    "ball with a tolerance": Plain(ball, onto_ball, convex=True, indicator=True),
    "box by allclose": Plain(lambda x: 0 if np.allclose(x, x.clip(0, 1)) else np.inf, lambda x, s: x.clip(0, 1)),
    "barrier that cancels": Plain(
        lambda x: -np.log(x).sum() if x.min() > 0 else np.inf,
        lambda x, s: ((x + np.sqrt(x.astype(float) ** 2 + 4 * s)) / 2).astype(x.dtype),
        convex=True,
    ),
    "concave, declared": Plain(lambda x: -half_square(x), lambda x, s: x / (1 - s), curvature=-1, lipschitz=1),
    "concave, undeclared": Plain(lambda x: -half_square(x), lambda x, s: x / (1 - s)),
    "indefinite": Plain(
        lambda x: x @ BENDS @ x / 2, lambda x, s: np.linalg.solve(np.eye(5) + s * BENDS, x).astype(x.dtype)
    ),
    "value that overflows": Plain(lambda x: np.log1p(np.expm1(np.abs(x))).sum(), soft),
    "far from the origin": prox.translate(prox.L1(), 1e6),
    "adapted L1": opsplit.adapt(pyproximal.L1(0.5), convex=True),
    "adapted Box": opsplit.adapt(pyproximal.Box(0, 1), convex=True),
    "adapted Log": opsplit.adapt(pyproximal.Log(1.0)),
}


@pytest.mark.parametrize("name", FAULTY)
def test_rejects(name):
    op, reason = FAULTY[name]
    with pytest.raises(AssertionError) as caught:
        check_prox(op, (5,))
    assert reason in str(caught.value).splitlines()[0]


@pytest.mark.parametrize("name", RIGHT)
def test_accepts(name):
    check_prox(RIGHT[name], (5,))


def test_the_counterexample_is_small_and_real():
    op = pyproximal.Huber(1.0)
    with pytest.raises(AssertionError) as caught:
        check_prox(op, (30,))
    entries, step = re.search(r"x = \[(.*)\], step = (.*)", str(caught.value)).groups()
    x = np.array(entries.split(","), float)
    assert np.count_nonzero(x) == 1
    assert np.abs(op.prox(x, float(step)) - prox.Huber(1).prox(x, float(step))).max() > 0.01


def test_complex_input_is_tried_on_request():
    parts_apart = Plain(l1, lambda x, s: soft(x.real, s) + 1j * soft(x.imag, s))
    with pytest.raises(AssertionError, match="global minimiser"):
        check_prox(parts_apart, 3, dtype=complex)


def test_bad_arguments():
    with pytest.raises(ValueError, match="shape is needed"):
        check_prox(prox.L1())
    with pytest.raises(TypeError, match="Pass an instance"):
        check_prox(prox.L1, 3)
    with pytest.raises(ValueError, match="steps"):
        check_prox(prox.L1(), 3, steps=[])
