"""What a result keeps of its run's set-up, so that a problem with the same maps is solved without setting up again."""

from collections.abc import Sequence
from threading import Lock
from typing import Any

from opsplit.linalg.graph_system import Route
from opsplit.methods.graph.form import GraphForm
from opsplit.model.model import Model
from opsplit.presolve.centring import centred


class Setup:
    """A model with its scalings, and the route with its factorisation and sparsity pattern. A pickle drops it.

    A route serves one run at a time. A run that finds it in use sets up its own.
    """

    def __init__(self, model: Model, earlier: "Setup | None" = None) -> None:
        self.model = model
        self._route: Route | None = None
        self._lock = Lock()
        if earlier is not None and centred(model).has_maps_of(centred(earlier.model)):
            centred(model).reuse(centred(earlier.model))
            if earlier._lock.acquire(blocking=False):
                self._route, self._lock = earlier._route, earlier._lock
                return
        self._lock.acquire()

    def form(self, model: Model, order: Sequence[int], *, scaled: bool, regularised: bool) -> GraphForm:
        """Return a graph form. The first with a step for each entry gets the route that was kept."""
        reusable = scaled and regularised
        form = GraphForm(model, order, scaled=scaled, regularised=regularised, route=self._route if reusable else None)
        if reusable:
            self._route = None if form.route.uniform else form.route
        return form

    @property
    def is_worth_keeping(self) -> bool:
        return self._route is not None

    def __enter__(self) -> "Setup":
        return self

    def __exit__(self, *_: object) -> None:
        self._lock.release()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()
