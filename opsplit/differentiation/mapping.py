"""A mapping of gradients that computes each when it is read."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from opsplit.core import checks
from opsplit.core.errors import UnknownArgumentError, suggest

LEFT_OUT = "it was left out. Pass its default as numbers."


class Lazy(Mapping[str, Any]):
    """Gradients by name. `absent` has the reason for each argument that has none."""

    def __init__(self, owner: object, readers: Mapping[str, Callable[[], Any]], absent: Mapping[str, str]) -> None:
        self._owner, self._readers, self._absent = owner, readers, absent
        self._known: dict[str, Any] = {}

    def __getitem__(self, name: str) -> Any:
        if name not in self._readers:
            reason = self._absent.get(name) or f"it has no such argument. {suggest(str(name), self._readers)}"
            raise UnknownArgumentError(f"There is no gradient for {name!r} of {checks.brief(self._owner)}: {reason}")
        if name not in self._known:
            with np.errstate(all="ignore"):
                self._known[name] = self._readers[name]()
        return self._known[name]

    def __contains__(self, name: object) -> bool:
        return name in self._readers

    def __iter__(self) -> Iterator[str]:
        return iter(self._readers)

    def __len__(self) -> int:
        return len(self._readers)

    def __repr__(self) -> str:
        return f"<gradients of {checks.brief(self._owner)} for {', '.join(self._readers) or 'nothing'}>"

    def converted(self, convert: Callable[[Any], Any]) -> Lazy:
        """Return the same mapping, with a function applied to each value."""

        def read(name: str) -> Any:
            return convert(self[name])

        return Lazy(self._owner, {name: partial(read, name) for name in self}, self._absent)
