"""When a run turns to another method. It rests on counts and not on the clock, so a run repeats exactly."""

import math
from collections.abc import Callable
from typing import Protocol

from opsplit.core.arrays import Array
from opsplit.core.costs import products_so_far
from opsplit.core.state import State
from opsplit.linalg.graph_system import Route
from opsplit.linalg.routes import is_picture
from opsplit.methods.graph.method import Graph
from opsplit.methods.method import Method
from opsplit.methods.newton.method import Newton
from opsplit.methods.terms.method import OnTerms
from opsplit.model.black_boxes import is_black_box
from opsplit.model.iterate import Iterate
from opsplit.model.model import Model

_PATIENCE = 100  # iterations that any run gets with one step for all entries
_INNER = 3000  # the same for a run on gradients, since in the graph form each prox would be an inner iteration
_FACTORISATIONS = 15  # about how many factorisations a run with a step for each entry takes
_DENSE_SPEED = 40  # how much faster an operation is in a dense factorisation than in the products of an iteration
_MEASURED = 60  # times the root of a picture's size: the products after which a factorisation may first be worth it
_LARGEST = 100_000  # entries of a picture beyond which its factors would hold hundreds of copies of it
_PRODUCTS = 20  # so many count as an iteration, since an iterative prox may take hundreds
_AFRESH = 1500  # iterations after which a small run is more likely held up by duals or steps gone astray than just slow
_FIRST_TRY = 10  # iterations on the graph form before Newton steps are first tried
_FREE = 20  # iterations of splitting that tries may cost from the start, since the set-up has cost as much
_SHARE = 0.25  # beyond that, failed tries may cost this share of the work of splitting
_STEPS = 3  # Newton steps, for which there has to be room before a try begins


class Choices(Protocol):
    """The methods that a run may turn to, if it is free to `reform`."""

    reform: bool

    def has_successor(self, method: Method) -> bool: ...

    def successor(self, method: Method, state: State) -> Method: ...

    def newton(self, method: Method, state: State, failures: int) -> Newton | None:
        """Return Newton steps from this state, after so many tries that failed, or None if they do not apply."""

    def factored(self, method: Method, state: State) -> Method | None:
        """Return the graph form on a picture's matrices, if they are sparse and the run has cost as much as it will."""

    def is_small(self, method: Method) -> bool:
        """Whether it is on the graph form of a small convex problem."""

    def afresh(self, method: Method, x: Array, done: int) -> Method | None:
        """Return a splitting from a point alone, with new duals and steps, unless the user chose the parts."""


def factorisation_cost(model: Model) -> float:
    """Return a rough bound on what one factorisation costs, in iterations."""
    return max((min(K.range.entries, K.domain.entries) / _DENSE_SPEED for K in model.maps), default=0.0)


def sparse_cost(route: Route) -> float:
    """Return about what a run on a picture's sparse matrices spends on factorisations, in products with its maps."""
    return _FACTORISATIONS * route.sparse_cost


class Handover:
    """Decides when one method hands over. `accepts` is the termination check, or None if there is no tolerance."""

    def __init__(self, method: Method, choices: Choices, accepts: Callable[[Iterate], bool] | None) -> None:
        self.method, self.choices, self.accepts = method, choices, accepts
        by_gradients = isinstance(method, OnTerms) and any(map(is_black_box, method.model.blocks))
        self.may_leave = (_INNER if by_gradients else 0) if choices.has_successor(method) else math.inf
        self.on_graph = isinstance(method, Graph)
        self.count, self.next_review, self.products_before = 0, _PATIENCE, products_so_far()
        self.next_try = _FIRST_TRY if self.on_graph and accepts else math.inf
        self.spent, self.failures = 0.0, 0
        model = method.model
        may_factor = model.space.size <= _LARGEST and is_picture(model.space, model.maps)
        self.next_measure = _MEASURED * math.sqrt(model.space.size) if may_factor else math.inf

    def __call__(self, state: State) -> Method | None:
        """Return the method that takes the next iteration, if that is another."""
        self.count += 1
        if self.method.is_spent:
            return self.choices.successor(self.method, state)
        if (products := products_so_far()) >= self.next_measure:
            self.next_measure *= 2
            if (factored := self.choices.factored(self.method, state)) is not None:
                return factored
        if state.iteration == _AFRESH and self.choices.is_small(self.method):
            return self.choices.afresh(self.method, self.method.solution(state), state.iteration)
        slow = not self.on_graph and self._is_slow(products - self.products_before)
        if slow and self.accepts and self.next_try == math.inf:
            self.next_try = self.count
        if self.count >= self.next_try and (newton := self._try(state)):
            return newton
        return self.choices.successor(self.method, state) if slow and self.count >= self.may_leave else None

    def _is_slow(self, products: int) -> bool:
        """Whether a splitting has taken as long as the factorisations would."""
        if (work := max(self.count, products // _PRODUCTS)) < self.next_review:
            return False
        self.next_review = 2 * work
        return self.method.parts is not None and work >= _FACTORISATIONS * factorisation_cost(self.method.model)

    def _try(self, state: State) -> Newton | None:
        assert self.accepts is not None
        if (newton := self.choices.newton(self.method, state, self.failures)) is None:
            self.accepts, self.next_try = None, math.inf
            return None
        budget = _FREE + _SHARE * self.count - self.spent
        if budget >= _STEPS * newton.step_cost:
            if newton.attempt(self.method.iterate(state), budget, self.accepts):
                self.accepts, self.next_try = None, math.inf
                return newton
            self.spent, self.failures = self.spent + newton.full_cost, self.failures + 1
        self.next_try = max(1.25 * self.count, (self.spent + _STEPS * newton.step_cost - _FREE) / _SHARE)
        return None
