"""Terms that live on the workers of a Dask cluster. It needs the `dask` extra."""

from __future__ import annotations

import itertools
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from copy import copy
from functools import lru_cache, partial
from typing import TYPE_CHECKING, Any, NoReturn
from uuid import uuid4

from opsplit.core import checks
from opsplit.core.arrays import Array
from opsplit.core.errors import OpsplitTypeError, OpsplitValueError, ProxError
from opsplit.core.extras import require
from opsplit.core.properties import NAMES, Properties, properties_of
from opsplit.core.protocols import ProxOperator
from opsplit.core.terms import as_term, gradient_of
from opsplit.core.traits import gradient_method
from opsplit.core.workspace import Workspace
from opsplit.digests.digester import Fingerprint, fingerprint
from opsplit.methods.bound import Term
from opsplit.prox.calculus import Scaled

if TYPE_CHECKING:
    from dask.delayed import Delayed
    from distributed import Client, Future

__all__ = ["on_workers"]

_KEY = "opsplit-term-"
_ATTEMPTS = 5  # placements of one term in a row, before a call gives up
_POLL = 0.5  # seconds between checks that a silent worker is still there


def on_workers(
    client: Client, terms: Iterable[ProxOperator | Delayed | Future[Any]], *, patience: float = 60.0
) -> list[ProxOperator]:
    """Spread terms over a cluster's workers, and return stand-ins for `Problem(*stand_ins, g)`.

    A term's data and factorisation stay on its worker, and only vectors travel. If the worker dies, the term is built
    again on another and the run goes on. It is freed when its stand-in is.

    Args:
        client: A synchronous `distributed.Client`.
        terms: Each is a term, or a `dask.delayed` call or a future that gives one. The data of the last two never
            pass through this process.
        patience: How many seconds to wait for a worker when the cluster has none.
    """
    distributed = require("distributed", "dask")
    if not isinstance(client, distributed.Client) or client.asynchronous:
        raise OpsplitTypeError(f"client must be a synchronous distributed.Client, but got {checks.brief(client)}.")
    recipes = (require("dask.delayed", "dask").Delayed, distributed.Future)
    if isinstance(terms, recipes) or not isinstance(terms, Iterable):
        raise OpsplitTypeError(f"terms must be a list of terms, but got {checks.brief(terms)}. Pass [term].")
    sources = [h if isinstance(h, recipes) else as_term(f"terms[{i}]", h) for i, h in enumerate(terms)]
    if not sources:
        raise OpsplitValueError("terms is empty. Pass at least one term.")
    patience = checks.number("patience", patience, at_least=0)

    # All are placed before any is waited for, so that they factor at the same time.
    workers = itertools.cycle(_idlest_first(client, patience))
    homes = [_Home(client, source, next(workers), patience) for source in sources]
    return [RemoteTerm(home) for home in homes]


def _idlest_first(client: Any, patience: float) -> list[str]:
    deadline = time.monotonic() + patience
    while not (workers := client.has_what()):
        if time.monotonic() >= deadline:
            raise ProxError(f"The Dask cluster has had no worker for {patience:g} s. Start one, or raise `patience`.")
        time.sleep(0.1)
    load = Counter(worker for worker, keys in workers.items() for key in keys if str(key).startswith(_KEY))
    return sorted(workers, key=load.__getitem__)


class _Resident:
    """A term on its worker. It is a Dask actor, which the scheduler never moves, copies or spills to disk."""

    def __init__(self, term: object) -> None:
        self.term = as_term("What was placed on a worker", term)
        declared = properties_of(self.term)
        self.facts = Properties(**{name: getattr(declared, name) for name in NAMES}).replace(
            remote=True, black_box=None
        )
        self.runs: Callable[[str], Term] = lru_cache(maxsize=8)(lambda _: Term(self.term))

    def answer(self, method: str, *arguments: Any) -> tuple[Any, Exception | None]:
        """Return the term's errors as values, so that whatever is raised is a fault of the cluster."""
        try:
            return getattr(self, method)(*arguments), None
        except Exception as error:
            return None, error

    def describe(self) -> tuple[Properties, str, bool]:
        return self.facts, checks.brief(self.term), gradient_method(self.term) is not None

    def fingerprint(self) -> Fingerprint:
        return fingerprint(self.term)

    def value(self, x: Array) -> float:
        return float(self.term(x))

    def gradient(self, x: Array) -> Array:
        return gradient_of(self.term, x)

    def prox(self, x: Array, step: float) -> Array:
        return self.term.prox(x, step)

    def run_prox(self, run: str, x: Array, step: float, residual: float | None) -> tuple[Array, float]:
        term = self.runs(run)
        if residual is not None and term.workspace.tighten:
            term.workspace.tighten(residual)
        return term.prox(x, step), term.workspace.error() if term.workspace.error else 0.0


class _Lost(Exception):
    """A term is no longer on the worker where it was put."""


@contextmanager
def _cluster_faults() -> Iterator[None]:
    """Turn the ways in which Dask reports a dead worker into one. A lost actor is a ValueError in older versions."""
    try:
        yield
    except (OSError, CancelledError, RuntimeError, ValueError) as fault:
        raise _Lost(fault) from fault


