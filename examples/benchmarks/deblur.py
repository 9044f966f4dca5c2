"""Time to deblur a 512 x 512 image through a PyLops operator, against pyproximal's Douglas-Rachford at its best.

Run: python examples/benchmarks/deblur.py [--problem box] [--gap 1e-4] [--search]

Each solver runs until its objective is within `gap` of the optimum. The clock stands still while that is checked.
`--search` looks for pyproximal's best settings, on an image of `--size`; those in BEST were found at size 64.
"""

import argparse
import itertools
import runpy
import time
from pathlib import Path

import numpy as np
import pylops
import pyproximal
from pyproximal.optimization.primal import DouglasRachfordSplitting

from opsplit import Problem, Solver, solve
from opsplit.prox import L1, Box, LeastSquares
from opsplit.stopping import Residual

photograph = runpy.run_path(str(Path(__file__).parents[1] / "deblur.py"))["photograph"]

# The step, the relaxation, the inner iterations, and whether the prox of g comes first.
GRID = list(itertools.product((20, 40, 80, 160, 320), (1.0, 1.5, 1.7, 1.9), (2, 3, 4, 6, 8, 12, 16, 24), (False, True)))
BEST = {("box", 1e-4): (160, 1.9, 12, True), ("dct", 1e-4): (160, 1.0, 8, False), ("dct", 1e-6): (80, 1.5, 6, True)}


class Finished(Exception):
    pass


class Race:
    """Counts one solver's products and seconds, until it reaches the target or uses up its products."""

    def __init__(self, operator, objective, target, budget=np.inf):
        self.objective, self.target, self.budget = objective, target, budget
        self.products, self.seconds, self.reached = 0, 0.0, False
        self.operator = pylops.FunctionOperator(
            self.counted(operator.matvec), self.counted(operator.rmatvec), *operator.shape
        )

    def counted(self, product):
        def call(x):
            self.products += 1
            return product(x)

        return call

    def look(self, x):
        self.seconds += time.perf_counter() - self.resumed
        self.reached = self.products <= self.budget and self.objective(x) <= self.target
        if self.reached or self.products >= self.budget:
            raise Finished
        self.resumed = time.perf_counter()

    def run(self, solver, *arguments):
        self.resumed = time.perf_counter()
        try:
            solver(self, *arguments)
        except Finished:
            return self
        raise RuntimeError("The solver stopped short of the target.")


def ours(race, b, g):
    solve(Problem(LeastSquares(race.operator, b), g), callback=lambda state: race.look(state.solution))


def peer(race, b, g, settings):
    step, relaxation, inner, g_first = settings

    class Watched(pyproximal.ProxOperator):
        def __call__(self, x):
            return g(x)

        def prox(self, x, tau):
            point = g.prox(x, tau)
            race.look(point)
            return point

    f = pyproximal.L2(Op=race.operator, b=b, niter=inner, warm=True, solver="cg", kwargs_solver={"tol": 0})
    DouglasRachfordSplitting(f, Watched(), np.zeros(b.size), step, relaxation, niter=10**6, gfirst=g_first)


def instance(name, size):
    """The example's problem, or a much easier one: an l1 penalty on the image's cosine transform."""
    code, blur, seen = photograph(size)
    if name == "box":
        return blur, seen.ravel(), Box(0, 1), pyproximal.Box(0, 1)
    return blur @ pylops.signalprocessing.DCT(code.shape).H, seen.ravel(), L1(2e-3), pyproximal.L1(2e-3)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problem", choices=["box", "dct"], default="box")
    parser.add_argument("--gap", type=float, choices=[1e-4, 1e-6], default=1e-4)
    parser.add_argument("--size", type=int, default=512)
    parser.add_argument("--search", action="store_true")
    options = parser.parse_args()
    A, b, g, their_g = instance(options.problem, options.size)
    problem = Problem(LeastSquares(A, b), g)
    target = (1 + options.gap) * solve(problem, Solver(stop=Residual(options.gap**0.5 / 100))).objective

    mine = Race(A, problem, target).run(ours, b, g)
    best, budget = BEST.get((options.problem, options.gap)), 6 * mine.products
    for settings in GRID if options.search or best is None else ():
        if (race := Race(A, problem, target, budget).run(peer, b, their_g, settings)).reached:
            best, budget = settings, race.products - 1
    theirs = Race(A, problem, target).run(peer, b, their_g, best)
    print(f"opsplit, defaults: {mine.seconds:.2f} s, {mine.products} products")
    print(f"pyproximal, {best}: {theirs.seconds:.2f} s, {theirs.products} products")
    print(f"opsplit is {theirs.seconds / mine.seconds:.2f} times as fast")


if __name__ == "__main__":
    main()
