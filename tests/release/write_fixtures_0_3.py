"""Write the fixtures of 0.3.0 with its code. In the root of the repository:

mkdir ../released && git archive c19012a opsplit README.md docs | tar -x -C ../released
PYTHONPATH=../released:tests python -P -m release.write_fixtures_0_3
"""

import contextlib
import pickle
import warnings

from release import observed, write_fixtures, write_manual
from release import programs_0_3 as programs

from opsplit import Problem, Solver, cli, solve
from opsplit.prox import Zero
from opsplit.stopping import MaxIterations

FIXTURES = observed.FIXTURES.with_name("0.3.0")


def pickles():
    problems, runs = programs.problems(), programs.runs()
    finished = {(name, "automatic"): solve(problem) for name, problem in problems.items()}
    finished |= {(name, "chosen"): solve(problems[name], solver) for name, solver in programs.finishers().items()}
    with warnings.catch_warnings(action="ignore"):
        unfinished = {name: solve(problem, max_iterations=2) for name, problem in problems.items()}
        few = MaxIterations(2)
        given = {name: solve(problem, Solver(each.scheme, each.step, few)) for name, (problem, each) in runs.items()}
        proofs = {name: solve(problem) for name, problem in programs.without_solution().items()}
    return {
        "problems": [(Problem(op, Zero()), observed.behaviour(op, shape)) for op, shape in programs.operators()],
        "unknowns": {name: problems[name] for name in ("unknowns", "stacked", "products")},
        "solvers": {name: solver for name, (_, solver) in runs.items()},
        "results": {"finished": finished, "unfinished": unfinished, "given": given, "proofs": proofs},
    }


def main():
    write_fixtures.write_shared(FIXTURES, programs)
    write_fixtures.write_lines(FIXTURES / "finishers.json", {k: v.to_spec() for k, v in programs.finishers().items()})
    for name, value in pickles().items():
        (FIXTURES / f"{name}.pickle").write_bytes(pickle.dumps(value, protocol=4))
    with (FIXTURES / "unknowns.json").open("w") as file, contextlib.redirect_stdout(file):
        cli.main(["solve", str(FIXTURES / "unknowns.toml"), "--json"])
    write_manual.main()


if __name__ == "__main__":
    main()
