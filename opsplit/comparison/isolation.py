"""The conditions that every run gets: one BLAS thread, and no `ConvergenceWarning`, since its row has the status.

One thread keeps workers from oversubscribing the cores, and makes sums round alike in a serial and a parallel study.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from importlib import import_module

from opsplit.core.errors import ConvergenceWarning


class _Conditions:
    """Both settings belong to the whole process, so the first run makes them and the last to end lifts them."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._runs = 0
        self._settings = ExitStack()

    @contextmanager
    def hold(self) -> Iterator[None]:
        with self._lock:
            if not self._runs:
                self._make()
            self._runs += 1
        try:
            yield
        finally:
            with self._lock:
                self._runs -= 1
                if not self._runs:
                    self._settings.close()

    def _make(self) -> None:
        from threadpoolctl import threadpool_limits

        import_module("scipy.linalg")  # it brings its own BLAS, and only a loaded library can be limited
        self._settings.enter_context(threadpool_limits(1, user_api="blas"))
        self._settings.enter_context(warnings.catch_warnings(action="ignore", category=ConvergenceWarning))


_conditions = _Conditions()


def isolated() -> AbstractContextManager[None]:
    """Return a context with the conditions of a run. It may be entered again, and from several threads at once."""
    return _conditions.hold()
