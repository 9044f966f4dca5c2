"""A linear map as it acts on one variable: with the shapes and types of both sides."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import DTypeLike

from opsplit.core.arrays import DOUBLE, SINGLE, Array, Shape, in_double, in_single
from opsplit.core.caching import cached_property
from opsplit.core.costs import count_products
from opsplit.core.device import ARRAYS, Device, contiguous, on_device
from opsplit.linalg.basis import TINY_MATRIX, Stored
from opsplit.linalg.differences import Differences
from opsplit.linalg.interface import EPS, LinearMap
from opsplit.linalg.spectrum import random_weights
from opsplit.linalg.squares import Squares, squared_norms, squares_of

T = TypeVar("T")

_PROBES = 2  # random weights can nearly cancel in one probe, and seldom do in two
_INEXACT_PROBES = 8  # these magnitudes set the tolerance for an inexact operator, so none may be far too small
_SAFE = 1e-30, 1e30  # sizes whose squares are far from the ends of the range of floats
_SAFE_IN_SINGLE = 1e-4, 1e8
_MOSTLY_ZERO = 0.05  # the share of nonzeros below which a sparse factorisation wins


def as_real(v: Array) -> Array:
    """Return an array as a flat real vector of 64 bits, with a complex entry as two."""
    return contiguous(in_double(v)).reshape(-1).view(float)


class Space:
    """The arrays of one shape, real or complex.

    Args:
        is_single: Whether it belongs to a large problem in 32 bits. What is computed from an array in 32 bits then
            stays in 32, and what is computed from one in 64 stays in 64. Any other space turns to 64 bits.
        device: Where its arrays live, or None for host memory.
    """

    is_single = False
    device: Device | None = None

    def __init__(
        self, shape: Shape, *, is_complex: bool, is_single: bool = False, device: Device | None = None
    ) -> None:
        self.shape, self.is_complex, self.is_single, self.device = shape, is_complex, is_single, device
        self.entries, self.dtype = math.prod(shape), complex if is_complex else float
        self.size = self.entries * (2 if is_complex else 1)
        """The length of `as_real` of one of them."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Space) and (self.shape, self.is_complex) == (other.shape, other.is_complex)

    def __hash__(self) -> int:
        return hash(self.shape)

    def beside(self, shape: Shape, *, is_complex: bool) -> "Space":
        """Return another space of the same problem."""
        return Space(shape, is_complex=is_complex, is_single=self.is_single, device=self.device)

    def placed(self, v: Array) -> Array:
        """Return an array where those of this space live."""
        return v if self.device is None else on_device(v, self.device)

    def full(self, shape: int | Shape, value: float, dtype: DTypeLike = float) -> Array:
        """Return `np.full`, where the arrays of this space live."""
        if self.device is None:
            return np.full(shape, value, dtype) if value else np.zeros(shape, dtype)
        return np.full_like(self.placed(np.zeros(1)), value, dtype, shape=shape)

    def keeps(self, v: Array) -> bool:
        """Whether an array is in 32 bits and stays so."""
        return self.is_single and v.dtype in SINGLE

    def computed(self, result: Array, given: Array) -> Array:
        """Return a result in the precision that goes with the array that it was computed from."""
        return in_single(result) if self.keeps(given) else in_double(result)

    def zeros(self, like: Array | None = None) -> Array:
        """Return zeros in 64 bits, or in the precision that goes with `like`."""
        if like is not None and self.keeps(like):
            return self.full(self.shape, 0, np.complex64 if self.is_complex else np.float32)
        return np.zeros(self.shape, self.dtype) if self.device is None else self.full(self.shape, 0, self.dtype)

    def flat(self, v: Array) -> Array:
        """Return an array as a flat real vector. If the space is real, an imaginary part is dropped."""
        if v.dtype is DOUBLE and not self.is_complex:
            return v.ravel()
        if self.keeps(v):
            return v.astype(np.complex64, copy=False).ravel().view(np.float32) if self.is_complex else v.real.ravel()
        return as_real(v.astype(complex, copy=False) if self.is_complex else v.real)

    def shaped(self, flat: Array) -> Array:
        """Undo `flat`, without a copy."""
        if self.is_complex:
            return flat.view(np.complex64 if flat.dtype in SINGLE else complex).reshape(self.shape)
        return flat if flat.shape == self.shape else flat.reshape(self.shape)

    def spread(self, values: Array | float) -> Any:
        """Return a single number as it is, and an array with one for each entry in the layout of `flat`."""
        if not isinstance(values, ARRAYS) or not values.ndim:
            return float(values)
        whole = values if values.shape == self.shape else np.broadcast_to(values, self.shape)
        return whole.repeat(2 if self.is_complex else 1)


