"""The terms that a scheme takes by their proxes, and the refusal of a problem that has others."""

from opsplit.core.errors import OpsplitValueError
from opsplit.core.protocols import OwnTerm, Run


def _refusal(run: Run, reason: str) -> OpsplitValueError:
    """Return an error that names the simplest scheme for these terms."""
    nonsmooth = [h for h in run.terms if not h.smooth]
    if run.p:
        other = "FourOperator(), or " if len(nonsmooth) == 2 and all(h.plain for h in nonsmooth) else ""
        return OpsplitValueError(f"{type(run.scheme).__name__} {reason}. Use {other}the automatic choice of solve.")
    if len(nonsmooth) <= 2 and all(h.plain for h in nonsmooth):
        simplest = "FISTA() or " if len(nonsmooth) <= 1 else "DavisYin() or "
    else:
        simplest = "PrimalDual() or " if all(h.properties.convex is not False for h in nonsmooth) else ""
    return OpsplitValueError(f"{type(run.scheme).__name__} {reason}. Use {simplest}ADMM().")


def _plain(run: Run, terms: list[OwnTerm]) -> list[OwnTerm]:
    if mapped := [h for h in terms if not h.plain]:
        raise _refusal(run, f"needs the prox of {mapped[0]!r}, which has none since it acts through a map")
    return terms


def nonsmooth_terms(run: Run, most: int) -> list[OwnTerm]:
    """Return the terms that are not smooth, if there are at most so many and each has a prox."""
    nonsmooth = _plain(run, [h for h in run.terms if not h.smooth])
    if len(nonsmooth) > most:
        reason = f"takes at most {most} term{'s' * (most > 1)} without a `gradient` and a declared `lipschitz`"
        raise _refusal(run, f"{reason}, but got {len(nonsmooth)}: {', '.join(map(repr, nonsmooth))}")
    return nonsmooth


def with_proxes(run: Run, most: float) -> list[OwnTerm]:
    """Return all the terms, smooth or not, if there are at most so many and each has a prox."""
    terms = _plain(run, list(run.terms))
    if len(terms) > most:
        raise OpsplitValueError(
            f"{type(run.scheme).__name__} takes at most {most} terms, but got {len(terms)}. Use MalitskyTam()."
        )
    return terms


def sets(run: Run) -> list[OwnTerm]:
    """Return all the terms, if each is a set with a projection."""
    if functions := [h for h in run.terms if not h.properties.indicator]:
        raise _refusal(run, f"takes only sets, but {functions[0]!r} does not declare `indicator=True`")
    return _plain(run, list(run.terms))


def has_one_prox(run: Run) -> bool:
    """Return whether the sum of the terms without a gradient has a prox."""
    return not getattr(run.g, "objection", None)


def require_one_prox(run: Run) -> None:
    """Refuse terms without a gradient whose sum has no prox."""
    if (objection := getattr(run.g, "objection", None)) and run.terms:
        raise _refusal(run, objection)
