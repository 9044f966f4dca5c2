"""The gradient for one of the user's tensors, given the path by which it went into a term."""

from functools import partial
from typing import Any

import numpy as np

from opsplit.core.libraries import inward
from opsplit.core.sources import Path, Sourced
from opsplit.differentiation.constants import summed_to
from opsplit.differentiation.denoisers import denoiser_of
from opsplit.differentiation.terms import TermGradients
from opsplit.expressions.expression import Expression
from opsplit.prox.base import Operator
from opsplit.prox.red import RED


def is_in_users_code(holder: Any, path: Path) -> bool:
    """Whether a path leads into a function, a module or a class of the user's, whose graph its library has."""
    for key in path:
        if denoiser_of(holder) is not None:
            return not (isinstance(holder, RED) and key == "weight")
        if isinstance(holder, partial) or not isinstance(holder, Operator | Expression | list | tuple):
            return True
        holder = holder._holders()[key] if isinstance(holder, Sourced) else holder[key]
    return callable(holder)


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
