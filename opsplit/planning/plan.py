"""The plan of a run, as a user reads it. Pickles name these classes."""

import textwrap
from dataclasses import dataclass
from typing import Literal, NamedTuple

_MARGIN, _WIDTH = 15, 110


class Decision(NamedTuple):
    """One part of a run, with who chose it and why.

    Attributes:
        kind: "scheme", "step", "accelerator", "scaling" or "stop".
        part: The part, or None if the run has none of this kind.
        chosen_by: "user" or "opsplit".
        reason: Why it was chosen, in words.
    """

    kind: str
    part: object
    chosen_by: Literal["user", "opsplit"]
    reason: str

    def __str__(self) -> str:
        who = "given" if self.chosen_by == "user" else f"chosen, since {self.reason}"
        return self.reason if self.part is None else f"{self.part!r}: {who}"


@dataclass(frozen=True, repr=False)
class Plan:
    """What a run does, and why. `explain` returns one, and `result.plan` holds one. Print it.

    Attributes:
        methods: The names of the methods that may run, in order.
        presolve: The changes that are made to the problem first. Each is undone in the result.
        form: What the first method iterates on.
        decisions: One each for the scheme, step, accelerator, scaling and stop. A decision has that `kind`, the `part`
            or None, `chosen_by`, which is "user" or "opsplit", and the `reason`.
        linear_solver: How the first method solves its linear systems.
        test: The test of optimality.
        triggers: What may happen later, each of which then adds to `result.events`.
    """

    methods: tuple[str, ...]
    presolve: tuple[str, ...]
    form: str
    decisions: tuple[Decision, ...]
    linear_solver: str
    test: str
    triggers: tuple[str, ...]

    def __str__(self) -> str:
        rows = {
            "methods": [", then ".join(self.methods)],
            "presolve": self.presolve or ["none"],
            "form": [self.form],
            **{decision.kind: [str(decision)] for decision in self.decisions},
            "linear solver": [self.linear_solver],
            "test": [self.test],
            "later": self.triggers,
        }
        return "\n".join(
            textwrap.fill(
                text,
                _WIDTH,
                initial_indent=(name if index == 0 else "").ljust(_MARGIN),
                subsequent_indent=" " * (_MARGIN + 2),
                break_long_words=False,
                break_on_hyphens=False,
            )
            for name, texts in rows.items()
            for index, text in enumerate(texts)
        )

    __repr__ = __str__
