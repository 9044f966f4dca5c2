"""The optional protocol through which a term offers a faster prox for the length of one run."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeAlias

from opsplit.core.arrays import Array
from opsplit.core.protocols import ProxOperator

Prox: TypeAlias = Callable[[Array, float], Array]
TrackedProx: TypeAlias = Callable[[Array, Array, float], tuple[Array, Array]]


class Pending(Protocol):
    """A prox that is being computed elsewhere, such as a `concurrent.futures.Future`."""

    def result(self) -> Array:
        """Wait for the prox, and return it."""


Submit: TypeAlias = Callable[[Array, float], Pending]


@dataclass(frozen=True)
class Workspace:
    """What a term's `workspace()` method returns. It serves one run, so it may keep state such as a warm start.

    Attributes:
        prox: The prox, as the run should call it.
        image: A linear map from a variable to a short vector, cheap on sparse variables, such as x ↦ Ax.
        tracked_prox: `(x, image(x), step) -> (y, image(y))` with y the prox at x. Given this and `image`, the loop
            carries Ax along with the iterates and never computes it for a dense x.
        tighten: Is told the residual ‖z − y‖ after each iteration, so that an inexact prox can keep ahead of it.
        error: Returns a bound on the distance from the last result to the exact prox. It is added to the residual.
        submit: Starts `prox` without waiting, so that the terms of a sum can work at the same time.
    """

    prox: Prox
    image: Callable[[Array], Array] | None = None
    tracked_prox: TrackedProx | None = None
    tighten: Callable[[float], None] | None = None
    error: Callable[[], float] | None = None
    submit: Submit | None = None

    def around(self, prox: Prox, tracked_prox: TrackedProx | None = None) -> Workspace:
        """Return the workspace of another prox that calls this one. `submit` is dropped, since it would bypass that."""
        tracked = tracked_prox if self.tracked_prox else None
        return Workspace(prox, self.image if tracked else None, tracked, self.tighten, self.error)

    def rescaled(self, scales: Callable[[float], tuple[float, float]]) -> Workspace:
        """Return the workspace of the prox `(x, step) -> prox(a x, s)`, where `(a, s) = scales(step)`."""
        prox, tracked = self.prox, self.tracked_prox

        def rescaled_prox(x: Array, step: float) -> Array:
            a, s = scales(step)
            return prox(x if a == 1 else a * x, s)

        def rescaled_tracked(x: Array, Ax: Array, step: float) -> tuple[Array, Array]:
            assert tracked is not None
            a, s = scales(step)
            return tracked(a * x, a * Ax, s)

        return self.around(rescaled_prox, rescaled_tracked)


def open_workspace(term: ProxOperator) -> Workspace:
    """Return the term's own workspace, or a plain one. A subclass that overrides `prox` alone gets a plain one."""
    for kind in type(term).__mro__:
        if "workspace" in vars(kind) and callable(offer := getattr(term, "workspace", None)):
            workspace: Workspace = offer()
            return workspace
        if "prox" in vars(kind):
            break
    return Workspace(term.prox)


def joint_workspace(prox: Prox, workspaces: Sequence[Workspace]) -> Workspace:
    """Return the workspace of a prox that calls several others, any of which may be inexact."""
    errors = [workspace.error for workspace in workspaces if workspace.error]
    tighteners = [workspace.tighten for workspace in workspaces if workspace.tighten]

    def tighten(residual: float) -> None:
        for tightener in tighteners:
            tightener(residual)

    error = (lambda: sum(error() for error in errors)) if errors else None
    return Workspace(prox, tighten=tighten if tighteners else None, error=error)
