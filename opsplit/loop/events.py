"""What happens in a run besides its iterations."""

import logging
from typing import Literal, NamedTuple, TypeAlias

Kind: TypeAlias = Literal["handover", "try", "restart", "precision", "feasibility"]

_LOGGER = logging.getLogger("opsplit")


class Event(NamedTuple):
    """Something that happened after an iteration, or with `iteration` 0 before the first.

    Attributes:
        kind: "handover" to another method or form; a "try" of Newton steps, or of another method that finishes; a
            "restart"; a change of "precision"; or a test of "feasibility" on the constraints alone.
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
