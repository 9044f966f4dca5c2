"""The prox of least squares by two transforms, for an operator on pictures whose AᴴA they make diagonal."""

from functools import partial

import numpy as np

from opsplit.core.arrays import Array, norm
from opsplit.core.device import device_of
from opsplit.core.workspace import Workspace
from opsplit.linalg.action import Action, Space
from opsplit.linalg.bases import Pixels
from opsplit.linalg.graph_system import PICTURE, GraphSystem, Weights
from opsplit.linalg.interface import EPS, LinearMap
from opsplit.linalg.iterative import IterativeLeastSquares
from opsplit.linalg.symbols import Symbols

_MARGIN = 1e-12  # relative to the largest eigenvalue: more than the error of probing, so that the bounds hold


class DiagonalLeastSquares(IterativeLeastSquares):
    """½‖Ax − b‖², given the eigenvalues of AᴴA in a basis."""

    def __init__(self, A: LinearMap, b: Array, basis: Pixels, values: Weights) -> None:
        super().__init__(A, b)
        self.basis, self.values = basis, values
        self.adjoint_b = basis.analyse(basis.grid.flat(A.adjoint(self.b)))
        # Along the null space Aᴴb is only rounding error, which a long step would magnify.
        self.adjoint_b[(values == 0) & (np.abs(self.adjoint_b) <= 10 * EPS * norm(self.adjoint_b))] = 0

    @property
    def lipschitz(self) -> float:
        return float(np.max(self.values)) * (1 + _MARGIN)

    @property
    def curvature(self) -> float:
        return max(float(np.min(self.values)) - _MARGIN * self.lipschitz, 0.0)

    def _exact(self, x: Array, step: float) -> Array:
        grid = self.basis.grid
        if x.dtype.kind == "c" and not grid.is_complex:
            return super()._exact(x, step)
        coefficients = self.basis.analyse(grid.flat(x))
        coefficients += step * self.adjoint_b
        coefficients /= 1 + step * self.values
        return grid.shaped(self.basis.synthesise(coefficients)).reshape(-1)

    def workspace(self) -> Workspace:
        return Workspace(self.prox)


def least_squares_of(A: LinearMap, b: Array) -> IterativeLeastSquares:
    """Return the fastest system for an operator."""
    if b.ndim == 1 and len(A.dims) > 1 and A.shape[1] >= PICTURE and A.is_exact:
        space = Space(A.dims, is_complex=A.variable_type(b).kind == "c", device=device_of(b))
        action = Action(A, space, space.beside(b.shape, is_complex=np.result_type(A.dtype, b).kind == "c"))
        if found := action.once("diagonalised", partial(_diagonalised, action)):
            return DiagonalLeastSquares(A, b, *found)
    return IterativeLeastSquares(A, b)


def _diagonalised(A: Action) -> tuple[Pixels, Weights] | None:
    """Return a basis in which AᴴA is diagonal, and that diagonal."""
    system = GraphSystem(A.domain, np.zeros(0), 0.0, [], [(A, 1.0)], [])
    probed = Symbols(system)
    basis = probed.exact_basis(system)
    return None if basis is None else (basis, probed.gram(A).symbol(basis).values)
