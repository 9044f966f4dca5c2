"""The plan of a run with concave terms.

Where no scheme for them suits, or one is slow, the run is the DC algorithm: the methods see the problem with tangents
in place of those terms, and the tangents are renewed whenever it is solved well enough. The certificate sees the
problem as it was given.
"""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from opsplit.certificates.concave_rays import ray_from
from opsplit.certificates.optimality import Candidate
from opsplit.certificates.verdict import candidate_of
from opsplit.core.arrays import Array, epsilon
from opsplit.core.state import Status
from opsplit.core.traits import takes_concave
from opsplit.loop.drive import Trigger
from opsplit.loop.endings import Ending, unbounded
from opsplit.loop.termination import Termination
from opsplit.methods.memory import Start, TermsMemory
from opsplit.methods.stepper import AnyStepper, Stepped
from opsplit.model.iterate import Iterate
from opsplit.model.model import Model
from opsplit.model.tangents import Tangents
from opsplit.planning import differences
from opsplit.planning.planner import Planner
from opsplit.planning.request import SPLITTING
from opsplit.planning.setup import Setup
from opsplit.presolve.kinks import beside_a_kink

_PATIENCE = 500  # iterations of a scheme, after which the scalings and Newton steps of a convex problem are worth more
_AHEAD, _ROUGH = 0.1, 1e-3  # a problem with tangents is solved to this share of the given one's optimality, and to this
_FIRST_REVIEW, _GROWTH = 10, 1.3  # iterations
_KINKS = 10  # critical points that a run may leave for lower ones
_LOWER = 1e3  # rounding errors by which such a point has to be lower


