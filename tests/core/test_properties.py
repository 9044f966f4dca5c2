import pytest

from opsplit import Properties


def test_facts_cannot_be_assigned():
    with pytest.raises(AttributeError, match="immutable"):
        Properties(convex=True).indicator = True


def test_replace_forgets_what_followed_from_the_old_facts():
    old = Properties(curvature=1.0, indicator=False, shape=3)
    assert old.convex
    new = old.replace(curvature=-1.0, shape=None)
    assert (new.convex, new.shape, new.indicator) == (None, None, False)
    with pytest.raises(TypeError, match="separable"):
        old.replace(separable=1)
