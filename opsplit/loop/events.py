"""What happens in a run besides its iterations."""

import logging
from typing import Literal, NamedTuple, TypeAlias

Kind: TypeAlias = Literal["handover", "try", "restart", "precision", "feasibility"]

_LOGGER = logging.getLogger("opsplit")


class Event(NamedTuple):
    """Something that happened in a run besides its iterations, as `result.events` lists it.

    Attributes:
        iteration: The iteration after which it happened, or 0 for before the first.
        kind: "handover" to another method or form; a "try" of Newton steps, or of another method that finishes; a
            "restart"; a change of "precision"; or a test of "feasibility" on the constraints alone, whose iterations
            are not counted.
        message: What happened, in words.
    """

    iteration: int
    kind: Kind
    message: str

    def __str__(self) -> str:
        return f"iteration {self.iteration}, {self.kind}: {self.message}"


class Events(list[Event]):
    """The events of one run, which also go to the logger `opsplit` as they happen."""

    def record(self, iteration: int, kind: Kind, message: str) -> None:
        self.append(event := Event(iteration, kind, message))
        _LOGGER.debug("%s", event)
