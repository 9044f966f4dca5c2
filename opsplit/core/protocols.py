"""The protocols of the six kinds of part. Nothing needs inheriting.

Every part but an operator is immutable configuration. Its `bind` returns a function that serves
one run, and whatever changes during the run lives in that function.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Protocol, TypeAlias, runtime_checkable

from opsplit.core.arrays import Array, inner, norm
from opsplit.core.costs import Costs
from opsplit.core.properties import Properties
from opsplit.core.state import State, Status

Update: TypeAlias = Callable[[Array, float], tuple[Array, Array, Array]]
"""One iteration: `(x, step) -> (next x, y, z)`. The answer is z, and z − y vanishes at a solution."""

NextStep: TypeAlias = Callable[[State | None], float]
"""The step for the iteration after a state, or for the first iteration when given None."""

Check: TypeAlias = Callable[[State], Status | None]
"""The status with which to end at a state, or None to go on."""

NextFactors: TypeAlias = Callable[[State | None], Array | None]
"""The factor on each group's step after a state, or from the start when given None. None leaves them as they are."""


class Measured(tuple[Array, Array, Array]):
    """The result of an update that already knows ‖z − y‖, which spares the loop a pass."""

    residual: float


@runtime_checkable
class ProxOperator(Protocol):
    """A function with a computable prox. Any object with these two methods is one, and nothing needs inheriting.

    `TermTraits` and `TermStructure` list what else it may have. A term with a value and a `gradient` needs no prox.
    """

    def __call__(self, x: Array, /) -> float:
        """Return the value at x, which is inf outside a set."""

    def prox(self, x: Array, step: float, /) -> Array:
        """Return a global minimiser of h(u) + ‖u − x‖²/(2 step), in a new array, without writing to x."""


class RunTerm(ProxOperator, Protocol):
    """A term as a part sees it, such as `run.f`. It has a value and a `prox`.

    It forwards other attributes to the user's term, so it has `gradient` only if that does.
    """

    @property
    def properties(self) -> Properties:
        """What the term declares."""

    def gradient(self, x: Array, /) -> Array:
        """Return the gradient at x."""


class OwnTerm(RunTerm, Protocol):
    """One of the problem's own terms, h(Kx). Its value, `prox`, `gradient` and `properties` are those of h.

    A scheme that declares `own_terms` finds these in `run.terms`, in the order given. Any offset and factor are part of
    h. The scheme sees 64-bit arrays in the scaled variable, and its y and z have that variable's shape.

    A scheme may take the `gradient` of a term that is not `smooth`. In an iteration with no prox of that term, the
    gradient is then its dual. Any other attribute, such as `weight`, is that of the term as given, with no scaling.
    """

    @property
    def plain(self) -> bool:
        """Whether K is the identity, as it is for a term with a prox of its own."""

    @property
    def smooth(self) -> bool:
        """Whether h has a `gradient`, and declares `lipschitz` or `differentiable`."""

    @property
    def norm(self) -> float:
        """An upper bound on ‖K‖. It is computed from products alone, when it is first read."""

    @property
    def lipschitz(self) -> float:
        """For a smooth term, an upper bound on the Lipschitz constant of x ↦ Kᴴ∇h(Kx), or inf."""

    @property
    def dual(self) -> Array:
        """The subgradient of h that its latest prox showed, or the one to start from. It has the shape of Kx."""

    def norm_on(self, where: slice, /) -> float:
        """Return an upper bound on the norm of K on a part of the flattened variable."""

    def apply(self, x: Array, /) -> Array:
        """Return Kx."""

    def adjoint(self, u: Array, /) -> Array:
        """Return Kᴴu."""


class Subtracted(Protocol):
    """The convex p for which −p is the sum of a problem's concave terms. If it has none, p is zero and tests false."""

    def __call__(self, x: Array, /) -> float:
        """Return p(x)."""

    def subgradient(self, x: Array, /) -> Array:
        """Return a subgradient of p at x."""

    def __bool__(self) -> bool:
        """Return whether the problem has a concave term."""


class _Nothing:
    def __call__(self, x: Array, /) -> float:
        return 0.0

    def subgradient(self, x: Array, /) -> Array:
        return 0 * x

    def __bool__(self) -> bool:
        return False


class Partial(Protocol):
    """A smooth function of one unknown, up to a constant."""

    def value(self, part: Array, /) -> float:
        """Return the value at a flat array of that unknown's entries."""

    def gradient(self, part: Array, /) -> Array:
        """Return the gradient with respect to that unknown."""


class Unknown(Protocol):
    """One of the problem's unknowns, for a scheme that takes them in turn. f and g are the run's."""

    @property
    def where(self) -> slice:
        """Its part of the flattened variable."""

    def partial(self, x: Array, /) -> Partial:
        """Return f as a function of that part, with the rest of x held."""

    def prox(self, part: Array, step: float, /) -> Array:
        """Return the prox of the terms of g that act on it."""


