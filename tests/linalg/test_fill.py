"""The estimates of fill, against the envelope written out as a dense mask."""

import numpy as np
import pytest
from scipy import sparse

from opsplit.linalg.fill import envelope_widths, widest_front


@pytest.mark.parametrize("diagonal", [0.0, 1.0])
@pytest.mark.parametrize("density", [0.0, 0.005, 0.03, 0.5])
def test_widths_count_the_envelope_by_rows_and_the_front_by_columns(density, diagonal):
    links = np.triu(np.random.default_rng(0).random((60, 60)) < density, 1)
    dense = links + links.T + diagonal * np.eye(60)
    order, widths = envelope_widths(sparse.csr_array(dense))
    envelope = np.tril(dense[order][:, order].cumsum(axis=1) > 0, -1)
    np.testing.assert_array_equal(widths, envelope.sum(axis=1))
    assert widest_front(sparse.csr_array(dense)) == envelope.sum(axis=0).max()


def test_a_dense_row_adds_one_to_the_front():
    arrow = sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(400, 400)).toarray()
    arrow[0] = arrow[:, 0] = 1
    assert widest_front(sparse.csr_array(arrow)) == 2
