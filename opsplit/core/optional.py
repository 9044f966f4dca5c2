"""Everything that a part may say about itself beyond its one method. `traits` reads these, with their defaults."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Protocol, runtime_checkable

from opsplit.core.arrays import Array
from opsplit.core.properties import Properties
from opsplit.core.protocols import Run, SplittingScheme, StoppingCriterion
from opsplit.core.state import State
from opsplit.core.theory import Theorem
from opsplit.core.workspace import Workspace


@runtime_checkable
class HasGradient(Protocol):
    """A term with a gradient, which schemes may take in place of its prox. With a value and this, it needs no prox."""

    def gradient(self, x: Array, /) -> Array:
        """Return the gradient at x."""


@runtime_checkable
class HasSecondDerivative(Protocol):
    """A separable loss or penalty with second derivatives for Newton steps, which otherwise take finite differences."""

    def second_derivative(self, x: Array, /) -> Array:
        """Return the second derivative of each entry's function, in the shape of the real x, with inf at a kink.

        For a function of the norms of groups, it is that of the entry's group with respect to its norm.
        """


class TermTraits(HasGradient, HasSecondDerivative, Protocol):
    """What an operator may have, beside its value and its prox. Each is optional. See also `TermStructure`."""

    @property
    def properties(self) -> Properties:
        """What the automatic choice and the theorems read."""

    def subgradient(self, x: Array, /) -> Array:
        """For a convex function, return any subgradient at x. `minus` takes it by that."""

    def workspace(self) -> Workspace:
        """Return the prox for one run, which may be tracked, warm-started or remote."""


class SchemeTraits(Protocol):
    """What a scheme may have, beside `bind`. Each is optional, and a flag may be a plain attribute: `linear = True`.

    Those that speak of its own terms count only with `own_terms = True`. A subclass that overrides `bind` does not
    inherit `trusted`, `tuned` or `wants_balancing`.
    """

    @property
    def linear(self) -> bool:
        """It only adds and scales vectors, and measures them with `run.norm` and `run.inner`.

        This opens the fast path to it.
        """

    @property
    def stateful(self) -> bool:
        """Its update depends on earlier ones, so accelerators refuse it."""

    @property
    def needs_short_step(self) -> bool:
        """`Adaptive` refuses it, and its default step is `Safe()`.

        If it has no `relaxation`, it is assumed to take f by its gradient, and it may use `Backtracking`.
        """

    @property
    def relaxation(self) -> float:
        """Its update is x + λ(z − y) with this λ. `LineSearch` and the merit read it."""

    @property
    def reflects(self) -> bool:
        """It takes the prox of g at 2y − x, so a run on a huge picture need not keep that point."""

    @property
    def own_terms(self) -> bool:
        """It works on `run.terms`, the problem's own terms and maps, and not on the assembled pair."""

    @property
    def maps_apart(self) -> bool:
        """Among its own terms, one whose prox would solve a linear system comes as a function behind its map.

        That goes for `LeastSquares`, `Affine` and `Logistic`.
        """

    @property
    def only_proxes(self) -> bool:
        """Among its own terms, it takes the smooth ones by their proxes too, as `Ryu` does."""

    @property
    def takes_concave(self) -> bool:
        """Beside its own terms, it takes the concave ones. Any other scheme refuses them.

        The objective is then f + g − p, with `run.p(x)` and `run.p.subgradient(x)`. If the problem has no concave term,
        `run.p` is zero and tests false.
        """

    @property
    def fixes_steps(self) -> bool:
        """On its own terms, it has steps of its own, so none is adapted for it and no scaling is chosen."""

    @property
    def derives_steps(self) -> bool:
        """On its own terms, its proxes get other steps than the run's, so it cannot serve a denoiser's fixed one."""

    @property
    def wants_balancing(self) -> bool:
        """On its own terms, it gets the scaling `Balanced()` where that and the step are left to `solve`."""

    @property
    def trusted(self) -> bool:
        """Its theorems have been tested, and it writes to no array that a prox took or gave, so none is copied."""

    def tuned(self) -> SplittingScheme:
        """Return the scheme to run in its place where the step and the accelerator are left to `solve`."""

    def initial(self, run: Run, step: float, /) -> Array:
        """On its own terms, return the first x, in any shape, from `run.x0` and each term's `dual`."""

    def averaged_below(self, run: Run, share: float, /) -> float:
        """Return the step below which its update is an averaged map on convex terms, with a constant below `share`.

        `Inertial` takes its bound from this.
        """

    def shift(self, run: Run, /) -> float:
        """Return the α for which it works on f + (α/2)‖·‖² and g − (α/2)‖·‖²."""

    def theorems(self, run: Run, /) -> Sequence[Theorem]:
        """Return its theorems, whether they apply or not. `Safe` and a result's `guarantee` read them."""

    def backtracked(self, run: Run, /) -> Theorem:
        """Return its theorem under `Backtracking`, which needs no Lipschitz constant."""

    def merit(self, run: Run, state: State, /) -> float:
        """Return its merit at a state: the quantity that its theorems show to fall."""

    def report(self, run: Run, /) -> Callable[[Array], Array]:
        """Return a function from each z to the solution to report."""


class PolicyTraits(Protocol):
    """What a step policy may have, beside `bind`. Each is optional.

    A subclass that overrides `bind` does not inherit `constant`.
    """

    @property
    def adaptive(self) -> bool:
        """It changes the step finitely often, and the loop keeps the gradient when it does."""

    @property
    def constant(self) -> bool:
        """Its step is always its attribute `value`, so `run.typical_step` is not computed for it, and may be None."""

    @property
    def horizon(self) -> float:
        """The iteration after which its step is final. Cycles are reported only after it."""

    @property
    def backtracks(self) -> bool:
        """What `bind` returns has `shortened(y, z, step)`: a step with which to repeat an iteration, or None."""

    @property
    def measures_curvature(self) -> bool:
        """It reads `run.f.gradient(state.y)`, which the run then keeps. No bound on L is computed for it."""


class CriterionTraits(Protocol):
    """What a stopping criterion may have, beside `bind`. Each is optional.

    A subclass that overrides `bind` does not inherit `optimality_test`.
    """

    @property
    def limit(self) -> float:
        """The iteration by which it is sure to end the run."""

    @property
    def time_allowed(self) -> float:
        """The seconds by which it is sure to end the run."""

    @property
    def tolerance(self) -> bool:
        """It asks for an accuracy, so that ending without it deserves a warning. A budget sets this to False."""

    @property
    def optimality_test(self) -> StoppingCriterion | None:
        """The `Residual` whose tolerance is enough to end the run. The plan names it, and Newton steps aim for it."""

    @property
    def reads_points(self) -> bool:
        """False if it reads only the iteration of a state, which then need not be unscaled for it."""


class AcceleratorTraits(Protocol):
    """What an accelerator may have, beside `bind`. It is optional."""

    def objection(self, run: Run, /) -> str | None:
        """Return why the scheme's theorem does not survive it, or None."""


class ScalingTraits(Protocol):
    """What a scaling may have, beside `bind`. Each is optional.

    A subclass that overrides `bind` does not inherit `uniform`.
    """

    @property
    def uniform(self) -> bool:
        """It leaves every factor at 1, so a problem need not be put in graph form for it."""

    @property
    def steers(self) -> bool:
        """It also moves the overall size of the steps, so the default policy beside it is a fixed one."""
