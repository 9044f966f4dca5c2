"""The gradient for one of the user's tensors, given the path by which it went into a term."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from opsplit.core.kinds import has_users_methods
from opsplit.core.libraries import inward
from opsplit.core.modules import is_module
from opsplit.core.sources import Path, Sourced, along
from opsplit.differentiation.constants import summed_to
from opsplit.differentiation.denoisers import denoiser_of
from opsplit.differentiation.terms import TermGradients
from opsplit.expressions.expression import Expression
from opsplit.prox.base import Operator
from opsplit.prox.callables import FromFunctions, FromProjection
from opsplit.prox.red import RED


def _steps_in_users_code(term: object, path: Path) -> Iterator[bool]:
    """Yield, for each step of a path, whether it leads into something that the user's own code reads."""
    for holder, key in zip(along(term, path), path, strict=False):
        if denoiser_of(holder) is not None:
            yield not (isinstance(holder, RED) and key == "weight")
        elif isinstance(holder, Operator):
            yield has_users_methods(holder)
        else:
            yield isinstance(holder, partial) or not isinstance(holder, Expression | list | tuple)


def is_in_users_code(term: object, path: Path) -> bool:
    """Whether a path leads into a function, a module or a class of the user's, whose graph its library has."""
    return any(_steps_in_users_code(term, path)) or callable(along(term, path)[-1])


def is_held_detached(term: object, path: Path) -> bool:
    """Whether a path ends at a tensor of which a built-in operator has a copy, even if the user's code holds that."""
    *holders, source = along(term, path)
    if is_module(source) or not isinstance(holders[-1], Sourced):
        return False
    *_, ends_in_users_code = _steps_in_users_code(term, path)
    return not ends_in_users_code


def only_describes(term: object, path: Path) -> bool:
    """Whether a path ends at a `like`, or at a declared property. The solution depends on neither."""
    *holders, source = along(term, path)
    if isinstance(holders[-1], FromFunctions | FromProjection):
        return not callable(source)
    return path[-1] == "like" and isinstance(holders[-1], Sourced)


def gradient_for(term: TermGradients, path: Path, source: Any) -> Any:
    """Return the gradient, as a NumPy array of the source's shape or as a sparse matrix."""
    if isinstance(path[-1], tuple):
        position, key = path[-1]
        gradient = _of_constant(term, position, key, source)
    else:
        gradient = term.mapping()
        for key in path:
            gradient = gradient[key]
    if hasattr(gradient, "tocsc"):
        return gradient
    gradient, shape = np.asarray(gradient), tuple(source.shape)
    return gradient.reshape(shape) if gradient.size == np.prod(shape) else summed_to(gradient, shape)


def _of_constant(term: TermGradients, position: int, key: int | str, source: Any) -> Any:
    constants = term.constants
    if isinstance(key, int):
        return constants.of_operand(position, key)
    if key == "divisor":
        return -constants.of_operand(position, 1) / np.conj(inward(source)) ** 2
    return constants.of_map(position) if key == "K" else constants.of_map(position).T
