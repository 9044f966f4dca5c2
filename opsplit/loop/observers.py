"""What observes a run without steering it: the history and the progress bar."""

import math
from array import array
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Literal, SupportsFloat, TypeAlias

import numpy as np

from opsplit.core import checks
from opsplit.core.arrays import Array
from opsplit.core.costs import Costs, charged_to
from opsplit.core.errors import OpsplitTypeError, OpsplitValueError, suggest
from opsplit.core.state import State

Quantity: TypeAlias = Callable[..., SupportsFloat]
Name: TypeAlias = Literal[
    "objective",
    "optimality",
    "merit",
    "residual",
    "step",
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
            if not isinstance(entry, str) or entry not in QUANTITIES:
                raise OpsplitValueError(f"record has the unknown quantity {entry!r}. {suggest(entry, QUANTITIES)}")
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
        built_in: Mapping[str, Callable[[State], float]],
        shown: Callable[[State], State],
        costs: Costs,
    ) -> None:
        self.built_in, self.shown, self.costs = built_in, shown, costs
        self._columns = {name: (function, array("d")) for name, function in wanted.items()}

    def __bool__(self) -> bool:
        return bool(self._columns)

    def __call__(self, state: State) -> None:
        elapsed, row = self.costs.elapsed(), []
        with charged_to(None):
            shown = self.shown(state) if any(function for function, _ in self._columns.values()) else state
            for name, (function, _) in self._columns.items():
                row.append(
                    elapsed
                    if name == "elapsed"
                    else _number(name, function(shown))
                    if function
                    else self.built_in[name](state)
                )
        for (_, values), value in zip(self._columns.values(), row, strict=True):
            values.append(value)
        self.costs.began += self.costs.elapsed() - elapsed

    def arrays(self) -> dict[str, Array]:
        return {name: np.array(values) for name, (_, values) in self._columns.items()}


def _number(name: str, value: object) -> float:
    number = np.asarray(value)
    if number.size != 1 or number.dtype.kind not in "biuf":
        raise OpsplitTypeError(f"record[{name!r}] must return one real number, but returned {checks.brief(value)}.")
    return float(number.item())


@contextmanager
def progress_bar(limit: float) -> Iterator[Callable[[State], None]]:
    """Show the iteration and the residual on standard error."""
    from tqdm.auto import tqdm

    with tqdm(total=int(limit) if math.isfinite(limit) else None, desc="opsplit") as bar:

        def show(state: State) -> None:
            bar.set_postfix_str(f"residual={state.residual:.2e}", refresh=False)
            bar.update()

        yield show
        bar.total = bar.n  # a run that converges early is complete
