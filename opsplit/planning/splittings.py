"""The splittings of one model: the form in which each runs, and the parts that are left to be chosen for it."""

from dataclasses import replace

from opsplit.core.arrays import Array, in_double, in_precision_of
from opsplit.core.caching import cached_property
from opsplit.core.device import as_array
from opsplit.core.errors import OpsplitValueError
from opsplit.core.probes import domain_point
from opsplit.core.properties import properties_of
from opsplit.core.protocols import Run, Scaling
from opsplit.core.traits import is_uniform, needs_short_step, relaxation_of, takes_gradients
from opsplit.methods.bound import Term
from opsplit.methods.graph.first_step import typical_step
from opsplit.methods.graph.form import GraphForm
from opsplit.methods.graph.method import Graph, run_on
from opsplit.methods.graph.metric import Metric
from opsplit.methods.memory import GraphMemory, Start
from opsplit.methods.pair import Direct, pair_of, spread, terms_in
from opsplit.methods.splitting import Splitting
from opsplit.model.iterate import Iterate
from opsplit.model.model import Model
from opsplit.planning import rules
from opsplit.planning.large import has_fourier_data, has_several_pictures, suits_fista, without_a_system
from opsplit.planning.on_terms import InfiniteAtStartError, on_terms, picks_on_terms
from opsplit.planning.request import Picks, Request
from opsplit.planning.setup import Setup
from opsplit.presolve.centring import centred
from opsplit.scalings import Balanced, Equilibrated
from opsplit.schemes import DouglasRachford


