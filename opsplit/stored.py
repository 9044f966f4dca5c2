"""Every migration of the specs, results files and pickles of earlier releases.

The rest of opsplit knows only today's forms. To keep old data opening when

- a class gains an attribute, list it in `GAINED`;
- a class's attributes or a spec's keys change otherwise, write a function under `@migration`;
- a class moves or goes, list its old name in `MOVED`.

A class with a migration derives from `core.migration.Migrated`, as every `Part` does.
"""

import copy
import math
import sys
from collections.abc import Callable, Iterable
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

from opsplit.accelerators import Anderson, LineSearch
from opsplit.assembly import spec
from opsplit.assembly.result import Certified
from opsplit.core.errors import OpsplitValueError
from opsplit.core.migration import MIGRATIONS, RESULTS_HEADER, RESULTS_RUN, SOLVER_SPEC, Migration, Table, kinds_of
from opsplit.core.part import Part, arguments, parameters
from opsplit.digests import user_code
from opsplit.digests.digester import Digester, is_cached
from opsplit.expressions.expression import Expression
from opsplit.expressions.graph import is_sum
from opsplit.expressions.operations import Add
from opsplit.methods.memory import FitMemory, GraphMemory, Memory, Resume, TermsMemory
from opsplit.planning.request import KINDS
from opsplit.prox.base import Scaled
from opsplit.prox.l1_ball import L1Ball, LInf
from opsplit.schemes import DouglasRachford, ForwardBackward, PrimalDual, Relaxed


def migration(kind: str) -> Callable[[Migration], Migration]:
    """Register a function for a kind of table: the full name of a class, or a constant of `core.migration`."""

    def register(function: Migration) -> Migration:
        MIGRATIONS.setdefault(kind, []).append(function)
        return function

    return register


# Pickles: attributes

_COMPARISON = "opsplit.comparison.report.Comparison"
_LOSS = "opsplit.prox.losses.Loss"
_RESULT = "opsplit.assembly.result.Result"
_SIMPLEX = "opsplit.prox.convex_sets.Simplex"
_SLICED_SET = "opsplit.prox.sliced_sets.SlicedSet"
_SOLVER = "opsplit.assembly.solver.Solver"
_VARIATION = "opsplit.prox.mapped.TotalVariation"

GAINED: dict[str, dict[str, Table]] = {
    "0.2.0": {
        "opsplit.accelerators.anderson.Anderson": {"every": 1},
        "opsplit.assembly.problem.Problem": {"real": False},
        _RESULT: {"products": 0, "factorisations": 0, "_certified": Certified((math.nan, ()))} | {"_violation": 0.0},
        _SOLVER: {"scaling": None},
    },
    "0.3.0": {
        "opsplit.schemes.primal_dual.PrimalDual": {"over_relaxation": None},
        _LOSS: {"weights": None},
        _RESULT: {"methods": ()} | dict.fromkeys(["proxes", "certificate", "farkas", "ray", "_setup", "_layout"]),
        _SIMPLEX: {"upper": None, "axis": None},
        _VARIATION: {"axes": None, "spacing": None, "coupled": False},
        "opsplit.prox.convex_sets.L2Ball": {"axis": None},
        "opsplit.prox.convex_sets.SecondOrderCone": {"axis": None},
        "opsplit.prox.l1_ball.L1Ball": {"axis": None},
        "opsplit.prox.nonconvex_sets.Sparse": {"axis": None},
        "opsplit.prox.nonconvex_sets.Sphere": {"axis": None},
    },
    "0.4.0": {
        _COMPARISON: {"_starts": None, "_best_of": None},
        "opsplit.comparison.rows.Outcome": {"violation": 0.0},
        "opsplit.interop.cvxpy.solver.Opsplit": {"options": {}},
        "opsplit.linalg.operator.OperatorMap": {"_real_range": False},
        "opsplit.prox.callables.FromDenoiser": {"arguments": {}},
        _RESULT: dict[str, Any](plan=None, events=()),
        _VARIATION: {"shape": None},
        "opsplit.schemes.primal_dual.PrimalDual": {"by_unknown": False},
    },
}
"""By release and class: the attributes that it gained, each with the value that an older object stands for."""


def _fill(gained: Table, state: Table) -> None:
    for name in gained.keys() - state.keys():
        state[name] = copy.copy(gained[name])


for _classes in GAINED.values():
    for _kind, _gained in _classes.items():
        migration(_kind)(partial(_fill, _gained))

_COPIES = {_LOSS: ("weights", "_sample_weights"), _SIMPLEX: ("upper", "_caps"), _SLICED_SET: ("axis", "_slice_axes")}
"""The arguments that 0.3.0 stored twice, unless they were None."""


