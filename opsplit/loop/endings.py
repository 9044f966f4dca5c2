"""The endings that no criterion asks for: overflow, an unbounded objective, domains that do not meet, and cycles."""

import math
from typing import NamedTuple

import numpy as np

from opsplit.core.arrays import HUGE, distance, epsilon, norm
from opsplit.core.protocols import Run
from opsplit.core.state import State, Status
from opsplit.loop.certificates import is_feasible, is_unbounded, separation


class Ending(NamedTuple):
    """How a run ended, and what to tell the user."""

    status: Status
    message: str
    gap: float | None = None


OVERFLOW = Ending(
    Status.DIVERGED,
    "The iterates overflowed or became NaN. Either the objective is unbounded below, the step is too long for this "
    "scheme, or a prox returned NaN. Try step=Safe(), or add a term that bounds the problem.",
)
UNBOUNDED = Ending(
    Status.DIVERGED,
    "The objective is unbounded below: it falls without limit along z − y. Add a constraint or a penalty that bounds "
    "it, or check the sign of a linear term.",
)


class Watch:
    """Compares each state with a marked one, which moves on at iterations 1, 2, 3, 4, 6, 9, 13 and so on.

    Between marks that costs one comparison of two numbers, unless the residual is exactly what it was.
    """

    def __init__(self, run: Run, step_horizon: float) -> None:
        self.run, self.step_horizon = run, step_horizon
        self.eps = epsilon(run.x0)
        self.ceiling = float(np.finfo(run.x0.dtype).max) * 1e-4
        self.mark: State | None = None
        self.marked_residual, self.last_residual, self.tolerance = math.inf, math.inf, 0.0
        self.next_mark, self.next_probe, self.feasible = 1, 0, False
        self.first_residual, self.telltale = math.inf, 0
        self.returns: list[int] = []

    def __call__(self, state: State) -> Ending | None:
        if abs(state.residual - self.marked_residual) < self.tolerance and (ending := self._cycle(state)):
            return ending
        residual, before, self.last_residual = state.residual, self.last_residual, state.residual
        if state.iteration < self.next_mark:
            return None
        if state.iteration == 1:
            self.first_residual = residual
        mark, self.mark = self.mark, state
        self.marked_residual, self.tolerance = residual, max(1e-10, 10 * self.eps) * residual
        self.next_mark, self.returns = max(state.iteration + 1, int(1.5 * state.iteration)), []
        if mark is None or state.iteration <= 4 or not mark.residual or not _exceeds(state, 30 * self.eps):
            return None
        # Without a solution the residual stands still, or follows the step, or grows.
        growth = residual / mark.residual
        stuck = min(abs(growth - 1), abs(growth * mark.step / state.step - 1)) < 0.02
        if state.iteration < self.next_probe or not (stuck or growth > 1e3 or abs(residual - before) < 1e-5 * residual):
            return None
        self.next_probe = 4 * state.iteration if state.x.size > HUGE else 0  # a probe costs a few iterations
        return self._no_solution(state)

    def doubt(self, state: State) -> Ending | None:
        """Look behind a claim of convergence if the residual has hardly fallen: a long drift makes any change small."""
        return self._no_solution(state, settled=True) if state.residual > 1e-3 * self.first_residual else None

    def _no_solution(self, state: State, *, settled: bool = False) -> Ending | None:
        self.feasible = self.feasible or is_feasible(self.run, state)
        if self.feasible or (room := separation(self.run, state)) is None:
            return UNBOUNDED if is_unbounded(self.run, state) else None
        gap = norm(state.z - state.y)  # an upper bound, as room is a lower one
        if room < (1 - 1e-5) * gap and not settled and state.iteration < 200:
            return None
        message = (
            f"The problem is infeasible: the sets on which the terms are finite do not meet. The gap between them is "
            f"{gap:.6g}. Loosen a constraint, or replace a set by SquaredDistance(set) to get the nearest compromise."
        )
        return Ending(Status.INFEASIBLE, message, gap)

    def _cycle(self, state: State) -> Ending | None:
        mark = self.mark
        if mark is None or mark.iteration <= self.step_horizon:
            return None
        if abs(state.x.item(self.telltale) - mark.x.item(self.telltale)) >= self.tolerance:
            return None
        if distance(state.x, mark.x) >= self.tolerance:
            self.telltale = int(np.abs(state.x - mark.x).argmax())  # in a drift, this one entry will do from now on
            return None
        # One return may be chance, in a scheme with a memory. Three at equal intervals are not.
        self.returns.append(state.iteration - mark.iteration)
        period = self.returns[0]
        if self.returns != [period, 2 * period, 3 * period] or not _exceeds(state, math.sqrt(self.eps)):
            return None
        what = f"repeat with period {period}" if period > 1 else "have stalled"
        message = (
            f"The iterates {what} while y and z are {state.residual:.3g} apart, so more iterations will not help. "
            "Try an averaged scheme such as DouglasRachford(), a shorter step such as Safe(), or another x0."
        )
        return self._no_solution(state, settled=True) or Ending(Status.CYCLING, message)


def _exceeds(state: State, share: float) -> bool:
    """Whether the residual is more than this share of the iterates, and so is not rounding error."""
    return state.residual > share * max(norm(state.y), norm(state.z), 1e-2 * norm(state.x))
