"""`linear_map`: a linear map from functions on shaped arrays of any library."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, cast

import numpy as np

from opsplit.core import checks
from opsplit.core.arrays import Array, Shape, epsilon, in_precision_of, norm
from opsplit.core.autodiff import can_differentiate, pullback_of, pullback_with_graph
from opsplit.core.caching import cached_property
from opsplit.core.device import as_array
from opsplit.core.errors import OpsplitError, OpsplitTypeError, OpsplitValueError
from opsplit.core.libraries import Library, is_foreign, library_of
from opsplit.core.modules import as_function, is_module, library_for, without_graph
from opsplit.core.recording import recorded
from opsplit.core.sources import Sourced
from opsplit.linalg.adjoints import INEXACT, dot_test


def is_physics(value: object) -> bool:
    """Whether an object has `A` and `A_adjoint`, as deepinv's linear physics have."""
    # `A` is read last, since on SciPy 1.13 it makes a dense copy of a sparse matrix.
    return callable(getattr(value, "A_adjoint", None)) and callable(getattr(value, "A", None))


class FromProducts(Sourced):
    """A linear map A, made from functions, for any argument that takes a matrix.

    It is tested for linearity, which refuses a layer with a bias, and its adjoint is checked by a dot test.

    Args:
        forward: x ↦ Ax, an array of any fixed shape. It may be a torch module, which gets the axes for the batch and
            the channels that its first convolution needs. An object with `A` and `A_adjoint`, such as deepinv's
            physics, gives both functions, and its noise model is not used.
        adjoint: v ↦ Aᴴv. If it is left out, torch or JAX gives it. In torch, each product with it then runs `forward`
            too.
        like: An array with the shape, type, library and device of x. Both functions are called with that kind.
        matched: False accepts an adjoint B that fails the dot test. A run then seeks the point where the optimality
            conditions hold with B in the place of Aᴴ. It warns and has no certificate, and `certify` refuses the
            problem.

    Attributes:
        dims: The shape of x.
        dimsd: The shape of Ax.
        precision: The relative error of a product.

    Example:
        >>> import numpy as np
        >>> from opsplit import linear_map
        >>> running = linear_map(np.cumsum, lambda v: np.cumsum(v[::-1])[::-1], like=np.zeros(3))
        >>> running.forward([1, 2, 3]).tolist()
        [1.0, 3.0, 6.0]
    """

    def __init__(
        self,
        forward: Any,
        adjoint: Callable[[Any], Any] | None = None,
        *,
        like: Any,
        matched: bool = True,
    ) -> None:
        self._remember({"forward": forward, "adjoint": adjoint, "like": like}.items())
        self._library = library_for(forward, like)
        if is_physics(forward):  # to call it would add its noise
            forward, adjoint = forward.A, adjoint or forward.A_adjoint
        if not callable(forward):
            raise OpsplitTypeError(f"forward must be a function of x, but got {checks.brief(forward)}.")
        if not (can_differentiate(self._library) if adjoint is None else callable(adjoint)):
            raise OpsplitTypeError(
                f"adjoint must be a function, but got {checks.brief(adjoint)}. It may be left out only where like is "
                "a torch or JAX array, since those differentiate forward."
            )
        self._forward, self._adjoint, self.matched = forward, adjoint, checks.flag("matched", matched)
        example = checks.floats("like", like)
        if not example.size:
            raise OpsplitValueError(f"like is empty: its shape is {example.shape}. It needs at least one entry.")
        self.dims: Shape = example.shape
        self.domain_type = example.dtype
        product = self._probed("forward", self._random(self.dims, self.domain_type, 0))
        self.dimsd: Shape = product.shape
        self.range_type = product.dtype
        self.shape = math.prod(self.dimsd), math.prod(self.dims)
        self.dtype = np.result_type(self.domain_type, np.complex64) if product.dtype.kind == "c" else self.domain_type
        self.precision = max(epsilon(example), epsilon(product))
        self._require_linear("forward", self.dims, self.domain_type)
        if adjoint is not None:
            self._require_linear("adjoint", self.dimsd, self.range_type)
        if self.matched:
            self.precision = max(self.precision, self._dot_test())

    def forward(self, x: Any, /) -> Any:
        """Return Ax, in a new array of x's kind and precision."""
        return self._product("forward", x, self.dims, self.dimsd)

    __call__ = forward

    def adjoint(self, v: Any, /) -> Any:
        """Return Aᴴv, in a new array of v's kind and precision. It is real if `like` is."""
        return self._product("adjoint", v, self.dimsd, self.dims)

    def matvec(self, x: Any, /) -> Any:
        """Return `forward` on flat vectors."""
        return self.forward(x).reshape(-1)

    def rmatvec(self, v: Any, /) -> Any:
        """Return `adjoint` on flat vectors."""
        return self.adjoint(v).reshape(-1)

    def __repr__(self) -> str:
        return f"linear_map({checks.brief(self._forward)}, like=<{'x'.join(map(str, self.dims))} {self.domain_type}>)"

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_transpose"}

    def _product(self, name: str, given: object, shape: Shape, to: Shape) -> Any:
        x = checks.floats("x", given)
        if x.size != math.prod(shape):
            raise OpsplitValueError(f"The {name} of {self!r} takes shape {shape}, but got shape {x.shape}.")
        if x.dtype.kind == "c" and self.dtype.kind != "c":
            result = self._called(name, x.real.reshape(shape)) + 1j * self._called(name, x.imag.reshape(shape))
        else:
            result = self._called(name, x.reshape(shape))
        own = in_precision_of(x.real, result)
        own = (own.copy() if own is result else own).reshape(to)  # the function may reuse its buffer
        library = library_of(given) if is_foreign(given) else None
        return own if library is None else library.outward(own)

    def _called(self, name: str, x: Array) -> Array:
        """Call one of the two with a copy of x, of its own kind and type."""
        dtype, function = (self.domain_type, self._forward) if name == "forward" else (self.range_type, self._adjoint)
        own: Any = (x if dtype.kind == "c" else x.real).astype(dtype)
        if self._library is not None:
            own = self._library.outward(own)
        if function is None:
            given = recorded(self._pullback())(own)
        else:
            with without_graph() if is_module(function) else nullcontext():
                given = recorded(as_function(function))(own)
        result = checks.floats(f"What {name} returns", given)
        return result.real if name == "adjoint" and self.domain_type.kind != "c" else result

    def with_graph(self, name: str, x: Array) -> Any:
        """Return "forward" or "adjoint" at x, as an array that torch or JAX follows back to what the map captures."""
        library, forward = cast(Library, self._library), as_function(self._forward)
        shape, dtype = (self.dims, self.domain_type) if name == "forward" else (self.dimsd, self.range_type)
        own = library.outward((x if dtype.kind == "c" else x.real).reshape(shape).astype(dtype))
        if name == "forward":
            return recorded(forward)(own)
        if self._adjoint is not None:
            return recorded(as_function(self._adjoint))(own)
        if library.name == "jax":
            return recorded(self._transpose)(own)
        return pullback_with_graph(library, forward, library.zeros(self.dims, self.domain_type), own)

    def _pullback(self) -> Callable[[Any], Any]:
        """A JAX function is pure. torch's may read weights that training changes, so no graph of it is kept."""
        assert self._library is not None
        return self._transpose if self._library.name == "jax" else self._differentiated()

    @cached_property
    def _transpose(self) -> Callable[[Any], Any]:
        return self._differentiated()

    def _differentiated(self) -> Callable[[Any], Any]:
        assert self._library is not None
        return pullback_of(self._library, as_function(self._forward), self._library.zeros(self.dims, self.domain_type))

    # The tests of the two functions

    def _random(self, shape: Shape, dtype: np.dtype[Any], seed: int) -> Array:
        rng = np.random.default_rng([seed, 1931])
        draw = rng.standard_normal(shape)
        x = as_array(draw + 1j * rng.standard_normal(shape) if dtype.kind == "c" else draw, dtype)
        return x if self._library is None else cast(Array, self._library.placed(x))

    def _probed(self, name: str, x: Array) -> Array:
        try:
            result = self._called(name, x).copy()
        except OpsplitError:
            raise
        except (TypeError, ValueError, RuntimeError, IndexError) as error:
            what = "like" if name == "forward" else "what forward returns"
            raise OpsplitValueError(f"{name} failed on an array of shape {x.shape}, as {what} is: {error}") from error
        if name == "adjoint" and np.squeeze(result).shape != tuple(side for side in self.dims if side > 1):
            raise OpsplitValueError(f"adjoint returned shape {result.shape}, but has to return like's, {self.dims}.")
        if not result.size or not math.isfinite(norm(result)):
            raise OpsplitValueError(f"{name} must return finite entries, but gave {checks.brief(result)}.")
        return result

    def _require_linear(self, name: str, shape: Shape, dtype: np.dtype[Any]) -> None:
        """The large negative factor shows a threshold, a clipping or a saturation."""
        x, y = self._random(shape, dtype, 1), self._random(shape, dtype, 2)
        at_zero, at_x, at_y = (self._probed(name, each) for each in (0 * x, x, y))
        tolerance = max(INEXACT, math.sqrt(self.precision))
        for factor in (0.7, -300.0):
            wanted = (at_x - at_zero) + factor * (at_y - at_zero)
            error = norm(self._probed(name, x + factor * y) - at_zero - wanted)
            if error > tolerance * (norm(at_x) + abs(factor) * (norm(at_y) + norm(at_zero))):
                raise OpsplitValueError(
                    f"{name} is not linear: it does not take a sum of two random arrays to the sum of their results. "
                    f"For a differentiable map, write compose(op, nonlinear_map(forward, like=x), b).{self._on_tf32()}"
                )
        if norm(at_zero) > 10 * self.precision * norm(at_x):
            raise OpsplitValueError(
                f"{name} is affine, not linear: it does not take zero to zero. Subtract that value from it and from "
                "the data. For a torch layer, use bias=False."
            )

    def _dot_test(self) -> float:
        """Return a bound on the relative error of the two products, or 0 if they are exact. Raise if it is large."""
        test = dot_test(self._trial)
        if test.error > max(INEXACT, 100 * self.precision):
            raise OpsplitValueError(
                f"adjoint is not that of forward: for random x and v, ⟨Ax, v⟩ = {test.left:.8g} but ⟨x, Aᴴv⟩ = "
                f"{test.right:.8g}. Give both the same scaling and boundaries, or leave adjoint out for torch or JAX "
                f"to find. To accept it as it is, with no certificate, pass matched=False.{self._on_tf32()}"
            )
        return test.precision

    def _trial(self, number: int) -> tuple[Array, Array, Array, Array]:
        x = self._random(self.dims, self.domain_type, 3 + 2 * number)
        v = self._random(self.dimsd, self.range_type, 4 + 2 * number)
        return x, self._probed("forward", x), v, self._probed("adjoint", v)

    def _on_tf32(self) -> str:
        if self._library is None or self._library.is_host:
            return ""
        return " A GPU may also be rounding its products to TF32, which has three digits. If so, switch that off."
