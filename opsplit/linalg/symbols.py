"""The diagonal of each part of a system in some basis, found by probing, so that it serves any operator.

With T the transform and e random signs, the diagonal of a diagonal G is ē ⊙ T(G T⁻¹e). A second vector confirms it.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from opsplit.core.arrays import Array, epsilon, in_single, inner, norm
from opsplit.core.caching import cached_property
from opsplit.core.device import ARRAYS, as_array, contiguous
from opsplit.linalg.action import Action, Space
from opsplit.linalg.bases import Cosines, Pixels, Waves
from opsplit.linalg.differences import Differences
from opsplit.linalg.graph_system import GraphSystem, Weights
from opsplit.linalg.interface import LinearMap

_ROUNDINGS = 500  # the relative error, in multiples of the precision, up to which a map counts as diagonal
_NEGLIGIBLE = 20  # an eigenvalue below so many rounding errors of the largest counts as zero
_WINDOW = 25  # neighbouring coefficients whose mean evens out the noise of one probe


class Symbol(NamedTuple):
    """A part's diagonal in one basis. Where that is not exact, the norms of its rows, which are never negative.

    Attributes:
        misfit: The share of a product that the diagonal gets wrong, or 0 if that is only rounding.
    """

    values: Weights
    misfit: float = 0.0


class Gram:
    """One positive semidefinite part of a system, known by its products with flat real vectors."""

    def __init__(self, product: Callable[[Array], Array], K: Action, grid: Space) -> None:
        self.product, self.K, self.grid = product, K, grid
        self.precision = max(K.precision, epsilon(np.empty(0, Pixels(grid).real_type)))
        self._symbols: dict[Pixels, Symbol] = {}

    @cached_property
    def _trial(self) -> tuple[Array, Array]:
        vector = Pixels(self.grid).noise(1)
        return vector, self.product(vector)

    def _misfit(self, guess: Array) -> float:
        response = self._trial[1]
        misfit = norm(guess - response) / (norm(response) or 1.0)
        return 0.0 if misfit <= min(_ROUNDINGS * self.precision, math.sqrt(self.precision) / 100) else misfit

    @cached_property
    def _multiple(self) -> Symbol:
        """The nearest multiple of the identity, which is diagonal in every basis."""
        vector, response = self._trial
        value = inner(vector, response) / inner(vector, vector)
        return Symbol(value, self._misfit(value * vector))

    def symbol(self, basis: Pixels) -> Symbol:
        if basis not in self._symbols:
            self._symbols[basis] = self._probe(basis) if self._multiple.misfit else self._multiple
        return self._symbols[basis]

    def _probe(self, basis: Pixels) -> Symbol:
        signs = basis.signs(2)
        response = basis.analyse(self.product(basis.synthesise(signs.copy())))
        values = contiguous((response * signs.conj()).real)
        if self.grid.is_single:  # true eigenvalues may be that small, and together they would show as a misfit
            misfit = self._misfit(basis.scaled(self._trial[0], values))
            values[values <= _NEGLIGIBLE * self.precision * norm(values) / math.sqrt(values.size)] = 0
        else:
            values[values <= _NEGLIGIBLE * self.precision * values.max()] = 0
            misfit = self._misfit(basis.scaled(self._trial[0], values))
        return Symbol(np.abs(response) if misfit else values, misfit)


class _Laplacian(Gram):
    """The Gram matrix of differences, whose eigenvalues are known."""

    def symbol(self, basis: Pixels) -> Symbol:
        K = self.K.K
        assert isinstance(K, Differences)
        if basis not in self._symbols:
            if type(basis) is Pixels:
                return Symbol(sum(2 / h**2 for h in K.spacing), 1.0)
            if type(basis) is not (Waves if K.periodic else Cosines):
                return Symbol(_eigenvalues(K, basis), 1 / math.sqrt(max(K.dims)))  # it is wrong on the edge
            self._symbols[basis] = Symbol(_eigenvalues(K, basis))
        return self._symbols[basis]


def _eigenvalues(K: Differences, basis: Pixels) -> Array:
    turn = np.pi if type(basis) is Waves else np.pi / 2
    indices, each = np.indices(basis.shape, sparse=True), zip(K.axes, K.spacing, strict=True)
    *others, last = (4 / h**2 * np.sin(turn * indices[axis] / K.dims[axis]) ** 2 for axis, h in each)
    values = basis.grid.full(basis.shape, 0, basis.real_type)
    np.add(as_array(sum(others), values.dtype), last.astype(values.dtype), out=values)
    return values


def smoothed(symbol: Symbol) -> Weights:
    """Return a symbol's values, or if they are estimates from one probe, their local root mean square."""
    values = symbol.values
    if not symbol.misfit or not isinstance(values, ARRAYS) or not (largest := values.max()):
        return values
    squares = _local_mean((values / largest) ** 2, round(_WINDOW ** (1 / values.ndim)) | 1)
    return as_array(largest * np.sqrt(np.maximum(squares, 0)))