@dataclass(frozen=True)
class Run:
    """What a part is told when a run starts.

    Attributes:
        f: The term whose prox comes first.
        g: The term whose prox gives the answer.
        scheme: The run's scheme.
        x0: The start.
        resumed_step: The last step of the result that this run goes on from, if there is one.
        size: On the fast path, a scheme's vectors carry extra entries after the first `size`. Otherwise None.
        mend: Returns such a vector, with its extra entries recomputed if they have drifted. The loop does this before
            each update; an accelerator does it before it takes a prox at a point of its own.
        typical_step: A step that suits the data, where the form of the problem knows one.
        is_optimal: For a criterion: whether the optimality conditions hold at the latest state, to a tolerance or
            to the default one.
        costs: The run's clock and counts.
        terms: For a scheme that declares `own_terms`, the problem's terms. Then `f` is the sum of the smooth ones, with
            its `gradient`, and `g` is the sum of the others.
        unknowns: For such a scheme, the problem's `Variable`s, or else the whole variable as one.
        done: The number of iterations already taken. A change of scaling binds the parts again.
        p: For a scheme that declares `takes_concave`, the objective is f + g − p, and `terms` are those of f and g.
    """

    f: RunTerm
    g: RunTerm
    scheme: SplittingScheme
    x0: Array
    resumed_step: float | None = None
    size: int | None = None
    mend: Callable[[Array], Array] = lambda vector: vector
    typical_step: float | None = None
    is_optimal: Callable[[float | None], bool] | None = None
    costs: Costs = field(default_factory=Costs)
    terms: Sequence[OwnTerm] = ()
    unknowns: Sequence[Unknown] = ()
    done: int = 0
    p: Subtracted = field(default_factory=_Nothing)

    if TYPE_CHECKING:  # any operator may go in

        def __init__(
            self,
            f: ProxOperator,
            g: ProxOperator,
            scheme: SplittingScheme,
            x0: Array,
            resumed_step: float | None = None,
            size: int | None = None,
            mend: Callable[[Array], Array] = ...,
            typical_step: float | None = None,
            is_optimal: Callable[[float | None], bool] | None = None,
            costs: Costs = ...,
            terms: Sequence[OwnTerm] = (),
            unknowns: Sequence[Unknown] = (),
            done: int = 0,
            p: Subtracted = ...,
        ) -> None: ...

    def inner(self, a: Array, b: Array) -> float:
        """Return ⟨a, b⟩ for two of a scheme's vectors, on the fast path too."""
        return inner(a, b) if self.size is None else inner(a[: self.size], b[: self.size])

    def norm(self, a: Array) -> float:
        """Return ‖a‖ for one of a scheme's vectors, on the fast path too."""
        return norm(a if self.size is None else a[: self.size])


@runtime_checkable
class SplittingScheme(Protocol):
    """An iteration on the proxes of `run.f` and `run.g`, or on `run.terms` if it declares `own_terms`.

    Its update is `(x, step) -> (next x, y, z)`. The answer is z, and z − y vanishes at a solution. `SchemeTraits` lists
    what else it may say about itself, and `opsplit.testing.check_scheme` checks it.
    """

    def bind(self, run: Run, /) -> Update:
        """Return the update for one run."""


@runtime_checkable
class StepPolicy(Protocol):
    """A rule for the step of each iteration.

    Its function gets None and then each `State`, and returns the next step. `PolicyTraits` lists what else it may have.
    """

    def bind(self, run: Run, /) -> NextStep:
        """Return the source of steps for one run."""


@runtime_checkable
class StoppingCriterion(Protocol):
    """A rule for when a run ends.

    Its function gets each `State`, and returns the `Status` with which to end, or None to go on. `CriterionTraits`
    lists what else it may have.
    """

    def bind(self, run: Run, /) -> Check:
        """Return the check for one run. It is called once on every state, in order."""


@runtime_checkable
class Accelerator(Protocol):
    """A way to reach a scheme's fixed point in fewer iterations.

    It wraps the scheme's update in another of the same form. `AcceleratorTraits` lists what else it may have.
    """

    def bind(self, run: Run, update: Update, /) -> Update:
        """Return a faster update made from the scheme's own."""


class StepGroups(Protocol):
    """The entries of a run, in the groups that have to share a step. A separable term has a group for each entry."""

    @property
    def equilibrated(self) -> Array:
        """The factor for each group that evens out the rows and columns of the data."""

    @property
    def cost(self) -> float:
        """What a change of the factors costs, in iterations. It is inf where the step has to be short."""

    @property
    def image_blocks(self) -> Sequence[slice]:
        """For a picture, whose groups are its blocks, the slice of each in a state's vectors. Otherwise empty."""

    def sizes(self, vector: Array, /) -> Array:
        """Return the root mean square, on each group, of one of a state's vectors."""


@runtime_checkable
class Scaling(Protocol):
    """A rule for the factor by which each entry's step differs from the policy's.

    It is a change of variable, of which the other parts know nothing. The states that a scaling is shown are in the
    changed variable, where the step is one number again.

    Its function gets None and then each `State`, and returns a factor for each of the `StepGroups`, or None for no
    change. `ScalingTraits` lists what else it may have.
    """

    def bind(self, groups: StepGroups, /) -> NextFactors:
        """Return the source of factors for one run. It has to change them only finitely often."""
