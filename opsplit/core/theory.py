"""The optional protocols through which a scheme states its theory: step bounds, shift and merit."""

from collections.abc import Sequence
from typing import NamedTuple

from opsplit.core.arrays import inner
from opsplit.core.protocols import Run
from opsplit.core.state import State


class Theorem(NamedTuple):
    """A convergence theorem, as it applies to one problem. A scheme lists them in `theorems(run)`.

    Attributes:
        name: Its source and what it promises.
        bound: The step has to be below this. It is inf if any step will do.
        missing: The assumption that the terms do not declare, or None if the theorem applies.
        paper: Whether Li, Liu and Pong's paper states or uses it.
    """

    name: str
    bound: float = 0.0
    missing: str | None = None
    paper: bool = False


def theorems_of(run: Run) -> Sequence[Theorem]:
    """Return the theorems of the run's scheme, whether they apply or not."""
    method = getattr(run.scheme, "theorems", None)
    return () if method is None else tuple(method(run))


def proven_bound(run: Run) -> float:
    """Return the step below which some theorem covers the run, or 0 if none applies."""
    return max((theorem.bound for theorem in theorems_of(run) if theorem.missing is None), default=0.0)


def what_is_missing(run: Run, theorems: Sequence[Theorem]) -> str:
    """Say why none of the theorems applies."""
    scheme = type(run.scheme).__name__
    if not theorems:
        return f"{scheme} states no such theorem"
    return f"{scheme} needs " + ", or else ".join(dict.fromkeys(t.missing for t in theorems if t.missing))


def shift_of(run: Run) -> float:
    """Return the α for which the scheme works on f + (α/2)‖·‖² and g − (α/2)‖·‖²."""
    method = getattr(run.scheme, "shift", None)
    return 0.0 if method is None else float(method(run))


def merit_of(run: Run, state: State) -> float:
    """Return the scheme's own `merit(run, state)`, or else the merit that serves PR, DR and all between."""
    if (method := getattr(run.scheme, "merit", None)) is not None:
        return float(method(run, state))
    x, y, z = state.x_before, state.y, state.z
    move = z - y
    coupling = (inner(x - y, move) + inner(move, move) / 2) / state.step
    return run.f(y) + run.g(z) + coupling - shift_of(run) * inner(y + z, move) / 2
