"""NumPy's products, decompositions and Fourier transforms, on a device."""

from functools import partial
from typing import Any

import numpy as np

from opsplit.core.device.array import DeviceArray, implements, native
from opsplit.core.device.backend import Device
from opsplit.core.device.entrywise import common_type

implements(np.dot)(lambda home, a, b: a @ b if np.ndim(a) and np.ndim(b) else a * b)
implements(np.outer)(lambda home, a, b: np.ravel(a)[:, None] * np.ravel(b))
implements(np.multiply.outer)(lambda home, a, b: np.reshape(a, (*np.shape(a), *[1] * np.ndim(b))) * b)


@implements(np.vdot)
def _vdot(home: Device, a: Any, b: Any) -> Any:
    """The products are rounded as their factors are, and summed in 64 bits."""
    products = (np.ravel(a).conj() if np.iscomplexobj(a) else np.ravel(a)) * np.ravel(b)
    return products.sum(dtype=np.result_type(products.dtype, np.float64))


@implements(np.vecdot)
def _vecdot(home: Device, a: Any, b: Any, axis: int = -1) -> Any:
    return ((a.conj() if np.iscomplexobj(a) else a) * b).sum(axis)


@implements(np.linalg.norm)
def _norm(home: Device, a: Any, axis: Any = None, keepdims: bool = False) -> Any:
    return np.sqrt(np.square(np.abs(a)).sum(axis, keepdims=keepdims))


def _wrapped(home: Device, result: Any) -> Any:
    if isinstance(result, tuple):
        return tuple(DeviceArray(each, home) for each in result)
    return DeviceArray(result, home)


def _linalg(name: str, home: Device, *matrices: Any, **options: Any) -> Any:
    """Each library reports a failure in its own way, and JAX by NaN."""
    dtype = common_type(*matrices)
    try:
        result = getattr(home.xp.linalg, name)(*(native(home, each, dtype) for each in matrices), **options)
    except RuntimeError as error:
        if "LinAlg" not in type(error).__name__:
            raise
        raise np.linalg.LinAlgError(str(error)) from error
    return _wrapped(home, result)


for _name in ("solve", "inv", "qr", "pinv", "svdvals", "eigh", "eigvalsh"):
    implements(getattr(np.linalg, _name))(partial(_linalg, _name))


@implements(np.linalg.svd)
def _svd(home: Device, a: Any, full_matrices: bool = True, compute_uv: bool = True) -> Any:
    return _linalg("svd", home, a, full_matrices=full_matrices) if compute_uv else _linalg("svdvals", home, a)


@implements(np.linalg.cholesky)
def _cholesky(home: Device, a: Any) -> Any:
    if np.isnan(factor := _linalg("cholesky", home, a)).any():
        raise np.linalg.LinAlgError("Matrix is not positive definite")
    return factor


def _fourier(name: str, home: Device, a: Any, **options: Any) -> Any:
    dtype = a.dtype if name.startswith("r") else np.result_type(a.dtype, np.complex64)
    return DeviceArray(getattr(home.xp.fft, name)(native(home, a, dtype), **options), home)


for _name in ("fft", "ifft", "rfft", "irfft", "fftn", "ifftn", "rfftn", "irfftn"):
    implements(getattr(np.fft, _name))(partial(_fourier, _name))
