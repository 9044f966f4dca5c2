"""The choice of a route for the graph form's linear system."""

from collections.abc import Sequence

import numpy as np

from opsplit.core.arrays import Array
from opsplit.core.device import ARRAYS
from opsplit.linalg.action import Action, Space
from opsplit.linalg.bases import Pixels
from opsplit.linalg.basis import TINY_MATRIX
from opsplit.linalg.cholesky import Tall, Wide, picks_entries
from opsplit.linalg.differences import Differences
from opsplit.linalg.equilibration import typical
from opsplit.linalg.graph_system import PICTURE, GraphSystem, NormalEquations, Route
from opsplit.linalg.ldl import Sparse
from opsplit.linalg.matrix_free import Iterated, Preconditioned
from opsplit.linalg.measuring import FEW_COLUMNS, measured
from opsplit.linalg.symbols import Symbols, grid_of
from opsplit.linalg.transformed import Transformed

_TINY = 50  # unknowns up to which SciPy's sparse bookkeeping costs more than a dense matrix
_FILL = 4  # how many times the entries of the data the dense system may have
_NEARLY = 0.5  # the misfit below which a transform shows most of a map. That of a random one is 0.7 or more
_UNEVEN = 1e3  # the largest squared column over a typical one, beyond which a diagonal preconditioner is better


class Entrywise(NormalEquations):
    """With no maps, the system is diagonal."""

    name = "division by a diagonal"

    def prepare(self) -> None:
        self.steps = 1 / self.diagonal(self.weights)

    def inverse(self, residual: Array) -> Array:
        return self.steps * residual


def is_picture(space: Space, maps: Sequence[Action]) -> bool:
    """Whether the variable is large and its maps are known by their action, so that no matrix should be formed."""
    return space.entries >= PICTURE and any(
        K.is_matrix_free or (isinstance(K.K, Differences) and sum(side > 1 for side in K.K.dims) > 1) for K in maps
    )


def _lacks_matrices(system: GraphSystem) -> bool:
    """Whether it is on a device, which has no sparse matrices, and has a map that is not a dense one."""
    return system.space.device is not None and any(K.stored is None for K in system.maps)


def symbols_of(system: GraphSystem) -> Symbols | None:
    """Return the maps' symbols if a transform may be the best route: for a picture, or operators on a small one."""
    if is_picture(system.space, system.maps) or (_lacks_matrices(system) and system.space.size > FEW_COLUMNS):
        return Symbols(system)
    is_small_picture = any(K.is_matrix_free for K in system.maps) and len(grid_of(system).shape) > 1
    return Symbols(system) if is_small_picture and system.space.size > FEW_COLUMNS else None


def _nearest_basis(system: GraphSystem, probed: Symbols) -> Pixels | None:
    """Return the transform that suits the system best, unless its diagonal in space is the better preconditioner."""
    misfits = [
        (sum(s.misfit for s in probed.symbols(system, basis)), basis) for basis in (probed.cosines, probed.waves)
    ]
    basis = min(misfits, key=lambda each: each[0] * (1 if each[1] is probed.cosines else 2))[1]
    suited = any(np.ndim(s.values) and s.misfit < _NEARLY for s in probed.symbols(system, basis))
    if any(isinstance(K.K, Differences) for K in system.blocks):
        # These put all pixels in one unit, and rule where the data are faint. A diagonal would not precondition them.
        return basis if suited else None
    columns = (K.column_squares for K in system.maps if not K.squares.even)
    return basis if suited and all(each.max() <= _UNEVEN * typical(each) for each in columns) else None


def sparse_route(system: GraphSystem) -> Sparse | None:
    """Return the route by a sparse factorisation, even for a picture, or None if some operator is not sparse."""
    return None if (stored := measured(system, sparse=True)) is None else Sparse(stored)


def route_for(system: GraphSystem, probed: Symbols | None = None) -> Route:
    """Return the fastest route that the maps allow. Their symbols save probing them again."""
    if not system.maps:
        return Entrywise(system)
    if probed := probed or symbols_of(system):
        if basis := probed.exact_basis(system):
            # Eigenvalues that were probed with inexact products are inexact, so the solves have to correct each other.
            is_exact = system.is_single or all(K.is_exact for K in system.maps)
            return (Transformed if is_exact else Preconditioned)(system, probed, basis)
        if is_picture(system.space, system.maps) and (basis := _nearest_basis(system, probed)):
            return Preconditioned(system, probed, basis)
    if is_picture(system.space, system.maps):
        return Iterated(system)
    # Short of a picture, measuring takes fewer products than solving.
    if any(K.is_matrix_free for K in system.maps) or _lacks_matrices(system):
        return Iterated(system) if (stored := measured(system, sparse=False)) is None else route_for(stored)
    size = system.space.size // system.columns
    matrices = [K.matrix(system.columns) for K in system.maps]
    dense = [matrix for matrix in matrices if isinstance(matrix, ARRAYS)]
    has_diagonal = system.has_full_diagonal or any(K.is_identity for K in system.blocks)
    if size > _TINY and len(dense) == len(matrices) and not system.hessians and has_diagonal:
        return Wide(system) if sum(map(len, dense)) < size else Tall(system)
    few_rows = 0 < sum(map(len, dense)) < size and sum(matrix.size for matrix in dense) > TINY_MATRIX
    if few_rows and has_diagonal and not system.hessians:
        picking = [K for K in system.blocks if not K.is_identity and picks_entries(K.matrix(system.columns))]
        if len(dense) + len(picking) == len(matrices):
            return Wide(system)
    if system.space.device or size <= _TINY or size * size <= _FILL * sum(matrix.size for matrix in matrices):
        return Tall(system)
    route = Sparse(system)
    return route if route.is_affordable() else Iterated(system)
