"""The steps that a method yields, as the loop holds them."""

import math
from collections.abc import Callable, Sequence
from itertools import islice

from opsplit.core import checks
from opsplit.core.arrays import in_double, in_precision_of, norm
from opsplit.core.errors import OpsplitTypeError, OpsplitValueError
from opsplit.core.state import Status
from opsplit.methods.memory import Memory, OwnMemory
from opsplit.methods.method import Step, Task
from opsplit.methods.stepper import Finisher
from opsplit.model.iterate import Iterate, cancelling, from_terms

_NEAR = 1e-6  # the relative residual from which a try is put to the certificate


class Yielded(Finisher):
    """The steps of a method for a task. Once they end, it repeats the last and is spent."""

    first_check = 30

    def __init__(self, task: Task, steps: object, order: Sequence[int], theorem: str | None) -> None:
        if not hasattr(steps, "__next__"):
            raise OpsplitTypeError(
                f"The bind of the method {task.name!r} must yield a Step for each iteration, but it returned "
                f"{checks.brief(steps)}."
            )
        self.name, self.model, self.order, self._theorem = task.name, task.model, order, theorem
        self.linear_solver = "its own"
        self._steps, self._done = steps, task.start.done
        self._latest, self._has_found = Step(task.x0, 0.0), False

    def _next(self) -> Step | None:
        if (step := next(self._steps, None)) is None:
            return None
        if not isinstance(step, Step):
            raise OpsplitTypeError(f"The method {self.name!r} must yield Step(x, residual), not {checks.brief(step)}.")
        x = checks.floats(f"The x of the method {self.name!r}", step.x)
        if x.shape != self.model.space.shape:
            raise OpsplitValueError(
                f"The method {self.name!r} gave an x of shape {x.shape}, but the variable has shape "
                f"{self.model.space.shape}. Give it the shape of task.x0."
            )
        # A copy, since a method in plain NumPy is likely to update its x in place.
        self._latest = step._replace(x=in_precision_of(self.model.like, x).copy(), residual=float(step.residual))
        return self._latest

    def step(self) -> Step:
        self.is_spent = self._has_found or self._next() is None
        self._done += 1
        return self._latest._replace(iteration=self._done)

    def attempt(self, start: Iterate, budget: float, accepts: Callable[[Iterate], bool]) -> bool:
        """Its steps have begun at `start`. The certificate sees those that have all but come to rest, and the last."""
        untested = None
        for step in islice(iter(self._next, None), math.ceil(budget)):
            self.full_cost, untested = self.full_cost + self.step_cost, step
            if step.residual <= _NEAR * norm(step.x):
                untested, self._has_found = None, accepts(self.iterate(step))
                if self._has_found:
                    return True
        self._has_found = untested is not None and accepts(self.iterate(untested))
        return self._has_found

    def iterate(self, step: Step) -> Iterate:
        x = in_double(step.x)
        if step.duals is None:
            return Iterate(step.x, cancelling(self.model, {}, x) or {})
        if len(duals := step.duals()) != len(self.model.terms):
            raise OpsplitValueError(
                f"The method {self.name!r} gave {len(duals)} duals for {len(self.model.terms)} terms. Give one for "
                "each of task.terms, with None for a term that has a gradient."
            )
        model = self.model.linearised(x) if self.model.nonlinear else self.model
        return Iterate(step.x, from_terms(model, duals, x, flat=True))

    def memory(self, step: Step) -> Memory:
        return None if step.resume is None else OwnMemory(self.name, step.resume)

    def merit(self, step: Step) -> float:
        return sum(float(term(step.x)) for term in self.model.terms)

    def guarantee(self, step: Step, status: Status) -> tuple[str | None, str]:
        return self._theorem, "" if self._theorem else f"the method {self.name!r} states no guarantee"
