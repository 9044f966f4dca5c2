"""Write the fixtures of 0.2.0 with its code. In the root of the repository:

mkdir ../released && git archive fce1d54 opsplit | tar -x -C ../released
PYTHONPATH=../released:tests python -P -m release.write_fixtures_0_2
"""

import pickle

from release import observed, write_fixtures
from release import programs_0_2 as programs

from opsplit import Problem, Solver, solve
from opsplit.prox import Zero
from opsplit.stopping import MaxIterations

FIXTURES = observed.FIXTURES.with_name("0.2.0")


def pickles():
    problems = programs.problems()
    finished = {(name, "automatic"): solve(problem) for name, problem in problems.items() if name != "large picture"}
    finished |= {(name, "own terms"): solve(problems[name], solver) for name, solver in programs.finishers().items()}
    runs = programs.runs()
    return {
        "problems": [(Problem(op, Zero()), observed.behaviour(op, shape)) for op, shape in programs.operators()],
        "solvers": {name: solver for name, (_, solver) in runs.items()},
        "results": {
            "finished": finished,
            "unfinished": {
                name: solve(problem, Solver(solver.scheme, solver.step, MaxIterations(2)))
                for name, (problem, solver) in runs.items()
                if name in ("three dr", "mapped dr", "mapped primal-dual", "three davis-yin")
            },
        },
    }


def main():
    FIXTURES.mkdir(exist_ok=True)
    write_fixtures.write_shared(FIXTURES, programs)
    for name, value in pickles().items():
        (FIXTURES / f"{name}.pickle").write_bytes(pickle.dumps(value, protocol=4))


if __name__ == "__main__":
    main()
