"""Total variation with a weight for each picture of a batch."""

import numpy as np
import pytest

from opsplit import OpsplitError
from opsplit.prox import TotalVariation


def test_flat_weights_are_refused_with_the_shape_that_serves():
    batch, weights = np.random.default_rng(0).standard_normal((3, 4, 5)), np.array([1.0, 2.0, 3.0])
    with pytest.raises(OpsplitError, match=r"give it the shape \(3, 1, 1\)"):
        TotalVariation(weights, axes=(1, 2))(batch)
    each = sum(TotalVariation(weight)(picture) for weight, picture in zip(weights, batch, strict=True))
    assert TotalVariation(weights.reshape(3, 1, 1), axes=(1, 2))(batch) == pytest.approx(each)
