"""The methods that may take over from another in an automatic run. `loop/handover.py` says when."""

from functools import cached_property

from opsplit.assembly import automatic
from opsplit.assembly.choice import Choice
from opsplit.core.arrays import Array
from opsplit.core.costs import products_so_far
from opsplit.core.state import State
from opsplit.loop.handover import sparse_cost
from opsplit.methods.graph.form import GraphForm
from opsplit.methods.graph.method import Graph
from opsplit.methods.method import Method, Start
from opsplit.methods.newton.method import Newton, balanced_step
from opsplit.methods.newton.steps import applies_to, is_small
from opsplit.methods.pair import Direct
from opsplit.methods.terms.method import OnTerms
from opsplit.model.iterate import Iterate
from opsplit.scalings import Balanced

# A differenced prox shows second derivatives only within some orders of 1/step. So once a few tries at the run's own
# step have failed, they go round these multiples of the balanced one. None is the run's again.
_OWN_TRIES, _OTHER_STEPS = 3, (1.0, 1e2, 1e-2, None)


class Successors:
    """The `Choices` of a run that began with `choice.first`."""

    def __init__(self, choice: Choice) -> None:
        self.choice, self.model, self.options, self.reform = choice, choice.model, choice.options, choice.reform

    def has_successor(self, method: Method) -> bool:
        """Whether a slow run with no linear system, or one step for all entries, may turn to the graph form."""
        chosen = isinstance(method, OnTerms) and method.parts.scheme in automatic.SCHEMES and self.model.has_proxes
        if chosen and method.parts and method.parts.scheme == automatic.PRIMAL_DUAL:
            chosen = not any(K.is_matrix_free for K in self.model.maps)  # or each iteration would take an inner one
        free = chosen or (isinstance(method, Direct) and not self.options.scaling)
        return free and self.reform and automatic.can_be_scaled(self.model)

    def successor(self, method: Method, state: State) -> Method:
        start = Start(method.iterate(state), method.memory(state), done=state.iteration)
        scaled = isinstance(method, Direct | OnTerms) or "steps" in start.memory or self.choice.centred.needs_graph
        return self._splitting(start, scaled=scaled or automatic.has_uneven_columns(self.model))

    def _splitting(self, start: Start, *, scaled: bool = True) -> Method:
        """A handover keeps the parts that the user chose. Those that a result's solver names are chosen afresh."""
        choice, options = self.choice, self.options
        scheme = None if options.scheme in automatic.SCHEMES else options.scheme
        scaling = Balanced() if scaled and automatic.can_be_scaled(self.model) else choice.fixed_scaling()
        return choice.splitting(scheme, None, options.accelerator if choice.is_accelerated else None, scaling, start)

    def _may_restart(self, method: Method) -> bool:
        """Whether a splitting may give way to a new one."""
        model = self.model
        chosen = method.parts is not None and (method.parts.scheme in automatic.SCHEMES or isinstance(method, Graph))
        free = self.reform and self.options.scaling in (None, Balanced())
        return chosen and free and model.has_proxes and model.is_exact and not (model.is_nonconvex or model.is_remote)

    def is_small(self, method: Method) -> bool:
        return isinstance(method, Graph) and is_small(method.form) and self.model.is_convex

    def afresh(self, method: Method, x: Array, done: int) -> Method | None:
        return self._splitting(Start(Iterate(x), done=done)) if self._may_restart(method) else None

    def factored(self, method: Method, state: State) -> Method | None:
        """A transform takes one step for each term. With factors, each entry gets its own, and Newton steps apply."""
        if not (self._may_restart(method) and self.model.is_convex):
            return None
        if (form := self._factored_form) is vars(self.choice).get("scaled_form"):
            return None
        if sparse_cost(form.route) > products_so_far():
            return None
        self.choice.scaled_form = form
        return self._splitting(Start(method.iterate(state), done=state.iteration))

    @cached_property
    def _factored_form(self) -> GraphForm:
        return GraphForm(self.choice.centred, self.choice.order, scaled=True, regularised=True, factored=True)

    def newton(self, method: Method, state: State, failures: int) -> Newton | None:
        if isinstance(method, OnTerms) and method.parts.scheme not in automatic.SCHEMES:
            return None
        if not (self.reform and self.model.is_exact) or self.model.is_remote or self.model.is_nonconvex:
            return None
        if isinstance(method, Graph) and method.is_scaled and method.form.may_change:
            form, step = method.form, method.form.typical_step(method.steps(state))
        else:
            form, step = self.choice.scaled_form, method.typical_step(state)
        if not applies_to(form):
            return None
        factor = _OTHER_STEPS[(failures - _OWN_TRIES) % len(_OTHER_STEPS)]
        if factor and failures >= _OWN_TRIES and is_small(form):
            balanced = balanced_step(form, method.iterate(state))
            step = factor * balanced if balanced else step
        return Newton(form, step, state.iteration, method, state)
