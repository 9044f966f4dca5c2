"""The conditions that every run gets: one BLAS thread, and no `ConvergenceWarning`, since its row has the status.

One thread keeps workers from oversubscribing the cores, and makes sums round alike in a serial and a parallel study.
"""

import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import lru_cache
from importlib import import_module
from typing import Any

from opsplit.core.errors import ConvergenceWarning


def one_blas_thread() -> AbstractContextManager[object]:
    """Limit BLAS now, and return a context that lifts the limit.

    Some libraries have a limit for each thread, and others one for the process. So each run sets it in its own thread,
    and `compare` sets it around them all, lest a run that ends lift it for the rest.
    """
    import_module("scipy.linalg")  # it brings its own BLAS, and only a loaded library can be limited
    limit: AbstractContextManager[object] = _libraries(len(sys.modules)).limit(limits=1, user_api="blas")
    return limit


@lru_cache(maxsize=1)
def _libraries(imported_modules: int) -> Any:
    """Finding the loaded libraries takes longer than a small run, so it is done again only after an import."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


class _Silence:
    """Warning filters belong to the whole process, so the first run to start sets one and the last to end lifts it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._runs = 0
        self._filter = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._runs:
                self._filter.enter_context(warnings.catch_warnings(action="ignore", category=ConvergenceWarning))
            self._runs += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._runs -= 1
            if not self._runs:
                self._filter.close()


_silence = _Silence()


@contextmanager
def isolated() -> Iterator[None]:
    """Give the code inside the conditions of a run. Several threads may be inside at once."""
    with one_blas_thread(), _silence:
        yield
