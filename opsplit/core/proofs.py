"""What follows from a scheme's theorems: the proven step, what they lack, and the merit that they use."""

from collections.abc import Sequence

from opsplit.core.arrays import inner
from opsplit.core.protocols import Run
from opsplit.core.state import State
from opsplit.core.theory import Theorem
from opsplit.core.traits import own_merit, shift_of, theorems_of


def proven_bound(run: Run) -> float:
    """Return the step below which some theorem covers the run, or 0 if none applies."""
    return max((theorem.bound for theorem in theorems_of(run) if theorem.missing is None), default=0.0)


def what_is_missing(run: Run, theorems: Sequence[Theorem]) -> str:
    """Say why none of the theorems applies."""
    scheme = type(run.scheme).__name__
    if not theorems:
        return f"{scheme} states no such theorem"
    return f"{scheme} needs " + ", or else ".join(dict.fromkeys(t.missing for t in theorems if t.missing))


def merit_of(run: Run, state: State) -> float:
    """Return the scheme's own `merit(run, state)`, or else the merit that serves PR, DR and all between.

    On the problem's own terms there is no pair to make that of, and the objective stands in.
    """
    if (merit := own_merit(run, state)) is not None:
        return merit
    if run.terms or run.p:
        return run.f(state.z) + run.g(state.z) - run.p(state.z)
    x, y, z = state.x_before, state.y, state.z
    move = z - y
    coupling = (inner(x - y, move) + inner(move, move) / 2) / state.step
    return run.f(y) + run.g(z) + coupling - shift_of(run) * inner(y + z, move) / 2
