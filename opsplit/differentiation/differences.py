"""The gradient of ⟨r, R(θ)⟩ from differences of R, in far fewer of them than θ has entries where its structure allows.

A guess is kept only if differences along random directions confirm it. The last resort takes one for each entry.
"""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain

import numpy as np

from opsplit.core.arrays import Array, inner, norm
from opsplit.core.protocols import ProxOperator
from opsplit.differentiation.responses import Response
from opsplit.linalg.spectrum import random_weights

_FEW = 4  # entries, up to which a difference for each is the quickest
_DIRECTIONS = 3
_AGREEMENT = 30  # the error of a difference that confirms a guess, in relative nudges
_LONGEST = 1e4  # the most that a nudge is lengthened, unless the argument is 0 and so has no scale


class InvalidChangeError(Exception):
    """The operator refuses an argument on both sides of its value, as it does a label."""


class Differences:
    """For a real vector θ. `rebuilt` returns the operator with another θ, or raises ValueError or TypeError."""

    def __init__(self, response: Response, rebuilt: Callable[[Array], ProxOperator], values: Array) -> None:
        self.response, self.rebuilt, self.values = response, rebuilt, values
        sizes = np.where(np.isfinite(values), np.abs(values), 0)
        typical = float(np.median(sizes[sizes > 0][:: 1 + sizes.size // 1000])) if sizes.any() else 1.0
        self.nudges = response.resolution * np.maximum(sizes, typical / 100) * np.isfinite(values)
        self.side = next((side for side in (1, -1) if self._at(side * self.nudges) is not None), 0)
        self._calibrate(_LONGEST if sizes.any() else np.inf)

    def _at(self, move: Array) -> Array | None:
        try:
            op = self.rebuilt(self.values + move)
        except (ValueError, TypeError):
            return None
        return self.response(op)

    def _calibrate(self, longest: float) -> None:
        """Let R move by about the resolution: by enough for its rounding, and by too little to cross a kink."""
        response, total = self.response, 1.0
        for _ in range(4 if self.side else 0):
            if (moved := self._at(self.side * self.nudges)) is None:
                self.nudges, total = self.nudges / total, 1.0
                return
            change = float(np.abs((moved - response.here) / response.sizes).max()) / response.resolution
            factor = min(1 / change if change else 1e3, longest / total)
            if 0.5 <= factor <= 20 or (not change and total > 1e2):
                return
            self.nudges, total = self.nudges * factor, total * factor

    def change(self, move: Array) -> Array:
        """Return the derivative of R along a move whose entries have one sign. At the edge of θ's range it is one-sided."""
        ahead, behind = self._at(move), self._at(-move)
        if ahead is not None and behind is not None:
            return (ahead - behind) / 2
        side, near = (1, ahead) if behind is None else (-1, behind)
        if near is None or (far := self._at(2 * side * move)) is None:
            raise InvalidChangeError
        return np.asarray(side * (4 * (near - self.response.here) - (far - self.response.here)) / 2)

    def gradient(self, guesses: Iterable[Array]) -> Array:
        """A guess need be right only up to a factor."""
        if self.values.size > _FEW and self.side:
            moves = [self.nudges * (1.01 + random_weights(self.values.shape, seed)) / 2 for seed in range(_DIRECTIONS)]
            terms = [self.response.weights * self.change(move) for move in moves]
            measured, size = np.array([each.sum() for each in terms]), max(map(norm, terms))
            if not size:
                return np.zeros(self.values.size)
            for guess in chain(guesses, self._by_owners()):
                predicted = np.array([inner(guess, move) for move in moves])
                factor = inner(predicted, measured) / (inner(predicted, predicted) or np.inf)
                if norm(factor * predicted - measured) <= _AGREEMENT * self.response.resolution * size:
                    return np.where(self.nudges > 0, (1.0 if abs(factor - 1) < 1e-4 else factor) * guess, 0)
        return self._entry_by_entry()

    def _by_owners(self) -> Iterator[Array]:
        yield self.by_owners()

    def by_owners(self) -> Array:
        """Return the gradient if each entry of R depends on one of θ. Nudging by the bits of their numbers shows which."""
        numbers, owners = np.arange(self.values.size), np.zeros(self.response.here.size, np.intp)
        for bit in range(int(numbers[-1]).bit_length()):
            if (moved := self._at(self.side * self.nudges * (numbers >> bit & 1))) is not None:
                owners |= (moved != self.response.here).astype(np.intp) << bit
        sums = np.bincount(owners.clip(max=numbers[-1]), self.response.weights * self.change(self.nudges), numbers.size)
        return np.divide(sums, self.nudges, out=np.zeros(numbers.size), where=self.nudges > 0)

    def _entry_by_entry(self) -> Array:
        gradient, numbers = np.zeros(self.values.size), np.arange(self.values.size)
        for number in np.flatnonzero(self.nudges):
            change = self.change(self.nudges * (numbers == number))
            gradient[number] = inner(self.response.weights, change) / self.nudges[number]
        return gradient
