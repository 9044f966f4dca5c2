import itertools

import pytest

from opsplit import OpsplitError
from opsplit.core.calls import check_arguments

FACTORIES = [
    lambda: 0,
    lambda a, b=1: 0,
    lambda a, /, b: 0,
    lambda a, *b: 0,
    lambda *, a, **b: 0,
    lambda a, /, **b: 0,
]


def refuses(error, call, /, *arguments, **keywords):
    try:
        call(*arguments, **keywords)
    except error:
        return True
    return False


@pytest.mark.parametrize("factory", FACTORIES)
def test_the_check_agrees_with_the_call(factory):
    for names in (names for count in range(4) for names in itertools.combinations("abc", count)):
        expected = refuses(TypeError, factory, **dict.fromkeys(names))
        assert refuses(OpsplitError, check_arguments, "It", factory, names) == expected, names


def test_a_near_miss_is_named_and_arguments_may_be_partial_or_placed():
    def factory(first, /, *rest, weight):
        pass

    check_arguments("It", factory, [], complete=False)
    check_arguments("It", factory, ["first", "rest", "weight"], placed=True)
    with pytest.raises(OpsplitError, match=r"no argument 'wieght'. Did you mean 'weight'\? It takes weight"):
        check_arguments("It", factory, ["wieght"], complete=False)
