"""Where a method begins, and what each kind keeps of a run in order to go on exactly. Pickles name these classes."""

from typing import NamedTuple, TypeAlias

from opsplit.core.arrays import Array
from opsplit.core.state import State
from opsplit.model.iterate import Iterate


class GraphMemory(NamedTuple):
    """The blocks of the graph form, their duals, and the step of each group.

    Attributes:
        point: It is empty for a large picture whose blocks are K times the solution.
        typical_step: That of Newton steps which began a run, and which the next may take again.
    """

    point: Array
    dual: Array
    steps: Array
    typical_step: float | None = None


class TermsMemory(NamedTuple):
    """The step of a scheme on the problem's own terms, and its x if that is a variable. `scheme` names its class."""

    scheme: str
    x: Array | None
    step: float


class FitMemory(NamedTuple):
    """The point of the last round on a working set."""

    x: Array


class OwnMemory(NamedTuple):
    """The `resume` of the last `Step` of the method with this name."""

    method: str
    value: object


Memory: TypeAlias = GraphMemory | TermsMemory | FitMemory | OwnMemory | None


class Start(NamedTuple):
    """Where a method begins: in a cold run, after a handover, or from an earlier result.

    Attributes:
        memory: What the last method kept. One of another kind, or for other shapes, is ignored.
        state: The last state of an earlier result, from which a scheme on a pair goes on.
        done: The number of iterations that the run has already taken.
        warm: Whether it goes on from an earlier result.
    """

    iterate: Iterate
    memory: Memory = None
    state: State | None = None
    done: int = 0
    warm: bool = False


class Resume(NamedTuple):
    """What a result keeps for a run that goes on from it, beyond its solution, duals and state.

    Attributes:
        twins_given_up: How many tame twins have turned out to have another answer.
        tolerances: Those at which the criterion asked for the certificate. None is the default.
    """

    memory: Memory = None
    twins_given_up: int = 0
    tolerances: tuple[float | None, ...] = ()
