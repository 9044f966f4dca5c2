"""The tests run in parallel processes on small arrays, where BLAS threads only get in each other's way."""

import gc
import os

import pytest
from threadpoolctl import threadpool_limits

import opsplit  # noqa: F401 - loads NumPy's BLAS, so that it can be limited

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # for SciPy's BLAS, and for child processes
threadpool_limits(1)


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """The libraries and the collected tests live to the end, so the garbage collector need not keep walking them."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.collect()
        gc.freeze()
        gc.enable()


def pytest_collection_modifyitems(items):
    """The long tests go first. At the end of a parallel run, they would keep one process busy while the others wait."""
    long = tuple(
        f"tests/{name}" for name in ("assembly", "certificates", "interop", "methods", "planning", "test_docs")
    )
    items.sort(key=lambda item: not item.nodeid.startswith(long))
