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
from opsplit.core.errors import OpsplitValueError
from opsplit.core.probes import domain_point
from opsplit.core.properties import properties_of
from opsplit.core.protocols import Accelerator, Run, Scaling, SplittingScheme, StepPolicy
from opsplit.core.traits import needs_short_step, relaxation_of, takes_gradients
from opsplit.linalg.graph_system import PICTURE
from opsplit.loop.handover import factorisation_cost
from opsplit.methods.bound import Term
from opsplit.methods.graph.first_step import typical_step
from opsplit.methods.graph.form import GraphForm
from opsplit.methods.graph.method import Graph, run_on
from opsplit.methods.graph.metric import Metric
from opsplit.methods.method import Method, Start
from opsplit.methods.newton.method import Newton
from opsplit.methods.newton.steps import applies_to
from opsplit.methods.pair import Direct, pair_of, spread, terms_in
from opsplit.methods.working.method import WorkingSets, first_point
from opsplit.methods.working.sparse_fit import sparse_fit
from opsplit.model.iterate import Iterate
from opsplit.model.model import Model
from opsplit.scalings import Balanced, Equilibrated, Unscaled
from opsplit.schemes import DouglasRachford

_WARM_BUDGET = 150  # iterations of splitting that Newton steps from a warm start may cost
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
    """The first method for a model.

    Attributes:
        arrange: Whether the terms are reordered, and the solution is polished.
        reform: Whether the run is free to change its method.
        centred: The model with its nearly dependent columns centred, where that is worth it.
        is_accelerated: Whether the user chose an accelerator. One that a result's solver names does not count.
    """

    def __init__(self, model: Model, options: Options, setup: Setup | None = None) -> None:
        self.model, self.options, self.setup = model, options, setup or Setup(model)
        self.arrange = options.arrange or options.scheme is None
        self.reform = options.reform or (options.scheme is None and options.step is None and options.scaling is None)
        self.order = automatic.order_of(model.terms) if self.arrange else list(range(len(model.terms)))
        if len(self.order) == 1:  # the pair needs a second term, and the answer comes from the last
            self.order = [0, -1] if properties_of(model.terms[0]).smooth else [-1, 0]
        self.terms = terms_in(model, self.order)
        self.centred = model.centred if self.reform and _is_worth_centring(model) else model
        self.is_accelerated = not (
            options.accelerator is None or (options.reform and options.accelerator in automatic.ACCELERATORS)
        )
        self._on_terms = parts_on_terms(model, options.scheme, options.step, options.accelerator, reform=self.reform)

    def outline(self, x0: Array) -> Run:
        """Return the run on the terms as they are, unscaled. A criterion sees it under every method."""
        return Run(*pair_of(self.terms), self.options.scheme or DouglasRachford(), spread(x0, len(self.terms)))

    def first(self, start: Start, accepts: Callable[[Iterate], bool] | None = None) -> Method:
        """Return the method that takes the first iteration. From a warm start, `accepts` tests Newton steps."""
        options, model = self.options, self.model
        automatic_only = self.reform and not self.is_accelerated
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
                if options.step is not None or not model.has_proxes:
                    raise
        if self.reform and not start.warm and model.only_sets and model.is_convex and not model.needs_graph:
            start = start._replace(iterate=Iterate(self._near_the_sets(start.iterate.x)))
        given = options.scheme, options.step, options.accelerator
        return self.splitting(*given, self._scaling(was_scaled="steps" in start.memory), start)

    def _suits_primal_dual(self) -> bool:
        """Whether it is large, with norms behind maps, and no transform or cheap factor solves its linear system."""
        model = self.model
        if model.space.entries < PICTURE or not (has_gap_test(model) and automatic.can_be_scaled(model)):
            return False
        if any((h.is_set and h.K.K is not None) or (h.has_gradient and not h.facts.smooth) for h in model.blocks):
            return False
        if model.flattening and len(model.flattening.layout.unknowns) > 1 and automatic.is_picture(model):
            return True
        return self.scaled_form.route.is_costly

    def _warm_newton(self, start: Start, accepts: Callable[[Iterate], bool]) -> Newton | None:
        model = self.model
        if not (model.is_convex and model.is_exact) or model.is_remote or automatic.is_picture(model):
            return None
        if not model.needs_graph and "steps" not in start.memory and factorisation_cost(model) > _WARM_BUDGET / 20:
            return None  # the terms' own factors make splitting cheaper
        if not applies_to(form := self.scaled_form):
            return None
        # Not the earlier run's own steps: those suit its active set, and their spread would grow over many runs.
        typical = start.memory.get("typical") or typical_step(
            Metric(form, form.equilibrated), form.model.centre(start.iterate.x)
        )
        newton = Newton(form, typical, start.done, None, None)
        budget = max(_WARM_BUDGET, 8 * newton.step_cost)
        return newton if newton.attempt(start.iterate, budget, accepts) else None

    @cached_property
    def scaled_form(self) -> GraphForm:
        """The graph form with a step for each entry, which splitting and Newton steps share."""
        return self.setup.form(self.centred, self.order, scaled=True, regularised=True)

    def _working_sets(self, start: Start) -> WorkingSets | None:
        model = self.centred
        if self.options.scaling is not None or (fit := sparse_fit(model, self.order)) is None:
            return None
        return None if (x := first_point(model, fit, start)) is None else WorkingSets(model, self.order, fit, x, start)

    def _near_the_sets(self, start: Array) -> Array:
        """Project the start of a problem that has only sets. DR would take long to drain that move."""
        x = start
        for term in self.terms:
            x = x if (point := domain_point(term, in_double(x))) is None else in_precision_of(x, np.asarray(point))
        return x if x.shape == start.shape else start

    def _scaling(self, *, was_scaled: bool) -> Scaling | None:
        options, needs_graph = self.options, self.centred.needs_graph
        if options.scaling is not None or options.step is not None or needs_short_step(options.scheme):
            return options.scaling
        if not automatic.can_be_scaled(self.model):
            return self.fixed_scaling()
        if not (needs_graph or self.reform):
            return None
        return Balanced() if needs_graph or was_scaled or automatic.has_uneven_columns(self.model) else None

    def fixed_scaling(self) -> Scaling | None:
        """Steps that keep changing could keep a nonconvex run from settling."""
        return Equilibrated() if self.centred.needs_graph and not self.model.is_nonconvex else None

    def splitting(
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
        if _is_scaled(scaling) or (self.centred.needs_graph and not on_gradients):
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
        model, scaled = self.centred, _is_scaled(scaling)
        regularised = not (model.is_nonconvex or needs_short_step(scheme) or relaxation_of(scheme) == 2)
        if scaled and regularised:
            form = self.scaled_form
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
