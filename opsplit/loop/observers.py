"""What watches a run without steering it: the history and the progress bar."""

import math
from array import array
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager

import numpy as np

from opsplit.core.arrays import Array
from opsplit.core.errors import OpsplitValueError, suggest
from opsplit.core.state import State


class History:
    """Records the quantities that were asked for, one number an iteration, and computes no others."""

    def __init__(self, names: Iterable[str], quantities: Mapping[str, Callable[[State], float]]) -> None:
        self._columns: dict[str, tuple[Callable[[State], float], array[float]]] = {}
        for name in [names] if isinstance(names, str) else names:
            if name not in quantities:
                raise OpsplitValueError(f"record has the unknown quantity {name!r}. {suggest(name, quantities)}")
            self._columns[name] = quantities[name], array("d")

    def __bool__(self) -> bool:
        return bool(self._columns)

    def __call__(self, state: State) -> None:
        for quantity, values in self._columns.values():
            values.append(quantity(state))

    def arrays(self) -> dict[str, Array]:
        return {name: np.array(values) for name, (_, values) in self._columns.items()}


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
