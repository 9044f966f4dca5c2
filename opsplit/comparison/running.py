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

    Args:
        problems: By name: a `Problem`, a pair `(problem, x0)`, an `Instance`, a `Family`, or a `Grid` of these.
        solvers: By name: a `Solver`, its spec, None for the automatic choice, a `Baseline`, or a `Grid` of these.
        executor: A `concurrent.futures.Executor` or a `distributed.Client`. It is left open.
        x0: The start for the problems that bring none, or a function `(instance, rng)` that draws one.
        starts: How many starts each instance gets, or a list of them. Of a count, the first is the usual one, and the
            others are drawn by `x0` if that is a function, or else are standard normal. See `Comparison.best`.
        success: A number that the objective must end below, or a function `(result, instance) -> bool`. By default a
            run succeeds if it converges.
        record: What to keep of each iteration, for plots and tables: the names that `solve` takes, "path" for the
            iterates of a variable with two entries, and mappings from names to functions of `(state)` or of
            `(state, instance)`. The time that those functions take is not charged to the run.
        results: A file to which each run is saved as it ends. If it exists, the study goes on from it.
        progress: Show a progress bar. By default there is one if standard error is a terminal.

    After Ctrl-C, the `KeyboardInterrupt` has the comparison so far as `result`.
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
