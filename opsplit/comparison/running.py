"""`compare`: every solver on every problem."""

from __future__ import annotations

import os
from collections.abc import Mapping
from concurrent.futures import Executor
from contextlib import ExitStack, closing

from opsplit.assembly.problem import Point
from opsplit.comparison import execution, recording
from opsplit.comparison.isolation import one_blas_thread
from opsplit.comparison.journal import Journal
from opsplit.comparison.one_run import Success
from opsplit.comparison.report import Comparison
from opsplit.comparison.results_format import Header
from opsplit.comparison.rows import Key, Outcome
from opsplit.comparison.starts import Draw, Starts
from opsplit.comparison.study import Study
from opsplit.core import checks
from opsplit.digests.digester import Digester
from opsplit.loop.observers import Record


def compare(
    problems: Mapping[str, object],
    solvers: Mapping[str, object],
    *,
    executor: Executor | execution.Client | None = None,
    x0: Point | Draw | None = None,
    starts: Starts = None,
    success: Success = None,
    record: Record = (),
    results: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Run every solver on every problem.

    Each run gets its own copy of the problem and one BLAS thread, so its time includes its own factorisation and its
    numbers do not depend on the executor. A run that raises becomes a row with the status "error".

    A results file belongs to one study, which is known by its names, data, seeds, solvers, `x0`, `starts`, `success`
    and `record`:

    - A family is known by its arguments and first instance, a module or a library's function by its name, and a term on
      a Dask worker as its worker finds it. Your own function is known by its compiled code and the values it reads.
    - An object of your own class is known by its attributes, its methods, and the constants that they read from their
      class or module. Lists, dictionaries and sets there, and whatever a method assigns there, count as caches.
    - Caches are left out, as are factorisations, any `functools.cached_property`, the counters of PyLops, and the
      counters and warm starts of pyproximal.
    - An object that cannot be pickled is refused. Functions, locks, open text files, executors and SciPy's `splu` are
      fine as they are.

    Args:
        problems: By name: a `Problem`, a pair `(problem, x0)`, an `Instance`, a `Family`, or a `Grid` of these.
        solvers: By name: a `Solver`, its spec, None for the automatic choice, a `Baseline`, or a `Grid` of these.
        executor: A `concurrent.futures.Executor` or a `distributed.Client`. It is left open. With processes, a
            baseline or a recorded function that does not pickle is refused at once. Windows allows 61 workers.
        x0: The start for the problems that bring none, or a function `(instance, rng)` that draws one.
        starts: How many starts each instance gets, or a list of them. Of a count, the first is the usual one, and the
            others are drawn by `x0` if that is a function, or else are standard normal. See `Comparison.best`.
        success: A number that the objective must end below, or a function `(result, instance) -> bool`. By default a
            run succeeds if it converges.
        record: What to keep of each iteration, for plots and tables: the names that `solve` takes, "path" for the
            iterates of a variable with two entries, and mappings from names to functions of `(state)` or of
            `(state, instance)`. A function's last value becomes a column, so it cannot be named as another column,
            or "path", "x" or "solution". The time that those functions take is not charged to the run.
        results: A file to which each run is saved as it ends. If it exists, the study goes on from it. A last
            line that a kill cut short is dropped. If the file is replaced or removed during the study, the file at that
            path gets every run that it lacks. If something else takes its place, that is left as it is, and the runs go
            to a new file that a warning names.
        progress: Show a progress bar. By default there is one if standard error is a terminal.

    Returns:
        A `Comparison` of all the runs. None of them gives a `ConvergenceWarning`, and no solution is kept.

    Raises:
        KeyboardInterrupt: After Ctrl-C. It has the comparison so far as `result`.

    Example:
        >>> from opsplit import Problem, Solver, compare
        >>> from opsplit.prox import L1, SquaredNorm
        >>> from opsplit.schemes import FISTA
        >>> problems = {"shrink": Problem(SquaredNorm(1, [3.0, 0.5]), L1())}
        >>> study = compare(problems, {"default": None, "FISTA": Solver(FISTA())})
        >>> [(row["solver"], row["status"]) for row in study.rows()]
        [('default', 'converged'), ('FISTA', 'converged')]
    """
    from tqdm.auto import tqdm

    execution.check(executor)
    hidden = None if progress is None else not checks.flag("progress", progress)
    study = Study(problems, solvers, x0, success, record, starts)
    execution.check_sendable(_functions(study), executor)
    outcomes: dict[Key, Outcome] = {}
    with ExitStack() as stack:
        stack.enter_context(one_blas_thread())
        file = None
        if results is not None:
            header = Header(
                Digester.edition, study.identity(Digester.edition), study.problems, study.solvers, study.starts
            )
            file = stack.enter_context(closing(Journal(results, header, study.identity)))
            outcomes |= file.outcomes
        bar = stack.enter_context(tqdm(total=len(study), initial=len(outcomes), unit="run", disable=hidden))
        tasks = ((key, task) for key, task in study.tasks() if key not in outcomes)
        ended = execution.serially(tasks) if executor is None else execution.concurrently(tasks, executor)
        try:
            for key, outcome, final in stack.enter_context(closing(ended)):
                outcomes[key] = outcome
                if file is not None and final:
                    file.save(key, outcome)
                bar.update()
        except KeyboardInterrupt as interrupt:
            vars(interrupt)["result"] = Comparison(study.problems, study.solvers, outcomes, study.problem, study.starts)
            raise
    return Comparison(study.problems, study.solvers, outcomes, study.problem, study.starts)


def _functions(study: Study) -> dict[str, object]:
    """Return the user's functions that go with each run, by what a message calls them."""
    recorded = recording.functions(study.settings.record)
    functions: dict[str, object] = {f"The function {name!r} in record": each for name, each in recorded.items()}
    functions |= {f"The function of the baseline {name!r}": each for name, each in study.baselines.items()}
    return functions | ({"The function x0": study.settings.x0} if callable(study.settings.x0) else {})
