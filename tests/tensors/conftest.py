"""The kinds of array that a user may hold: each library in host memory, and on a device."""

from typing import NamedTuple

import numpy as np
import pytest
from devices import sender

from opsplit.core import libraries


class Kind(NamedTuple):
    library: str
    send: object
    is_on_device: bool

    def holds(self, value):
        sample = self.send(np.zeros(1, np.float32))
        return type(value) is type(sample) and value.device == sample.device


def _kind(library, is_on_device, monkeypatch):
    send = sender(library)
    if library == "jax":  # as it comes, with 32 bits only
        send = pytest.importorskip("jax").numpy.array
    if library == "strict" and not is_on_device:
        xp = pytest.importorskip("array_api_strict")
        return Kind(library, lambda a: xp.asarray(np.array(a)), is_on_device)
    if library != "strict" and is_on_device:
        monkeypatch.setattr(libraries, "in_host_memory", lambda _: False)
    return Kind(library, send, is_on_device)


@pytest.fixture(params=["strict", "torch", "jax"])
def host(request, monkeypatch):
    return _kind(request.param, False, monkeypatch)


@pytest.fixture(params=["strict", "torch", "jax"])
def device(request, monkeypatch):
    return _kind(request.param, True, monkeypatch)


@pytest.fixture(params=[f"{name} {place}" for name in ("strict", "torch", "jax") for place in ("host", "device")])
def kind(request, monkeypatch):
    library, place = request.param.split()
    return _kind(library, place == "device", monkeypatch)


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


@pytest.fixture
def jax():
    return pytest.importorskip("jax")
