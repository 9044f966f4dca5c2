"""A drawn problem, in opsplit and in CVXPY."""

import hashlib
import inspect
from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np

from random_convex import names, truths
from random_convex.space import Space, Term
from random_convex.unknowns import in_unknowns, variable_in


def evaluate(source):
    """Return the object that a part of a description stands for."""
    return eval(source, dict(vars(names)))


@dataclass
class Case:
    """A problem and its twin.

    Attributes:
        start: The source of a start that is far away, or None.
        pinned: Whether a ball touches another set at the anchor, which is then the only feasible point.
        unknowns: The form in which it is written in several unknowns, or None.
    """

    seed: int
    tags: frozenset[str]
    terms: tuple[Term, ...]
    space: Space
    start: str | None
    pinned: bool
    unknowns: str | None = None

    @property
    def source(self):
        sources = [term.source for term in self.terms]
        if self.unknowns:
            sources = in_unknowns(self.unknowns, sources, self.space.shape, self.space.dtype)
        return "Problem(\n" + "".join(f"    {source},\n" for source in sources) + ")"

    @cached_property
    def problem(self):
        return evaluate(self.source)

    @property
    def _start_source(self):
        if self.start or self.unknowns:
            return str(self.start)
        types = [getattr(getattr(term, "properties", None), "dtype", None) for term in self.problem.terms]
        implied = np.result_type(*[dtype for dtype in types if dtype is not None] or [float])
        if self.problem.shape == self.space.shape and implied == self.space.dtype:
            return "None"
        return f"zeros({self.space.shape}, {self.space.dtype.__name__})"

    @property
    def x0(self):
        """The start: None, unless it is far away or the terms do not give the variable's shape and precision."""
        return evaluate(self._start_source)

    @property
    def description(self):
        """A program that builds `problem` and `x0`."""
        return (
            f"# seed {self.seed}: {', '.join(sorted(self.tags))}\nfrom random_convex.names import *\n"
            f"problem = {self.source}\nx0 = {self._start_source}"
        )

    def variable(self, solution):
        """Return x, from a result's solution."""
        return variable_in(solution, self.space.shape) if self.unknowns else solution

    def to_x(self, u):
        return self.space.origin + self.space.unit * np.asarray(u)

    def to_u(self, x):
        return (np.asarray(x, float) - self.space.origin) / self.space.unit

    @cached_property
    def twin(self):
        """The variable u, the objective in units of `space.worth`, and the constraints."""
        u = cp.Variable(self.space.shape)
        cost = sum((term.cost(u) for term in self.terms), cp.Constant(0))
        return u, cost, [constraint for term in self.terms for constraint in term.constraints(u)]

    def measure(self, u):
        """Return the twin's objective at u, and the most by which u violates a constraint."""
        variable, cost, constraints = self.twin
        variable.value = u
        with np.errstate(all="ignore"):
            return float(cost.value), max((float(np.max(c.violation())) for c in constraints), default=0.0)

    @cached_property
    def truth(self):
        """What the twin says. It may be assigned, from a cache."""
        return truths.find(self)

    @property
    def key(self):
        """A digest of all that the truth depends on: the data, the twin at two points, and the code that solves it."""
        s = self.space
        probes = [f"{value:.9g}" for u in (s.anchor, 3 * s.anchor - 1) for value in self.measure(u)]
        facts = self.source, s.shape, s.point(s.anchor), s.text(s.unit), s.worth, s.squeezed, self.pinned, probes
        return hashlib.sha256((repr(facts) + inspect.getsource(truths)).encode()).hexdigest()[:24]
