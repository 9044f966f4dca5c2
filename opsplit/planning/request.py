"""What a user has asked for, and the parts that are picked for a splitting, each with its reason."""

from collections.abc import Mapping
from copy import copy
from typing import Any, NamedTuple, Protocol

from opsplit.core.errors import OpsplitValueError
from opsplit.core.protocols import Accelerator, Scaling, SplittingScheme, StepPolicy
from opsplit.methods.method import Method
from opsplit.methods.stepper import Parts
from opsplit.model.iterate import NOTHING

SPLITTING = "splitting"
KINDS = "scheme", "step", "accelerator", "scaling"


class Options(Protocol):
    """A `Solver`."""

    scheme: SplittingScheme | None
    step: StepPolicy | None
    accelerator: Accelerator | None
    scaling: Scaling | None
    arrange: bool
    methods: tuple[str, ...] | None
    chosen: tuple[str, ...] | None


class Picks(NamedTuple):
    """The parts of a splitting so far. `reasons` has the kinds that a rule has decided, also where it took none."""

    scheme: SplittingScheme | None = None
    step: StepPolicy | None = None
    accelerator: Accelerator | None = None
    scaling: Scaling | None = None
    reasons: Mapping[str, str] = NOTHING

    def choose(self, kind: str, part: Any, reason: str) -> "Picks":
        """Return them with this part, unless there is one of its kind already."""
        if getattr(self, kind) is not None:
            return self
        return self._replace(**{kind: part}, reasons={**self.reasons, kind: reason})

    @property
    def parts(self) -> Parts:
        assert self.scheme is not None
        assert self.step is not None
        return Parts(self.scheme, self.step, self.accelerator, self.scaling, self.reasons)


def given_kinds(options: Options) -> list[str]:
    """Return the kinds of the parts that the user gave. The others are missing, or an earlier run chose them."""
    return [kind for kind in KINDS if getattr(options, kind) is not None and kind not in (options.chosen or ())]


def is_automatic(options: Options) -> bool:
    """Whether the scheme, the step and the scaling are all left to be chosen."""
    return not set(given_kinds(options)) - {"accelerator"}


def is_free(options: Options) -> bool:
    """Whether a run may presolve its problem and change its form. It never drops a part that was given."""
    return is_automatic(options) or options.methods not in (None, (SPLITTING,))


def may_choose_start(options: Options) -> bool:
    """Whether a run with no x0 may leave zero, since no given scheme has fixed its iterates."""
    return options.scheme is None or is_free(options)


class Request:
    """A solver's options, with the methods that they allow.

    Attributes:
        first: The parts for the first splitting, among them those that an earlier run chose.
        own: The parts that the user gave, which every splitting of the run keeps.
        methods: Those that may run, by name, in the order of preference.
        arranges: Whether the terms are reordered, and the solution is polished.
    """

    def __init__(self, options: Options, methods: Mapping[str, Method]) -> None:
        self.given, self.is_free, self.methods = given_kinds(options), is_free(options), methods
        self.arranges = options.arrange or options.scheme is None
        parts = {kind: part for kind in KINDS if (part := getattr(options, kind)) is not None}
        earlier = {kind: "an earlier run chose it" for kind in parts if kind not in self.given}
        self.first = Picks(**parts, reasons=earlier)
        self.own = Picks(**{kind: parts[kind] for kind in self.given})
        if self.given and SPLITTING not in methods:
            raise OpsplitValueError(
                f"methods leaves out {SPLITTING!r}, which alone can use the {self.given[0]} that was given. Add it, "
                f"or leave the {self.given[0]} out."
            )

    def afresh(self) -> "Request":
        """Return it without the parts that an earlier run chose."""
        other = copy(self)
        other.first = self.own
        return other
