"""Data and helpers shared by the tests of the solver."""

import cProfile
import os
from itertools import islice
from pathlib import Path

import numpy as np
import pytest

from opsplit import ConvergenceWarning, solve
from opsplit.instances import standardized


def real_data(name, k=10):
    path = Path(os.environ.get("OPSPLIT_DATA", "")) / f"{name}.npz"
    if "OPSPLIT_DATA" not in os.environ or not path.exists():
        pytest.skip(f"set OPSPLIT_DATA to a folder that holds {name}.npz")
    with np.load(path) as data:
        return standardized(data["A"], data["b"], k)


def regression(m=20, n=50, seed=0, k=4, noise=0.05):
    random = np.random.default_rng(seed)
    A = random.standard_normal((m, n)) / np.sqrt(m)
    x = np.zeros(n)
    x[random.choice(n, k, replace=False)] = random.standard_normal(k)
    return A, A @ x + noise * random.standard_normal(m)


def fails(problem, solver=None, **options):
    with pytest.warns(ConvergenceWarning) as caught:
        result = solve(problem, solver, **options)
    assert len(caught) == 1
    assert not result.converged
    return result


def states(solver, problem, count, x0=None):
    return list(islice(solver.iterate(problem, x0), count))


def keep_largest(w, k):
    z = np.zeros_like(w)
    keep = np.argsort(-np.abs(w), kind="stable")[:k]
    z[keep] = w[keep]
    return z


class Plain:
    """A term as a user would write it: no fast path, and with `declare=False` no properties."""

    def __init__(self, term, declare=True):
        self.term, self.calls = term, 0
        if declare:
            self.properties = term.properties

    def __call__(self, x):
        return self.term(x)

    def prox(self, x, step):
        self.calls += 1
        return self.term.prox(x, step)


def calls_of(function, *arguments):
    """Return how many calls a function makes, its own included."""
    with cProfile.Profile() as profile:
        function(*arguments)
    return sum(entry.callcount for entry in profile.getstats())