class ConcavePlanner(Planner):
    """Its `tangents` are those that the methods see, or None under a scheme that takes the concave terms."""

    tangents: Tangents | None = None
    _reason: str | None = None
    _setup: Setup | None = None
    _ways_down: Iterator[Array] = iter(())
    _lowest, _kinks = math.inf, 0

    def _may_tame(self) -> bool:
        return False

    def _begin(self, start: Start) -> AnyStepper:
        if self.tangents is None and "scheme" not in self.request.given:
            self._reason = self._against_a_scheme(start)
        return self._on_tangents(start) if self.tangents or self._reason else super()._begin(start)

    def _against_a_scheme(self, start: Start) -> str | None:
        if not differences.suits_a_scheme(self.model):
            return "the nonsmooth ones have no prox together"
        if SPLITTING not in self.request.methods:
            return "only splitting can take them"
        if (scheme := self.request.first.scheme) is not None and not takes_concave(scheme):
            return "an earlier run chose a scheme that cannot take them"
        if self._may_hand_over and start.iterate.duals and not isinstance(start.memory, TermsMemory):
            return "the earlier run ended on a method for convex problems"
        return None

    @property
    def _may_hand_over(self) -> bool:
        return self.request.is_free and not self.request.given and differences.is_otherwise_convex(self.model)

    def _on_tangents(self, start: Start) -> AnyStepper:
        self.twin, self.tangents = None, Tangents(self.model, start.iterate)
        if self.termination is not None:
            self.termination.way_back = self.tangents.way_back
        self._own = Termination(self.tangents.model, polishes=False, expired=lambda: False)
        if self._setup is not None:
            self._setup.__exit__()
        self._setup = Setup(self.tangents.model, self._setup)
        request = self.request.afresh() if takes_concave(self.request.first.scheme) else self.request
        start = start._replace(iterate=self.tangents.without_slopes(start.iterate))
        return self._first_method(self.tangents.model, request, self._setup, start)

    @property
    def changes(self) -> Sequence[str]:
        return (f"Tangents replace the concave terms, since {self._reason}",) if self._reason else ()

    def accepts(self, iterate: Iterate) -> bool:
        return super().accepts(iterate) or (self.tangents is not None and self._own.accepts(iterate, None))

    def triggers(self, stepper: AnyStepper, done: int) -> Sequence[Trigger]:
        if self.tangents is not None:
            return [_Renewal(stepper, done, self._renewed), *super().triggers(stepper, done)]
        slow = [_Slow(stepper, done, self._handed_over)] if self._may_hand_over else []
        return [*super().triggers(stepper, done), *slow]

    def _handed_over(self, stepper: AnyStepper, step: Stepped) -> AnyStepper:
        following = self._on_tangents(Start(stepper.iterate(step), done=step.iteration))
        message = f"The run is slow, so tangents replace the concave terms. It goes on {following.summary}."
        self.events.record(step.iteration, "handover", message)
        return following

    def _renewed(self, stepper: AnyStepper, step: Stepped) -> AnyStepper | None:
        """Return the first method on new tangents, if the old ones are what keeps the iterate from being critical."""
        assert self.tangents is not None
        iterate = stepper.iterate(step)
        with np.errstate(all="ignore"):
            own = self._own.best_candidate(iterate).certificate.optimality
            if own > _ROUGH:
                return None
            given = candidate_of(self.model, back := self.tangents.way_back(iterate)).certificate.optimality
        if own > _AHEAD * given:
            return None
        self.events.record(step.iteration, "restart", f"The tangents are renewed, at optimality {given:.1e}.")
        return self._on_tangents(Start(back, stepper.memory(step), stepper.shown(step), step.iteration, warm=True))

    def after_ending(self, ending: Ending, done: int) -> AnyStepper | Ending | None:
        """Look beyond a critical point: for a ray, and at a kink for a way down."""
        termination = self.termination
        if ending.status is not Status.CONVERGED or termination is None or termination.accepted is None:
            return None
        if termination.accepted_at is not termination.step:
            return None
        found = termination.accepted.candidate
        if (ray := ray_from(self.model, Iterate(found.x, found.duals))) is not None:
            return unbounded(ray)
        has_moved = not np.array_equal(found.x, self.x0)
        if ("scheme" in self.request.given and has_moved) or (near := self._beside_a_kink(found)) is None:
            return None
        message = "The point is critical, but a concave term has another slope next to it. The run goes on from there."
        self.events.record(done, "restart", message)
        concave = {block.key for block in self.model.concave}
        iterate = Iterate(near, {key: dual for key, dual in found.duals.items() if key not in concave})
        return self._begin(Start(iterate, termination.stepper.memory(termination.step), done=done, warm=True))

    def _beside_a_kink(self, found: Candidate) -> Array | None:
        """Return the next point to go on from. A critical point that is no lower than the last gets no new ones."""
        scales = found.scales
        value = sum(map(scales.value, scales.model.blocks))
        margin = max(_LOWER * epsilon(found.x), found.certificate.optimality) * scales.objective
        if value < self._lowest - margin and self._kinks < _KINKS:
            self._lowest, self._kinks = value, self._kinks + 1
            self._ways_down = beside_a_kink(self.model, found.x, found.duals, scales.objective)
        return next(self._ways_down, None)


class _Renewal(Trigger):
    description = "The tangents are renewed whenever they, and not the rest, keep the point from being critical"

    def __init__(
        self, stepper: AnyStepper, done: int, renewed: Callable[[AnyStepper, Stepped], AnyStepper | None]
    ) -> None:
        self.stepper, self.done, self.renewed = stepper, done, renewed
        self.due = done + (1 if stepper.parts is None else _FIRST_REVIEW)

    def __call__(self, step: Stepped) -> AnyStepper | None:
        self.due = self.done + _GROWTH * (step.iteration - self.done)
        return self.renewed(self.stepper, step)


class _Slow(Trigger):
    description = f"After {_PATIENCE} iterations, tangents replace the concave terms, and the convex methods take over"

    def __init__(self, stepper: AnyStepper, done: int, hand_over: Callable[[AnyStepper, Stepped], AnyStepper]) -> None:
        self.stepper, self.hand_over, self.due = stepper, hand_over, done + _PATIENCE

    def __call__(self, step: Stepped) -> AnyStepper:
        return self.hand_over(self.stepper, step)


def planner_for(model: Model) -> type[Planner]:
    return ConcavePlanner if model.concave else Planner
