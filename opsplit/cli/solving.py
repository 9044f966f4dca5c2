"""`opsplit solve`."""

from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np

from opsplit.assembly.result import Result
from opsplit.assembly.solve import solve
from opsplit.cli.console import Exit, on_terminal, to_json
from opsplit.cli.outputs import check_outputs, save
from opsplit.core.arrays import Array
from opsplit.core.errors import OpsplitError, OpsplitValueError
from opsplit.formats.writing import ENDINGS, files_for, write_solution
from opsplit.specs.building import names_in
from opsplit.specs.solve_spec import read_task
from opsplit.specs.source import Source

_MOST_SHOWN = 12


def run(options: Namespace) -> Exit:
    source = Source(options.spec)
    problem, solver, x0 = read_task(source)
    shapes = names_in(problem)
    files = {} if (output := options.output) is None else files_for(output, shapes)
    if files:
        deepest = max(map(len, shapes.values() or [problem.shape or np.shape(x0)]))
        if output.suffix.lower() == ".csv" and deepest > 2:
            raise OpsplitValueError("The variable has more than two dimensions, which CSV cannot hold. Use .npy.")
        check_outputs([(path, ENDINGS) for path in files], source.inputs)

    try:
        result = solve(problem, solver, x0=x0, progress=on_terminal())
        code = Exit.SUCCESS if result.converged else Exit.NOT_CONVERGED
    except KeyboardInterrupt as interrupt:
        if not isinstance(so_far := getattr(interrupt, "result", None), Result):
            raise
        result, code = so_far, Exit.INTERRUPTED

    # Saving comes first, so that a closed pipe loses nothing.
    unknowns = problem.unpack(result.solution) if shapes else {}
    for path, names in files.items():
        arrays = {name: unknowns.get(name, result.solution) for name in names}
        if not save(path, partial(write_solution, solution=arrays)):
            code = Exit.FAILURE
    print(to_json(_as_data(result, unknowns)) if options.json else _as_text(result, unknowns))
    return code


def _as_data(result: Result, unknowns: dict[str, Array]) -> dict[str, Any]:
    names = ("converged", "objective", "iterations", "evaluations", "residual", "gap", "elapsed", "message")
    try:
        solver = result.solver.to_spec()
    except OpsplitError:  # a plugin's part need not keep its arguments
        solver = None
    return {
        "status": result.status.value,
        **{name: getattr(result, name) for name in names},
        "optimality": result.optimality,
        "guarantee": result.guarantee,
        "solver": solver,
        "solution": result.solution,
        **({"unknowns": unknowns} if unknowns else {}),
        "duals": result.duals,
        **{name: getattr(result, name) for name in ("proxes", "methods", "farkas", "ray")},
        "events": [event._asdict() for event in result.events],
    }


def _as_text(result: Result, unknowns: dict[str, Array]) -> str:
    lines = {
        "status": result.status.value,
        "objective": f"{result.objective:.10g}",
        "iterations": result.iterations,
        "residual": f"{result.residual:.3g}",
        "optimality": f"{result.optimality:.3g}",
        "time": f"{result.elapsed:.3g} s",
        **{
            f"{name} =" if unknowns else name: _described(np.asarray(x))
            for name, x in (unknowns or {"solution": result.solution}).items()
        },
        **{kind: getattr(result.solver, kind) for kind in ("scheme", "step", "stop", "accelerator", "scaling")},
        "guarantee": result.guarantee,
        "message": result.message,
    }
    return "\n".join(f"{name:<12} {value}" for name, value in lines.items() if value is not None)


def _described(solution: Array) -> str:
    if solution.size <= _MOST_SHOWN:
        return " ".join(np.array2string(solution, separator=", ", formatter={"all": "{:.8g}".format}).split())
    shape = " x ".join(map(str, solution.shape))
    return f"{shape} entries, {np.count_nonzero(solution)} of them nonzero (--output saves them, --json prints them)"