class Splittings:
    """Builds a splitting from a start.

    Attributes:
        order: The indices of the terms, in the order in which the methods take them. −1 is a zero beside a single term.
        centred: The model with its nearly dependent columns centred, where that is worth it.
    """

    def __init__(self, model: Model, request: Request, setup: Setup) -> None:
        self.model, self.request, self.setup = model, request, setup
        self.order = rules.order_of(model.terms) if request.arranges else list(range(len(model.terms)))
        if len(self.order) == 1:  # the pair needs a second term, and the answer comes from the last
            self.order = [0, -1] if properties_of(model.terms[0]).smooth else [-1, 0]
        self.terms = terms_in(model, self.order)
        may_centre = request.is_free and "step" not in request.given
        self.centred = centred(model) if may_centre and rules.is_worth_centring(model) else model
        self.has_factored = False
        """Whether a picture has turned to `factored_form`."""

    def outline(self, x0: Array) -> Run:
        """Return the run on the terms as they are, unscaled. A criterion sees it under every method."""
        scheme = self.request.first.scheme or DouglasRachford()
        return Run(*pair_of(self.terms), scheme, spread(x0, len(self.terms)))

    @cached_property
    def on_own_terms(self) -> Picks | None:
        """The first parts, if the first splitting takes the terms one by one."""
        return picks_on_terms(self.model, self.request.first, is_free=self.request.is_free)

    @property
    def scaled_form(self) -> GraphForm:
        """The graph form with a step for each entry, which splitting and Newton steps share."""
        return self.factored_form if self.has_factored else self._scaled_form

    @cached_property
    def _scaled_form(self) -> GraphForm:
        return self.setup.form(self.centred, self.order, scaled=True, regularised=True)

    @cached_property
    def factored_form(self) -> GraphForm:
        """The same, with a picture's maps as sparse matrices. A transform would take one step for each term."""
        return GraphForm(self.centred, self.order, scaled=True, regularised=True, factored=True)

    def first(self, start: Start) -> Splitting:
        """Return the splitting that begins a run."""
        model, request, picks = self.model, self.request, self.on_own_terms
        if picks is None and not request.given and request.first.scheme is None and self._has_costly_system():
            picks = without_a_system(model, Picks(scaling=request.first.scaling))
        if picks is not None:
            try:
                return on_terms(model, self.order, picks, start, is_free=request.is_free)
            except InfiniteAtStartError:  # a prox can start anywhere
                if request.first.scheme is not None or request.first.step is not None or not model.has_proxes:
                    raise
        if request.is_free and not start.warm and model.only_sets and model.is_convex and not model.needs_graph:
            start = start._replace(iterate=Iterate(self._near_the_sets(start.iterate.x)))
        was_scaled = isinstance(start.memory, GraphMemory)
        return self._on_a_pair(request.first.choose("scaling", *self._first_scaling(was_scaled=was_scaled)), start)

    def later(self, start: Start, *, scaled: bool = True) -> Splitting:
        """Return a splitting that takes over. It keeps the user's parts, and the others are chosen afresh."""
        picks = self.request.own
        if picks_on_terms(self.model, picks, is_free=False) is not None:
            return self.first(start)
        if picks.step is not None or needs_short_step(picks.scheme):
            return self._on_a_pair(picks, start)
        if scaled and rules.can_be_scaled(self.model):
            return self._on_a_pair(picks.choose("scaling", Balanced(), "one step for all entries is too slow"), start)
        return self._on_a_pair(picks.choose("scaling", *self._fixed_scaling()), start)

    def _has_costly_system(self) -> bool:
        """Whether it has norms behind maps, and no transform or cheap factor solves its large linear system."""
        if not rules.is_large_with_norms(self.model):
            return False
        if has_several_pictures(self.model):
            return True
        route = self.scaled_form.route
        return route.is_costly or (not route.is_direct and has_fourier_data(self.model) and suits_fista(self.model))

    def _near_the_sets(self, start: Array) -> Array:
        """Project the start of a problem that has only sets. DR would take long to drain that move."""
        x = start
        for term in self.terms:
            x = x if (point := domain_point(term, in_double(x))) is None else in_precision_of(x, as_array(point))
        return x if x.shape == start.shape else start

    def _first_scaling(self, *, was_scaled: bool) -> tuple[Scaling | None, str]:
        first = self.request.first
        if first.scaling is not None or first.step is not None or needs_short_step(first.scheme):
            return None, "none, since the step or its bound is for the problem as it is"
        if not rules.can_be_scaled(self.model):
            return self._fixed_scaling()
        if self.centred.needs_graph:
            return Balanced(), "the problem is convex and has a term behind a map"
        if not self.request.is_free:
            return None, "none, since the scheme was given and no term is behind a map"
        if was_scaled:
            return Balanced(), "the earlier run had a step for each entry"
        if rules.has_uneven_columns(self.model):
            return Balanced(), "the columns differ widely in size"
        return None, "none at first, which is cheaper"

    def _fixed_scaling(self) -> tuple[Scaling | None, str]:
        """Steps that keep changing could keep a nonconvex run from settling."""
        if self.centred.needs_graph and not self.model.is_nonconvex:
            return Equilibrated(), "a term is behind a map, and no theorem allows steps that change"
        return None, "none, since no theorem allows steps that change"

    def _on_a_pair(self, picks: Picks, start: Start) -> Splitting:
        # A scheme that takes only the gradient of f needs no prox of a smooth term behind a map.
        *others, last = map(properties_of, self.terms)
        on_gradients = takes_gradients(picks.scheme) and all(each.smooth for each in others) and not last.mapped
        if not is_uniform(picks.scaling) or (self.centred.needs_graph and not on_gradients):
            return self._on_the_graph(picks, start)
        run = self.outline(start.iterate.x)
        parts = rules.parts(run, self.terms, picks)
        return Direct(self.model, self.order, replace(run, scheme=parts.scheme), parts, start)

    def _on_the_graph(self, picks: Picks, start: Start) -> Graph:
        model, scheme, scaled = self.centred, picks.scheme, not is_uniform(picks.scaling)
        regularised = not (model.is_nonconvex or needs_short_step(scheme) or relaxation_of(scheme) == 2)
        if scaled and regularised:
            form = self.scaled_form
        else:
            form = self.setup.form(model, self.order, scaled=scaled, regularised=regularised)
        metric = Metric(form, form.equilibrated if scaled else form.unscaled)
        typical = typical_step(metric, model.enter(start.iterate.x))
        run = run_on(metric, scheme or DouglasRachford(), typical, [Term(block.op) for block in form.blocks], 1)
        if needs_short_step(scheme) and picks.step is None and not properties_of(run.f).smooth:
            raise OpsplitValueError(
                f"{scheme!r} has no proven step here. It needs all terms but one to be smooth and convex, and that "
                "one's map to be onto. Use DouglasRachford() or PrimalDual()."
            )
        return Graph(form, rules.parts(run, self.terms, picks, form), start, typical)