def _drop(name: str, state: Table) -> None:
    state.pop(name, None)


for _kind, (_, _private) in _COPIES.items():
    migration(_kind)(partial(_drop, _private))
migration(_VARIATION)(partial(_drop, "_picture"))


@migration("opsplit.expressions.expression.Expression")
def _make_a_node(state: Table) -> None:
    """In 0.3.0 a sum was one node, however long, and a node knew nothing of those below it."""
    if "operation" not in state:  # an unknown
        return
    operation, operands, *kind = (state[name] for name in ("operation", "operands", "shape", "is_complex"))
    if isinstance(operation, Add) and len(operands) > 1:
        first = operands[0] if operation.signs[0] > 0 else -operands[0]
        for sign, operand in zip(operation.signs[1:-1], operands[1:-1], strict=True):
            first = first + operand if sign > 0 else first - operand
        operation, operands = Add((1, operation.signs[-1])), (first, operands[-1])
    state.update(vars(Expression(operation, operands, *kind)))


@migration(_RESULT)
def _type_the_memory(state: Table) -> None:
    """0.3.0 kept a method's memory as a dictionary. That of earlier releases is of no use."""
    if "_resume" in state:
        return
    old = state.pop("_memory", None)
    memory: Memory = None
    if isinstance(old, dict) and "steps" in old:
        memory = GraphMemory(old["point"], old["dual"], old["steps"], old.get("typical"))
    elif isinstance(old, dict) and old:
        memory = FitMemory(old["fitted"]) if "fitted" in old else TermsMemory(old["scheme"], old["x"], old["step"])
    state["_resume"] = Resume(memory)


# Specs and pickles: `reform` has become `methods`, and who chose a part is recorded

_AUTOMATIC = {
    "scheme": (Relaxed(1.5), Relaxed(1.9), DouglasRachford(), ForwardBackward(), PrimalDual(over_relaxation=1.9)),
    "accelerator": (Anderson(), Anderson(every=5), LineSearch()),
}
"""The parts that 0.3.0 took for its own choice, under `reform`. It took any step and any scaling for that."""

_REFORMED = ("working sets", "splitting", "newton")
"""The methods that `reform` stood for."""


def _without_reform(table: Table, part_of: Callable[[str], object]) -> None:
    if not table.pop("reform", False):
        return
    kinds = [kind for kind in KINDS if table.get(kind) is not None]
    chosen = tuple(kind for kind in kinds if kind not in _AUTOMATIC or part_of(kind) in _AUTOMATIC[kind])
    table["chosen"] = chosen or None
    if "scheme" in kinds and "scheme" not in chosen:
        table["methods"] = _REFORMED


@migration(_SOLVER)
def _unreform_a_pickle(state: Table) -> None:
    if "methods" not in state:
        state |= {"methods": None, "chosen": None}
        _without_reform(state, state.__getitem__)


@migration(SOLVER_SPEC)
def _unreform_a_spec(table: Table) -> None:
    if isinstance(table.get("reform"), bool):
        _without_reform(table, lambda kind: spec.build(kind, table[kind]))


# Pickles: classes


class Discarded:
    """Opens in the place of an object that nothing reads any more."""

    def __new__(cls, *fields: object) -> "Discarded":
        return super().__new__(cls)

    def __setstate__(self, state: object) -> None:
        """Keep nothing."""


class _Grid(NamedTuple):
    """The copy that 0.3.0 kept of the arguments of a total variation."""

    axes: object = None
    spacing: object = None
    coupled: bool = False


MOVED: dict[str, object] = {
    "opsplit.forms.Discarded": Discarded,
    "opsplit.forms.graph.setting.Lifted": Discarded,
    "opsplit.forms.own.separate.Resumed": Discarded,
    "opsplit.forms.working.place.Place": Discarded,
    "opsplit.prox.calculus.Scaled": Scaled,
    "opsplit.prox.convex_sets.L1Ball": L1Ball,
    "opsplit.prox.mapped._Grid": _Grid,
    "opsplit.prox.norms.LInf": LInf,
}
"""The names under which pickles look for a class, and what they find there.

A module that `import opsplit` has not loaded is taken to be gone, and an empty one stands in for it.
"""


def _install(full_name: str, target: object) -> None:
    module, _, name = full_name.rpartition(".")
    setattr(sys.modules.setdefault(module, ModuleType(module)), name, target)


for _name, _target in MOVED.items():
    _install(_name, _target)


# Results files: lines


