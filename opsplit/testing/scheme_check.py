"""The problems and the steps on which a scheme is checked, within what it claims."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from opsplit.assembly.solver import Solver
from opsplit.core import checks, traits
from opsplit.core.errors import OpsplitTypeError
from opsplit.core.proofs import proven_bound
from opsplit.core.protocols import NextStep, Run, SplittingScheme
from opsplit.steps.scale import natural_step, usable_step
from opsplit.testing.bound_check import check_bounds
from opsplit.testing.given_trial import GivenTrial, Problems, given_problems
from opsplit.testing.known_problems import Known, known_problems
from opsplit.testing.known_trial import KnownTrial
from opsplit.testing.scheme_report import SchemeReport, listed
from opsplit.testing.subject import Broken
from opsplit.testing.trial import Case, Trial, has_concave_term, is_convex

_OF_BOUND = (0.5, 0.98)  # the steps to try, as fractions of a finite bound
_OF_ANY = (0.5, 5.0)  # the same as multiples of 1/L, where any step is claimed. A gradient step survives only the first
_UNPROVEN = 0.5
_WORST_CASE = "worst case"
_PASS_SOME = "If it is meant for others, pass those as problems=[...]."


def check_scheme(scheme: SplittingScheme, problems: Problems | None = None, *, seed: int = 0) -> SchemeReport:
    """Raise `AssertionError`, with the smallest problem that shows it, if a scheme does not do what it claims.

    On small problems with known answers, it checks that fixed points are solutions; that the scheme converges at steps
    up to 0.98 of the bound of its `theorems`; that runs are pure and repeatable; and that `linear`, `stateful`,
    `relaxation`, `shift`, `merit`, `report` and `initial` hold. Passing is evidence, not proof.

    With the `cvxpy` extra, it also holds the bound of a theorem for convex terms against `analysis.worst_case`.

    Where no theorem applies, the scheme need not converge, but it may not rest with y = z at a wrong point. It has to
    solve at least one problem, one of `problems`, and one with a concave term if it declares `takes_concave`.

    Args:
        scheme: Anything with `bind(run)`.
        problems: Small problems of your own, to try as well: a list, or a mapping by name. Each is a `Problem` or a
            pair (problem, x0). A run has solved one if its optimality reaches 1e-5 within 3000 iterations. It fails if
            it rests at a wrong point, or if it cycles or blows up at a step that a theorem covers. It is skipped if it
            is only slow, or if the automatic solver finds no solution either. `linear`, `relaxation`, `shift` and
            `report` are checked on the known problems alone.
        seed: Chooses the data of the known problems.

    Returns:
        What `ran`, and what was `skipped` and why, such as a problem that `bind` refuses with a `ValueError` or a
            `TypeError`. Print it.

    Example:
        >>> from opsplit.schemes import ForwardBackward
        >>> from opsplit.testing import check_scheme
        >>> report = check_scheme(ForwardBackward())
        >>> "smooth + l1 - l2" in report.skipped  # it takes no concave term
        True
    """
    __tracebackhide__ = True  # pytest shows the caller's line
    checks.implements("scheme", scheme, "bind", "a scheme, such as DouglasRachford()")
    name = type(scheme).__name__ if " at 0x" in repr(scheme) else checks.brief(scheme)
    given, seed = given_problems(problems), checks.integer("seed", seed)
    cases: list[Case] = [*known_problems(seed), *given]
    ran: dict[str, str] = {}
    skipped: dict[str, str] = {}
    with np.errstate(all="ignore"):
        accepted = _accepted(scheme, cases, skipped)
        for trial, rules in _trials(scheme, accepted):
            try:
                _keep_rules(trial, rules)
            except Broken as fault:
                raise AssertionError(
                    f"{name} breaks a rule: {fault.args[0]}.\n"
                    f"Counterexample: {trial.case}, step = {trial.step!r}\nFound: {fault.args[1]}."
                ) from fault.__cause__
            notes = ran if trial.unsolved is None else skipped
            notes.setdefault(trial.case.name, _note(trial))

    def require_one_of(group: Sequence[Case], failure: str) -> None:
        __tracebackhide__ = True
        if not any(each.name in ran for each in group):
            reasons = listed({each.name: skipped[each.name] for each in group})
            raise AssertionError("\n".join([f"{name} {failure}", *reasons]))

    none = "solves none of the problems that it takes" if accepted else "refuses every problem"
    require_one_of(cases, f"{none}. {_PASS_SOME}")
    if given:
        require_one_of(given, "solves none of the problems that were given.")
    if traits.takes_concave(scheme):
        concave = [case for case in cases if has_concave_term(case)]
        require_one_of(concave, f"declares takes_concave, but solves no problem with a concave term. {_PASS_SOME}")
    tried, reason = check_bounds(scheme, name, seed)
    if tried:
        ran[_WORST_CASE] = f"no iteration expands below the bound, on {tried} class{'es' * (tried > 1)} of convex terms"
    else:
        skipped[_WORST_CASE] = reason
    return SchemeReport(name, ran, skipped)


class _Listener:
    """A step policy that only keeps the run that it is bound to."""

    run: Run | None = None

    def bind(self, run: Run, /) -> NextStep:
        self.run = run
        return lambda _: 1.0


def _accepted(scheme: SplittingScheme, cases: Sequence[Case], skipped: dict[str, str]) -> list[tuple[Case, Run]]:
    """Return the problems that the scheme takes, each with its run, and note why it does not take the others."""
    accepted = []
    for case in cases:
        listener = _Listener()
        solver = Solver(scheme, listener)
        try:
            solver.iterate(case.problem, case.x0)
        except (ValueError, TypeError) as refusal:
            skipped.setdefault(case.name, _refused(refusal))
            continue
        if listener.run is None:
            skipped.setdefault(case.name, "its run does not start with the scheme")
        else:
            accepted.append((case, listener.run))
    return accepted


def _refused(error: Exception) -> str:
    """Leave out the advice after the first sentence, which is for someone who wants to solve the problem."""
    return f"refused: {str(error).partition('. ')[0].removesuffix('.') or type(error).__name__}"


def _trials(
    scheme: SplittingScheme, accepted: Sequence[tuple[Case, Run]]
) -> Iterator[tuple[Trial, Sequence[Callable[[], None]]]]:
    """Yield each trial with its rules. Those that do not depend on the step are tried once on a problem."""
    bounds = [proven_bound(run) for _, run in accepted]
    for (case, run), bound in zip(accepted, bounds, strict=True):
        kind: type[Trial] = KnownTrial if isinstance(case, Known) else GivenTrial
        if bound:
            unit, factors = (bound, _OF_BOUND) if bound < math.inf else (natural_step(run), _OF_ANY)
            short, long = (kind(scheme, case, run, k * unit, proven=True, claimed=True) for k in factors)
            yield short, short.rules()
            yield long, [long.convergence, long.merit]
        else:
            step = usable_step(run, _UNPROVEN * natural_step(run))
            trial = kind(scheme, case, run, step, proven=False, claimed=not any(bounds) and is_convex(case))
            yield trial, [trial.convergence] if any(bounds) else trial.rules()


def _keep_rules(trial: Trial, rules: Sequence[Callable[[], None]]) -> None:
    for rule in rules:
        try:
            rule()
        except Broken:
            raise
        except Exception as error:
            lacking = isinstance(error, OpsplitTypeError) and not trial.first  # a term lacks what the scheme asks of it
            if lacking or (not trial.claimed and isinstance(error, ValueError | TypeError | ArithmeticError)):
                trial.unsolved = _refused(error)
                return
            raise Broken("it must not raise on a problem that `bind` takes", f"it raised {error!r}") from error


def _note(trial: Trial) -> str:
    if trial.unsolved is None:
        return "solved, within its theorems" if trial.proven else "solved, with no theorem"
    if trial.proven:
        return trial.unsolved
    missing = next((theorem.missing for theorem in traits.theorems_of(trial.run) if theorem.missing), None)
    return f"{trial.unsolved}, and " + (f"its theorem needs {missing}" if missing else "no theorem covers it")
