"""The prox of terms on named unknowns, for an array of steps that is constant on each unknown."""

from opsplit.core.arrays import Array
from opsplit.core.workspace import open_workspace
from opsplit.model.by_unknown import ByUnknown


class Partwise:
    """Gives each term its step as a number, which it takes faster. An array is read only when it is first given."""

    def __init__(self, op: ByUnknown) -> None:
        self.members = [(member, open_workspace(member.op).prox) for member in op.members]
        self.given: Array | None = None
        self.steps: list[float] = []

    def __call__(self, x: Array, steps: Array) -> Array:
        if steps is not self.given:
            self.given, self.steps = steps, [float(steps.reshape(-1)[m.where.start]) for m, _ in self.members]
        point = x.reshape(-1).copy()
        for (member, prox), step in zip(self.members, self.steps, strict=True):
            point[member.where] = member.given(prox(member.taken(point[member.where]), step))
        return point.reshape(x.shape)
