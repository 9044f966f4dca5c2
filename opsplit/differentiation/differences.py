"""The gradient of ⟨r, R(θ)⟩ from differences of R, in far fewer of them than θ has entries where its structure allows.

A guess is kept only if differences along random directions confirm it. The last resort takes one for each entry.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from opsplit.core.arrays import Array, inner, norm
from opsplit.core.caching import cached_property
from opsplit.core.protocols import ProxOperator
from opsplit.differentiation.curvature import median_size, nudge_for
from opsplit.differentiation.responses import Response
from opsplit.linalg.spectrum import random_weights

_FEW = 3  # entries, up to which a difference for each is the quickest
_DIRECTIONS = 3  # that confirm a guess. The coarse differences of 32 bits take twice as many
_AGREEMENT = 100  # the error of a difference that confirms a guess, in relative nudges
_LOOSEST = 2e-3  # and the most that this may be
_SHORTEST, _LONGEST = 1e-3, 1e4  # the range of a nudge's calibration. An argument that is 0 has no scale, so no range
_CALIBRATIONS = 7
_FAINT = 1e-2  # a change of R, in resolutions, below which an entry's own nudge is lengthened


class NotSmoothError(Exception):
    """Differences cannot show the derivative. The message says why."""


class InvalidChangeError(NotSmoothError):
    """The operator refuses an argument on both sides of its value, as it does a label."""


class Change(NamedTuple):
    """A move of θ, and the derivative of R along it."""

    move: Array
    response: Array


class Differences:
    """For a real vector θ. `rebuilt` returns the operator with another θ, or raises ValueError or TypeError.

    `dtype` is the real type to which that rounds θ.

    Attributes:
        side: A sign with which all entries may move at once, or 0 if there is none.
        nudges: The length of a difference for each entry. That of an infinite one is 0.
    """

    def __init__(
        self, response: Response, rebuilt: Callable[[Array], ProxOperator], values: Array, dtype: np.dtype[Any]
    ) -> None:
        self.response, self.rebuilt, self.values, self.dtype = response, rebuilt, values, dtype
        self.resolution = max(response.resolution, nudge_for(dtype))
        self.here = self._unchanged()
        is_finite = np.isfinite(values)
        sizes = np.where(is_finite, np.abs(values), 0)
        nudges = self.resolution * np.maximum(sizes, median_size(sizes) / 100) * is_finite
        self.side = next((side for side in (1, -1) if self._at(side * nudges) is not None), 0)
        limits = (_SHORTEST, _LONGEST) if sizes.any() else (0.0, np.inf)
        self.nudges = self._calibrated(nudges, *limits) if self.side else nudges

    def _at(self, move: Array | float) -> Array | None:
        """Return R, or None if the operator refuses this θ."""
        try:
            op = self.rebuilt(self.values + move)
        except (ValueError, TypeError):
            return None
        return self.response(op)

    def _unchanged(self) -> Array:
        """Return R for the operator as it is rebuilt, whose rounding may differ from the user's."""
        here = self._at(0.0)
        if here is None or self._largest(here - self.response.here) > 1e-3 / self.resolution:
            raise NotSmoothError("given the value that it holds, `replace` does not return the same function")
        return here

    def _relative(self, change: Array) -> Array:
        """Return a change of R in units of its resolution."""
        return np.asarray(np.abs(change) / (self.resolution * self.response.sizes))

    def _largest(self, change: Array) -> float:
        return float(self._relative(change).max())

    def _calibrated(self, nudges: Array, shortest: float, longest: float) -> Array:
        """Return the multiple that moves R by about the resolution: enough for its rounding, too little for a kink."""
        length, best = 1.0, 1.0
        for _ in range(_CALIBRATIONS):
            if (moved := self._at(self.side * length * nudges)) is None:
                break
            if change := self._largest(moved - self.here):
                best = length
            elif best != 1:  # only a longer move had an effect, so that crossed a kink
                return nudges
            wanted = float(np.clip(length / change if change else 1e3 * length, shortest, longest))
            if 0.5 <= wanted / length <= 20:
                break
            length = wanted
        return best * nudges

    def change(self, move: Array) -> Change:
        """Differentiate along a move whose entries have one sign. At the edge of θ's range it is one-sided."""
        change, bend = self._difference(move)
        is_sharp = bend > max(100, self._largest(change.response) / 2)
        if is_sharp and self._difference(move / 4)[1] > bend / 2:
            raise NotSmoothError("the function jumps when it changes a little")
        return change

    def _difference(self, move: Array) -> tuple[Change, float]:
        """Return the first difference, and the size of the second."""
        sizes = np.where(move == 0, 0, np.abs(self.values))
        move = (sizes + move).astype(self.dtype) - sizes  # so that no rounding of θ changes its length
        ahead, behind = self._at(move), self._at(-move)
        if ahead is not None and behind is not None:
            slope, bend = (ahead - behind) / 2, (ahead - self.here) + (behind - self.here)
        else:
            side, near = (1, ahead) if behind is None else (-1, behind)
            if near is None or (far := self._at(2 * side * move)) is None:
                raise InvalidChangeError("to either side of its value, the operator is not valid or has other blocks")
            bend = (far - near) - (near - self.here)
            slope = side * (near - self.here - bend / 2)
        return Change(move, slope), self._largest(bend)

    def gradient(self, guesses: Callable[["Differences"], Iterator[Array]]) -> Array:
        """Return the gradient. The guesses are tried in order, and need be right only up to a factor."""
        if self.values.size <= _FEW or not self.side:
            return self._entry_by_entry()
        try:
            confirmed = (self._confirmed(guess) for guess in guesses(self))
            found = next((each for each in confirmed if each is not None), None)
        except InvalidChangeError:  # entries that are tied may still move one by one
            found = None
        return self._entry_by_entry() if found is None else found

    @cached_property
    def _probes(self) -> list[Change]:
        count = _DIRECTIONS if _AGREEMENT * self.resolution < _LOOSEST else 2 * _DIRECTIONS
        shares = ((1.1 + random_weights(self.values.shape, seed)) / 2 for seed in range(count))
        return [self.change(share * self.nudges) for share in shares]

    def _confirmed(self, guess: Array) -> Array | None:
        """Return the multiple of a guess that predicts the differences along the probes, if there is one."""
        terms = [self.response.weights * probe.response for probe in self._probes]
        measured = np.array([each.sum() for each in terms])
        predicted = np.array([inner(guess, probe.move) for probe in self._probes])
        allowed = min(_AGREEMENT * self.resolution, _LOOSEST) * max(map(norm, terms))
        fitted = inner(predicted, measured) / (inner(predicted, predicted) or np.inf)
        for factor in (1.0, fitted) if allowed else (0.0,):
            if norm(factor * predicted - measured) <= allowed:
                return np.where(self.nudges > 0, factor * guess, 0)
        return None

    def by_owners(self, owners: Array) -> Array:
        """Return the gradient if each entry of R depends only on the entry of θ that is its owner."""
        change = self._lengthened(self.change(self.nudges), owners)
        sums = np.bincount(owners, self.response.weights * change.response, self.values.size)
        return np.divide(sums, change.move, out=np.zeros(sums.size), where=change.move > 0)

    def _lengthened(self, change: Change, owners: Array) -> Change:
        """Take a difference again, with longer moves for the entries whose effect is nearly lost in rounding."""
        effects = np.zeros(self.values.size)
        np.maximum.at(effects, owners, self._relative(change.response))
        is_faint = (effects > 0) & (effects < _FAINT)
        if not is_faint.any():
            return change
        longest = np.minimum(change.move / np.where(is_faint, effects, 1), 1e-3 * np.abs(self.values))
        try:
            return self.change(np.maximum(change.move, longest * is_faint))
        except InvalidChangeError:
            return change

    def owners(self) -> Array:
        """Return for each entry of R the one of θ that moves it. Nudging by the bits of their numbers shows which."""
        numbers, owners = np.arange(self.values.size), np.zeros(self.here.size, np.intp)
        for bit in range(int(numbers[-1]).bit_length()):
            if (moved := self._at(self.side * self.nudges * (numbers >> bit & 1))) is not None:
                owners |= (moved != self.here).astype(np.intp) << bit
        return owners.clip(max=numbers[-1])

    def _entry_by_entry(self) -> Array:
        gradient, numbers = np.zeros(self.values.size), np.arange(self.values.size)
        for number in np.flatnonzero(self.nudges):
            change = self.change(self.nudges * (numbers == number))
            if numbers.size > 1:
                change = self._lengthened(change, np.full(self.here.size, number))
            gradient[number] = inner(self.response.weights, change.response) / change.move[number]
        return gradient
