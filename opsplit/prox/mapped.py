"""Terms that act through a linear map. They need no prox: a run works on the map and on the function separately."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from opsplit.core import checks
from opsplit.core.arrays import HUGE, Array, Shape, epsilon, in_double, in_precision_of, norm
from opsplit.core.blocks import Summand
from opsplit.core.caching import cached_property
from opsplit.core.device import device_of
from opsplit.core.errors import OpsplitTypeError, OpsplitValueError
from opsplit.core.properties import Properties, broadcasts, carried, checked_axes, properties_of, takes_shape
from opsplit.core.protocols import ProxOperator
from opsplit.core.terms import gradient_of
from opsplit.expressions.expression import Expression
from opsplit.linalg import LinearMap, MatrixLike, as_map
from opsplit.linalg.action import Action, Space
from opsplit.linalg.differences import Differences
from opsplit.linalg.fitting import action_of, default_shape
from opsplit.linalg.iterative import IterativeLeastSquares
from opsplit.prox.base import Operator, Rule, dtype_of, positive_entries, shape_of
from opsplit.prox.calculus import Translate
from opsplit.prox.composition import Precompose
from opsplit.prox.convex_sets import Box
from opsplit.prox.groups import L21
from opsplit.prox.nonlinear_maps import NonlinearMap
from opsplit.prox.norms import L1
from opsplit.prox.of_expression import OfExpression, without_expression
from opsplit.prox.of_nonlinear import OfNonlinear
from opsplit.prox.rule import value_near
from opsplit.prox.shrinkage import without_rounding_error
from opsplit.prox.slices import positions
from opsplit.prox.step_arrays import Step
from opsplit.prox.total_variation import TotalVariation1D, weighted_prox

_ROUNDINGS = 100  # an entry of Kx within so many rounding errors of zero is zero, which matters to a count of nonzeros
_THINNEST = 4  # the layers of a slab. One more is read for its last differences


def _no_prox(term: Operator) -> OpsplitTypeError:
    return OpsplitTypeError(
        f"{checks.brief(term)} has no prox that is cheap to compute. Put it in a Problem, where it needs none. "
        "For the prox itself, solve Problem(SquaredNorm(1 / step, x), term)."
    )


def value_behind(op: ProxOperator, K: Action, b: Any, x: Array) -> float:
    """Return op(Kx − b). Rounding error in Kx does not count as a nonzero, or as a violation of a constraint."""
    u = K.apply(in_double(x)) - b
    if properties_of(op).convex and (value := op(u)) != math.inf:
        return value
    sizes = K.magnitudes(np.abs(in_double(x))) + np.abs(b)
    u = without_rounding_error(u, _ROUNDINGS * epsilon(x) * sizes)
    if properties_of(op).mapped:  # it has no prox either, and makes this allowance itself
        return op(in_precision_of(x, u))
    # Such a set has no exact projection, so membership is tested to the default tolerance of a run.
    return value_near(op, u, math.sqrt(epsilon(x)) * norm(sizes))


def _is_repeated(declared: Shape, shape: Shape) -> bool:
    """Whether an operator's data are broadcast to a larger shape."""
    return math.prod(declared) < math.prod(shape) and takes_shape(declared, shape)


