"""Pickles, results files and subclasses from before the operators gained `axis`, `weights` and the rest."""

import pickle
import shutil
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from prox import older

from opsplit import Comparison
from opsplit import prox as P
from opsplit.assembly import spec
from opsplit.digests.digester import digest
from opsplit.stored import SecondEdition

TERMS = older.terms() + older.subclasses()


@pytest.mark.parametrize("place", range(len(TERMS)), ids=[type(op).__name__ for op, _ in TERMS])
def test_a_term_is_what_it_was(place):
    old, text, identity, point = pickle.loads((older.FOLDER / "terms.pickle").read_bytes())[place]
    new, x = TERMS[place]
    for op in (old, new):
        assert_allclose(op.prox(x, 0.7), point, atol=1e-12)
        if type(op).__module__ != older.__name__ or sys.version_info[:2] == (3, 11):  # a subclass is known by bytecode
            assert SecondEdition().digest(op) == identity
    assert repr(old) == text
    if not hasattr(new, "declared"):  # what `adapt` copies now includes the slices
        assert (old, hash(old), repr(old)) == (new, hash(new), repr(new))


def test_a_results_file_resumes(tmp_path):
    path = shutil.copy(older.FOLDER / "study.jsonl", tmp_path)
    saved, rows = Comparison.load(path).rows(), older.study(path).rows()
    assert (len(saved), len(rows)) == (3, 2 * len(older.terms()))
    np.testing.assert_equal(rows[:3], saved)  # with their times, so they were not run again


@pytest.mark.parametrize(
    ("plain", "other"),
    [
        (P.Simplex(), P.Simplex(axis=0)),
        (P.Simplex(), P.Simplex(upper=[0.5, 0.75])),
        (P.L21(), P.L21([1, 2], (0, 2))),
        (P.HingeLoss(1), P.HingeLoss(1, [1, 2])),
        (P.Logistic([[1]], [1]), P.Logistic([[1]], [1], 2)),
        (P.TotalVariation(axes=0), P.TotalVariation(axes=0, coupled=True)),
        (P.TotalVariation(), P.TotalVariation(axes=(0, 1), spacing=(1, 2))),
        (P.SoftmaxLoss([0, 1]), P.SoftmaxLoss([0, 1], classes=3)),
        (P.radial(P.Huber()), P.radial(P.Distance(P.Box(0, 1)), 0)),
    ],
)
def test_a_keyword_makes_another_term_and_survives_a_pickle_and_a_spec(plain, other):
    assert plain != other
    assert digest(plain) != digest(other)
    for copy in (pickle.loads(pickle.dumps(other)), spec.build("prox", spec.describe("prox", other))):
        assert (copy, copy.properties, digest(copy)) == (other, other.properties, digest(other))
