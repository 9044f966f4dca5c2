"""Who gets a name, and which adapter is asked first."""

import itertools
from fractions import Fraction
from types import SimpleNamespace

import pluggy
import pyproximal
import pytest

from opsplit import OpsplitError, Solver, adapt, hookimpl, registry, schemes
from opsplit.prox import L1, Zero
from opsplit.registry import PluginWarning, catalogue, hooks

pytestmark = [
    pytest.mark.usefixtures("install"),
    pytest.mark.filterwarnings("error::opsplit.registry.PluginWarning"),
]


class Theirs(schemes.DouglasRachford):
    pass


def offering(name, factory):
    return SimpleNamespace(opsplit_schemes=hookimpl(lambda: {name: factory}))


@pytest.mark.parametrize("name", ["admm", "douglas-rachford"])
@pytest.mark.parametrize("way", ["part", "register", "installed"])
def test_a_name_that_two_owners_claim_is_refused_with_both_qualified_names(way, name, install):
    built_in, owner = schemes.BUILT_IN[name], schemes.RAAR.__module__ if way == "part" else "mine"
    if way == "installed":
        install("mine", f"@opsplit.hookimpl\ndef opsplit_schemes():\n    return {{'{name}': opsplit.schemes.RAAR}}")
    claim = {
        "part": lambda: registry.part("scheme", name)(schemes.RAAR),
        "register": lambda: registry.register(offering(name, schemes.RAAR), "mine"),
        "installed": lambda: registry.names("scheme"),
    }[way]
    both = f"'opsplit.{name}' or '{owner}.{name}'"
    with pytest.warns(PluginWarning, match=both) as caught:
        claim()
    claim()
    assert len(caught) == 1
    with pytest.raises(OpsplitError, match=both):
        Solver.from_spec({"scheme": name})
    assert Solver.from_spec({"scheme": f"{owner}.{name}"}).scheme == schemes.RAAR()
    assert Solver.from_spec(Solver(built_in()).to_spec()).scheme == built_in()
    assert {each for each in registry.names("scheme") if each.rpartition(".")[2] == name} == {
        f"opsplit.{name}",
        f"{owner}.{name}",
    }


def test_a_third_owner_joins_the_two_and_an_owner_may_redefine_its_part():
    registry.register(offering("new", Theirs), "first")
    for owner, factory in (("second", schemes.RAAR), ("third", schemes.ADMM)):
        with pytest.warns(PluginWarning, match="shares its name"):
            registry.register(offering("new", factory), owner)
    registry.register(offering("new", again := type("Theirs", (Theirs,), {"__module__": __name__})), "first")
    assert registry.factory("scheme", "first.new") is again
    with pytest.raises(OpsplitError, match=r"'first\.new' or 'second\.new' or 'third\.new'"):
        registry.create("scheme", "new")


def test_a_qualified_name_needs_no_rival_and_cannot_be_taken():
    registry.register(offering("theirs", Theirs), "mine")
    with pytest.warns(PluginWarning, match="ignored"):
        registry.register(offering("opsplit.admm", Theirs), "other")
    assert registry.create("scheme", "opsplit.admm") == schemes.ADMM()
    assert registry.create("scheme", "mine.theirs") == Theirs()
    with pytest.raises(OpsplitError, match="No scheme is registered"):
        registry.create("scheme", "opsplit.theirs")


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
