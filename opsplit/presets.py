"""The solvers of the experiments in Li, Liu and Pong (2017), assembled from the ordinary parts."""

from __future__ import annotations

import math

from opsplit.assembly.solver import Solver
from opsplit.core import checks
from opsplit.schemes import DouglasRachford, ShiftedPeacemanRachford
from opsplit.steps import Halving, InverseLipschitz, Safe
from opsplit.stopping import MaxIterations, RelativeChange

__all__ = ["paper_dr", "paper_pr"]


def paper_pr(tol: float = 1e-8) -> Solver:
    """Return the shifted Peaceman-Rachford solver of the experiments in Li, Liu and Pong (2017).

    It has β = 2.2. Its step starts at 0.93/(βL), and is halved at need toward the bound of their Corollary 1.

    Args:
        tol: The tolerance of its stop, `RelativeChange`.

    Example:
        >>> from opsplit import Problem, presets, prox, solve
        >>> problem = Problem(prox.SquaredNorm(1, [3.0, 0.5]), prox.Sparse(1))
        >>> solve(problem, presets.paper_pr()).solution.round(4).tolist()
        [3.0, 0.0]
    """
    beta = 2.2
    return Solver(
        scheme=ShiftedPeacemanRachford(beta),
        step=Halving(start=InverseLipschitz(0.93 / beta), floor=Safe(1, paper=True)),
        stop=RelativeChange(tol) | MaxIterations(100_000),
    )


def paper_dr(multiple: float, tol: float = 1e-8) -> Solver:
    """Return the Douglas-Rachford solver of the experiments in Li, Liu and Pong (2017).

    Args:
        multiple: The first step, as a multiple of the bound (√1.5 − 1)/L. It is halved at need toward that bound.
        tol: The tolerance of its stop, `RelativeChange`.
    """
    bound = math.sqrt(1.5) - 1
    first = checks.number("multiple", multiple, above=0) * bound
    return Solver(
        scheme=DouglasRachford(),
        step=Halving(start=InverseLipschitz(first), floor=InverseLipschitz(bound)),
        stop=RelativeChange(tol) | MaxIterations(100_000),
    )
