"""The test of whether a map's rows are orthogonal and of one length, from two products."""

import math

import numpy as np

from opsplit.core.arrays import inner, norm
from opsplit.linalg.action import Action
from opsplit.linalg.spectrum import random_vector

_DEFECT = 1e-5  # the relative error of KKᴴv that a transform or a matrix in 32 bits may have


def frame_bound(K: Action) -> float | None:
    """Return the c > 0 for which KKᴴ = cI, or None. Only that has a random vector as an eigenvector.

    A small error in a few of many rows may go unseen, so no answer may rest on it.
    """
    if K.K is None or not 0 < K.range.size <= K.domain.size:
        return None
    return K.once("frame bound", lambda: _probed(K))


def _probed(K: Action) -> float | None:
    probe = random_vector(K.range.size, np.dtype(float))
    product = K.forward(K.backward(probe))
    c = inner(probe, product) / inner(probe, probe)
    return c if 0 < c < math.inf and norm(product - c * probe) <= _DEFECT * c * norm(probe) else None
