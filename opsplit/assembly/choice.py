"""The choice of a method, from the model and the options alone."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Protocol

import numpy as np

from opsplit.assembly import automatic
from opsplit.assembly.setup import Setup
from opsplit.assembly.start import in_place_of_zero
from opsplit.assembly.terms_choice import InfiniteAtStartError, on_terms, parts_on_terms
from opsplit.certificates.optimality import has_gap_test
from opsplit.core.arrays import Array, in_double, in_precision_of
from opsplit.core.costs import products_so_far
from opsplit.core.errors import OpsplitValueError
from opsplit.core.probes import domain_point
from opsplit.core.properties import properties_of
from opsplit.core.protocols import Accelerator, Run, Scaling, SplittingScheme, StepPolicy
from opsplit.core.state import State
from opsplit.core.traits import needs_short_step, relaxation_of, takes_gradients
from opsplit.linalg.graph_system import PICTURE
from opsplit.linalg.ldl import Sparse
from opsplit.linalg.matrix_free import Iterated
from opsplit.loop.handover import factorisation_cost, sparse_cost
from opsplit.methods.bound import Term
from opsplit.methods.graph.first_step import typical_step
from opsplit.methods.graph.form import GraphForm
from opsplit.methods.graph.method import Graph, run_on
from opsplit.methods.graph.metric import Metric
from opsplit.methods.method import Method, Start
from opsplit.methods.newton.method import Newton, balanced_step
from opsplit.methods.newton.steps import applies_to, is_small
from opsplit.methods.pair import Direct, pair_of, spread, terms_in, with_arrays
from opsplit.methods.terms.method import OnTerms
from opsplit.methods.working.method import WorkingSets, first_point
from opsplit.methods.working.sparse_fit import sparse_fit
from opsplit.model.black_boxes import is_black_box
from opsplit.model.iterate import Iterate
from opsplit.model.model import Model
from opsplit.scalings import Balanced, Equilibrated, Unscaled
from opsplit.schemes import DouglasRachford

_WARM_BUDGET = 150  # iterations of splitting that Newton steps from a warm start may cost
# A differenced prox shows second derivatives only within some orders of 1/step. So once a few tries at the run's own
# step have failed, they go round these multiples of the balanced one. None is the run's again.
_OWN_TRIES, _OTHER_STEPS = 3, (1.0, 1e2, 1e-2, None)
_COSTLY = 250  # front³ over the nonzeros of the system: a factorisation of some 50 primal-dual iterations
_FEW = 500  # entries, up to which a term that holds an intercept may go behind the map that centres the others


class Options(Protocol):
    """What a user has asked for."""

    scheme: SplittingScheme | None
    step: StepPolicy | None
    accelerator: Accelerator | None
    scaling: Scaling | None
    arrange: bool
    reform: bool


class Choice:
    """The first method for a model, and those that may follow it.

    Attributes:
        arrange: Whether the terms are reordered, and the solution is polished.
        reform: Whether the run is free to change its method.
    """

    def __init__(self, model: Model, options: Options, setup: Setup | None = None) -> None:
        self.model, self.options, self.setup = model, options, setup or Setup(model)
        self.arrange = options.arrange or options.scheme is None
        self.reform = options.reform or (options.scheme is None and options.step is None and options.scaling is None)
        self.order = automatic.order_of(model.terms) if self.arrange else list(range(len(model.terms)))
        if len(self.order) == 1:  # the pair needs a second term, and the answer comes from the last
            self.order = [0, -1] if properties_of(model.terms[0]).smooth else [-1, 0]
        self.terms = terms_in(model, self.order)
        self._centred = model.centred if self.reform and _is_worth_centring(model) else model
        self._newton_form: GraphForm | None = None
        self._on_terms = parts_on_terms(model, options.scheme, options.step, options.accelerator, reform=self.reform)

    def outline(self, x0: Array) -> Run:
        """Return the run on the terms as they are, unscaled. A criterion sees it under every method."""
        return Run(*pair_of(self.terms), self.options.scheme or DouglasRachford(), spread(x0, len(self.terms)))

    def first(self, start: Start, accepts: Callable[[Iterate], bool] | None = None) -> Method:
        """Return the method that takes the first iteration. From a warm start, `accepts` tests Newton steps."""
        options, model = self.options, self.model
        automatic_only = self.reform and self._is_automatic(options.accelerator)
        if self.reform and model.is_convex and not (start.warm or start.iterate.x.any()):
            start = start._replace(iterate=Iterate(in_place_of_zero(model, start.iterate.x)))
        if (own := self._on_terms) is not None and options.scheme is not None:
            return on_terms(model, self.order, *own, options.scaling, start)
        if automatic_only:
            if (method := self._working_sets(start)) is not None:
                return method
            if accepts is not None and start.warm and (newton := self._warm_newton(start, accepts)):
                return newton
        if own is None and automatic_only and options.scheme is None and self._suits_primal_dual():
            own = automatic.PRIMAL_DUAL, None, None
        if own is not None:
            try:
                return on_terms(model, self.order, *own, options.scaling, start)
            except InfiniteAtStartError:  # a prox can start anywhere
                if options.step is not None or not self._has_proxes():
                    raise
        if self.reform and not start.warm and model.only_sets and model.is_convex and not model.needs_graph:
            start = start._replace(iterate=Iterate(self._near_the_sets(start.iterate.x)))
        given = options.scheme, options.step, options.accelerator
        return self._splitting(*given, self._scaling(was_scaled="steps" in start.memory), start)

    def _suits_primal_dual(self) -> bool:
        """Whether it is large, with norms behind maps, and no transform or cheap factor solves its linear system."""
        model = self.model
        if model.space.entries < PICTURE or not (has_gap_test(model) and self._can_be_scaled()):
            return False
        if any((h.is_set and h.K.K is not None) or (h.has_gradient and not h.facts.smooth) for h in model.blocks):
            return False
        if model.flattening and len(model.flattening.layout.unknowns) > 1 and automatic.is_picture(model):
            return True
        route = self._form_for_newton().route
        return isinstance(route, Iterated) or (isinstance(route, Sparse) and route.front**3 > _COSTLY * route.off.nnz)

    def _is_automatic(self, accelerator: Accelerator | None) -> bool:
        """Whether an accelerator is none of the user's choosing, as in a result's solver."""
        return accelerator is None or (self.options.reform and accelerator in automatic.ACCELERATORS)

    def has_successor(self, method: Method) -> bool:
        """Whether a slow run with no linear system, or one step for all entries, may turn to the graph form."""
        chosen = isinstance(method, OnTerms) and method.parts.scheme in automatic.SCHEMES and self._has_proxes()
        if chosen and method.parts and method.parts.scheme == automatic.PRIMAL_DUAL:
            chosen = not any(K.is_matrix_free for K in self.model.maps)  # or each iteration would take an inner one
        free = chosen or (isinstance(method, Direct) and not self.options.scaling)
        return free and self.reform and self._can_be_scaled()

    def successor(self, method: Method, state: State) -> Method:
        start = Start(method.iterate(state), method.memory(state), done=state.iteration)
        scaled = isinstance(method, Direct | OnTerms) or "steps" in start.memory
        if self._can_be_scaled() and (scaled or self._centred.needs_graph or automatic.has_uneven_columns(self.model)):
            return self._graph(*self._kept_parts(), Balanced(), start)
        return self._splitting(*self._kept_parts(), self._fixed_scaling(), start)

    def _kept_parts(self) -> tuple[SplittingScheme | None, None, Accelerator | None]:
        """A handover keeps the parts that the user chose. Those that a result's solver names are chosen afresh."""
        scheme, accelerator = self.options.scheme, self.options.accelerator
        return (
            None if scheme in automatic.SCHEMES else scheme,
            None,
            None if self._is_automatic(accelerator) else accelerator,
        )

    def _may_restart(self, method: Method) -> bool:
        """Whether a splitting may give way to a new one on the graph form."""
        chosen = method.parts is not None and (method.parts.scheme in automatic.SCHEMES or isinstance(method, Graph))
        free = self.reform and self.options.scaling in (None, Balanced())
        return chosen and free and self._can_be_scaled() and self._has_proxes()

    def afresh(self, method: Method, state: State) -> Method | None:
        if not (isinstance(method, Graph) and self._may_restart(method) and is_small(method.form)):
            return None
        return self._graph(
            *self._kept_parts(), Balanced(), Start(Iterate(method.solution(state)), done=state.iteration)
        )

    def factored(self, method: Method, state: State) -> Method | None:
        """A transform takes one step for each term. With factors, each entry gets its own, and Newton steps apply."""
        if not self._may_restart(method):
            return None
        if (form := self._factored_form) is self._newton_form or not isinstance(form.route, Sparse):
            return None
        if sparse_cost(form.route) > products_so_far() or not form.route.is_affordable():
            return None
        self._newton_form = form
        return self._graph(*self._kept_parts(), Balanced(), Start(method.iterate(state), done=state.iteration))

    @cached_property
    def _factored_form(self) -> GraphForm:
        return GraphForm(self._centred, self.order, scaled=True, regularised=True, factored=True)

    def in_double(self, method: Direct, state: State) -> Method:
        x = in_double(method.solution(state))
        start = Start(Iterate(x), state=with_arrays(in_double, state), done=state.iteration)
        return Direct(self.model, self.order, replace(self.outline(x), scheme=method.parts.scheme), method.parts, start)

    def newton(self, method: Method, state: State, failures: int) -> Newton | None:
        if isinstance(method, OnTerms) and method.parts.scheme not in automatic.SCHEMES:
            return None
        if not (self.reform and self.model.is_exact) or self.model.is_remote or self.model.is_nonconvex:
            return None
        if isinstance(method, Graph) and method.is_scaled and method.form.may_change:
            form, step = method.form, method.form.typical_step(method.steps(state))
        else:
            form, step = self._form_for_newton(), method.typical_step(state)
        if not applies_to(form):
            return None
        factor = _OTHER_STEPS[(failures - _OWN_TRIES) % len(_OTHER_STEPS)]
        if factor and failures >= _OWN_TRIES and is_small(form):
            balanced = balanced_step(form, method.iterate(state))
            step = factor * balanced if balanced else step
        return Newton(form, step, state.iteration, method, state)

    def _warm_newton(self, start: Start, accepts: Callable[[Iterate], bool]) -> Newton | None:
        model = self.model
        if not (model.is_convex and model.is_exact) or model.is_remote or automatic.is_picture(model):
            return None
        if not model.needs_graph and "steps" not in start.memory and factorisation_cost(model) > _WARM_BUDGET / 20:
            return None  # the terms' own factors make splitting cheaper
        if not applies_to(form := self._form_for_newton()):
            return None
        # Not the earlier run's own steps: those suit its active set, and their spread would grow over many runs.
        typical = start.memory.get("typical") or typical_step(
            Metric(form, form.equilibrated), form.model.centre(start.iterate.x)
        )
        newton = Newton(form, typical, start.done, None, None)
        budget = max(_WARM_BUDGET, 8 * newton.step_cost)
        return newton if newton.attempt(start.iterate, budget, accepts) else None

    def _form_for_newton(self) -> GraphForm:
        if self._newton_form is None:
            self._newton_form = self.setup.form(self._centred, self.order, scaled=True, regularised=True)
        return self._newton_form

    def _working_sets(self, start: Start) -> WorkingSets | None:
        model = self._centred
        if self.options.scaling is not None or (fit := sparse_fit(model, self.order)) is None:
            return None
        return None if (x := first_point(model, fit, start)) is None else WorkingSets(model, self.order, fit, x, start)

    def _near_the_sets(self, start: Array) -> Array:
        """Project the start of a problem that has only sets. DR would take long to drain that move."""
        x = start
        for term in self.terms:
            x = x if (point := domain_point(term, in_double(x))) is None else in_precision_of(x, np.asarray(point))
        return x if x.shape == start.shape else start

    def _has_proxes(self) -> bool:
        """An inner iteration cannot start outside the domain of a function that is known only by its gradient."""
        return not any(is_black_box(block) and not block.facts.smooth for block in self.model.blocks)

    def _can_be_scaled(self) -> bool:
        return automatic.can_be_scaled(self.model)

    def _scaling(self, *, was_scaled: bool) -> Scaling | None:
        options, needs_graph = self.options, self._centred.needs_graph
        if options.scaling is not None or options.step is not None or needs_short_step(options.scheme):
            return options.scaling
        if not self._can_be_scaled():
            return self._fixed_scaling()
        if not (needs_graph or self.reform):
            return None
        return Balanced() if needs_graph or was_scaled or automatic.has_uneven_columns(self.model) else None

    def _fixed_scaling(self) -> Scaling | None:
        """Steps that keep changing could keep a nonconvex run from settling."""
        return Equilibrated() if self._centred.needs_graph and not self.model.is_nonconvex else None

    def _splitting(
        self,
        scheme: SplittingScheme | None,
        step: StepPolicy | None,
        accelerator: Accelerator | None,
        scaling: Scaling | None,
        start: Start,
    ) -> Method:
        # A scheme that takes only the gradient of f needs no prox of a smooth term behind a map.
        *others, last = map(properties_of, self.terms)
        on_gradients = takes_gradients(scheme) and all(each.smooth for each in others) and not last.mapped
        if _is_scaled(scaling) or (self._centred.needs_graph and not on_gradients):
            return self._graph(scheme, step, accelerator, scaling, start)
        run = self.outline(start.iterate.x)
        parts = automatic.parts(run, self.terms, scheme, step, accelerator, scaling)
        return Direct(self.model, self.order, replace(run, scheme=parts.scheme), parts, start)

    def _graph(
        self,
        scheme: SplittingScheme | None,
        step: StepPolicy | None,
        accelerator: Accelerator | None,
        scaling: Scaling | None,
        start: Start,
    ) -> Graph:
        model, scaled = self._centred, _is_scaled(scaling)
        regularised = not (model.is_nonconvex or needs_short_step(scheme) or relaxation_of(scheme) == 2)
        if scaled and regularised:
            form = self._form_for_newton()
        else:
            form = self.setup.form(model, self.order, scaled=scaled, regularised=regularised)
        metric = Metric(form, form.equilibrated if scaled else form.unscaled)
        typical = typical_step(metric, model.centre(start.iterate.x))
        run = run_on(metric, scheme or DouglasRachford(), typical, [Term(block.op) for block in form.blocks], 1)
        if needs_short_step(scheme) and step is None and not properties_of(run.f).smooth:
            raise OpsplitValueError(
                f"{scheme!r} has no proven step here. It needs all terms but one to be smooth and convex, and that "
                "one's map to be onto. Use DouglasRachford() or PrimalDual()."
            )
        parts = automatic.parts(run, self.terms, scheme, step, accelerator, scaling, form)
        return Graph(form, parts, start, typical)


def _is_scaled(scaling: Scaling | None) -> bool:
    return not (scaling is None or isinstance(scaling, Unscaled))


def _is_worth_centring(model: Model) -> bool:
    """Whether every plain term stays plain, as it does if it leaves the intercept free, or the problem is small."""
    stay = (
        ours.K.K is not None or theirs.K.K is None
        for ours, theirs in zip(model.blocks, model.centred.blocks, strict=True)
    )
    return all(stay) or (model.is_convex and model.space.entries <= _FEW)
