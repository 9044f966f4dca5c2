"""Approximate inverses of I + step·G for a sparse G: its diagonal, or a factorisation made for a step nearby."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, Protocol

import numpy as np

from opsplit.core.arrays import Array
from opsplit.core.costs import count_factorisation
from opsplit.core.errors import ProxError
from opsplit.linalg.basis import Stored, by_rows
from opsplit.linalg.fill import envelope_widths
from opsplit.linalg.krylov import Inverse

WIDEST = 250  # entries in a row of G, beyond which it is not worth forming
_SOLVES_PER_FACTORISATION = 30  # roughly what a factorisation costs


class Preconditioner(Protocol):
    """A source of approximate inverses of I + step·G, for a vector or for each column of a matrix."""

    def near(self, step: float, longest: float, /) -> Inverse:
        """Return one that depends on the step alone. Beyond the step `longest`, the matrix may be indefinite."""

    def for_run(self) -> Callable[[float], Inverse]:
        """Return a function of the step that may learn which steps a run dwells on."""


class Diagonal:
    """Undoes the bad scaling of rows or columns."""

    def __init__(self, diagonal: Array) -> None:
        self.diagonal = np.maximum(diagonal, 0)

    def near(self, step: float, longest: float = math.inf, /) -> Inverse:
        weights = 1 / (1 + step * self.diagonal)
        return lambda residual: by_rows(weights, residual) * residual

    def for_run(self) -> Callable[[float], Inverse]:
        return lru_cache(maxsize=1)(self.near)


class Factors:
    """Sparse factorisations of I + step·G. One made for the step γ serves γ′ with a condition number of γ′/γ."""

    def __init__(self, gram: Stored, order: Array | None) -> None:
        self.order = order
        self.gram = gram if order is None else gram[order][:, order]
        self.at: Callable[[float], Inverse] = lru_cache(maxsize=2)(self._factor)

    @classmethod
    def if_cheap(cls, gram: Stored, entries: int) -> "Factors | None":
        """Return the factorisations if they cost little beside products with a matrix of so many entries."""
        gram = gram.tocsr()
        order, widths = envelope_widths(gram)
        if widths @ widths > max(1e8, 3000 * entries) or widths.sum() > max(5e5, 30 * entries):
            return None
        return cls(gram, order if widths.sum() <= 2 * gram.nnz else None)  # SuperLU orders a mesh better

    def _factor(self, step: float) -> Inverse:
        factors, order, real = self._decomposed(step), self.order, self.gram.dtype.kind != "c"

        def solve(v: Array) -> Array:
            split = real and v.dtype.kind == "c"
            result: Array = factors.solve(v.real) + 1j * factors.solve(v.imag) if split else factors.solve(v)
            return np.ascontiguousarray(result)  # SuperLU returns a matrix by columns

        if order is None:
            return solve
        ranks = np.argsort(order)
        return lambda v: solve(v[order])[ranks]

    def _decomposed(self, step: float) -> Any:
        """Return SuperLU's factors, which have their pivots on the diagonal as Cholesky's do."""
        from scipy.sparse import eye_array, linalg

        count_factorisation()
        matrix = (eye_array(self.gram.shape[0]) + step * self.gram).tocsc()
        try:
            return linalg.splu(
                matrix,
                permc_spec="MMD_AT_PLUS_A" if self.order is None else "NATURAL",
                diag_pivot_thresh=0,
                options={"SymmetricMode": True},
            )
        except RuntimeError as error:
            raise ProxError(f"The linear system of the prox is singular at step {step:g}. Shorten it.") from error

    def near(self, step: float, longest: float, /) -> Inverse:
        anchor = 4.0 ** round(math.log(step, 4))
        return self.at(anchor if anchor < 0.9 * longest else anchor / 4)

    def for_run(self) -> Callable[[float], Inverse]:
        """Keep a factorisation until the step is far from it, or has stayed long enough to pay for its own."""
        anchor = latest = 0.0
        solves = 0
        held = lru_cache(maxsize=1)(self.at)  # other runs on the same map may push it out of the shared cache

        def counted(residual: Array) -> Array:
            nonlocal solves
            solves += 1
            return held(anchor)(residual)

        def inverse(step: float) -> Inverse:
            nonlocal anchor, latest, solves
            if step != latest:
                latest, solves = step, 0
            if solves > _SOLVES_PER_FACTORISATION or not anchor / 16 <= step <= 16 * anchor:
                anchor = step
            return counted

        return inverse