class _Mapped(Rule):
    """op(Kx − b) for a K of the user's."""

    _map: LinearMap
    _offset: Any

    @abstractmethod
    def _data_name(self) -> str: ...

    @cached_property
    def _range_shape(self) -> Shape | None:
        """The shape of Kx, where b or op fixes it."""
        of = properties_of(self.op)
        own, data = None if of.mapped and of.shape is None else of.shape, shape_of(b=self._offset)
        if own is not None and data is not None and own != data and not _is_repeated(own, data):
            raise OpsplitValueError(f"b has shape {data}, but op takes shape {own}. Give them the same shape.")
        if data is not None or own is None:
            return data
        return self._map.dimsd if _is_repeated(own, self._map.dimsd) else tuple(own)

    def _summands(self, shape: Shape) -> list[Summand]:
        return [Summand(self.op, self._map, self._offset, shape=self._range_shape, holds_dual=True)]

    def _declare(self) -> Properties:
        of, K = properties_of(self.op), self._map
        data = [dtype for dtype in (of.dtype, dtype_of(self._offset)) if dtype is not None]

        def lipschitz() -> float:
            return (of.lipschitz or 0) * IterativeLeastSquares(K, np.zeros(K.shape[0])).lipschitz

        return Properties(
            convex=lambda: of.convex,
            lipschitz=lipschitz,
            smooth=of.smooth,
            indicator=of.indicator,
            shape=default_shape(K, self._range_shape, self._data_name()),
            dtype=K.variable_type(np.empty(0, np.result_type(np.float32, *data))),
            real=(of.real and K.dtype.kind != "c") or None,
            needs_shape=of.needs_shape,
            mapped=True,
            differentiable=(of.differentiable and not of.smooth) or None,
            **carried([of]),
        )

    @cached_property
    def _shape(self) -> Shape | None:
        return None  # any shape that K fits

    def _action(self, x: Array) -> Action:
        data = (properties_of(self.op).dtype, dtype_of(self._offset))
        complex_data = any(dtype is not None and dtype.kind == "c" for dtype in data)
        space = Space(x.shape, is_complex=x.dtype.kind == "c")
        return action_of(self._map, space, self._range_shape, complex_data=complex_data)

    def _value(self, x: Array) -> float:
        K = self._action(x)
        return value_behind(self.op, K, self._offset, x) if K.range.entries else 0.0

    def _gradient(self, x: Array) -> Array:
        if not (K := self._action(x)).range.entries:
            return np.zeros_like(x)
        return K.adjoint(gradient_of(self.op, K.apply(in_double(x)) - self._offset))

    @cached_property
    def _closed_form(self) -> Operator | None:
        with suppress(OpsplitValueError):
            return Precompose(Translate(self.op, self._offset), self._map)  # type: ignore[arg-type]
        return None

    def _prox(self, x: Array, step: Step) -> Array:
        if not self._map.shape[0]:
            return x.copy()
        if self._closed_form is None or x.ndim != 1:
            raise _no_prox(self)
        return self._closed_form.prox(x, step)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Mapped) or type(other) is not type(self):
            return NotImplemented
        return self.op == other.op and self._map.same_as(other._map) and np.array_equal(self._offset, other._offset)

    def __hash__(self) -> int:
        return hash((type(self), self._map.shape))


def _for_rows(name: str, value: object, K: LinearMap, *, real: bool = False, infinite: bool = False) -> Any:
    """Return a number, or data for the rows of K. A single column is read as a vector."""
    if not K.shape[0] and checks.floats(name, value).ndim:
        return K.right_side(name, value)[0]
    data = checks.entries(name, value, real=real, infinite=infinite)
    return data[:, 0] if np.shape(data) == (K.shape[0], 1) else data


class _TakesExpressions:
    """A base of its own, so that `Compose` keeps the signature of its `__init__`."""

    def __new__(cls, *given: Any, **named: Any) -> Any:
        if isinstance(given[1] if len(given) > 1 else named.get("K"), Expression):
            return OfExpression(*given, **named)
        if isinstance(given[1] if len(given) > 1 else named.get("K"), NonlinearMap):
            return OfNonlinear(*given, **{"F" if name == "K" else name: value for name, value in named.items()})
        return super().__new__(cls)


class Compose(_Mapped, _TakesExpressions):
    """op(Kx − b): an operator behind a linear map, a nonlinear map or an expression.

    A run needs only op's own prox. The term itself has one only where KKᴴ is a multiple of the identity.

    Args:
        op: Any operator.
        K: A dense or sparse matrix, a SciPy or PyLops operator, or a `linear_map`. It acts on the flattened variable,
            or on each column of a matrix that has a row for each column of K. Kx has the shape of b or of op's data, or
            else PyLops' `dimsd`. If K is an expression of `Variable`s, the term is op(K − b). If it is a
            `nonlinear_map`, the term is op(K(x) − b).
        b: An offset, with an entry for each of Kx. The default is 0.

    Example:
        Least absolute deviations from a constant give the median.

        >>> from opsplit import Problem, solve
        >>> from opsplit.prox import L1, compose
        >>> solve(Problem(compose(L1(), [[1], [1], [1]], [1, 2, 9]))).solution.round(3).tolist()
        [2.0]
    """

    def __init__(self, op: ProxOperator, K: MatrixLike | Expression | NonlinearMap, b: ArrayLike | None = None) -> None:
        self.op = without_expression("op", op)
        self._map = as_map("K", K)
        self.K = self._map.source
        self.b = None if b is None else _for_rows("b", b, self._map)
        self._offset = 0.0 if self.b is None else self.b
        _ = self.properties  # finds out now whether the shapes agree

    def _data_name(self) -> str:
        return "b" if np.ndim(self._offset) else "The variable of op"


