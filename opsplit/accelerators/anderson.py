"""Anderson acceleration, with safeguards that keep the convex guarantee."""

from __future__ import annotations

from opsplit.accelerators.secants import Secants, require_fixed_map
from opsplit.core import checks
from opsplit.core.arrays import Array
from opsplit.core.part import Part
from opsplit.core.properties import both_convex
from opsplit.core.protocols import Run, Update

_NO_GAIN = 0.9  # a residual above this fraction of the best so far is no progress
_STILL = 0.01  # an extrapolation that leaves less than this share of a step has only taken that step back
_LONG = 20  # an extrapolation of more than so many times the best residual may have overshot


class Anderson(Part):
    """Anderson acceleration: extrapolate to the point where a linear model of the last iterations has least residual.

    An extrapolation that doubles the best residual so far, overshoots by far or stands still is undone. Their lengths
    are also bounded by a summable sequence, so an averaged scheme still converges wherever it did. It takes no extra
    prox. It refuses a scheme with a memory of its own, such as `Halpern`.

    Args:
        memory: How many iterations the model has. It stores twice as many vectors.
        every: Model this many iterations as one, which is cheaper and suits problems with kinks.

    Example:
        >>> from opsplit import Problem, Solver, accelerators, prox, schemes, solve
        >>> problem = Problem(prox.SquaredNorm(1, [3.0, 0.5]), prox.L1())
        >>> plain = Solver(schemes.DouglasRachford(), step=0.05)
        >>> fast = plain.replace(accelerator=accelerators.Anderson())
        >>> solve(problem, fast).iterations < solve(problem, plain).iterations
        True
    """

    def __init__(self, memory: int = 10, *, every: int = 1) -> None:
        self.memory = checks.integer("memory", memory, at_least=1)
        self.every = checks.integer("every", every, at_least=1)

    def bind(self, run: Run, update: Update, /) -> Update:
        require_fixed_map(run, self)
        model = Secants(run, self.memory)
        model_step = first = best = 0.0
        jumps = taken = 0
        fallback: Array | None = None
        origin, origin_step = run.x0, 0.0

        def extrapolated(x: Array, step: float) -> tuple[Array, Array, Array]:
            nonlocal model, model_step, first, best, jumps, fallback, origin, origin_step, taken
            if taken == 0 or step != origin_step:
                origin, origin_step, taken = x, step, 0
            Tx, y, z = updated = update(x, step)
            if taken := (taken + 1) % self.every:
                return updated
            x, residual = origin, run.norm(Tx - origin)
            if step != model_step:
                model = Secants(run, self.memory)
                model_step, first, best = step, residual, residual
            elif fallback is not None and (
                not residual <= 2 * best or (residual > _NO_GAIN * best and _is_astray(run, fallback, x, Tx, best))
            ):
                model.forget()
                Tx, fallback = fallback, None
                return Tx, y, z

            best, fallback = min(best, residual), None
            model.add(x, Tx)
            if (jump := model.jump(Tx, first / (jumps + 1) ** 1.1)) is None:
                return Tx, y, z
            jumps, fallback = jumps + 1, Tx
            return Tx + jump, y, z

        return extrapolated

    def objection(self, run: Run, /) -> str | None:
        return None if both_convex(run.f, run.g) and not run.p else "Anderson needs convex terms; LineSearch does not"


def _is_astray(run: Run, start: Array, end: Array, Tx: Array, best: float) -> bool:
    """Whether a jump has only taken back the plain step, or dwarfs it and has ended where the iteration leads back.

    Where the terms are linear, the residual is the same wherever a jump has ended.
    """
    jump = end - start
    if run.norm(jump + (Tx - end)) < _STILL * best:
        return True
    return run.norm(jump) > _LONG * best and run.inner(jump, Tx - end) < 0
