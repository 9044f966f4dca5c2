"""Running tasks, here or on an executor, with only a few in memory at a time."""

import os
import pickle
from collections.abc import Generator, Iterable, Mapping
from concurrent import futures
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from dataclasses import replace
from itertools import groupby
from typing import Any, Protocol, TypeAlias

from opsplit.comparison.one_run import Task
from opsplit.comparison.rows import Key, Outcome, failure
from opsplit.core import checks
from opsplit.core.errors import OpsplitTypeError

Ended: TypeAlias = Generator[tuple[Key, Outcome, bool], None, None]
"""Each run with its outcome, and whether that is final. A failure of the executor is not: it is not saved."""

_ADVICE = (
    "(The executor failed, not the solver. Worker processes must stay alive, and need terms and functions that "
    "pickle: define them at the top level of a module, or use threads.)"
)


class Client(Protocol):
    """What is needed of a `distributed.Client`."""

    def get_executor(self, **options: Any) -> Executor: ...

    def nthreads(self) -> Any: ...


def check(executor: object) -> None:
    """Refuse what cannot run tasks."""
    if executor is not None:
        checks.implements("executor", executor, "submit", "a concurrent.futures.Executor or a distributed.Client")


def check_sendable(functions: Mapping[str, object], executor: object) -> None:
    """Refuse functions that a process pool could not send, on which every run would fail. Each key says what it is."""
    for name, function in functions.items() if isinstance(executor, futures.ProcessPoolExecutor) else ():
        try:
            pickle.dumps(function)
        except Exception as error:
            raise OpsplitTypeError(
                f"{name} cannot be pickled, so a process pool cannot send it to its workers. "
                "Define it with def at the top level of a module, or use threads or Dask."
            ) from error


def serially(tasks: Iterable[tuple[Key, Task]]) -> Ended:
    """Run the tasks in order, building each instance once for all its solvers."""
    for _, group in groupby(tasks, key=lambda pair: pair[0][:2]):
        yield from _on_one_instance(list(group))


def _on_one_instance(tasks: list[tuple[Key, Task]]) -> Ended:
    try:
        instance = tasks[0][1].built().source
    except Exception as error:
        yield from ((key, failure(error), True) for key, _ in tasks)
        return
    for key, task in tasks:
        yield key, replace(task, source=instance).run(), True


def concurrently(tasks: Iterable[tuple[Key, Task]], given: Executor | Client) -> Ended:
    """Run the tasks on an executor, and yield them as they end."""
    executor, workers = _executor(given)
    pending: dict[Future[Outcome], Key] = {}
    try:
        for key, task in tasks:
            try:
                pending[executor.submit(task.run)] = key
            except Exception as error:
                yield key, failure(error, _ADVICE), False
            yield from _collect(pending, block=len(pending) >= 2 * workers)
        while pending:
            yield from _collect(pending, block=True)
    finally:
        for future in pending:
            future.cancel()


def _executor(given: Any) -> tuple[Executor, int]:
    """Return an executor with standard futures, and a number of workers that is no underestimate."""
    cores = os.cpu_count() or 1
    if hasattr(given, "get_executor"):
        return given.get_executor(pure=False), max(cores, sum(given.nthreads().values()))
    # The standard pools know their size. Any other may stand for a cluster.
    return given, getattr(given, "_max_workers", None) or max(cores, 64)


def _collect(pending: dict[Future[Outcome], Key], *, block: bool) -> Ended:
    for future in wait(pending, timeout=None if block else 0, return_when=FIRST_COMPLETED).done:
        try:
            outcome, final = future.result(), True
        except Exception as error:
            outcome, final = failure(error, _ADVICE), False
        yield pending.pop(future), outcome, final
