"""Seeded cone programmes that are solvable, infeasible or unbounded by construction. Nothing here uses opsplit."""

import cvxpy as cp
import numpy as np

KEEPS_FARKAS_VECTORS = tuple(map(int, cp.__version__.split(".")[:2])) >= (1, 9)
ALPHA = np.array([0.3, 0.75])


def _triples(v):
    return v[0::3], v[1::3], v[2::3]


class Zero:
    size = 2

    def constraint(self, v):
        return cp.Zero(-v)

    def inside(self, rng, dual):
        return rng.normal(size=self.size) * dual

    def flat(self, dual):
        return np.ravel(dual)

    def violation(self, v, dual):
        return 0.0 if dual else abs(v).max()


class Nonnegative(Zero):
    size = 5

    def constraint(self, v):
        return v >= 0

    def inside(self, rng, dual):
        return rng.uniform(0.2, 2, self.size)

    def violation(self, v, dual):
        return -v.min()


class SecondOrder:
    def __init__(self, size):
        self.size = size

    def constraint(self, v):
        return cp.SOC(v[0], v[1:])

    def inside(self, rng, dual):
        side = rng.normal(size=self.size - 1)
        return np.r_[np.linalg.norm(side) + rng.uniform(0.2, 1), side]

    def flat(self, dual):
        return np.concatenate([np.ravel(part) for part in dual])

    def violation(self, v, dual):
        return np.linalg.norm(v[1:]) - v[0]


class Semidefinite(Zero):
    """It holds the symmetric part of a matrix, so its duals are symmetric."""

    def __init__(self, side):
        self.side, self.size = side, side * side

    def constraint(self, v):
        return cp.PSD(cp.reshape(v, (self.side, self.side), order="C"))

    def inside(self, rng, dual):
        root = rng.normal(size=(self.side, self.side))
        return (root @ root.T / self.side + 0.2 * np.eye(self.side)).ravel()

    def violation(self, v, dual):
        M = v.reshape(self.side, self.side)
        return max(-np.linalg.eigvalsh(M + M.T)[0] / 2, dual * abs(M - M.T).max())


class Exponential:
    size = 6

    def constraint(self, v):
        return cp.ExpCone(*_triples(v))

    def inside(self, rng, dual):
        x, y, margin = rng.uniform(-1, 1, 2), rng.uniform(0.5, 2, 2), rng.uniform(0.2, 1, 2)
        z = y * np.exp(x / y) + margin
        return np.column_stack([-y, -x, z / np.e] if dual else [x, y, z]).ravel()

    def flat(self, dual):
        return np.column_stack(dual).ravel()

    def violation(self, v, dual):
        u, w, z = _triples(v)
        x, y, z = (-w, -u, np.e * z) if dual else (u, w, z)
        least = 1e-12 * abs(v).max() + 1e-300
        y_in, z_in = np.maximum(y, least), np.maximum(z, least)
        with np.errstate(over="ignore"):
            beyond = np.minimum(x - y_in * np.log(z_in / y_in), y_in * np.exp(x / y_in) - z)
        return max(beyond.max(), -y.min(), -z.min())


class Power(Exponential):
    def constraint(self, v):
        return cp.PowCone3D(*_triples(v), ALPHA)

    def _height(self, x, y, dual):
        x, y = (x / ALPHA, y / (1 - ALPHA)) if dual else (x, y)
        return x.clip(0) ** ALPHA * y.clip(0) ** (1 - ALPHA)

    def inside(self, rng, dual):
        x, y = rng.uniform(0.5, 2, (2, 2))
        return np.column_stack([x, y, rng.uniform(-0.8, 0.8, 2) * self._height(x, y, dual)]).ravel()

    def violation(self, v, dual):
        x, y, z = _triples(v)
        least = 1e-9 * abs(v).max()
        return max((abs(z) - self._height(x + least, y + least, dual)).max(), -x.min(), -y.min())


KINDS = {
    "linear": [Zero(), Nonnegative(), Nonnegative()],
    "second-order": [SecondOrder(3), SecondOrder(5), SecondOrder(3)],
    "semidefinite": [Semidefinite(3), Semidefinite(2), Semidefinite(3)],
    "exponential": [Exponential(), Exponential()],
    "power": [Power(), Power()],
    "mixed": [Zero(), Nonnegative(), SecondOrder(4), Semidefinite(3), Exponential(), Power()],
}


class Model:
    """Minimise ½‖Fx‖² + cᵀx with Gx + h in the cones. F is 0 for even seeds."""

    def __init__(self, kind, ending, seed, size=6):
        rng, self.cones = np.random.default_rng(seed), KINDS[kind]
        slack, other, y = (np.concatenate([cone.inside(rng, dual) for cone in self.cones]) for dual in (0, 0, 1))
        G, F = rng.normal(size=(y.size, size)), rng.normal(size=(2, size)) * (seed % 2)
        x, c = rng.normal(size=(2, size))
        if ending == "infeasible":
            G -= np.outer(y, y @ G) / (y @ y)
            slack -= y * (y @ slack / (y @ y) + 0.3)
        if ending == "unbounded":
            G += np.outer(other + G @ c, -c) / (c @ c)
            F -= np.outer(F @ c, c) / (c @ c)
        else:
            c = G.T @ np.concatenate([cone.inside(rng, 1) for cone in self.cones])
        self.G, self.h, self.F, self.c, self.x = G, slack - G @ x, F, c, cp.Variable(size)
        each = zip(self.cones, self.split(G), self.split(self.h), strict=True)
        constraints = [cone.constraint(rows @ self.x + h) for cone, rows, h in each]
        objective = c @ self.x + (cp.sum_squares(F @ self.x) / 2 if F.any() else 0)
        self.problem = cp.Problem(cp.Minimize(objective), constraints)

    def split(self, rows):
        return np.split(rows, np.cumsum([cone.size for cone in self.cones])[:-1])

    def duals(self):
        each = zip(self.cones, self.problem.constraints, strict=True)
        return np.concatenate([cone.flat(constraint.dual_value) for cone, constraint in each])

    def violation(self, v, *, dual):
        """Return about how far a vector is outside the cones, or their duals."""
        return max(cone.violation(part, dual) for cone, part in zip(self.cones, self.split(v), strict=True))
