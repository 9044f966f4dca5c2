import pickle
from fractions import Fraction

import numpy as np
import pytest

from opsplit import OpsplitError, Problem, Solver, adapt, hookimpl, registry, solve
from opsplit.prox import L1, LeastSquares, Point, SquaredNorm, Zero
from opsplit.registry import PluginWarning

pytestmark = [
    pytest.mark.usefixtures("install"),
    pytest.mark.filterwarnings("error::opsplit.registry.PluginWarning"),
]

CELL = """
from opsplit import hookimpl, registry

@registry.part("step")
class MyStep:
    def bind(self, run):
        return lambda state: {step}

class MyPlugin:
    @hookimpl
    def opsplit_steps(self):
        return dict(hooked=MyStep)

registry.register(MyPlugin())
"""


def run_cell(step):
    namespace = {"__name__": "__main__"}
    exec(CELL.format(step=step), namespace)
    return namespace["MyStep"]


def adapter(function, name):
    class Adapter:
        @hookimpl
        def opsplit_adapt(self, obj):
            return function(obj) if isinstance(obj, Fraction) else None

    registry.register(Adapter, name)


def test_a_cell_run_twice_gives_the_new_definition():
    old, new = run_cell(1.0), run_cell(2.0)
    assert type(registry.create("step", "my-step")) is type(registry.create("step", "hooked")) is new
    assert registry.owner("step", "hooked") == "__main__.MyPlugin"
    assert Solver(step=old()).to_spec() == {"step": "my-step"}


@pytest.mark.parametrize("module", ["__main__", "opsplit"])
def test_the_decorator_never_replaces_a_built_in(module):
    with pytest.warns(PluginWarning, match=f"'l1' of the plugin '{module}.*'opsplit.l1' or"):
        registry.part("prox")(type("L1", (), {"__module__": module}))
    assert registry.create("prox", "opsplit.l1") == L1()


def test_an_owner_that_reuses_a_name_is_told():
    registry.part("prox", "mine")(type("First", (), {}))
    with pytest.warns(PluginWarning, match="Second replaces .*First"):
        registry.part("prox", "mine")(type("Second", (), {}))


def test_a_plugin_can_be_mended_and_registered_again():
    class Plugin:
        opsplit_operator = hookimpl(lambda self: {"mended": L1})

    with pytest.warns(PluginWarning, match="Plugin.*opsplit_operator is not a hook"):
        registry.register(Plugin())
    Plugin.opsplit_operators = Plugin.opsplit_operator
    del Plugin.opsplit_operator
    registry.register(Plugin())
    assert "mended" in registry.names("prox")


def test_every_kind_of_parameter_can_be_given_by_name():
    @registry.part("prox")
    def total(first, /, second=10, *rest, last=0):
        return L1(first + second + sum(rest) + last)

    assert registry.create("prox", "total", first=1, rest=[100, 200], last=1000) == L1(1311)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: registry.names("schemes"), "Did you mean 'scheme'"),
        (lambda: registry.create("prox", "least-square"), "Did you mean 'least-squares'"),
        (lambda: registry.create("prox", "LeastSquares"), "Did you mean 'least-squares'"),
        (lambda: registry.create("prox", "halpern"), "name of a scheme"),
        (lambda: registry.create("prox", ["l1"]), "must be text"),
        (lambda: registry.create("prox", "l1", wieght=1), "Did you mean 'weight'"),
        (lambda: registry.create("prox", "zero", weight=1), "takes none"),
        (lambda: registry.create("prox", "sparse"), "needs the argument 'k'"),
        (lambda: registry.create("prox", "union", sets=L1()), "as a list"),
        (lambda: registry.name_of("step", object()), "registry.part"),
        (lambda: registry.register("my_plugin"), "module, object or class"),
        (lambda: registry.part(L1), "kind of part"),
        (lambda: registry.part("prox", "one")(L1()), "class or function"),
        (lambda: adapt(L1(), convexx=True), "Did you mean 'convex'"),
        (lambda: adapt(object()), "no `prox`"),
        (lambda: adapt(Point([1, 2]), shape=3), "number of entries"),
    ],
)
def test_bad_input_says_what_to_do(call, words):
    with pytest.raises(OpsplitError, match=words):
        call()


@pytest.mark.parametrize("kind", ["prox", "step"])
def test_a_factory_that_builds_junk_is_named(kind):
    registry.part(kind, "junk")(lambda: 3)
    with pytest.raises(OpsplitError, match="'junk' of the plugin"):
        registry.create(kind, "junk")


@pytest.mark.parametrize("broken", [lambda obj: 1 / 0, lambda obj: "junk"])
def test_a_broken_adapter_warns_once_and_the_next_is_asked(broken):
    adapter(lambda obj: L1(float(obj)), "sound")
    adapter(broken, "faulty")
    with pytest.warns(PluginWarning, match="'faulty'") as caught:
        problem = Problem(Fraction(1, 2), Fraction(3))
    assert len(caught) == 1
    assert problem.terms == (L1(0.5), L1(3))


def test_adapt_declares_without_changing_the_operator():
    op = SquaredNorm(2.0)
    declared = pickle.loads(pickle.dumps(adapt(op, lipschitz=5.0, convex=False, shape=2)))
    facts = declared.properties
    assert (facts.lipschitz, facts.convex, facts.curvature, facts.shape) == (5, False, -5, (2,))
    assert op.properties.lipschitz == 2
    np.testing.assert_array_equal(declared.gradient(np.ones(2)), [2, 2])
    assert adapt(op) is op


def test_adapt_folds_a_flat_term_into_a_matrix():
    term = adapt(LeastSquares(2 * np.eye(6), np.arange(6.0)), shape=(2, 3))
    result = solve(Problem(term, Zero()))
    np.testing.assert_allclose(result.solution, np.arange(6.0).reshape(2, 3) / 2, atol=1e-5)
