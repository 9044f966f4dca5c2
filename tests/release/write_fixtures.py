"""Write the fixtures with the released code. In the root of the repository:

mkdir ../released && git archive adb0cd5 opsplit | tar -x -C ../released
PYTHONPATH=../released:tests python -P -m release.write_fixtures
"""

import json
import pickle
import sys
from pathlib import Path

import numpy as np
from release import observed, programs
from release.observed import FIXTURES

import opsplit
from opsplit import Problem, Solver, instances, recipes, solve
from opsplit.interop.sklearn import BestSubsetRegressor
from opsplit.prox import Zero
from opsplit.stopping import MaxIterations


def pickles():
    operators, runs = programs.operators(), programs.runs()
    behaviours = [observed.behaviour(*pair) for pair in operators]
    problems = programs.problems()
    results = {name: solve(problems[name], record="objective") for name in problems if name != "sets"}
    unfinished = {
        name: solve(problem, Solver(solver.scheme, solver.step, MaxIterations(2)))
        for name, (problem, solver) in runs.items()
        if name.endswith(" dr")
    }
    A, b = programs.data(12, 6), programs.data(12, seed=1)
    estimator = BestSubsetRegressor(2).fit(A, b)
    return {
        "problems": [(Problem(op, Zero()), seen) for (op, _), seen in zip(operators, behaviours, strict=True)],
        "solvers": {name: solver for name, (_, solver) in runs.items()},
        "results": {"finished": results, "unfinished": unfinished},
        "estimator": (estimator, estimator.predict(A)),
        "others": {
            "subset": recipes.best_subset(A, b, 2),
            "solution": recipes.sparse_solution(A[:4], A[:4, 1], 1),
            "instance": instances.sparse_regression(10, 20, 0),
            "comparison": programs.own_study(None),
        },
    }


def write_half(study, path):
    path.unlink(missing_ok=True)
    study(path)
    header, *lines = path.read_bytes().splitlines(keepends=True)
    path.write_bytes(b"".join([header, *lines[: len(lines) // 2]]))


def write_lines(path, mapping):
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in mapping.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def write_shared(folder, programs):
    """Write what every release has: specs, iterates and results files."""
    if Path(opsplit.__file__).is_relative_to(folder.parents[2]) or sys.version_info[:2] != (3, 11):
        sys.exit("The fixtures come from the release, in Python 3.11. The script's docstring has the commands.")
    runs = programs.runs()
    specs = {name: solver.to_spec() for name, (_, solver) in runs.items() if "schedule" not in name}
    write_lines(folder / "specs.json", specs)
    np.savez_compressed(folder / "iterates.npz", **{name: observed.iterates(*run) for name, run in runs.items()})
    write_half(programs.study, folder / "study.jsonl")
    write_half(programs.own_study, folder / "own_study.jsonl")


def main():
    write_shared(FIXTURES, programs)
    for name, value in pickles().items():
        (FIXTURES / f"{name}.pickle").write_bytes(pickle.dumps(value, protocol=4))


if __name__ == "__main__":
    main()