@migration(RESULTS_HEADER)
def _name_the_edition(header: Table) -> None:
    header.setdefault("edition", FirstEdition.edition)


migration(RESULTS_HEADER)(partial(_fill, {"starts": None}))
migration(RESULTS_RUN)(partial(_fill, {"start": None, "violation": 0.0}))


@migration(_COMPARISON)
def _key_the_starts(state: Table) -> None:
    """Before 0.4.0 a run was named by its problem, seed and solver alone."""
    state["_outcomes"] = {(*key, None)[:4]: run for key, run in state["_outcomes"].items()}


@migration(RESULTS_RUN)
@migration("opsplit.comparison.rows.Outcome")
def _complete_a_run(run: Table) -> None:
    """A measure that was not taken is None. A user's function could once be named proxes, and is told by that."""
    _fill(dict.fromkeys(["products", "factorisations", "optimality", "proxes"]), run)
    if run["proxes"] is None:
        run["history"] = {"own proxes" if name == "proxes" else name: each for name, each in run["history"].items()}


# Results files: the rules by which their digests were taken


class SecondEdition(Digester):
    """That of 0.2.0 and 0.3.0. A user's subclass is known by its attributes, so it has to show those that it had."""

    edition = 2
    _later_releases: tuple[str, ...] = ("0.3.0", "0.4.0")

    def below(self, expression: Expression) -> Iterable[Expression]:
        return ()  # its partial sums are not digested

    def members(self, value: Any) -> list[Any]:
        if not is_sum(value):
            return super().members(value)
        first, later = value, []
        while len(first.operands) == 2 and is_sum(first.operands[0]):
            later.append((first.operation.signs[1], first.operands[1]))
            first = first.operands[0]
        signs, operands = zip(*zip(first.operation.signs, first.operands, strict=True), *later[::-1], strict=True)
        return [arguments(value) | {"operation": Add(signs), "operands": operands}]

    def arguments(self, part: Part) -> Table:
        given = super().arguments(part)
        if _SOLVER in kinds_of(part):
            chosen, methods = given.pop("chosen", None), given.pop("methods", None)
            if chosen or set(methods or ()) == set(_REFORMED):
                given["reform"] = True
            elif methods:
                given["methods"] = methods
        return given

    def attributes(self, value: object, state: Table) -> Table:
        state, kinds = super().attributes(value, state), kinds_of(value)
        for release in self._later_releases:
            for name, default in (each for kind in kinds for each in GAINED[release].get(kind, {}).items()):
                if type(state.get(name)) is type(default) and state.get(name) == default:
                    state.pop(name, None)
        for name, private in (_COPIES[kind] for kind in kinds if kind in _COPIES):
            if name in state:
                state[private] = state[name]
        if _VARIATION in kinds and state.keys() & {"axes", "spacing"}:
            state["_picture"] = _Grid(**{name: state[name] for name in _Grid._fields if name in state})
        return state


_FIRST_PROPERTIES = ("convex", "lipschitz", "curvature", "indicator", "quadratic", "shape", "dtype")
_FIRST_PYPROXIMAL_FACTS = ("properties", "data", "size", "tolerance", "real", "flat")


class FirstEdition(SecondEdition):
    """That of 0.1.0, which saw less of the user's classes."""

    edition = 1
    _later_releases = tuple(GAINED)

    def members(self, value: Any) -> list[Any]:
        if kinds_of(value)[-1] == "opsplit.interop.pyproximal.facts.Facts":
            return [getattr(value, name) for name in _FIRST_PYPROXIMAL_FACTS]
        return super().members(value)

    def counts(self, fact: str) -> bool:
        return fact in _FIRST_PROPERTIES

    def is_its_arguments(self, part: Part) -> bool:
        return arguments(part).keys() == parameters(type(part)).keys()

    def of_class(self, kind: type) -> list[Any]:
        return [each.__code__ for base in kind.__mro__ for each in vars(base).values() if user_code.is_users(each)]

    def of_object(self, value: Any) -> list[Any]:
        if hasattr(type(value), "_fingerprint"):
            raise OpsplitValueError(
                "The results file is from opsplit 0.1, which did not tell one remote term from another, so its runs "
                "may be another study's. Name a new file. Comparison.load still reads this one."
            )
        return self.of_copy(value)

    def unreadable(self, value: object) -> None:
        """Its type stood for such an object. Whether that is enough is for the current edition to say."""

    def comes_with_use(self, value: object, name: str) -> bool:
        return is_cached(value, name)


EDITIONS = {kind.edition: kind for kind in (FirstEdition, SecondEdition, Digester)}
