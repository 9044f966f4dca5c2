"""The operators that have gained arguments, as a program for 0.2.0 used them. With that release in ../released:

PYTHONPATH=../released:tests python -P -m prox.older
"""

import pickle
from pathlib import Path

import numpy as np

from opsplit import Problem, Solver, adapt, compare
from opsplit import prox as P
from opsplit.stopping import MaxIterations

FOLDER = Path(__file__).with_name("released")
X, LABELS = np.array([0.5, -2, 1.5, 3]), np.array([1, -1, -1, 1])


class WeightedHinge(P.HingeLoss):
    def __init__(self, labels, costs):
        super().__init__(labels)
        self.costs = costs

    def prox(self, x, step):
        return super().prox(x, step * self.costs)


class Rows(P.Simplex):
    def __init__(self, along):
        super().__init__(2.0)
        self.along = along

    def prox(self, x, step):
        return np.apply_along_axis(super().prox, self.along, x, step)


def terms():
    """Return each term with a point that it takes."""
    vectors = [
        *(P.SecondOrderCone(), P.Simplex(2), P.L1Ball(radius=2), P.L2Ball(2, X / 4), P.Sphere(), P.Sparse(2, 1.0)),
        *(P.HingeLoss(LABELS), P.LogisticLoss(labels=LABELS), P.QuantileLoss(0.25), P.PoissonLoss(X**2)),
        *(P.Logistic(np.tri(4), LABELS), P.TotalVariation(0.5), P.TotalVariation(1, isotropic=False)),
        P.conjugate(P.L1Ball()),
    ]
    matrices = [P.PSDCone(), P.L21(2, 0), adapt(P.L21(), inexact="it is said to be"), adapt(P.PSDCone(), shape=(2, 2))]
    return [(op, X) for op in vectors] + [(op, X.reshape(2, 2)) for op in matrices]


def subclasses():
    return [(WeightedHinge(LABELS, 2.5), X), (Rows(1), X.reshape(2, 2))]


def study(path):
    problems = {str(place): Problem(P.SquaredNorm(1, x), op) for place, (op, x) in enumerate(terms())}
    return compare(problems, {n: Solver(stop=MaxIterations(int(n))) for n in "12"}, results=path)


if __name__ == "__main__":
    from opsplit.comparison.identity import digest  # where that release has it
    from prox import older  # so that the pickle names this module

    rows = [(op, repr(op), digest(op), op.prox(x, 0.7)) for op, x in older.terms() + older.subclasses()]
    (FOLDER / "terms.pickle").write_bytes(pickle.dumps(rows, protocol=4))
    (path := FOLDER / "study.jsonl").unlink(missing_ok=True)
    study(path)
    header, *lines = path.read_bytes().splitlines(keepends=True)
    path.write_bytes(b"".join([header, *lines[:3]]))
