"""The range in which a small Σ Kᴴy shows something: where the columns that it rests on are far from dependent.

A column is loose in a block if no other block has a say in its entry of the sum. If loose columns are nearly dependent,
a test has to pass in a variable in which they are not. If rounding hides how nearly, no test is valid.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from opsplit.core.arrays import Array
from opsplit.core.device import as_array
from opsplit.linalg.spectrum import fingerprint
from opsplit.model.blocks import Block
from opsplit.model.iterate import Duals
from opsplit.model.model import Model
from opsplit.presolve.centring import Centred, centred
from opsplit.presolve.dependence import matrix_of, search, searched_columns

_SAY = 1e-4  # the share of an entry of |K|ᴴ|y| that the other blocks need, or a dual residual could hide their part


class Conditioning(NamedTuple):
    """What the loose columns call for.

    Attributes:
        bases: The model in each further variable in which a test has to pass.
        unresolved: The index of a term whose loose columns are dependent to within rounding error, or None.
    """

    bases: list[Centred]
    unresolved: int | None = None


def conditioning(model: Model, loose: Callable[[Block], Array]) -> Conditioning:
    """Search the columns that `centred(model)` has left open. `loose` marks the entries of x for a block of `model`."""
    first, bases = centred(model), []
    is_resolved = not isinstance(first, Centred) or first.is_resolved
    for block in model.blocks:
        if (matrix := matrix_of(block.K)) is None:
            continue
        searched = model.once(("searched", block.key), partial(searched_columns, block, model.blocks))
        if is_resolved and searched.size == matrix.shape[1]:
            continue
        columns = np.flatnonzero(loose(block).reshape(-1, block.K.columns).any(axis=1))
        if columns.size < 2 or (is_resolved and np.isin(columns, searched).all()):
            continue
        found = model.once((block.key, fingerprint(columns)), partial(search, block, matrix, columns))
        if found is not None and not found.is_resolved:
            return Conditioning([], block.term)
        if found is not None:
            bases.append(Centred(model, block.K, found))
    return Conditioning(bases)


def loose_under(model: Model, duals: Duals) -> Callable[[Block], Array]:
    """Return what marks the loose columns of a block under these duals."""
    sizes: dict[Block, Array] = {}

    def loose(block: Block) -> Array:
        if not sizes:
            given = (each for each in model.blocks if each.key in duals)
            sizes.update({each: each.K.magnitudes(np.abs(duals[each.key]), adjoint=True) for each in given})
        zeros = np.zeros(model.space.shape)
        others = sum((own for each, own in sizes.items() if each is not block), zeros)
        return as_array(others < _SAY * sizes.get(block, zeros))

    return loose