class _Home:
    """Where a term lives now, and what to build it from again."""

    def __init__(self, client: Any, source: Any, worker: str, patience: float) -> None:
        self.client, self.source, self.patience = client, source, patience
        self._distributed = require("distributed", "dask")
        self._future: Any = None
        self._actor: Any = None
        with suppress(_Lost):  # the first call places it again
            self._place(worker)

    @_cluster_faults()
    def _place(self, worker: str) -> None:
        client, term, where = self.client, self.source, {"workers": [worker], "allow_other_workers": True}
        if hasattr(term, "__dask_graph__"):
            term = client.compute(term, **where)
        elif isinstance(term, self._distributed.Future):
            where = {}  # it stays where its data are
        else:
            (term,) = client.scatter([term], workers=[worker], hash=False)
        self._future = client.submit(_Resident, term, actor=True, key=_KEY + uuid4().hex, **where)
        self._actor = None

    def _connect(self) -> None:
        """Wait until the term is built. An error in building it is raised as it is."""
        if self._future is None:
            raise _Lost("its worker left the cluster")
        while self._future.status == "pending":
            with _cluster_faults(), suppress(TimeoutError):
                self._future.exception(timeout=_POLL)
            _idlest_first(self.client, self.patience)
        if self._future.status == "error" and "Actor was lost" not in str(error := self._future.exception()):
            if isinstance(error, self._distributed.KilledWorker):
                raise ProxError(f"Every worker that tried to build a term died. See the workers' logs. {error}")
            raise copy(error)  # the client keeps the original, whose traceback would then keep every term alive
        self._attach()

    @_cluster_faults()
    def _attach(self) -> None:
        if not (holders := self.client.who_has([self._future]).get(self._future.key)):
            raise _Lost("its worker left the cluster, or its future was cancelled")
        self._worker = holders[0]
        with self.client.as_current():  # an actor talks through the current client, which need not be the default one
            self._actor = self._distributed.Actor(_Resident, self._worker, self._future.key)

    def _send(self, message: tuple[Any, ...]) -> Any:
        if self.client.status != "running":
            raise ProxError("The Dask client is closed. Place the terms again with a running one.")
        if self._actor is None:
            self._connect()
        with _cluster_faults():
            return self._actor.answer(*message)

    def _receive(self, call: Any) -> Any:
        with _cluster_faults():
            while not call.done():
                with suppress(TimeoutError):
                    return call.result(timeout=_POLL)
                if self._worker not in self.client.nthreads():
                    raise _Lost("its worker left the cluster")
            return call.result()

    def _answer(self, message: tuple[Any, ...], call: Any) -> Any:
        for _ in range(_ATTEMPTS):
            try:
                if call is None:
                    time.sleep(_POLL)  # for the scheduler to learn of the loss too
                    self._place(_idlest_first(self.client, self.patience)[0])
                    call = self._send(message)
                value, error = self._receive(call)
            except _Lost as lost:
                call, reason = None, " ".join(str(lost).split())
                continue
            if error is not None:
                raise error
            return value
        advice = "See the workers' logs."
        if isinstance(self.source, self._distributed.Future):
            advice += (
                " Dask cannot compute a future again if it was cancelled or came from scattered data: give on_workers "
                "the term itself, or a dask.delayed call."
            )
        raise ProxError(f"A term was lost {_ATTEMPTS} times in a row ({reason}). {advice}")

    def submit(self, *message: Any) -> Callable[[], Any]:
        """Start a call, and return the function that waits for its answer."""
        try:
            return partial(self._answer, message, self._send(message))
        except _Lost:
            return partial(self._answer, message, None)

    def ask(self, *message: Any) -> Any:
        """Return the answer to a call."""
        return self.submit(*message)()


class _Pending:
    """The future that the consensus form expects."""

    def __init__(self, result: Callable[[], Array]) -> None:
        self.result = result


class RemoteTerm:
    """Stands in for a term on a worker."""

    __array_ufunc__ = None  # so that a NumPy number times a stand-in comes to __rmul__

    def __init__(self, home: _Home) -> None:
        self._home = home
        self._known: Fingerprint | None = None
        self.properties, self._text, differentiable = home.ask("describe")
        if differentiable:
            self.gradient = partial(home.ask, "gradient")

    def __call__(self, x: Array, /) -> float:
        return float(self._home.ask("value", x))

    def prox(self, x: Array, step: float, /) -> Array:
        point: Array = self._home.ask("prox", x, step)
        return point

    def __mul__(self, factor: float) -> ProxOperator:
        return Scaled(self, factor)

    __rmul__ = __mul__

    def workspace(self) -> Workspace:
        """Return the prox for one run, whose warm start stays on the worker."""
        run, residual, error = uuid4().hex, None, 0.0

        def submit(x: Array, step: float) -> _Pending:
            wait: Callable[[], tuple[Array, float]] = self._home.submit("run_prox", run, x, step, residual)

            def result() -> Array:
                nonlocal error
                point, error = wait()
                return point

            return _Pending(result)

        def tighten(latest: float) -> None:
            nonlocal residual
            residual = latest

        return Workspace(lambda x, step: submit(x, step).result(), tighten=tighten, error=lambda: error, submit=submit)

    def _fingerprint(self) -> Fingerprint:
        """Identify the term for a results file. Runs cannot copy it and may change it, so the first answer stands."""
        self._known = known = self._known or self._home.ask("fingerprint")
        return known

    def __reduce__(self) -> NoReturn:
        raise OpsplitTypeError(f"{self!r} is tied to this process's client, so it cannot be pickled. Pickle the term.")

    def __repr__(self) -> str:
        return f"<{self._text} on a Dask worker>"
