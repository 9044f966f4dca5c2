import importlib
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from opsplit import Problem, registry
from opsplit.prox import L1, Zero
from opsplit.registry import PluginWarning

pytestmark = pytest.mark.filterwarnings("error::opsplit.registry.PluginWarning")


def offering(table, hook="opsplit_operators()", marker="@opsplit.hookimpl"):
    return f"{marker}\ndef {hook}:\n    return {table}\n"


SOUND = offering("{'half-loaded': opsplit.schemes.Halpern}", "opsplit_schemes()")
BROKEN = {
    "import error": ("import no_such_module", "no_such_module"),
    "syntax error": ("def (", "SyntaxError"),
    "exit": ("raise SystemExit(3)", "SystemExit"),
    "no hooks": ("", "no hooks"),
    "misspelt": (SOUND + offering("{}", "opsplit_operator()"), "Did you mean 'opsplit_operators'"),
    "misspelt prefix": (SOUND + offering("{}", "opslit_operators()", ""), "Did you mean 'opsplit_operators'"),
    "misspelt and unmarked": (SOUND + offering("{}", "opsplit_step()", ""), "Did you mean 'opsplit_steps'"),
    "unmarked": (SOUND + offering("{}", marker=""), "@opsplit.hookimpl"),
    "extra argument": (SOUND + offering("{}", "opsplit_operators(config)"), "config"),
    "adapter's argument": (SOUND + offering("None", "opsplit_adapt(thing)"), "thing"),
    "adapter without argument": (SOUND + offering("L1()", "opsplit_adapt()"), "named obj"),
    "raises": (SOUND + offering("1 / 0", "opsplit_steps()"), "opsplit_steps raised ZeroDivisionError"),
    "list": (SOUND + offering("[L1]"), "mapping"),
    "name": (SOUND + offering("{3: L1}"), "must be text"),
    "number": (SOUND + offering("{'x': 3}"), "class or function"),
    "instance": (SOUND + offering("{'x': L1()}"), "class or function"),
}


@pytest.mark.parametrize("fault", BROKEN)
def test_a_broken_plugin_warns_once_and_the_others_load(install, fault):
    source, words = BROKEN[fault]
    install("a_first", offering("{'first': L1}"))
    install("b_broken", source)
    install("c_last", offering("{'last': L1}"))
    with pytest.warns(PluginWarning) as caught:
        found = [*registry.names("prox"), *registry.names("scheme"), *registry.names("prox")]
    (warning,) = caught
    assert "b_broken" in str(warning.message)
    assert words in str(warning.message)
    assert warning.filename == __file__
    assert {"first", "last", "l1"} <= set(found)
    assert "half-loaded" not in found


def test_a_warning_that_is_raised_loses_no_plugin(install):
    install("a_broken", "import no_such_module")
    install("b_sound", offering("{'sound': L1}"))
    with pytest.raises(PluginWarning):
        registry.names("prox")
    assert registry.owner("prox", "sound") == "b_sound"


def test_damaged_metadata_leaves_the_built_in_parts(install, tmp_path):
    install("damaged", "")
    (tmp_path / "damaged-1.0.dist-info" / "entry_points.txt").write_text("[opsplit]\nno equals sign\n")
    with pytest.warns(PluginWarning, match="damaged metadata"):
        assert "l1" in registry.names("prox")


def test_a_clash_names_both_owners_and_loads_both(install):
    install("alpha", offering("{'shared': L1}"))
    install("beta", offering("dict.fromkeys(['shared', 'l1', 'pyproximal.L1', 'own'], opsplit.prox.Zero)"))
    with pytest.warns(PluginWarning) as caught:
        registry.names("prox")
    (warning,) = caught
    assert all(repr(word) in str(warning.message) for word in ("alpha.shared", "opsplit.l1", "pyproximal"))
    names = ("alpha.shared", "beta.shared", "opsplit.l1", "own")
    assert [registry.create("prox", name) for name in names] == [L1(), Zero(), L1(), Zero()]
    assert registry.owner("prox", "pyproximal.L1") == "pyproximal"


def test_nothing_is_imported_before_first_use(install):
    install("lazy", offering("{'lazy': L1}"))
    Problem(L1(), Zero())
    assert "lazy" not in sys.modules
    assert registry.create("prox", "lazy", weight=2) == L1(2)


def test_threads_all_see_a_slow_plugin_which_loads_once(install):
    install("slow", "import time\ntime.sleep(0.05)\ncalls = []\n" + offering("calls.append(1) or {'slow': L1}"))
    with ThreadPoolExecutor(8) as pool:
        assert all(pool.map(lambda _: "slow" in registry.names("prox"), range(8)))
    assert sys.modules["slow"].calls == [1]


@pytest.mark.parametrize("imported_first", [False, True])
def test_a_plugin_may_use_the_registry_as_it_is_imported(install, imported_first):
    install("eager", "opsplit.registry.create('prox', 'l1')\n" + offering("{'eager': L1}"))
    if imported_first:
        importlib.import_module("eager")
    assert "eager" in registry.names("prox")


def test_an_installed_plugin_may_use_only_the_decorator(install):
    install("decorated", "@opsplit.registry.part('prox')\ndef twice():\n    return L1(2)")
    assert registry.create("prox", "twice") == L1(2)


def test_a_real_entry_point_is_found_and_pyproximal_is_left_alone(install, tmp_path):
    install("real", offering("{'real': L1}"))
    script = """
import sys, opsplit
opsplit.interop.to_pyproximal
class Own:
    __call__ = prox = print
opsplit.Problem(opsplit.registry.create("prox", "real"), Own())
opsplit.registry.names("prox")
print("pyproximal" in sys.modules)
"""
    env = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    done = subprocess.run([sys.executable, "-c", script], env=env, capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "False"
