"""Devices for the portable tests, on which a copy to the host fails, and the waits for them are counted."""

from contextlib import contextmanager

import numpy as np
import pytest

from opsplit.core.device import DeviceArray

LIBRARIES = ["strict", "torch", "jax"]


def sender(library):
    """Return the function that puts a NumPy array on a library's device. The test is skipped without the library."""
    if library == "strict":
        xp = pytest.importorskip("array_api_strict")
        return lambda a: xp.asarray(np.array(a), device=xp.Device("device1"))
    if library == "torch":
        torch = pytest.importorskip("torch")
        return lambda a: torch.from_numpy(np.array(a))
    jax = pytest.importorskip("jax")

    def send(a):
        with jax.enable_x64(True):
            return jax.numpy.asarray(np.array(a))

    return send


def fetched(value):
    """Return an array of any device as NumPy's, by a way that the guard leaves open."""
    array = value.array if isinstance(value, DeviceArray) else value
    if type(array).__module__.startswith("array_api_strict"):
        return np.array(array._array)
    return np.array(array.resolve_conj().numpy() if hasattr(array, "resolve_conj") else array)


class Waits:
    count = 0


@contextmanager
def guarded():
    """Fail on any copy from array-api-strict's devices to the host, and count the single numbers that are read."""
    xp = pytest.importorskip("array_api_strict")
    kind, waits, copies = type(xp.asarray(0.0)), Waits(), []

    def copied(*_, **__):
        copies.append(1)  # in case the error is caught
        raise AssertionError("An array was copied to the host.")

    def counted(function):
        def read(*arguments, **options):
            waits.count += 1
            return function(*arguments, **options)

        return read

    with pytest.MonkeyPatch.context() as patch:
        for name in ("__array__", "__buffer__", "__dlpack__", "to_device"):
            patch.setattr(kind, name, copied, raising=False)
        for name in ("__float__", "__bool__", "__int__", "__complex__", "__index__"):
            patch.setattr(kind, name, counted(getattr(kind, name)))
        for name in ("nonzero", "unique_values"):  # the shape of their result has to be read
            patch.setattr(xp, name, counted(getattr(xp, name)))
        yield waits
    assert not copies, "An array was copied to the host."
