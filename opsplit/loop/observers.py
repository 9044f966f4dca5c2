"""What observes a run without steering it: the history and the progress bar."""

import math
from array import array
from collections.abc import Callable, Iterable, Iterator, Mapping, MutableSequence
from contextlib import contextmanager
from time import perf_counter
from typing import Any, Literal, SupportsFloat, TypeAlias

import numpy as np

from opsplit.core import checks
from opsplit.core.arrays import Array
from opsplit.core.costs import Costs, charged_to
from opsplit.core.errors import OpsplitTypeError, OpsplitValueError, suggest
from opsplit.core.state import State
from opsplit.methods.stepper import Stepped

Quantity: TypeAlias = Callable[..., SupportsFloat]
Name: TypeAlias = Literal[
    "objective",
    "optimality",
    "merit",
    "residual",
    "step",
    "method",
    "evaluations",
    "proxes",
    "products",
    "factorisations",
    "elapsed",
]
Record: TypeAlias = Name | Mapping[str, Quantity] | Iterable[Name | Mapping[str, Quantity]]

QUANTITIES = {
    "objective": "objective",
    "optimality": "optimality",
    "merit": "merit",
    "residual": "residual ‖z − y‖",
    "step": "step",
    "evaluations": "proxes of the pair",
    "proxes": "proxes of the terms",
    "products": "products with the maps",
    "factorisations": "factorisations",
    "elapsed": "seconds",
}
"""What any run can record, with the label of each on an axis."""

_NAMES = (*QUANTITIES, "method")
_PAUSE = 0.2  # seconds between two figures on the progress bar, unless one takes more than a twentieth of that


def requested(record: Record) -> dict[str, Quantity | None]:
    """Return each name in a `record` argument with the user's function, or with None for one of the `QUANTITIES`."""
    if not isinstance(record, Iterable):
        raise OpsplitTypeError(
            f"record must be names, or a mapping from names to functions, but got {checks.brief(record)}."
        )
    wanted: dict[str, Quantity | None] = {}
    for entry in [record] if isinstance(record, str | Mapping) else record:
        if callable(entry):
            raise OpsplitTypeError(f'record has the function {checks.brief(entry)}. Name it: record={{"error": ...}}.')
        if not isinstance(entry, Mapping):
            if not isinstance(entry, str) or entry not in _NAMES:
                raise OpsplitValueError(f"record has the unknown quantity {entry!r}. {suggest(entry, _NAMES)}")
            wanted[entry] = None
            continue
        for name, function in entry.items():
            if checks.text("A name in record", name) in QUANTITIES or name in wanted:
                raise OpsplitValueError(f"record gives a function the name {name!r}, which is taken. Choose another.")
            if not callable(function):
                raise OpsplitTypeError(
                    f"record[{name!r}] must be a function of a state, but got {checks.brief(function)}."
                )
            wanted[name] = function
    return wanted


class History:
    """Records the quantities that were asked for, one number an iteration. Its time and work are not the run's."""

    def __init__(
        self,
        wanted: Mapping[str, Quantity | None],
        built_in: Mapping[str, Callable[[Stepped], float | str]],
        shown: Callable[[Stepped], State],
        costs: Costs,
    ) -> None:
        self.built_in, self.shown, self.costs = built_in, shown, costs
        self._columns: dict[str, tuple[Quantity | None, MutableSequence[Any]]] = {
            name: (function, [] if name == "method" and function is None else array("d"))
            for name, function in wanted.items()
        }

    def __bool__(self) -> bool:
        return bool(self._columns)

    def __call__(self, step: Stepped) -> None:
        elapsed, row = self.costs.elapsed(), list[float | str]()
        with charged_to(None):
            state = self.shown(step) if any(function for function, _ in self._columns.values()) else None
            for name, (function, _) in self._columns.items():
                if function is not None:
                    row.append(one_number(name, function(state)))
                else:
                    row.append(elapsed if name == "elapsed" else self.built_in[name](step))
        for (_, values), value in zip(self._columns.values(), row, strict=True):
            values.append(value)
        self.costs.began += self.costs.elapsed() - elapsed

    def arrays(self) -> dict[str, Array]:
        return {name: np.array(values) for name, (_, values) in self._columns.items()}


def one_number(name: str, value: object) -> float:
    """Return what a recorded function gave, if it is a number."""
    number = np.asarray(value)
    if number.size != 1 or number.dtype.kind not in "biuf":
        raise OpsplitTypeError(f"record[{name!r}] must return one real number, but returned {checks.brief(value)}.")
    return float(number.item())


@contextmanager
def progress_bar(limit: float, describe: Callable[[Stepped], str]) -> Iterator[Callable[[Stepped], None]]:
    """Show the iteration on standard error, and now and then how near the run is to its end."""
    from tqdm.auto import tqdm

    due, latest = 0.0, None
    with tqdm(total=int(limit) if math.isfinite(limit) else None, desc="opsplit") as bar:

        def show(step: Stepped) -> None:
            nonlocal due, latest
            latest = step
            if (began := perf_counter()) >= due and step.iteration > 1:  # the criterion has been asked by then
                bar.set_postfix_str(describe(step), refresh=False)
                due = began + max(_PAUSE, 20 * (perf_counter() - began))
            bar.update()

        yield show
        if latest is not None:
            bar.set_postfix_str(describe(latest), refresh=False)
        bar.total = bar.n  # a run that converges early is complete