def _local_mean(values: Array, width: int) -> Array:
    """Return the mean over a box of odd width around each entry, with the array reflected at its edges."""
    for axis, side in enumerate(values.shape):
        reflected = np.take(values, np.pad(np.arange(side), width // 2, "symmetric"), axis=axis).swapaxes(0, axis)
        shifted = (reflected[first : first + side] for first in range(1, width))
        values = (sum(shifted, reflected[:side]) / width).swapaxes(0, axis)
    return values


def grid_of(system: GraphSystem) -> Space:
    """Return the variable's space. A flat one takes the shape that an operator declares, or that its data have.

    It is single only if the system is, and then the probes are in 32 bits.
    """
    space = system.space
    shapes = [space.shape]
    if len(space.shape) == 1:
        shapes += [K.K.dims for K in system.maps if K.K is not None]
        shapes += [K.range.shape for K in system.maps]
    fitting = (shape for shape in shapes if math.prod(shape) == space.entries and sum(n > 1 for n in shape) > 1)
    shape = next(fitting, space.shape)
    return Space(shape, is_complex=space.is_complex, is_single=system.is_single, device=space.device)


class Symbols:
    """The parts of the systems on one variable. It probes each map once, whichever system it is asked about."""

    def __init__(self, system: GraphSystem) -> None:
        self.grid = grid = grid_of(system)
        self.bases = self.pixels, self.cosines, self.waves = Pixels(grid), Cosines(grid), Waves(grid)
        self._grams: dict[Action, Gram] = {}

    def gram(self, K: Action, weights: Weights = 1.0) -> Gram:
        """Return KᴴWK. If the weights are one number, return KᴴK and leave that factor to the caller."""
        if isinstance(weights, ARRAYS):
            rows = in_single(weights) if self.grid.is_single else weights
            return self._grams.setdefault(K, Gram(lambda x: K.backward(rows * K.forward(x)), K, self.grid))
        kind = _Laplacian if isinstance(K.K, Differences) and K.K.dims == self.grid.shape else Gram
        return self._grams.setdefault(K, kind(lambda x: K.backward(K.forward(x)), K, self.grid))

    def hessian(self, Q: Action) -> Gram:
        return self._grams.setdefault(Q, Gram(lambda x: (Q.forward(x) + Q.backward(x)) / 2, Q, self.grid))

    def fixed(self, system: GraphSystem, basis: Pixels) -> list[tuple[Symbol, float]]:
        """Return the symbols of the parts of ∇²q, each with its factor."""
        symbols = [(self.hessian(Q).symbol(basis), factor) for Q, factor in system.hessians]
        symbols += [(self.gram(A, w).symbol(basis), 1.0 if np.ndim(w) else float(w)) for A, w in system.fits]
        diagonal = system.diagonal
        if not isinstance(diagonal, ARRAYS) or not np.ptp(diagonal):
            return [*symbols, (Symbol(float(np.max(diagonal))), 1.0)]
        if basis is self.pixels:
            return [*symbols, (Symbol(diagonal[:: 1 + self.grid.is_complex].reshape(basis.shape)), 1.0)]
        level = norm(diagonal) / math.sqrt(diagonal.size)
        return [*symbols, (Symbol(level, float(np.std(diagonal / level))), 1.0)]

    def blocks(self, system: GraphSystem, basis: Pixels) -> list[Symbol]:
        """Return the symbol of each block's KᴴK."""
        return [Symbol(1.0) if K.K is None else self.gram(K).symbol(basis) for K in system.blocks]

    def values(self, K: Action, basis: Pixels) -> Callable[[], Weights]:
        """Return what gives the `smoothed` symbol of KᴴK. That of differences is cheaper to compute than to keep."""
        if K.K is None:
            return lambda: 1.0
        symbol = (gram := self.gram(K)).symbol(basis)
        if isinstance(gram, _Laplacian) and not symbol.misfit:
            return partial(_eigenvalues, cast(Differences, K.K), basis)
        kept = smoothed(symbol)
        return lambda: kept

    def symbols(self, system: GraphSystem, basis: Pixels) -> list[Symbol]:
        return [*self.blocks(system, basis), *(symbol for symbol, _ in self.fixed(system, basis))]

    def exact_basis(self, system: GraphSystem) -> Pixels | None:
        """Return a basis in which the system is diagonal, whatever the weight of each block."""
        for basis in self.bases:
            # The blocks come first, since differences rule a basis out at no cost.
            blocks = sorted((K for K in system.blocks if K.K is not None), key=lambda K: isinstance(K.K, LinearMap))
            if not any(self.gram(K).symbol(basis).misfit for K in blocks) and not any(
                symbol.misfit for symbol, _ in self.fixed(system, basis)
            ):
                return basis
        return None
