"""The loop that takes states from an engine until something ends the run."""

from collections.abc import Callable, Sequence

import numpy as np

from opsplit.core import checks
from opsplit.core.errors import OpsplitTypeError, ProxError
from opsplit.core.protocols import Check
from opsplit.core.state import State, Status
from opsplit.core.theory import proven_bound
from opsplit.core.traits import horizon_of
from opsplit.loop.endings import OVERFLOW, Ending, Watch
from opsplit.loop.engine import Engine

_MESSAGES = {
    Status.CONVERGED: "Converged at iteration {0.iteration}, with residual {0.residual:.3g}.",
    Status.MAX_ITERATIONS: "Reached the limit of {0.iteration} iterations, with residual {0.residual:.3g}.",
    Status.TIME_LIMIT: "Ran out of time at iteration {0.iteration}, with residual {0.residual:.3g}.",
}


class Driver:
    """Runs an engine to its end. `state` is the last sound one, also after an exception."""

    def __init__(
        self, engine: Engine, check: Check, limit: float, observers: Sequence[Callable[[State], object]]
    ) -> None:
        self.engine, self.check, self.limit, self.observers = engine, check, limit, observers
        self.state: State | None = None

    def finish(self) -> Ending:
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                return self._loop()
        except (OverflowError, FloatingPointError):
            if self.state is None:
                raise
            return OVERFLOW
        except ProxError as error:
            if self.state is None:
                raise
            return Ending(Status.DIVERGED, f"A prox failed in iteration {self.state.iteration + 1}: {error}")

    def _loop(self) -> Ending:
        engine, check, observers = self.engine, self.check, self.observers
        watch = Watch(engine.run, horizon_of(engine.policy))
        states = iter(engine)
        while True:
            state = next(states)
            sound = state.residual < watch.ceiling
            if not sound and self.state is not None:
                return OVERFLOW
            self.state = state
            stopped = False
            for observer in observers:
                answer = observer(state)
                stopped = stopped or answer is True or answer is np.True_
            if not sound:
                return OVERFLOW
            status = check(state)
            if status is Status.CONVERGED and not self._about_to_be_proven(state):
                return watch.doubt(state) or _plain(status, state)
            if ending := watch(state):
                return ending
            if stopped:
                return Ending(Status.STOPPED, f"Stopped by the callback at iteration {state.iteration}.")
            if status and (status is not Status.CONVERGED or state.iteration >= self.limit):
                return _plain(status, state)

    def _about_to_be_proven(self, state: State) -> bool:
        """Whether the next step is the first within a proven bound, which is worth one more iteration."""
        return self.engine.step < state.step and self.engine.step < proven_bound(self.engine.run) <= state.step


def _plain(status: Status, state: State) -> Ending:
    if not isinstance(status, Status):
        raise OpsplitTypeError(f"A stopping criterion must return a Status or None, but got {checks.brief(status)}.")
    return Ending(status, _MESSAGES.get(status, "A criterion ended the run at iteration {0.iteration}.").format(state))
