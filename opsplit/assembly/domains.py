"""Runs on the terms' domains alone, which say whether a problem is feasible and by how much it is not."""

from collections.abc import Callable, Sequence
from typing import Any

from opsplit.assembly.least_violation import constrained_blocks, feasibility, gap_at, least_violation
from opsplit.assembly.result import Result
from opsplit.core.arrays import Array
from opsplit.core.protocols import ProxOperator, StoppingCriterion
from opsplit.loop.endings import Ending, infeasible, unbounded
from opsplit.model.iterate import normals_by_term
from opsplit.model.model import Model
from opsplit.stopping import MaxIterations, Residual

_STOP = Residual() | MaxIterations(2000)  # cut short, such a run gives a gap that is a little too wide
_MET = 1e-6  # sets that come this near are too near for a Farkas vector

Solve = Callable[[Sequence[ProxOperator], Array, StoppingCriterion], Result | None]
"""Solves a smaller problem on the same variable from a start, or returns None if it cannot."""


def _feasibility(model: Model, order: Sequence[int], solve: Solve, stop: StoppingCriterion) -> Ending | bool:
    blocks = constrained_blocks(model, order)
    if len(blocks) <= 1 and not any(block.needs_map for block in blocks):
        return True
    found = solve(feasibility(blocks), model.space.zeros(), stop)
    if found is not None and found.farkas is not None:
        normals: dict[Any, Array] = {block.key: each for block, each in zip(blocks, found.farkas, strict=True)}
        return infeasible(normals_by_term(model, normals, blocks))
    return found is not None and found.converged


def solve_constraints(model: Model, order: Sequence[int], solve: Solve, iterations: int) -> Ending | bool:
    """Return the proof that the domains do not meet, or else whether a point of them all was found."""
    return _feasibility(model, order, solve, Residual(max(_MET, 100 * model.eps)) | MaxIterations(iterations))


def completed(ending: Ending, model: Model, order: Sequence[int], solve: Solve, x: Callable[[], Array]) -> Ending:
    """Return an ending with what its proof lacks: a ray needs a feasible point, and a Farkas vector gets its gap."""
    if ending.ray is not None:
        found = _feasibility(model, order, solve, _STOP)
        ending = found if isinstance(found, Ending) else unbounded(ending.ray, feasible=found)
    if ending.farkas is None:
        return ending
    distances, hard = least_violation(constrained_blocks(model, order))
    nearest = solve([*distances, hard], x(), _STOP)
    return infeasible(ending.farkas, None if nearest is None else gap_at(nearest.solution, distances))
