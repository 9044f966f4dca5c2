"""The boundary between a user's arrays, such as torch's, JAX's or CuPy's, and the two kinds that opsplit computes with.

An array in host memory is viewed as NumPy's. One on any other device stays there, as a `DeviceArray`.
No library is imported here before one of its arrays has been seen.
"""

from __future__ import annotations

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import lru_cache
from importlib import import_module
from itertools import islice
from typing import Any

import numpy as np

from opsplit.core.device import DeviceArray, on_device
from opsplit.core.errors import NoGradientError, OpsplitTypeError


@dataclass(frozen=True)
class Library:
    """A kind of array other than NumPy's: the array API namespace of a library, and one of its devices."""

    namespace: Any
    device: Any

    @property
    def name(self) -> str:
        """The name under which the library is imported."""
        return str(self.namespace.__name__).removeprefix("array_api_compat.").partition(".")[0]

    def __str__(self) -> str:
        return f"{self.name} on {self.device}"

    def __reduce__(self) -> tuple[Any, ...]:
        """Neither a module nor every device can be pickled, but an array can."""
        return library_of, (self.outward(np.zeros(1, np.float32)),)

    @property
    def is_host(self) -> bool:
        """Whether opsplit holds its arrays as NumPy's."""
        return in_host_memory(self)

    @property
    def has_doubles(self) -> bool:
        """Whether its user works with 64 bits too. JAX has to be told to."""
        return self.name != "jax" or bool(import_module("jax").config.jax_enable_x64)

    def outward(self, array: Any) -> Any:
        """Return one of opsplit's arrays as this library's. It may share its memory with the argument."""
        if isinstance(array, DeviceArray):
            if array.dtype.kind in "fc" and not self.has_doubles:
                array = array.astype(np.complex64 if array.dtype.kind == "c" else np.float32, copy=False)
            return array.array
        host = np.asarray(array)
        # A tensor is always writable and has no negative strides. A JAX array must never change.
        if self.name != "torch" or not host.flags.writeable or min(host.strides, default=0) < 0:
            host = host.copy()
        return self.namespace.asarray(host, device=self.device)

    def zeros(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Any:
        """Return an array of this library, given NumPy's name for its type."""
        return self.namespace.zeros(shape, dtype=getattr(self.namespace, dtype.name), device=self.device)

    def fetched(self, array: Any) -> Any:
        """Return a foreign array or a `DeviceArray` in host memory. No run does this."""
        if not isinstance(own := inward(array), DeviceArray):
            return own
        if self.name == "array_api_strict":
            return np.asarray(own.array.to_device(self.namespace.Device("CPU_DEVICE")))
        return np.asarray(own.array if self.name == "jax" else _compat().to_device(own.array, "cpu"))

    def placed(self, array: Any) -> Any:
        """Return one of opsplit's arrays as it is held for this library: NumPy's on the host, or else on the device."""
        if isinstance(array, DeviceArray) or in_host_memory(self):
            return array
        return on_device(array, like=DeviceArray(self.outward(np.zeros(1, np.float32))))


def in_host_memory(library: Library) -> bool:
    """Whether NumPy can view the library's arrays. DLPack cannot say: a simulated device claims to be the host."""
    device = library.device
    if library.name == "array_api_strict":
        return bool(device == library.namespace.Device("CPU_DEVICE"))
    return bool(getattr(device, "platform" if library.name == "jax" else "type", device) == "cpu")


def is_foreign(value: object) -> bool:
    """Whether a value is an array of another library than NumPy. A `DeviceArray` is opsplit's own."""
    kind: type = type(value)
    return _has_dlpack(kind) and bool(_compat().is_array_api_obj(value))


@lru_cache(maxsize=256)
def _has_dlpack(kind: type) -> bool:
    return hasattr(kind, "__dlpack__") and not issubclass(kind, np.ndarray | np.generic | DeviceArray)


def _compat() -> Any:
    return import_module("array_api_compat")


def library_of(value: object) -> Library | None:
    """Return the library and device of a foreign array or a `DeviceArray`, and None for anything else."""
    if isinstance(value, DeviceArray):
        value = value.array
    elif not is_foreign(value):
        return None
    compat = _compat()
    if compat.is_jax_array(value):
        value = detached(value)
    return Library(compat.array_namespace(value), compat.device(value))


def inward(array: Any) -> Any:
    """Return a foreign array as one of opsplit's, with no copy where NumPy or the device can do without.

    It is cut off from automatic differentiation, and has at least 32 bits if it is floating. A sparse tensor becomes
    SciPy's. Anything else is returned as it is.
    """
    if type(array) is np.ndarray or not is_foreign(array) or (library := library_of(array)) is None:
        return array
    array = detached(array)
    if library.name == "torch":
        array = array.resolve_conj().resolve_neg()
    xp = library.namespace
    if (precision := str(array.dtype).rpartition(".")[2]) == "complex32":
        array = xp.astype(array, xp.complex64)
    elif precision in ("float16", "bfloat16") or precision.startswith("float8"):
        array = xp.astype(array, xp.float32)
    if library.name == "torch" and "sparse" in str(array.layout):
        return _as_scipy(array, library)
    if not in_host_memory(library):
        return DeviceArray(array)
    try:
        return np.asarray(array)
    except RuntimeError as error:
        if library.name == "torch" and "storage" in str(error):  # a stand-in of torch.func, which has no entries
            raise first_derivatives_only() from error
        raise


_followed: ContextVar[tuple[list[Any], int] | None] = ContextVar("followed", default=None)


def is_followed(value: object) -> bool:
    """Whether torch or JAX follows an array for its gradient."""
    jax = sys.modules.get("jax")
    return getattr(value, "requires_grad", False) is True or (jax is not None and isinstance(value, jax.core.Tracer))


@contextmanager
def noting_followed(*, every: bool = False) -> Iterator[list[Any]]:
    """Yield a list that gets the first such array to be detached, or every one.

    A function may capture one that no argument shows.
    """
    found: list[Any] = []
    token = _followed.set((found, sys.maxsize if every else 1))
    try:
        yield found
    finally:
        _followed.reset(token)


def note_followed(arrays: Iterable[Any]) -> None:
    """Tell `noting_followed` of arrays whose detached values are used. They are read only if it is listening."""
    if (listening := _followed.get()) is not None:
        found, most = listening
        found += islice(filter(is_followed, arrays), most - len(found))


def detached(array: Any) -> Any:
    """Return a foreign array that automatic differentiation does not follow."""
    note_followed([array])
    compat = _compat()
    if compat.is_torch_array(array):
        if sys.modules["torch"].autograd.forward_ad.unpack_dual(array).tangent is not None:
            raise first_derivatives_only()
        return array.detach()
    return value_of_tracer(array) if is_followed(array) else array


def value_of_tracer(tracer: Any) -> Any:
    """Return the array behind one that `jax.grad` follows. It can be read after the trace has ended too."""
    if (value := tracer.to_concrete_value()) is None:
        raise OpsplitTypeError(
            "opsplit was given a JAX array that has no values yet, as under jax.jit or jax.vmap. A run looks at its "
            "iterates to know when to stop, so call opsplit outside those."
        )
    return sys.modules["jax"].numpy.asarray(value)


def first_derivatives_only() -> NoGradientError:
    return NoGradientError(
        "A solution has first derivatives only, in reverse mode and for one v at a time. Use backward, "
        "torch.autograd.grad, jax.grad or jax.vjp, with no create_graph=True, jit, vmap, jacrev, jvp or torch.func."
    )


def _as_scipy(tensor: Any, library: Library) -> Any:
    from scipy.sparse import coo_array

    if tensor.ndim != 2 or tensor.dense_dim():
        return inward(tensor.to_dense())
    if not in_host_memory(library):
        raise OpsplitTypeError(
            f"A sparse tensor on {library.device} cannot be factorised there. For a sparse matrix A, pass "
            "linear_map(lambda x: A @ x, like=x), or move all the data to the host."
        )
    entries = tensor.to_sparse_coo().coalesce()
    rows, columns = entries.indices().numpy()
    return coo_array((entries.values().numpy(), (rows, columns)), shape=tuple(tensor.shape)).tocsr()


def in_library(library: Library | None, array: Any) -> Any:
    """Return one of opsplit's arrays as the user holds them. None stands for NumPy."""
    return array if library is None else library.outward(array)


def on_host(array: Any) -> Any:
    """Return an array of any library and device as NumPy's. No run does this."""
    return array if (library := library_of(array)) is None else library.fetched(array)


def require_host(library: Library | None, name: str, reader: str) -> None:
    """Refuse data on a device, for what computes with NumPy alone."""
    if library is not None and not library.is_host:
        raise OpsplitTypeError(
            f"The arrays of {name} are {library}, but {reader} works in host memory. Nothing is moved unasked, so "
            "move them to the CPU."
        )
