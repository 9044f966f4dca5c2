"""Problems and solvers from the tables of a spec, once its arrays are loaded."""

from collections.abc import Callable
from typing import Any, TypeVar

from opsplit import instances, presets
from opsplit.assembly import spec
from opsplit.assembly.problem import Problem
from opsplit.assembly.solver import Solver
from opsplit.core import checks
from opsplit.core.arrays import Shape
from opsplit.core.calls import check_arguments
from opsplit.core.errors import OpsplitTypeError, OpsplitValueError
from opsplit.core.migration import SOLVER_SPEC, migrated
from opsplit.core.part import by_name, parameters
from opsplit.registry.hooks import HOOKS
from opsplit.specs.source import at, choose, table
from opsplit.specs.unknowns import build_unknowns, with_expression

T = TypeVar("T")

PRESETS: dict[str, Callable[..., Solver]] = by_name(*(getattr(presets, name) for name in presets.__all__))
GENERATORS: dict[str, Callable[..., instances.Instance]] = by_name(
    instances.sparse_regression, instances.sparse_feasibility, instances.standardized
)


def build_problem(data: object) -> tuple[Problem, Any]:
    """Return a problem and its start, which may be None."""
    given = table(data)
    x0 = given.pop("x0", None)
    if "generator" in given:
        return _call("generator", GENERATORS, given).problem, x0

    table(given, ("f", "g", "more", "real", "x0", "generator", "unknowns"))
    if "f" not in given:
        raise OpsplitValueError('The term f is missing. Add one, such as f = "l1".')
    with at("unknowns"):
        unknowns = build_unknowns(given.get("unknowns", {}))
    terms = []
    for key in ("f", "g") if "g" in given else ("f",):
        with at(key):
            terms.append(spec.build("prox", with_expression(given[key], unknowns)))
    with at("more"):
        if not isinstance(more := given.get("more", []), list):
            raise OpsplitTypeError(f"Expected a list of terms, but got {checks.brief(more)}. Put it in brackets.")
        for index, term in enumerate(more):
            with at(f"[{index}]"):
                terms.append(spec.build("prox", with_expression(term, unknowns)))
    problem = Problem(*terms, real=given.get("real", False))
    if unused := [name for name in unknowns if name not in names_in(problem)]:
        raise OpsplitValueError(f"No term has the unknown {unused[0]}. Remove it, or name it in the K of a compose.")
    return problem, x0


def names_in(problem: Problem) -> dict[str, Shape]:
    """Return the shape of each named unknown, if the problem has any."""
    flat = problem._flattening
    return {} if flat is None else {name: unknown.shape for name, unknown in flat.layout.unknowns.items()}


def build_solver(data: object) -> Solver:
    """Return a solver from a table of its parts, or from a preset's name with its arguments."""
    given = {"preset": data} if isinstance(data, str) else migrated(table(data), SOLVER_SPEC)
    if "preset" in given:
        return _call("preset", PRESETS, given)
    for key, value in table(given, (*parameters(Solver), "preset")).items():
        if key in HOOKS:
            with at(key):
                given[key] = spec.build(key, value)
    return Solver.from_spec(given)


def _call(key: str, choices: dict[str, Callable[..., T]], given: dict[str, Any]) -> T:
    function = choose(key, name := given.pop(key), choices)
    check_arguments(f"The {key} {name!r}", function, given)
    return function(**given)
