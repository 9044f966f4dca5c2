"""The `Plan` of a run that is about to begin."""

from collections.abc import Iterator

from opsplit.certificates.verdict import Tolerances
from opsplit.core.protocols import StoppingCriterion
from opsplit.planning import rules
from opsplit.planning.plan import Decision, Plan
from opsplit.planning.planner import Planner
from opsplit.planning.request import KINDS, SPLITTING


def plan_of(planner: Planner, stop: StoppingCriterion, *, is_stop_given: bool) -> Plan:
    first, methods = planner.first, planner.request.methods
    later = [SPLITTING, *planner.finishers] if SPLITTING in methods and first.hands_over else []
    for_stop = Decision(
        "stop", stop, "user" if is_stop_given else "opsplit", "only the certificate can show a solution"
    )
    return Plan(
        methods=tuple(dict.fromkeys([first.name, *later])),
        presolve=tuple(_presolve(planner)),
        form=first.iterates_on,
        decisions=(*_decisions(planner), for_stop),
        linear_solver=first.linear_solver,
        test=_test(planner, stop),
        triggers=tuple(trigger.description for trigger in planner.triggers(first, 0) if trigger.description),
    )


def _presolve(planner: Planner) -> Iterator[str]:
    model, first, order = planner.model, planner.first, planner.splittings.order
    if model.flattening is not None:
        yield f"The unknowns become one flat variable of {model.space.entries} entries"
    yield from planner.changes
    if first.model.given is not first.model:
        yield "Nearly dependent columns are centred, by a change of variable"
    if first.hands_over and order != sorted(order) and min(order) >= 0:
        yield f"The terms are taken in the order {', '.join(str(index + 1) for index in order)}, with smooth ones first"


def _decisions(planner: Planner) -> Iterator[Decision]:
    parts, request = planner.first.parts, planner.request
    for kind in KINDS:
        if kind in request.given:
            yield Decision(kind, getattr(parts or request.own, kind), "user", "it was given")
        elif parts is not None:
            yield Decision(kind, getattr(parts, kind), "opsplit", parts.reasons.get(kind, "none, unless you name one"))
        else:
            may_split = SPLITTING in request.methods and planner.first.hands_over
            later = "chosen if splitting takes over" if may_split else "none, with no splitting"
            yield Decision(kind, None, "opsplit", later)


def _test(planner: Planner, stop: StoppingCriterion) -> str:
    assert planner.termination is not None
    if not planner.model.is_exact:
        return "The fixed-point residual, since a prox is not exact"
    if (residual := rules.residual_in(stop)) is None:
        return "The criterion's own. The certificate is computed where it asks for it, and for the result"
    tolerances: Tolerances = planner.termination.tolerances(residual.rtol)
    kkt = f"The KKT test, to {tolerances.kkt:.3g}"
    if planner.model.nonlinear:
        return f"{kkt}, with each nonlinear map's derivative as K. It shows a stationary point"
    if not tolerances.gap:
        return kkt + ". Beside a concave term it shows that a point is critical" * bool(planner.model.concave)
    when = "" if rules.is_picture(planner.model) else " once the run is slow"
    return f"{kkt}, or{when} the gap test, to {tolerances.gap:.3g}"
