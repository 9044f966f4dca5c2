"""A tame twin of a problem with a few huge data: the same terms, with those data brought near the others.

A saturated outlier, a hot pixel or an unused cost gives the same answer whether it is 1e3 or 1e20, but at 1e20 its
rounding error swamps all other entries. So a run solves the twin. That is only a guess: the test of optimality is made
on the problem as it was given.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from opsplit.core import claims
from opsplit.core.arrays import Array
from opsplit.core.errors import OpsplitError
from opsplit.core.protocols import ProxOperator
from opsplit.model.blocks import Block
from opsplit.model.model import Model
from opsplit.model.outlying_data import BlockData, least_ordinary, sample
from opsplit.presolve.centring import centred

MARGINS = 1e2, 1e5
"""How many times the largest ordinary datum the huge ones become: in a first twin, and if that fails in a second."""

_GAP = 3e3  # the ratio of the least huge datum to the next below it
_HUGE = 1e3  # the least size of one. Below it, the gap is more likely that between data and rounding error


class Gap(NamedTuple):
    """The largest ordinary size among some data, and the least huge one."""

    ordinary: float
    huge: float


def gap_in(arrays: Sequence[Array | float]) -> Gap | None:
    """Return the lowest wide gap among the sizes of some data that has their bulk below it."""
    if not (sizes := [np.abs(each) for each in arrays if isinstance(each, np.ndarray)]):
        return None
    ordered = sample(sizes)
    below, above = ordered[:-1], ordered[1:]
    wide = np.flatnonzero((above > _GAP * below) & (above >= _HUGE) & (below >= least_ordinary(ordered)))
    if not wide.size:
        return None
    middle = math.sqrt(below[wide[0]]) * math.sqrt(above[wide[0]])  # a sample may lack the entries next to the gap
    ordinary = max(float(own.max(where=own <= middle, initial=0)) for own in sizes)
    return Gap(ordinary, min(float(own.min(where=own > middle, initial=math.inf)) for own in sizes))


def tamed(arrays: Sequence[Array], margin: float) -> list[Array]:
    """Return the arrays with their huge entries brought down, in their order, to some margin above the others."""
    gaps = [gap for array in arrays if (gap := gap_in([array])) is not None]
    if not gaps:
        return list(arrays)
    level, huge = margin * max(gap.ordinary for gap in gaps), min(gap.huge for gap in gaps)
    return [_brought_down(array, huge, level) if 10 * level < huge else array for array in arrays]


def _brought_down(array: Array, huge: float, level: float) -> Array:
    sizes = np.abs(array)
    if not (marks := (sizes >= huge) & (sizes < math.inf)).any():
        return array
    array = array.copy()
    array[marks] = array[marks] / sizes[marks] * level * (1 + np.log(sizes[marks] / huge))
    return array


def _with_tame_data(term: Any, tame: Callable[[Sequence[Array]], list[Array]]) -> Any:
    """Return a term with its arguments tamed, or the term itself if none changes or it does not show them."""
    given = claims.data_of(term)
    arrays = {name: each for name, each in given.items() if isinstance(each, np.ndarray) and each.dtype.kind in "fc"}
    new: dict[str, Any] = dict(zip(arrays, tame([*arrays.values()]), strict=True))
    for name, value in given.items():
        if isinstance(value, ProxOperator):
            new[name] = _with_tame_data(value, tame)
        elif isinstance(value, tuple) and all(isinstance(each, ProxOperator) for each in value):
            inner = tuple(_with_tame_data(each, tame) for each in value)
            new[name] = value if all(a is b for a, b in zip(inner, value, strict=True)) else inner
    changes = {name: value for name, value in new.items() if value is not given[name]}
    return claims.with_data(term, changes) if changes else term


def _has_gap(model: Model, block: Block, data: BlockData) -> bool:
    """Whether some data are huge, and not just because of the units or the means of their columns."""
    basis = centred(model)
    scalings = [1.0, model.row_scaling(block), basis.row_scaling(basis.blocks[model.blocks.index(block)])]
    far = all(gap_in([data.distances * np.max(scaling) / scaling]) for scaling in scalings)
    return far or all(gap_in([data.slopes * scaling / np.min(scaling)]) for scaling in scalings)


def tame_twin(model: Model, margin: float) -> Model | None:
    """Return the model with its huge data at this margin above the others, or None if it has none."""
    try:
        data = model.outlying_data
    except OpsplitError:  # the run will report a term that fails
        return None
    if (
        data is None
        or model.has_products
        or model.nonlinear
        or all(block.hessian is not None for block in model.blocks)
    ):
        return None  # a sum of squares follows its outliers all the way
    wild = {block.term for block, own in data.items() if _has_gap(model, block, own)}
    terms = list(model.terms)
    for index in wild:
        with suppress(OpsplitError):
            terms[index] = _with_tame_data(terms[index], lambda arrays: tamed(arrays, margin))
    if all(ours is theirs for ours, theirs in zip(terms, model.terms, strict=True)):
        return None
    twin = model.with_terms(terms)
    return twin if [block.key for block in twin.blocks] == [block.key for block in model.blocks] else None