class Inequalities(_Mapped):
    """The set {lower ≤ Ax ≤ upper}, for a real x.

    A run needs no projection on it, and meets it to the run's tolerance. Its dual has a multiplier for each row.

    Args:
        A: A real dense or sparse matrix, or a linear operator. It may have no rows.
        lower: One bound, or one for each row. It may be −inf.
        upper: One bound, or one for each row. It may be inf. Where it equals `lower`, the row is an equation.

    Example:
        >>> from opsplit import Problem, solve
        >>> from opsplit.prox import Inequalities, SquaredNorm
        >>> result = solve(Problem(SquaredNorm(center=[2, 2]), Inequalities([[1, 1]], upper=2)))
        >>> result.solution.round(3).tolist()
        [1.0, 1.0]
    """

    real_only = True

    def __init__(self, A: MatrixLike, lower: ArrayLike = -math.inf, upper: ArrayLike = math.inf) -> None:
        self._map = as_map("A", A)
        if self._map.dtype.kind == "c":
            raise OpsplitTypeError("A must be real for Inequalities, but it is complex. Stack its two parts.")
        self.A, self._offset = self._map.source, 0.0
        self.lower = _for_rows("lower", lower, self._map, real=True, infinite=True)
        self.upper = _for_rows("upper", upper, self._map, real=True, infinite=True)
        self.op = Box(self.lower, self.upper) if self._map.shape[0] else Box(-math.inf, math.inf)
        _ = self.properties  # finds out now whether the shapes agree

    def _data_name(self) -> str:
        return "lower" if np.ndim(self.lower) else "upper"

    def _bounds(self) -> tuple[Array, Array]:
        rows = self._map.shape[:1]
        return np.broadcast_to(np.ravel(self.lower), rows), np.broadcast_to(np.ravel(self.upper), rows)

    def equations(self, shape: Shape, /) -> tuple[Any, Array] | None:
        """Return the real K and b of equations Kx = b that hold on the set, if there are any."""
        if hasattr(self.A, "matvec") or self._map.shape[1] != math.prod(shape):
            return None
        from scipy import sparse

        lower, upper = self._bounds()
        rows = np.flatnonzero(lower == upper)
        return sparse.csr_array(self.A)[rows], lower[rows]

    def with_right_side(self, b: Array, /) -> Inequalities:
        """Return the set with another b in its `equations`."""
        bounds, layout = np.array(self._bounds(), dtype=float), np.shape(self.lower)
        bounds[:, bounds[0] == bounds[1]] = b
        return self.replace(lower=bounds[0].reshape(layout), upper=bounds[1].reshape(layout))


def _checked_shape(shape: int | Sequence[int]) -> Shape:
    sides = tuple(checks.integer("shape", side, at_least=1) for side in np.atleast_1d(np.array(shape, object)))
    if not sides:
        raise OpsplitValueError("shape is empty. Give it a length for each axis, as in shape=(64, 64).")
    return sides


def _sides(shape: Shape) -> Shape:
    """Return a shape without its axes of length 1."""
    return tuple(side for side in shape if side > 1)


