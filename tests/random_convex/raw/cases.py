"""A drawn problem on raw data, and the choices that drawing one takes."""

from dataclasses import dataclass, field

import numpy as np

from random_convex.raw.pieces import FORMS, state
from random_convex.raw.twins import TAME

SENTINELS = (99999999.0, 2.0**31 - 1, 2.0**32 - 1, 1e20)


@dataclass
class RawCase:
    """A problem and its twin.

    Attributes:
        problem: A `Problem`, or a CVXPY model of one variable if "cvxpy" is among the tags.
        twin: What grades a point. It has `truth`, `key`, `answer` and `errors(x, objective)`.
        notes: The sizes and the raw numbers, in words.
    """

    seed: int
    kind: str
    tags: frozenset[str]
    notes: tuple[str, ...]
    problem: object
    twin: object
    x0: np.ndarray | None = None

    @property
    def truth(self):
        return self.twin.truth

    @truth.setter
    def truth(self, known):
        self.twin.truth = known

    @property
    def key(self):
        return f"{self.seed}:{self.twin.key}"

    @property
    def description(self):
        return f"raw seed {self.seed}, {self.kind}: " + "; ".join([*sorted(self.tags - {self.kind}), *self.notes])


@dataclass
class Draw:
    """The random choices for one case. If `tame`, they are the same, but nothing is pushed out."""

    seed: int
    kind: str
    tame: bool
    rng: np.random.Generator
    tags: set[str] = field(default_factory=set)
    notes: list[str] = field(default_factory=list)

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def tagged(self, *options):
        """Pick one of the words, and tag the case with it."""
        self.tags.add(word := self.pick(*options))
        return word

    def chance(self, probability):
        return self.rng.random() < probability

    def count(self, least, most):
        return int(self.rng.integers(least, most + 1))

    def normal(self, *shape):
        return self.rng.standard_normal(shape)

    def huge(self, count, unit=1.0):
        """Return positive numbers from 1e6 to 1e20, all one sentinel or each its own, and at least 1e5 units."""
        drawn = self.pick(self.pick(*SENTINELS), 10.0 ** self.count(6, 20), 10 ** self.rng.uniform(6, 20, count))
        drawn = np.full(count, TAME * unit) if self.tame else np.maximum(drawn, np.full(count, 1e5 * unit))
        self.notes.append(f"{count} pushed out to {drawn.max():.3g}")
        return drawn

    def signs(self, count):
        return self.pick(np.ones(count), -np.ones(count), self.rng.choice([-1.0, 1.0], count))

    def case(self, problem, twin, x0=None):
        return RawCase(self.seed, self.kind, frozenset({self.kind, *self.tags}), tuple(self.notes), problem, twin, x0)

    def stated(self, pieces, twin):
        """Return the case of these raw pieces, in a random form."""
        forms = [form for form in FORMS if form != "unknowns" or twin.size > 1]
        return self.case(state(pieces, twin.size, self.tagged("dense", *forms)), twin)
