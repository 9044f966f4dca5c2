"""The built-in methods, which are registered and chosen as anyone's are.

Each binds to a `Stepper` and not to a generator, in order to count its proxes and to show its own states.
"""

from dataclasses import dataclass

from opsplit.core import checks
from opsplit.core.errors import OpsplitValueError
from opsplit.core.properties import properties_of
from opsplit.linalg.routes import is_picture
from opsplit.methods.graph.first_step import typical_step
from opsplit.methods.graph.method import Graph
from opsplit.methods.graph.metric import Metric
from opsplit.methods.lagrangian.method import AugmentedLagrangian
from opsplit.methods.memory import GraphMemory
from opsplit.methods.method import Task
from opsplit.methods.newton.method import Newton, balanced_step
from opsplit.methods.newton.steps import applies_to, is_small
from opsplit.methods.stepper import AnyStepper, Stepped
from opsplit.methods.working.method import WorkingSets, first_point
from opsplit.methods.working.sparse_fit import SparseFit, sparse_fit
from opsplit.planning import rules
from opsplit.planning.on_terms import suits_multipliers
from opsplit.planning.request import SPLITTING
from opsplit.planning.splittings import Splittings

WARM_BUDGET = 150
"""The iterations of splitting that a try from a warm start may cost."""

# A differenced prox shows second derivatives only within some orders of 1/step. So once a few tries at the run's own
# step have failed, they go round these multiples of the balanced one. None is the run's again.
_OWN_TRIES, _OTHER_STEPS = 3, (1.0, 1e2, 1e-2, None)


@dataclass(frozen=True)
class PlannedTask(Task):
    """A task with what the run has set up already.

    Attributes:
        running: For a try, the splitting that it would finish and its latest step. None before the first iteration.
        failures: How many tries have failed.
    """

    splittings: Splittings
    running: tuple[AnyStepper, Stepped] | None = None
    failures: int = 0


class BySplitting:
    """A scheme on the terms or on their graph form."""

    def applies(self, task: PlannedTask, /) -> bool:
        return True

    def bind(self, task: PlannedTask, /) -> AnyStepper:
        for term in task.model.nonlinear.values():
            if not properties_of(term).differentiable:
                raise _no_splitting(term, task)
        return task.splittings.first(task.start)


def _no_splitting(term: object, task: PlannedTask) -> OpsplitValueError:
    if task.model.space.device:
        fix = "Move the data to host memory"
    elif not task.model.is_exact:
        fix = "Take out the denoiser or the inexact prox"
    elif given := " and ".join(task.splittings.request.given):
        fix = f"Leave the {given} out of the solver"
    else:
        fix = "Leave the solver's methods out"
    return OpsplitValueError(
        f"No splitting scheme can take {checks.brief(term)}, which is a nonsmooth function of a nonlinear map. {fix}, "
        f"so that the method {AugmentedLagrangian.name!r} runs, or put a smooth operator around the map, such as "
        "envelope(op, mu)."
    )


class ByMultipliers:
    """The augmented Lagrangian method, for a nonlinear map, or a nonlinear expression beside several proxes."""

    def applies(self, task: PlannedTask, /) -> bool:
        model = task.model
        if model.space.device or model.concave or not model.is_exact:
            return False
        return bool(model.nonlinear) or suits_multipliers(model)

    def bind(self, task: PlannedTask, /) -> AnyStepper:
        for index, term in task.model.nonlinear.items():
            if any(block.subtracted and not block.has_gradient for block in task.model.around(index)):
                raise OpsplitValueError(
                    f"{checks.brief(term)} is concave and nonsmooth, which no method takes behind a nonlinear map. "
                    "Use minus(envelope(op, mu)), or subtract op of a new unknown and tie that to the map with Point."
                )
        return AugmentedLagrangian(task.model, task.splittings.order, task.start)


class OnWorkingSets:
    """A sparse fit, a few columns at a time."""

    def applies(self, task: PlannedTask, /) -> bool:
        return not task.model.space.device and _fit(task) is not None

    def bind(self, task: PlannedTask, /) -> AnyStepper | None:
        """Return None if the start shows that the answer is not sparse."""
        model, fit = task.splittings.centred, _fit(task)
        assert fit is not None
        x = first_point(model, fit, task.start)
        return None if x is None else WorkingSets(model, task.splittings.order, fit, x, task.start)


def _fit(task: PlannedTask) -> SparseFit | None:
    model, order = task.splittings.centred, task.splittings.order
    return model.once(("sparse fit", *order), lambda: sparse_fit(model, order))


class NewtonSteps:
    """Semismooth Newton steps on the optimality conditions."""

    finishes = True

    def applies(self, task: PlannedTask, /) -> bool:
        model = task.model
        return model.is_exact and not (model.is_remote or model.is_nonconvex or model.space.device)

    def bind(self, task: PlannedTask, /) -> Newton | None:
        """Return None if the problem is too large for them."""
        if task.running is None:
            return _from_a_warm_start(task)
        splitting, step = task.running
        if isinstance(splitting, Graph) and splitting.is_scaled and splitting.form.may_change:
            form, length = splitting.form, splitting.form.typical_step(splitting.steps(step))  # type: ignore[arg-type]
        else:
            form, length = task.splittings.scaled_form, splitting.typical_step(step)
        if not applies_to(form):
            return None
        factor = _OTHER_STEPS[(task.failures - _OWN_TRIES) % len(_OTHER_STEPS)]
        if factor and task.failures >= _OWN_TRIES and is_small(form):
            balanced = balanced_step(form, task.start.iterate)
            length = factor * balanced if balanced else length
        return Newton(form, length, task.start.done, task.running)


def _from_a_warm_start(task: PlannedTask) -> Newton | None:
    model, start = task.model, task.start
    memory = start.memory if isinstance(start.memory, GraphMemory) else None
    if not model.is_convex or is_picture(model.space, model.maps):
        return None
    if not model.needs_graph and memory is None and rules.factorisation_cost(model) > WARM_BUDGET / 20:
        return None  # the terms' own factors make splitting cheaper
    if not applies_to(form := task.splittings.scaled_form):
        return None
    # Not the earlier run's own steps: those suit its active set, and their spread would grow over many runs.
    length = None if memory is None else memory.typical_step
    length = length or typical_step(Metric(form, form.equilibrated), form.model.enter(start.iterate.x))
    return Newton(form, length, start.done, None)


BUILT_IN = {
    AugmentedLagrangian.name: ByMultipliers,
    WorkingSets.name: OnWorkingSets,
    SPLITTING: BySplitting,
    Newton.name: NewtonSteps,
}
"""In the order in which the automatic choice prefers them."""