class TotalVariation(Operator):
    """Σ weightᵢ‖∇x‖ᵢ over the pixels, with forward differences and none across the edge.

    A run needs no prox of it, on the host or on a device. It has one only for a real vector in host memory.

    Args:
        weight: One number, or an array in the shape of the differenced axes, or one that broadcasts to x's shape. If
            `coupled`, it cannot vary along the other axes.
        isotropic: Whether a pixel's differences along all the axes share one Euclidean norm, or each has its own.
        axes: Those that are differenced. The default is all.
        spacing: The distance between neighbours, which divides their difference: one number, or one for each of `axes`.
        coupled: Whether each norm also runs over the other axes, as over the colours of a pixel.
        shape: The shape in which it sees x, which may be flat. The default is x's own: from another term's data, from
            `x0`, or from a PyLops operator's `dims`. In `compose(TotalVariation(), K)` it is that of Kx, which for a
            matrix K is flat.

    Example:
        >>> from opsplit import Problem, solve
        >>> from opsplit.prox import SquaredNorm, TotalVariation
        >>> picture = [[1, 3], [1, 3]]
        >>> TotalVariation()(picture)
        4.0
        >>> solve(Problem(SquaredNorm(center=picture), TotalVariation(0.5))).solution.round(2).tolist()
        [[1.5, 2.5], [1.5, 2.5]]
    """

    def __init__(
        self,
        weight: ArrayLike = 1.0,
        *,
        isotropic: bool = True,
        axes: int | Sequence[int] | None = None,
        spacing: ArrayLike | None = None,
        coupled: bool = False,
        shape: int | Sequence[int] | None = None,
    ) -> None:
        self.weight = checks.weights("weight", weight)
        self.isotropic = checks.flag("isotropic", isotropic)
        self.axes = None if axes is None else checked_axes("axes", axes)
        self.spacing = None if spacing is None else positive_entries("spacing", spacing)
        self.coupled = checks.flag("coupled", coupled)
        self.shape = None if shape is None else _checked_shape(shape)
        if self.axes is not None:
            self._spacings(np.size(self.axes))
        if self.shape is not None:
            self._weights(self._differences(self.shape))  # finds out now whether the shapes agree

    def _declare(self) -> Properties:
        shape = shape_of(weight=self.weight) if self.axes is None else None
        return Properties(convex=True, indicator=False, shape=self.shape or shape, mapped=True, needs_shape=True)

    def _spacings(self, count: int) -> list[float]:
        spacing = 1.0 if self.spacing is None else self.spacing
        if np.shape(spacing) not in ((), (count,)):
            raise OpsplitValueError(
                f"spacing has shape {np.shape(spacing)}, but {count} axes are differenced. Pass one number for each."
            )
        return [float(h) for h in np.broadcast_to(spacing, count)]

    def _differences(self, shape: Shape) -> Differences:
        """Return the gradient for an x of this shape."""
        if (own := self.shape) is not None:
            if math.prod(own) != math.prod(shape) or (len(_sides(shape)) > 1 and _sides(shape) != _sides(own)):
                raise OpsplitValueError(
                    f"x has shape {shape}, but TotalVariation has shape={own}. Give x that shape, or make it flat "
                    f"with {math.prod(own)} entries."
                )
            shape = own
        axes = range(len(shape)) if self.axes is None else positions("axes", self.axes, shape)
        return Differences(shape, axes=axes, spacing=self._spacings(len(axes)))

    def _weights(self, K: Differences) -> Any:
        """Return the weight, in a shape that broadcasts to x's."""
        if not np.ndim(self.weight):
            return self.weight
        pixels = tuple(side for axis, side in enumerate(K.dims) if axis in K.axes)
        if self.weight.shape == pixels:
            return self.weight.reshape([side if axis in K.axes else 1 for axis, side in enumerate(K.dims)])
        if broadcasts(self.weight.shape, K.dims):
            weight = self.weight.reshape((1,) * (len(K.dims) - self.weight.ndim) + self.weight.shape)
            if not self.coupled or all(side == 1 for axis, side in enumerate(weight.shape) if axis not in K.axes):
                return weight
        of_slices, advice = tuple(1 if axis in K.axes else side for axis, side in enumerate(K.dims)), ""
        if _sides(self.weight.shape) == _sides(of_slices) and not self.coupled:
            advice = f" For one weight to each slice along the other axes, give it the shape {of_slices}."
        raise OpsplitValueError(
            f"weight has shape {self.weight.shape}, but x has shape {K.dims}, whose differenced axes have shape "
            f"{pixels}. Pass one number, or one for each pixel.{advice}"
        )

    def _summands(self, shape: Shape) -> list[Summand]:
        K = self._differences(shape)
        joined = [0] if self.isotropic and len(K.axes) > 1 else []
        joined += [1 + axis for axis in range(len(K.dims)) if self.coupled and axis not in K.axes]
        weight = self._weights(K)
        if np.ndim(weight):
            weight = np.broadcast_to(weight, [1 if axis in joined else side for axis, side in enumerate(K.dimsd)])
        op = L21(weight, joined[0] if len(joined) == 1 else joined) if joined else L1(weight)
        return [Summand(op, K)]

    def _value(self, x: Array) -> float:
        op, K, *_ = self._summands(x.shape)[0]
        x = x.reshape(K.dims)
        if x.size <= HUGE or type(x) is not np.ndarray or np.ndim(self.weight) or (self.coupled and 0 not in K.axes):
            return op(K.apply(in_double(x)))
        total, height = 0.0, max(HUGE * len(x) // x.size, _THINNEST)
        for start in range(0, len(x), height):  # a slab at a time, so that the differences stay in the cache
            slab = in_double(x[start : start + height + 1])
            total += op(Differences(slab.shape, axes=K.axes, spacing=K.spacing).apply(slab)[:, :height])
        return total

    def _prox(self, x: Array, step: Step) -> Array:
        K = self._differences(x.shape)
        if x.size != max(K.dims) or x.dtype.kind == "c" or device_of(x):
            raise _no_prox(self)
        weight, along = self._weights(K), K.dims.index(x.size)
        if along not in K.axes:
            return x.copy()
        weight = weight / K.spacing[K.axes.index(along)]
        if np.ndim(weight):
            thresholds = step * np.broadcast_to(in_double(weight), K.dims).reshape(-1)[:-1]
            return weighted_prox(in_double(x).reshape(-1), thresholds).reshape(x.shape)
        return TotalVariation1D(weight).prox(x, step)
