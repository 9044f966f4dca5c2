"""SciPy's and PyLops' linear operators, of which only products with vectors are known."""

import math
import warnings
from contextlib import nullcontext, suppress
from typing import Any

import numpy as np
from numpy.exceptions import ComplexWarning

from opsplit.core import checks
from opsplit.core.arrays import HUGE, SINGLE, Array, Shape, epsilon, norm
from opsplit.core.costs import count_products
from opsplit.core.device import as_array, contiguous
from opsplit.core.errors import OpsplitTypeError, OpsplitValueError
from opsplit.linalg.adjoints import INEXACT, dot_test
from opsplit.linalg.diagonal_fit import least_squares_of
from opsplit.linalg.interface import LinearMap, System
from opsplit.linalg.iterative import IterativeQuadratic
from opsplit.linalg.projections import IterativeProjection
from opsplit.linalg.spectrum import random_vector


class OperatorMap(LinearMap):
    """An operator whose adjoint has been checked. One that `may_be_symmetric` needs no adjoint if it is.

    It need be linear over the real numbers only, as the Fourier transform of real signals is. Whether it takes
    and returns complex vectors is found by trying, since its declared type tells neither. Its precision is
    measured too, and is no finer than the `precision` that it is known to have.
    """

    def __init__(self, name: str, operator: Any, *, may_be_symmetric: bool = False, precision: float = 0.0) -> None:
        self.name, self.source = name, operator
        rows, columns = self.shape
        if not rows or not columns:
            raise OpsplitValueError(f"{name} must have rows and columns, but has shape {self.shape}.")
        self._dtype = checks.floats(name, np.zeros(1, getattr(operator, "dtype", None))).dtype

        x, forward = self._sample("matvec", self._dtype)
        try:
            (v, back), borrowed = self._sample("rmatvec", forward.dtype), False
        except (NotImplementedError, AttributeError) as error:
            if not (may_be_symmetric and rows == columns):
                raise OpsplitTypeError(
                    f"{name} has no adjoint. Give the operator an rmatvec that returns {name}ᴴv."
                ) from error
            (v, back), borrowed = self._sample("matvec", np.result_type(x, forward), backward=True), True
        if back.dtype.kind == "c" and self._dtype.kind != "c":  # a complex map that was declared real
            x, forward = self._sample("matvec", back.dtype)
            if not borrowed:
                v, back = self._sample("rmatvec", forward.dtype)
        if "c" in (forward.dtype.kind, back.dtype.kind):
            self._dtype = np.result_type(self._dtype, np.complex64)
        self._real_domain = x.dtype.kind != "c" or back.dtype.kind != "c"
        self._real_range = v.dtype.kind != "c"
        if self._real_range and forward.dtype.kind == "c" and forward.imag.any():
            raise self._not_complex()

        measured = self._adjoint_error((x, forward, v, back), precision, borrowed=borrowed)
        self.precision = max(precision, epsilon(forward), epsilon(back), measured)
        self._symmetric = borrowed or (
            may_be_symmetric
            and rows == columns
            and self._real_domain == self._real_range
            and norm(self.apply(v) - back) <= 1e-14 * norm(back)
        )

    def _sample(
        self, method: str, dtype: np.dtype[Any], *, backward: bool = False, seed: int = 0
    ) -> tuple[Array, Array]:
        """Return a random vector and its product. The vector is complex if `dtype` is, unless that is refused."""
        backward = backward or method == "rmatvec"
        size, length = self.shape if backward else self.shape[::-1]
        # PyLops says whether an operator is meant to be linear over the complex numbers. Then it has to take them.
        must_take = dtype.kind == "c" and bool(getattr(self.source, "clinear", False))
        if dtype.kind == "c":
            strict = warnings.catch_warnings(action="error", category=ComplexWarning) if must_take else nullcontext()
            with suppress(TypeError, ValueError, RuntimeError, ComplexWarning), strict:
                vector = random_vector(size, dtype, 2 * seed + backward)
                return vector, self._probe(method, vector, length)
        vector = random_vector(size, np.dtype(float), 2 * seed + backward)
        product = self._probe(method, vector, length)
        if must_take:
            raise self._not_complex()
        return vector, product

    def _not_complex(self) -> OpsplitTypeError:
        return OpsplitTypeError(
            f"{self.name} is complex, but it or its adjoint cannot take a complex vector, so imaginary parts would be "
            "lost. Build it, and every operator that it is made of, with dtype=complex."
        )

    def _probe(self, method: str, x: Array, length: int) -> Array:
        try:
            result = checks.floats(f"What {self.name}.{method} returns", getattr(self.source, method)(x.copy()))
            result = result.reshape(length).copy()
        except (TypeError, ValueError) as error:
            raise OpsplitValueError(
                f"{self.name}.{method} must take a vector of {x.size} entries to one of {length}, since {self.name} "
                f"has shape {self.shape}, but it failed: {error}"
            ) from error
        if not math.isfinite(norm(result)):
            raise OpsplitValueError(
                f"{self.name} must be finite (no NaN or inf), but its {method} returned one for a finite vector. "
                "Check the data that it was built from."
            )
        return result

    def _adjoint_error(self, first: tuple[Array, Array, Array, Array], precision: float, *, borrowed: bool) -> float:
        """Return a bound on the relative error of the two products, or 0 if they are exact. Raise if it is large.

        `first` is x, Ax, v and Aᴴv for the first trial.
        """
        x, _, v, _ = first

        def trial(seed: int) -> tuple[Array, Array, Array, Array]:
            if not seed:
                return first
            back = self._sample("matvec" if borrowed else "rmatvec", v.dtype, backward=True, seed=seed)
            return *self._sample("matvec", x.dtype, seed=seed), *back

        test = dot_test(trial)
        if test.error <= max(INEXACT, 100 * float(np.finfo(self._dtype).eps), 10 * precision):
            return test.precision
        if borrowed:
            raise OpsplitValueError(f"{self.name} has no adjoint and is not symmetric. Give the operator an rmatvec.")
        raise OpsplitValueError(
            f"The adjoint of {self.name} is wrong: for random x and v, ⟨{self.name}x, v⟩ = {test.left:.8g} but "
            f"⟨x, {self.name}ᴴv⟩ = {test.right:.8g}. Make rmatvec the conjugate transpose of matvec, with the same "
            "scaling and boundaries, and make both linear."
        )

    @property
    def dtype(self) -> np.dtype[Any]:
        return self._dtype

    def same_as(self, other: LinearMap) -> bool:
        return self.source is other.source

    def right_side(self, name: str, value: object) -> tuple[Array, Shape]:
        """Data in the shape of PyLops' `dimsd` go with a variable in that of its `dims`. Flat data keep it flat."""
        data, rows = checks.array(name, value), self.shape[0]
        dims, dimsd = self.dims, self.dimsd
        if len(dimsd) < 2:
            return super().right_side(name, data)
        if data.shape == dimsd:
            return data, dims
        if data.ndim > 2 or data.shape[:1] != (rows,):
            raise OpsplitValueError(
                f"{name} has shape {data.shape}, but {self.name} returns arrays of shape {dimsd}. Pass {name} in that "
                f"shape, or flat with shape ({rows},)."
            )
        return super().right_side(name, data)

    def variable_type(self, b: Array) -> np.dtype[Any]:
        dtype = super().variable_type(b)
        if self.precision > 1e-9:  # it computes in 32 bits, so a run cannot reach the accuracy of 64
            dtype = np.dtype(np.complex64 if dtype.kind == "c" else np.float32)
        return np.finfo(dtype).dtype if self._real_domain and self._dtype.kind == "c" else dtype

    def _product(self, method: str, x: Array, *, real: bool) -> Array:
        """An operator is handed 64-bit vectors of its own kind, since many drop what their type cannot hold.

        A large one that is declared in 32 bits is handed a vector in 32 bits as it is.
        It gets a copy and its result is copied: it may write to its argument, return it, or reuse a buffer.
        """
        if x.ndim == 2:
            return np.stack([self._product(method, column, real=real) for column in x.T], axis=1)
        if x.dtype.kind == "c" and self._dtype.kind != "c":
            return self._product(method, x.real, real=True) + 1j * self._product(method, x.imag, real=True)
        count_products()
        is_single = x.dtype in SINGLE and self._dtype in SINGLE and self.shape[1] > HUGE
        real_type, complex_type = (np.float32, np.complex64) if is_single else (np.float64, np.complex128)
        given = np.array(x.real if real else x, dtype=real_type if real else complex_type)
        product = as_array(getattr(self.source, method)(given))
        return np.array(product, complex_type if product.dtype.kind == "c" else real_type, order="C").reshape(-1)

    def apply(self, x: Array) -> Array:
        return self._product("matvec", x, real=self._real_domain)

    def adjoint(self, v: Array) -> Array:
        if self._symmetric:
            return self.apply(v)
        if self._dtype.kind != "c":
            return self._product("rmatvec", v, real=True)
        back = self._product("rmatvec", v, real=self._real_range)
        return contiguous(back.real) if self._real_domain else back

    def hermitian(self, x: Array) -> Array:
        return self.apply(x) if self._symmetric else super().hermitian(x)

    def least_squares(self, b: Array) -> System:
        return least_squares_of(self, b)

    def affine(self, b: Array) -> System:
        return IterativeProjection(self, b, max(self.precision, float(np.finfo(self._dtype).eps), epsilon(b)))

    def quadratic(self, q: Array, *, semidefinite: bool | None = None) -> System:
        return IterativeQuadratic(self, q)
