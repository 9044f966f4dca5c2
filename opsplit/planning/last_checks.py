"""What a picture in the graph form does after a check which shows that it is nearly finished."""

import math
from abc import abstractmethod

from opsplit.core.balancing import balancing_factor
from opsplit.core.state import State
from opsplit.loop.drive import Trigger
from opsplit.loop.termination import Shortfall, Termination
from opsplit.methods.graph.method import Graph
from opsplit.methods.stepper import Stepped

_LAG = 3  # the ratio of the gap test's two figures from which on the step does not suit the larger one
_STRIDE = 10  # the most by which one check changes the step
_CHANGES = 6  # the most checks that change the step
_SETTLED = 1e-4  # a gap at which x moves by a small share of itself, and rounding in 32 bits does not yet show


class _AfterAFailedCheck(Trigger):
    def __init__(self, termination: Termination, splitting: Graph) -> None:
        self.termination, self.splitting = termination, splitting

    def __call__(self, step: Stepped) -> None:
        assert isinstance(step, State)
        shortfalls = self.termination.shortfalls
        if shortfalls and shortfalls[-1].iteration == step.iteration:
            self.react(step, shortfalls[-1])

    @abstractmethod
    def react(self, state: State, shortfall: Shortfall) -> None: ...


class LastSteps(_AfterAFailedCheck):
    """The gap falls fastest at a short step, at which a flat patch drifts for long and holds the dual residual up.

    So once only that residual is above the tolerance, the step moves halfway, on a log scale, to where the two would
    be level. The balancing would get there too, but only after several of its long epochs. The step grows again only
    if the residual has fallen in proportion, and comes back if the gap is then what is left.
    """

    description = "The picture's steps are lengthened if only the dual residual keeps the run from ending"

    def __init__(self, termination: Termination, splitting: Graph) -> None:
        super().__init__(termination, splitting)
        self.changes, self.expected_dual = 0, math.inf

    def react(self, state: State, shortfall: Shortfall) -> None:
        (_, dual, gap), tolerance = shortfall.figures, shortfall.tolerance
        is_too_short = 0 < gap < tolerance and _LAG * gap < dual < self.expected_dual
        is_too_long = self.changes > 0 and 0 < dual < tolerance and _LAG * dual < gap
        if self.changes < _CHANGES and (is_too_short or is_too_long):
            factor = balancing_factor(dual, gap, _STRIDE)
            self.splitting.multiply_steps(factor)
            self.changes, self.expected_dual = self.changes + 1, dual / factor if is_too_short else math.inf


class SolveForMoves(_AfterAFailedCheck):
    """In 32 bits a solve for x errs by a rounding of x, and by much the same in every iteration and every pixel.

    Summed over the picture, that can keep the dual residual above the default tolerance for good.
    """

    description = ""

    def react(self, state: State, shortfall: Shortfall) -> None:
        if self.splitting.form.system.is_single and shortfall.figures.gap < _SETTLED:
            self.splitting.solve_about(state)
