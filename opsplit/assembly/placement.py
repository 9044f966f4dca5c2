"""Where a problem's variable lives. It follows the data: their library, their device and their precision."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from opsplit.core import checks
from opsplit.core.errors import OpsplitTypeError
from opsplit.core.libraries import Library, inward, library_of
from opsplit.core.modules import first_weight, is_module
from opsplit.core.sources import Path, text_of_path


def common_library(terms: Sequence[object], sources: Mapping[Path, Any], points: Mapping[str, Any]) -> Library | None:
    """Return the one library and device of the terms' arrays and of some named points, or None if all are NumPy's.

    A module has to agree with the arrays, but beside NumPy's data it leaves the variable NumPy's.
    """
    arrays = [(path, source) for path, source in sources.items() if not is_module(source)]
    arrays += [each for name, point in points.items() for each in _arrays_in((name,), point)]
    if not arrays:
        return None
    weights = [(path, first_weight(source)) for path, source in sources.items() if is_module(source)]
    first, library = arrays[0][0], library_of(arrays[0][1])
    for path, array in (*arrays[1:], *weights):
        if array is not None and (other := library_of(array)) != library:
            raise OpsplitTypeError(
                f"The arrays are of two kinds: {_named(terms, first)} is {library}, but {_named(terms, path)} is "
                f"{other}. Nothing is moved unasked, so put them in one library, and on one device."
            )
    return library


def _arrays_in(path: Path, point: object) -> Iterator[tuple[Path, Any]]:
    if isinstance(point, Mapping):
        for unknown, value in point.items():
            yield from _arrays_in((f"{path[0]}[{unknown}]",), value)
    elif library_of(point) is not None:
        yield path, point


def _named(terms: Sequence[object], path: Path) -> str:
    if isinstance(path[0], str):
        return path[0]
    argument = "a constant" if any(isinstance(key, tuple) for key in path) else text_of_path(path[1:])
    return f"{argument} of term {path[0] + 1}, {checks.brief(terms[path[0]])},"


def precision_of(sources: Mapping[Path, Any]) -> np.dtype[Any] | None:
    """Return the real type that holds the floating arrays. As in torch and JAX, a single number fits any."""
    types = [inward(source).dtype for source in sources.values() if not is_module(source) and source.ndim]
    floating = [dtype for dtype in types if dtype.kind in "fc"]
    return np.finfo(np.result_type(*floating)).dtype if floating else None
