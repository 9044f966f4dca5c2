"""A differentiable map F, known by its value and by products with the adjoint of its derivative."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from opsplit.core import checks
from opsplit.core.arrays import Array, epsilon, in_double, in_precision_of, norm
from opsplit.core.autodiff import can_differentiate, pullback_of
from opsplit.core.caching import cached_property
from opsplit.core.costs import count_products
from opsplit.core.errors import OpsplitError, OpsplitTypeError, OpsplitValueError
from opsplit.core.libraries import Library, library_of
from opsplit.core.modules import as_function, library_for
from opsplit.core.recording import recorded
from opsplit.core.sources import SourcedPart
from opsplit.linalg import as_map
from opsplit.linalg.action import Action, Space
from opsplit.linalg.interface import EPS
from opsplit.linalg.products import Applied
from opsplit.linalg.spectrum import random_weights
from opsplit.prox.vjp_check import UNDEFINED, mismatch

Pullback: TypeAlias = Callable[[Array], Array]
"""v ↦ F′(x)ᴴv, at one x."""

_FEW_ROWS, _FEW_ENTRIES = 50, 50_000  # a Jacobian within either is formed, by a product for each row


class NonlinearMap(ABC):
    """F, from `domain` to `range`. `precision` is the relative error of its values."""

    domain: Space
    range: Space
    precision = EPS
    like: Array | None = None
    """An array with the type of x, at which F may be defined."""

    def check(self, start: Array | None = None) -> None:  # noqa: B027
        """Raise if its derivative is found wrong. A run gives its `start`, in case F is defined nowhere else."""

    @abstractmethod
    def at(self, x: Array) -> tuple[Array, Pullback]:
        """Return F(x), which may hold NaN, and its pullback. All arrays have 64 bits, and none is written to later."""

    def jacobian(self, x: Array) -> Action:
        """Return F′(x). Its adjoint is exact. If it is large, its own products are central differences."""
        domain, range, pullback = self.domain, self.range, self.at(x)[1]
        if range.size <= _FEW_ROWS or (
            range.size * domain.size <= _FEW_ENTRIES and range.size**2 <= 100 * _FEW_ENTRIES
        ):
            matrix = np.array([domain.flat(pullback(range.shaped(row))) for row in np.eye(range.size)])
            if not (domain.is_complex or range.is_complex) and math.isfinite(norm(matrix)):
                return Action(as_map("K", matrix), domain, range)
            return self._operator(lambda d: range.shaped(matrix @ domain.flat(d)), pullback)
        sizes = np.maximum(np.abs(x), 1e-3 * (float(np.abs(x).max()) or 1.0))

        def difference(d: Array) -> Array:
            length = self.precision ** (1 / 3) / (float(np.abs(d / sizes).max()) or 1.0)
            ahead, behind = (self.at(x + sign * length * d)[0] for sign in (1, -1))
            central = (ahead - behind) / (2 * length)
            if np.isfinite(central).all():
                return np.asarray(central)
            here = self.at(x)[0]  # x is at the edge of the domain
            one_sided = np.where(np.isfinite(ahead), ahead - here, here - behind) / length
            return np.asarray(np.nan_to_num(np.where(np.isfinite(central), central, one_sided), posinf=0, neginf=0))

        return self._operator(difference, pullback)

    def _operator(self, forward: Callable[[Array], Array], pullback: Pullback) -> Action:
        domain, range = self.domain, self.range
        K = Applied(
            (range.entries, domain.entries),
            np.dtype(complex if domain.is_complex or range.is_complex else float),
            lambda d: forward(_in(domain, d)).reshape(-1),
            lambda v: pullback(_in(range, v)).reshape(-1),
            EPS,
        )
        return Action(K, domain, range)


def _in(space: Space, v: Array) -> Array:
    """Return a new array of a space, with these entries."""
    return np.array(v if space.is_complex else v.real, space.dtype).reshape(space.shape)


class FromVjp(SourcedPart, NonlinearMap):
    """A differentiable map F for `compose(op, F, b)`, which is op(F(x) − b).

    F has to be finite at the start of a run, and differentiable at the solution: put a kink such as `abs` in the op.
    With no `x0`, a run starts at zero. If F is flat or not defined there, it starts at `like`, or else at a seeded
    point.

    A wrong `vjp` is an error when the term is built, found by differences at seeded points around `like`. If F is
    defined at none of them, the check is made at the start of the run.

    Args:
        forward: x ↦ F(x), an array of any fixed shape. Where F is not defined, it may return NaN or raise a
            `ValueError` or an `ArithmeticError`. The run then shortens its step.
        vjp: (x, v) ↦ F′(x)ᴴv, the gradient of Re⟨v, F(x)⟩ in x. It is checked against differences of `forward`.
            If it is left out, torch or JAX gives it.
        like: An array with the shape and type of x. If F is not defined everywhere, let it be a point where it is.
            Both functions are called with its kind of array, which has to be in host memory.

    Example:
        >>> import numpy as np
        >>> from opsplit import Problem, nonlinear_map, solve
        >>> from opsplit.prox import Linear, Point, compose
        >>> squared = nonlinear_map(lambda x: x @ x, lambda x, v: 2 * v * x, like=np.zeros(2))
        >>> solve(Problem(Linear([3, 4]), compose(Point(1), squared))).solution.round(3).tolist()
        [-0.6, -0.8]
    """

    like: Array

    def __init__(
        self,
        forward: Callable[[Array], ArrayLike],
        vjp: Callable[[Array, Array], ArrayLike] | None = None,
        *,
        like: ArrayLike,
    ) -> None:
        if not callable(forward):
            raise OpsplitTypeError(f"forward must be a function of x, but got {checks.brief(forward)}.")
        self._library = library_for(forward, like)
        if self._library is not None and not self._library.is_host:
            raise OpsplitTypeError(
                f"like is {self._library}, but a nonlinear_map runs in host memory only. Move it there."
            )
        if not (can_differentiate(self._library) if vjp is None else callable(vjp)):
            raise OpsplitTypeError(
                f"vjp must be a function, but got {checks.brief(vjp)}. opsplit does not differentiate forward itself. "
                "Pass vjp=lambda x, v: jacobian(x).T @ v, or write the map as an expression of Variables, or in torch "
                "or JAX with such an array for like."
            )
        self.forward, self.vjp, self.like = forward, vjp, checks.array("like", like)
        self.domain = Space(self.like.shape or (1,), is_complex=self.like.dtype.kind == "c")
        value = self._first_value()
        self._value_shape = value.shape
        self.range = Space(value.shape or (1,), is_complex=value.dtype.kind == "c")
        self.precision = max(epsilon(self.like), _precision_of(value))

    def _samples(self) -> Iterator[Array]:
        """Yield seeded points: near `like`, with entries between 0 and 1, and of both signs."""
        rng, space = np.random.default_rng([0, 20172]), self.domain
        like = space.flat(self.like)
        for spread in (0.1, 1e-3):
            own = like * (1 + spread * rng.uniform(-1, 1, space.size))
            yield space.shaped(np.where(like == 0, 10 * spread * rng.uniform(0.1, 0.9, space.size), own))
            yield space.shaped(rng.standard_normal(space.size) * np.where(like == 0, 1.0, like))

    def _first_value(self) -> Array:
        failure = None
        for x in (*self._samples(), self.like):
            try:
                with np.errstate(all="ignore"):
                    value = as_function(self.forward)(self._given(x))
            except UNDEFINED as error:
                failure = failure or error
                continue
            if not (value := checks.floats("What forward returns", value)).size:
                raise OpsplitValueError("forward returned an empty array. It needs at least one entry.")
            return value
        raise OpsplitValueError(
            f"forward failed on like, which has shape {self.like.shape}, and on points near it: {failure}. Let like be "
            "a point at which it is defined."
        ) from failure

    def _given(self, x: Array) -> Any:
        """Return a copy for a function of the user's, which may write to it."""
        return self._outward(np.array(x, self.like.dtype).reshape(self.like.shape))

    def _outward(self, array: Array) -> Any:
        return array if self._library is None else self._library.outward(array)

    def __call__(self, x: ArrayLike, /) -> Array:
        """Return F(x)."""
        value = self.at(_in(self.domain, point := checks.floats("x", x)))[0].reshape(self._value_shape)
        library = library_of(x)
        return value if library is None else cast(Array, library.outward(in_precision_of(point.real, value)))

    def at(self, x: Array) -> tuple[Array, Pullback]:
        """Return F(x), which may hold NaN, and the function v ↦ F′(x)ᴴv."""
        forward, automatic = recorded(as_function(self.forward)), None

        def pullback(v: Array) -> Array:
            nonlocal automatic
            count_products()
            given = self._outward(np.array(in_precision_of(self.like, v)).reshape(self._value_shape))
            if self.vjp is not None:
                gradient = recorded(self.vjp)(self._given(x), given)
            else:
                automatic = automatic or pullback_of(cast(Library, self._library), forward, self._given(x))
                gradient = automatic(given)
            return _returned("vjp", gradient, self.domain, takes_real_part=True)

        count_products()
        return _returned("forward", forward(self._given(x)), self.range), pullback

    def check(self, start: Array | None = None) -> None:
        """Raise if `vjp` disagrees with differences of `forward`, near `like` or else near `start`."""
        if not self._is_confirmed and start is not None:
            self._is_confirmed_at(_in(self.domain, start) * (1 + 1e-3 * random_weights(self.domain.shape)))

    @cached_property
    def _is_confirmed(self) -> bool:
        return bool([*islice(filter(self._is_confirmed_at, self._samples()), 2)])

    def _is_confirmed_at(self, x: Array) -> bool:
        """Raise if differences contradict the vjp at x. Return whether they could tell."""
        try:
            with np.errstate(all="ignore"):
                found = mismatch(self.at, in_double(x), self.precision)
        except UNDEFINED as error:
            if isinstance(error, OpsplitError):
                raise
            return False
        if found is not None and found.is_wrong:
            raise OpsplitValueError(
                f"vjp does not match forward: along a random direction it gives the derivative {found.claimed:.6g}, "
                f"but differences give {found.measured:.6g}. vjp(x, v) must return F'(x)^H v, which is the gradient of "
                "Re <v, F(x)> in x. Look for a wrong sign, factor, transpose or conjugate."
            )
        return found is not None

    def __repr__(self) -> str:
        return f"nonlinear_map({checks.brief(self.forward)}, like={checks.brief(self.like)})"


def _precision_of(value: Array) -> float:
    """Return that of 32 bits if a value at a random point has their digits and no more, whatever its type."""
    fractions = np.frexp(value.real[np.isfinite(value)])[0]
    is_single = (fractions * 2**16 % 1).any() and not (fractions * 2**24 % 1).any()
    return float(np.finfo(np.float32).eps) if is_single else epsilon(value)


def _returned(name: str, result: object, space: Space, *, takes_real_part: bool = False) -> Array:
    array = result if type(result) is np.ndarray and result.dtype == space.dtype else None
    if array is None:
        array = checks.floats(f"What {name} returns", result)
    if array.shape != space.shape and np.squeeze(array).shape != tuple(side for side in space.shape if side > 1):
        raise OpsplitValueError(f"{name} returned shape {array.shape}, but has to return shape {space.shape}.")
    if array.dtype.kind == "c" and not (space.is_complex or takes_real_part):
        array = np.where(array.imag == 0, array.real, math.nan)  # such as a root of a negative number
    return _in(space, array)
