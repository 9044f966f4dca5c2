"""What a user of 0.3.0 might have written. The fixtures came from running this, so it must stay as it is."""

import numpy as np
from release import programs, programs_0_2
from release.programs import LABELS, TALL, WIDE, A, B, V, W, data, softplus, softplus_gradient

from opsplit import Problem, Solver, Variable, compare, schemes, stack, steps, stopping
from opsplit import prox as P
from opsplit.accelerators import Anderson, LineSearch
from opsplit.scalings import Balanced


def operators():
    """The operators and the arguments that 0.3.0 added, with the shape of each one's variable."""
    on_vectors = [
        *(P.Entropy(), P.SumLargest(2), P.L1MinusL2(0.5), P.Distance(P.L2Ball(0.5)), P.radial(P.Huber(0.5))),
        *(P.LogPoissonLoss(W), P.SquaredHingeLoss(LABELS[:5], W), P.HingeLoss(LABELS[:5], W), P.Huber(0.5, W)),
        *(P.QuantileLoss(0.25, W), P.Logistic(TALL, LABELS, np.arange(8) / 4), P.TotalVariation(W, spacing=0.5)),
    ]
    on_matrices = [
        *(P.ExponentialCone(), P.PowerCone(0.25), P.SecondOrderCone(axis=1), P.SoftmaxLoss([0, 2, 1])),
        *(P.Simplex(W[:3], axis=0), P.Simplex(1, 0.5, axis=1), P.L1Ball(axis=1), P.L2Ball(0.5, axis=0)),
        *(P.Sparse(1, axis=1), P.Sphere(axis=0), P.L21(W[:3])),
    ]
    return [(op, (5,)) for op in on_vectors] + [(op, (3, 3)) for op in on_matrices] + [(P.PSDCone(), (2, 3, 3))]


def problems():
    older = programs_0_2.problems()
    w, c = Variable("w", 5), Variable("c", ())
    left, right = Variable("left", (4, 1)), Variable("right", (1, 5))
    target = np.outer(W[:4], W) + data(4, 5) / 16
    return {
        **{name: older[name] for name in ("lasso", "three", "units", "sets", "mapped", "operator", "programme")},
        **{name: older[name] for name in ("equations", "picture", "jumps", "working sets")},
        "unknowns": Problem(P.compose(P.Huber(0.5), TALL @ w + c - LABELS), P.compose(P.L1(0.25), w)),
        "stacked": Problem(P.compose(P.SquaredNorm(), w - V), P.compose(P.L21(0.5, axis=0), stack(w[1:], w[:-1]))),
        "products": Problem(
            P.compose(P.SquaredNorm(), left @ right - target),
            P.compose(P.Box(0.5, 2), left),
            P.compose(P.Box(0.125, 4), right),
        ),
        "smooth": Problem(P.Smooth(softplus, softplus_gradient, convex=True, shape=5), P.L2Ball(2, V)),
        "newton": Problem(P.compose(P.L1(), data(30, 5), data(30, seed=3))),
        "large means": Problem(P.LeastSquares(np.c_[TALL[:, :3] + 4096, np.ones(8)], LABELS)),
        "cones": Problem(P.SquaredNorm(1, data(3, 3)), P.ExponentialCone(), P.Simplex([1, 1, 4], axis=0)),
        "32 bits": Problem(P.LeastSquares(A.astype(np.float32), B.astype(np.float32)), P.L1(0.25)),
    }


def without_solution():
    return {
        "infeasible": Problem(P.Box(0, 1), P.Inequalities(np.abs(WIDE), lower=16)),
        "unbounded": Problem(P.Linear(V), P.NonNegative()),
    }


def runs():
    """Pairs of a problem and a solver whose scheme and step are given, by name."""
    DR, FB = schemes.DouglasRachford(), schemes.ForwardBackward()
    solvers = {
        ("three", "ryu"): Solver(schemes.Ryu(), 0.25),
        ("three", "malitsky-tam"): Solver(schemes.MalitskyTam(0.5), 0.25),
        ("three", "backtracking"): Solver(schemes.DavisYin(), steps.Backtracking(1.0)),
        ("lasso", "restarted halpern"): Solver(schemes.RestartedHalpern(), 0.25),
        ("lasso", "panoc"): Solver(FB, 2.0**-6, accelerator=LineSearch(3)),
        ("mapped", "over-relaxed"): Solver(schemes.PrimalDual(over_relaxation=1.5), 0.25),
        ("smooth", "forward-backward"): Solver(FB, steps.Backtracking(8.0)),
        ("smooth", "fista"): Solver(schemes.FISTA(), steps.Backtracking(8.0)),
        ("cones", "dr"): Solver(DR, 0.25),
        ("unknowns", "dr"): Solver(DR, 0.25),
        ("unknowns", "primal-dual"): Solver(schemes.PrimalDual(), 0.25),
        ("stacked", "admm"): Solver(schemes.ADMM(1.5), 0.25),
    }
    made = problems()
    return {f"{problem} {name}": (made[problem], solver) for (problem, name), solver in solvers.items()}


# This file also runs under 0.3.0, to write the fixtures.
EVERY_METHOD = {"methods": ["working sets", "splitting", "newton"]} if hasattr(Solver, "replace") else {"reform": True}


def finishers():
    """Solvers whose results are pickled, beside those of the automatic choice."""
    return {
        "three": Solver(schemes.Ryu()),
        "mapped": Solver(schemes.PrimalDual()),
        "products": Solver(schemes.PALM(inertia=False)),
        "newton": Solver(accelerator=Anderson(4), arrange=True, **EVERY_METHOD),
    }


def study(results):
    """A study that holds no code of the user's, so that its identity is the same in every Python."""
    made, few = problems(), stopping.MaxIterations(3)
    return compare(
        {
            **{name: made[name] for name in ("unknowns", "stacked", "large means")},
            "vectors": Problem(*(op for op, shape in operators() if shape == (5,))),
            "matrices": (Problem(*(op for op, shape in operators() if shape == (3, 3))), data(3, 3)),
        },
        {
            "automatic": Solver(stop=few),
            "reformed": Solver(schemes.Relaxed(), stop=few, scaling=Balanced(), arrange=True, **EVERY_METHOD),
        },
        record=["optimality", "proxes"],
        results=results,
    )


own_study = programs.own_study
