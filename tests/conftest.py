"""The tests run in parallel processes on small arrays, where BLAS threads only get in each other's way."""

import os

from threadpoolctl import threadpool_limits

import opsplit  # noqa: F401 - loads NumPy's BLAS, so that it can be limited

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # for SciPy's BLAS, and for child processes
threadpool_limits(1)
