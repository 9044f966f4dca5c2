"""From the end of a run to its `Result`, in the user's variable and terms."""

import math
from collections.abc import Sequence

from opsplit.assembly.outcome import outcome_of
from opsplit.assembly.result import Certified, Result
from opsplit.assembly.solver import Solver
from opsplit.assembly.start import Presolved
from opsplit.certificates.optimality import Candidate, Certificate
from opsplit.core.arrays import Array, Shape, in_precision_of
from opsplit.core.costs import Costs
from opsplit.core.device import as_array
from opsplit.core.protocols import StoppingCriterion
from opsplit.core.state import State
from opsplit.core.traits import is_tolerance
from opsplit.loop.drive import Driver
from opsplit.loop.endings import Ending
from opsplit.methods.memory import Resume
from opsplit.model.iterate import as_released
from opsplit.planning.plan import Plan
from opsplit.planning.planner import Planner
from opsplit.planning.request import KINDS, SPLITTING, Request


def result_of(
    presolved: Presolved,
    solver: Solver,
    stop: StoppingCriterion,
    plan: Plan,
    planner: Planner,
    driver: Driver,
    ending: Ending,
    state: State,
    history: dict[str, Array],
    costs: Costs,
) -> Result:
    """`state` is the driver's last step, as a user sees it. Floating-point warnings have to be off."""
    model, shape, termination = presolved.model, presolved.shape, driver.termination
    outcome = outcome_of(driver, ending, presolved.start.iterate.x, state.residual, had_tolerance=is_tolerance(stop))
    certified = _certified(outcome.candidate, outcome.certificate, shape)
    outcome, termination.accepted = outcome._replace(candidate=None), None  # room for the warm start
    resume = Resume(driver.stepper.memory(driver.step), planner.twins_given_up, termination.asked)
    if "optimality" in history and history["optimality"].size == state.iteration:
        history["optimality"][-1] = certified.optimality  # of the point that is returned
    ending = outcome.ending
    return Result(
        solution=outcome.solution.reshape(shape).copy(),
        objective=outcome.objective,
        status=ending.status,
        message=ending.message,
        guarantee=outcome.guarantee,
        elapsed=costs.elapsed(),
        evaluations=driver.evaluations,
        proxes=driver.proxes,
        products=costs.products,
        factorisations=costs.factorisations,
        gap=ending.gap,
        history=history,
        state=state,
        solver=_repeating(solver, stop, planner.request, driver),
        methods=tuple(driver.names),
        plan=plan,
        events=tuple(planner.events),
        certificate=outcome.certificate,
        farkas=ending.farkas and _shaped(ending.farkas, shape),
        ray=None if ending.ray is None else ending.ray.reshape(shape),
        _certified=certified,
        _resume=resume,
        _setup=planner.setup if planner.setup.is_worth_keeping else None,
        _layout=None if model.flattening is None else model.flattening.layout,
        _violation=outcome.violation,
    )


def _repeating(solver: Solver, stop: StoppingCriterion, request: Request, driver: Driver) -> Solver:
    """Return the solver with the parts of the run's first splitting filled in, and marked as chosen."""
    parts = {kind: getattr(driver.parts or solver, kind) for kind in KINDS}
    if driver.names[0] != SPLITTING:  # with these in it, the solver would begin otherwise
        parts |= {"step": solver.step, "scaling": solver.scaling}
    chosen = [kind for kind, part in parts.items() if part is not None and kind not in request.given]
    return Solver(**parts, stop=stop, arrange=request.arranges, methods=solver.methods, chosen=chosen)


def _shaped(duals: Sequence[Array], shape: Shape) -> tuple[Array, ...]:
    return tuple(as_array(dual if shape or dual.size > 1 else dual.reshape(())).copy() for dual in duals)


def _certified(candidate: Candidate | None, certificate: Certificate | None, shape: Shape) -> Certified:
    if candidate is None or certificate is None:
        return Certified((math.nan, ()))
    duals = [in_precision_of(candidate.model.like, dual) for dual in as_released(candidate.model, candidate.duals)]
    return Certified((certificate.optimality, _shaped(duals, shape)))
