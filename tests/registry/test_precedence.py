"""Who gets a name, and which adapter is asked first."""

import itertools
import json
from fractions import Fraction
from pathlib import Path
from types import SimpleNamespace

import pluggy
import pyproximal
import pytest

from opsplit import OpsplitError, Solver, adapt, hookimpl, prox, registry, schemes, steps
from opsplit.prox import L1, Zero
from opsplit.registry import PluginWarning, catalogue, hooks
from opsplit.registry.hooks import HOOKS

pytestmark = [
    pytest.mark.usefixtures("install"),
    pytest.mark.filterwarnings("error::opsplit.registry.PluginWarning"),
]

RESERVED = json.loads(Path(__file__).with_name("reserved_names.json").read_text())  # the names of 0.1.0


class Ours(schemes.DouglasRachford):
    """A built-in scheme that 0.1.0 did not have."""


class Theirs(schemes.DouglasRachford):
    pass


@pytest.fixture
def newer(monkeypatch):
    monkeypatch.setitem(schemes.BUILT_IN, "newer", Ours)


def offering(factory):
    return SimpleNamespace(opsplit_schemes=hookimpl(lambda: {"newer": factory}))


@pytest.mark.usefixtures("newer")
@pytest.mark.parametrize("way", ["part", "register", "installed"])
def test_a_users_part_keeps_a_name_that_the_release_left_free(way, install):
    if way == "installed":
        install("old", "@opsplit.hookimpl\ndef opsplit_schemes():\n    return {'newer': opsplit.schemes.RAAR}")
    claim = {
        "part": lambda: registry.part("scheme", "newer")(schemes.RAAR),
        "register": lambda: registry.register(offering(schemes.RAAR)),
        "installed": lambda: registry.names("scheme"),
    }[way]
    with pytest.warns(PluginWarning, match=r"'newer' of the plugin .* 'opsplit\.newer'") as caught:
        claim()
    claim()
    assert len(caught) == 1
    assert Solver.from_spec({"scheme": "newer"}).scheme == schemes.RAAR()
    assert Solver.from_spec(Solver(Ours()).to_spec()).scheme == Ours()


LATER = {
    "prox": """
        distance entropy exponential-cone l1-minus-l2 log-poisson-loss power-cone radial softmax-loss squared-hinge-loss
        sum-largest
    """,
    "scheme": "malitsky-tam palm restarted-halpern ryu",
    "step": "backtracking",
}


@pytest.mark.parametrize(("kind", "name"), [(kind, name) for kind in LATER for name in LATER[kind].split()])
def test_a_users_part_keeps_each_name_that_came_after_the_releases(kind, name, monkeypatch):
    table = {"prox": prox, "scheme": schemes, "step": steps}[kind].BUILT_IN
    monkeypatch.setitem(table, name, built_in := table.get(name, Ours))
    with pytest.warns(PluginWarning, match="hides the built-in one") as caught:
        registry.part(kind, name)(Theirs)
    assert len(caught) == 1
    assert (registry.factory(kind, name), registry.factory(kind, f"opsplit.{name}")) == (Theirs, built_in)


@pytest.mark.usefixtures("newer")
def test_a_second_user_does_not_take_the_name_from_the_first():
    with pytest.warns(PluginWarning, match="hides"):
        registry.register(offering(Theirs), "first")
    with pytest.warns(PluginWarning, match="belongs to the plugin 'first'"):
        registry.register(offering(schemes.RAAR), "second")
    assert registry.create("scheme", "newer") == Theirs()


@pytest.mark.usefixtures("newer")
def test_the_long_name_of_a_built_in_part_needs_no_plugin():
    assert registry.create("scheme", "opsplit.newer") == Ours()
    registry.part("scheme")(Theirs)
    with pytest.raises(OpsplitError, match="No scheme is registered"):
        registry.create("scheme", "opsplit.theirs")


@pytest.mark.parametrize("kind", HOOKS)
def test_only_the_names_of_the_release_are_reserved(kind):
    released, names = RESERVED.get(kind, []), registry.names(kind)
    with pytest.warns(PluginWarning):
        registry.register(SimpleNamespace(**{HOOKS[kind]: hookimpl(lambda: dict.fromkeys(names, Theirs))}))
    assert [name for name in names if registry.owner(kind, name) == "opsplit"] == released


def noting(calls, name, **options):
    def plain(obj):
        calls.append(name)

    def around(obj):
        calls.append(name)
        answer = yield
        calls.append(f"after {name}")
        return answer

    wraps = options.get("wrapper") or options.get("hookwrapper")
    return SimpleNamespace(opsplit_adapt=hookimpl(**options)(around if wraps else plain))


def test_adapters_are_asked_in_pluggys_order(monkeypatch):
    marks = [{}, {"tryfirst": True}, {"trylast": True}, {"wrapper": True}, {"hookwrapper": True, "trylast": True}]
    foreign = type("Foreign", (), {"__call__": print, "prox": print})()
    for chosen in itertools.product(marks, repeat=3):
        monkeypatch.setattr(catalogue, "CATALOGUE", catalogue.Catalogue())
        manager, ours, theirs = pluggy.PluginManager("opsplit"), [], []
        manager.add_hookspecs(hooks)
        for name, options in zip("abc", chosen, strict=True):
            registry.register(noting(ours, name, **options), name)
            manager.register(noting(theirs, name, **options), name)
        adapt(foreign)
        manager.hook.opsplit_adapt(obj=foreign)
        assert ours == theirs


def test_an_adapter_that_tries_last_comes_after_pyproximals():
    registry.register(SimpleNamespace(opsplit_adapt=hookimpl(trylast=True)(lambda obj: Zero())))
    assert adapt(pyproximal.L1(2.0))([3.0]) == 6
    assert adapt(Fraction(1)) == Zero()


def test_a_wrapper_changes_another_plugins_answer_and_a_broken_one_is_skipped():
    def doubled(obj):
        return 2 * (yield)

    def broken(obj):
        return (yield).missing

    registry.register(SimpleNamespace(opsplit_adapt=hookimpl(wrapper=True)(doubled)), "doubled")
    registry.register(SimpleNamespace(opsplit_adapt=hookimpl(wrapper=True)(broken)), "broken")
    registry.register(SimpleNamespace(opsplit_adapt=hookimpl(lambda obj: L1(float(obj)))), "plain")
    with pytest.warns(PluginWarning, match="'broken'") as caught:
        assert adapt(Fraction(3))([1.0]) == 6
    assert len(caught) == 1
