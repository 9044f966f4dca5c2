"""How much a search may do: a count of work, which is the same on every machine, and perhaps a time."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import perf_counter

from opsplit.core import checks
from opsplit.core.errors import OpsplitValueError


class OutOfTimeError(Exception):
    """Unwinds a search whose time is up."""


class Budget:
    """Counts work, in units of about one operation on one array entry. The charges follow from sizes alone."""

    def __init__(self, effort: float, time_limit: float | None, progress: bool) -> None:
        self._began = perf_counter()
        self.effort = checks.number("effort", effort, at_least=0, infinite=True)
        self._seconds = math.inf
        if time_limit is not None:
            self._seconds = checks.number("time_limit", time_limit, at_least=0, infinite=True)
        if math.isinf(self.effort) and math.isinf(self._seconds):
            raise OpsplitValueError("effort is infinite, so the search might never end. Pass a time_limit with it.")
        self._progress = checks.flag("progress", progress)
        self._redraw: Callable[[], None] | None = None
        self.unit = 1.0
        """The work that an effort of 1 allows."""
        self.spent = 0.0
        self.objective = math.inf
        """The best objective so far, for the progress bar."""

    @property
    def elapsed(self) -> float:
        return perf_counter() - self._began

    @property
    def used_up(self) -> bool:
        return self.spent >= self.effort * self.unit

    def check_time(self) -> None:
        """Raise `OutOfTimeError` if the time is up."""
        if self.elapsed >= self._seconds:
            raise OutOfTimeError

    def spend(self, work: float) -> None:
        """Charge for work that is about to be done, if there is time for it."""
        self.check_time()
        self.spent += work
        if self._redraw is not None:
            self._redraw()

    @contextmanager
    def shown(self, title: str) -> Iterator[None]:
        """Show the share spent and the best objective on standard error, if progress was asked for."""
        if not self._progress:
            yield
            return
        from tqdm.auto import tqdm

        with tqdm(total=100, desc=title, bar_format="{l_bar}{bar}| {elapsed}{postfix}") as bar:

            def redraw() -> None:
                share = max(self.spent / (self.effort * self.unit or 1), self.elapsed / (self._seconds or 1))
                bar.set_postfix_str(f"objective={self.objective:.6g}", refresh=False)
                bar.update(min(int(100 * share), 99) - bar.n)

            self._redraw = redraw
            yield
            redraw()
            bar.update(100 - bar.n)
