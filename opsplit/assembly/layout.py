"""How a problem's terms and variable map to the two terms and the arrays of a run."""

import math
from collections.abc import Sequence

import numpy as np

from opsplit.assembly.consensus import Agreement, Copies
from opsplit.core.arrays import Array, Shape
from opsplit.core.properties import properties_of
from opsplit.core.protocols import ProxOperator
from opsplit.core.state import State


class Layout:
    """Two terms run as they are, and more through the consensus form. A scalar variable runs as a vector of one."""

    def __init__(self, terms: Sequence[ProxOperator], shape: Shape) -> None:
        self.terms, self.shape = terms, shape
        self.copies = len(terms) - 1
        self.f, self.g = terms[0], terms[-1]
        self.run_shape = shape or (1,)
        if self.copies > 1:
            self.f, self.g = Copies(terms[:-1]), Agreement(terms[-1], self.copies)
            self.run_shape = (self.copies, *self.run_shape)

    def spread(self, x: Array) -> Array:
        """Return a variable as a start for the run."""
        return np.broadcast_to(x, self.run_shape).copy()

    def variable(self, z: Array) -> Array:
        """Return the variable on which the copies in z agree, as the terms take it."""
        return z[0] if self.copies > 1 else z

    def present(self, state: State) -> State:
        """Return a state as users see it. With many terms, x and y keep a row for each term but the last."""
        if self.copies == 1:
            return state
        return state._replace(z=state.z[0], solution=state.solution[0])

    def own_points(self, state: State) -> list[Array]:
        """Return the last prox of each term."""
        return [*(state.y if self.copies > 1 else [state.y]), self.variable(state.z)]

    def objective(self, state: State, solution: Array, *, converged: bool) -> float:
        """Return the sum of the terms. After convergence, a term that is infinite there counts at its prox."""
        total = 0.0
        for term, own in zip(self.terms, self.own_points(state), strict=True):
            value = float(term(solution))
            if converged and value == math.inf:
                value = 0.0 if properties_of(term).indicator else float(term(own))
            total += value
        return total