class Action:
    """x ↦ Kx, from one space to another. It is linear over the real numbers, so a real x may give a complex Kx.

    Args:
        K: The map, or None for the identity.
        domain: The space of x.
        range: The space of Kx.
        columns: If above 1, x is a matrix with so many columns, and K acts on each. Otherwise it acts on x flattened.
    """

    def __init__(self, K: LinearMap | Differences | None, domain: Space, range: Space, columns: int = 1) -> None:
        self.K, self.domain, self.range, self.columns = K, domain, range, columns
        self.is_identity = K is None and domain.is_complex == range.is_complex
        self._layout = (-1,) if columns == 1 else (-1, columns)
        self._computed: dict[str, Any] = {}

    def once(self, name: str, compute: Callable[[], T]) -> T:
        """Return something that depends on this action alone. Other actions of the same map share it."""
        if name not in self._computed:
            K = self.K
            is_shared = K is not None and not isinstance(K, Differences)
            self._computed[name] = cast(LinearMap, K).once((name, self._spaces), compute) if is_shared else compute()
        known: T = self._computed[name]
        return known

    def same_as(self, other: "Action") -> bool:
        """Whether the two are the same stored map between the same spaces. An operator may have changed unseen."""
        ours, theirs = self.K, other.K
        if self._spaces != other._spaces or self.is_matrix_free:
            return False
        return ours is theirs or (
            isinstance(ours, LinearMap) and isinstance(theirs, LinearMap) and ours.same_as(theirs)
        )

    @cached_property
    def stored(self) -> Stored | None:
        """K's own matrix in 64 bits, or None if it has none."""
        if self.K is None or self.is_matrix_free or isinstance(self.K, Differences):
            return None
        return in_double(self.K.source)

    @cached_property
    def is_matrix_free(self) -> bool:
        return self.K is not None and not isinstance(self.K, Differences) and hasattr(self.K.source, "matvec")

    @property
    def _spaces(self) -> tuple[Shape, bool, Shape, bool, Device | None]:
        domain, range = self.domain, self.range
        return domain.shape, domain.is_complex, range.shape, range.is_complex, domain.device

    @cached_property
    def _on_vectors(self) -> LinearMap | None:
        """K, if it is a real matrix between real vectors, so that its products need no reshaping or conversion."""
        if self.K is None or self.is_matrix_free or isinstance(self.K, Differences) or self.K.dtype.kind == "c":
            return None
        domain, range = self.domain, self.range
        are_vectors = (domain.shape, range.shape) == ((domain.size,), (range.size,))
        return self.K if are_vectors and not domain.is_single else None

    @property
    def precision(self) -> float:
        """The relative error of a product."""
        return EPS if self.K is None or isinstance(self.K, Differences) else self.K.precision

    @property
    def is_matched(self) -> bool:
        """Whether `adjoint` is the true one."""
        return not isinstance(self.K, LinearMap) or self.K.is_matched

    @property
    def is_exact(self) -> bool:
        return not isinstance(self.K, LinearMap) or self.K.is_exact

    def apply(self, x: Array) -> Array:
        if self._on_vectors and x.ndim == 1:
            return self._on_vectors.apply(x)
        return in_single(self._apply(x)) if self.domain.is_single and x.dtype in SINGLE else self._apply(x)

    def adjoint(self, v: Array) -> Array:
        if self._on_vectors and v.ndim == 1:
            return self._on_vectors.adjoint(v).real
        return in_single(self._adjoint(v)) if self.domain.is_single and v.dtype in SINGLE else self._adjoint(v)

    def _apply(self, x: Array) -> Array:
        if self.K is None:
            return x.reshape(self.range.shape)
        if isinstance(self.K, Differences):
            count_products()
            return self.K.apply(x.reshape(self.K.dims))
        if self.columns == 1 or self.stored is None:
            return self.K.apply(x.reshape(self._layout)).reshape(self.range.shape)
        count_products()
        product: Array = self.stored @ x
        return product

    def _adjoint(self, v: Array) -> Array:
        if isinstance(self.K, Differences):
            count_products()
            v = self.K.adjoint(v)
        elif self.K is not None and (self.columns == 1 or self.stored is None):
            v = self.K.adjoint(v.reshape(self._layout))
        elif self.stored is not None:
            count_products()
            v = (self.stored.T @ v.conj()).conj()
        return (v if self.domain.is_complex else v.real).reshape(self.domain.shape)

    def adjoint_again(self, v: Array) -> Array:
        """Return `adjoint`, from memory if a stored map was last asked the same. It is then read-only.

        A method, the certificate, the result and the next warm start each need the gradient at one point.
        """
        if self.domain.keeps(v) or self.stored is None or self.domain.device:
            return self.adjoint(v)
        memory = self._last_adjoint
        asked, (known, product) = v.tobytes(), memory[0]
        if asked and asked == known:
            count_products()  # so that a run's counts do not depend on earlier runs
            return product
        product = self.adjoint(v)
        product.flags.writeable = False
        memory[0] = asked, product
        return product

    @cached_property
    def _last_adjoint(self) -> list[tuple[bytes, Array]]:
        return self.once("last adjoint", lambda: [(b"", np.empty(0))])

    def forward(self, x: Array) -> Array:
        """Return `apply` on flat real vectors."""
        if self._on_vectors:
            return self._on_vectors.apply(x)
        return x if self.is_identity else self.range.flat(self.apply(self.domain.shaped(x)))

    def backward(self, v: Array) -> Array:
        """Return `adjoint` on flat real vectors."""
        if self._on_vectors:
            return self._on_vectors.adjoint(v)
        return v if self.is_identity else self.domain.flat(self.adjoint(self.range.shaped(v)))

    def symmetric(self, x: Array) -> Array:
        """Return the mean of `forward` and `backward`."""
        if self._on_vectors:
            return self._on_vectors.hermitian(x)
        if isinstance(self.K, LinearMap) and self.columns == 1 and not self.range.is_complex:
            return self.range.flat(self.K.hermitian(x))
        mean: Array = (self.forward(x) + self.backward(x)) / 2
        return mean

    @cached_property
    def squares(self) -> Squares:
        """The map whose entries are the squared magnitudes of this one's."""
        shapes = self.domain.shape, self.range.shape
        return self.once("squares", partial(squares_of, self.K, *shapes, self.columns, self.domain.placed))

    @cached_property
    def column_squares(self) -> Array:
        """The squared norm of each column."""
        return self.once("columns", self._column_squares)

    @property
    def column_square(self) -> float | None:
        """The same as one number, for the identity or an operator whose columns are of one size."""
        if self.K is None:
            return 1.0
        if not (self.is_matrix_free and self.squares.even):
            return None
        return self.once("column", lambda: float(self._column_squares().mean()))

    def _column_squares(self) -> Array:
        if self.stored is None or self.stored.dtype.kind == "c":
            return self.squares.adjoint(self.range.full(self.range.shape, 1))
        count_products()
        return squared_norms(self.stored.T).repeat(self.columns).reshape(self.domain.shape)

    def magnitudes(self, sizes: Array, *, adjoint: bool = False, spare: bool = False) -> Array:
        """Return |K|v: for each entry of Kv, the Euclidean norm of the terms Kᵢⱼvⱼ that it sums, before they cancel.

        For an operator it is estimated, from products with v under random weights in [−1, 1]. So its norm is at most
        ‖K‖‖v‖. A v that is `spare` may be overwritten.
        """
        shape = self.domain.shape if adjoint else self.range.shape
        if self.K is None:
            return sizes.reshape(shape)
        if not 0 < (largest := float(sizes.max())) < math.inf:
            return np.full_like(sizes, largest, shape=shape)
        is_single = self.domain.keeps(sizes)
        low, high = _SAFE_IN_SINGLE if is_single else _SAFE
        if not low < largest < high:
            return largest * self.magnitudes(sizes / largest, adjoint=adjoint)
        if not self.is_matrix_free:
            total = np.square(sizes, out=sizes if spare else None)
            total = self.squares.adjoint(total) if adjoint else self.squares.apply(total)
            np.sqrt(total, out=total)
            return in_single(total) if is_single else total
        total = np.zeros_like(sizes, np.float32 if is_single else float, shape=shape)
        probes = _PROBES if self.is_exact else _INEXACT_PROBES
        for probe in range(probes):
            weighted = sizes * self.domain.computed(random_weights(sizes.shape, probe), sizes)
            total += np.abs(self.adjoint(weighted) if adjoint else self.apply(weighted)) ** 2 / probes
        return np.sqrt(total, out=total)

    @cached_property
    def row_size(self) -> float:
        """The root mean square of the norms of the rows."""
        if self.K is None:
            return 1.0
        if isinstance(self.K, Differences):
            return self.K.row_size
        return math.sqrt(self.squares.apply(self.domain.full(self.domain.shape, 1)).mean())

    def matrix(self, columns: int = 1) -> Stored:
        """Return the real matrix of `forward`; or of one column of it, if `columns` is this action's."""
        return self.once(f"matrix of {columns}", partial(self._matrix, columns))

    @property
    def dense(self) -> Array:
        """The real matrix of `forward`, for a small map of any kind."""
        if self.is_identity:
            return np.eye(self.domain.size)
        if self.is_matrix_free or (self.domain.device and self.stored is None):
            return self._measured
        return self.once("dense", lambda: K if isinstance(K := self.matrix(), ARRAYS) else K.toarray())

    @cached_property
    def _measured(self) -> Array:
        """An operator's matrix, from a product for each column. It is not shared: the operator may change unseen."""
        return np.stack([*map(self.forward, self.domain.placed(np.eye(self.domain.size)))]).T

    def _matrix(self, columns: int) -> Stored:
        from scipy import sparse

        K = self.stored
        if self.domain.device:  # it has no sparse matrices
            if K is None:
                return self.dense
            K = K if self.columns == columns else np.kron(K, np.eye(self.columns))
        elif K is None:
            K = self.K.tocsc() if isinstance(self.K, Differences) else sparse.eye_array(self.domain.entries // columns)
        elif isinstance(K, ARRAYS) and K.size > TINY_MATRIX and np.count_nonzero(K) < _MOSTLY_ZERO * K.size:
            K = sparse.csr_array(K)
        elif not isinstance(K, ARRAYS) and math.prod(K.shape) <= TINY_MATRIX // 4:  # a factor of it costs more
            K = K.toarray()
        if self.columns != columns and self.K is not None and not self.domain.device:
            K = sparse.kron(K, sparse.eye_array(self.columns), format="csr")
        if not self.range.is_complex and not self.domain.is_complex:
            return K.real if K.dtype.kind == "c" else K
        kron: Any = np.kron if isinstance(K, ARRAYS) else sparse.kron
        sides = np.s_[: 1 + self.range.is_complex, : 1 + self.domain.is_complex]
        return kron(K.real, np.eye(2)[sides]) + kron(K.imag, np.array([[0.0, -1.0], [1.0, 0.0]])[sides])
