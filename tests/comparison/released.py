"""What the studies of 0.1.0 could hold. With that release in ../released, this writes released.json:

PYTHONPATH=../released:tests python -P -m comparison.released
"""

import json
import threading
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pylops
import pyproximal
from release import programs
from scipy.sparse.linalg import aslinearoperator

from opsplit import Problem, Properties, Solver
from opsplit.prox import L1, LeastSquares, Quadratic


class Declaring(programs.Absolute):
    def __init__(self):
        self.properties, self.lock = Properties(convex=True, shape=5), threading.Lock()


def _operators(plain):
    every = enumerate(op for op, _ in programs.operators())
    return {f"{place} {type(op).__name__}": op for place, op in every if programs._is_plain(op) == plain}


def parts():
    solvers = {name: solver for name, (_, solver) in programs.runs().items() if name.startswith("lasso")}
    del solvers["lasso schedule"]
    return _operators(True) | programs.problems() | solvers | {"automatic": Solver(), "arranged": Solver(arrange=True)}


def foreign():
    op, V = pylops.Diagonal(programs.W), programs.V
    terms = {
        "own class": Declaring(),
        "pylops": LeastSquares(op @ pylops.FirstDerivative(5), V),
        "pylops FFT": LeastSquares(pylops.signalprocessing.FFT(5), V),
        "pylops Quadratic": Quadratic(pylops.Diagonal(programs.W), V),
        "scipy": LeastSquares(aslinearoperator(programs.WIDE), V[:3]),
        "pyproximal L2": pyproximal.L2(Op=pylops.Diagonal(programs.W), b=V, sigma=2.0),
        "pyproximal Box": pyproximal.Box(-np.ones(5), 1),
        "pyproximal Nuclear": pyproximal.Nuclear((2, 2)),
        "pyproximal VStack": pyproximal.VStack([pyproximal.L1(), pyproximal.Euclidean()], nn=[2, 3]),
    }
    schedule = {"schedule": programs.runs()["lasso schedule"][1]}
    return _operators(False) | schedule | {name: Problem(term, L1()) for name, term in terms.items()}


if __name__ == "__main__":
    from opsplit.comparison.identity import digest  # where that release has it

    saved = {
        "versions": {name: version(name) for name in ("scipy", "pylops", "pyproximal")},
        "digests": {name: digest(thing) for name, thing in (parts() | foreign()).items()},
    }
    Path(__file__).with_suffix(".json").write_text(json.dumps(saved, indent=1) + "\n")
