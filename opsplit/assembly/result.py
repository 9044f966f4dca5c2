"""What a run returns."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

from opsplit.assembly.solver import Solver
from opsplit.assembly.start import Earlier, converted
from opsplit.certificates.optimality import Certificate
from opsplit.core.arrays import Array
from opsplit.core.errors import OpsplitTypeError
from opsplit.core.libraries import detached, inward, is_followed, library_of
from opsplit.core.migration import Migrated
from opsplit.core.state import State, Status
from opsplit.expressions.expression import Variable
from opsplit.expressions.layout import Layout
from opsplit.loop.events import Event
from opsplit.methods.memory import Resume
from opsplit.planning.plan import Plan
from opsplit.planning.setup import Setup


class Certified:
    """A result's optimality and duals."""

    def __init__(self, figures: tuple[float, tuple[Array, ...]]) -> None:
        self.optimality, self.duals = figures


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Earlier, Migrated):
    """The outcome of `solve`. Pass it as `x0` to go on from it.

    Its arrays, but for those of `history`, are in the library of the data and on their device.

    Attributes:
        solution: The answer, in the variable's shape. With `Variable`s it is flat, and `result[u]` is the part of u.
        objective: The sum of the terms there. A term that is infinite there counts at its own prox, and a set as met,
            so read the violation of an unfinished run in `message`. It can be inf for sets alone, and after an
            infeasible, diverged or cycling run. If a tensor of the problem needs a gradient, it is an array with no
            axes, and it and `solution` carry one.
        status: How the run ended.
        message: The status in words, with the likely cause and what to change.
        guarantee: The theorem that covers the run from its last change of step. If None, `message` says what is
            missing.
        elapsed: Seconds, including a factorisation that this run was the first to need.
        evaluations: The proxes as the scheme sees them: two for an iteration on a pair, however many terms it holds.
        products: The products with the terms' maps, their adjoints or their factors that the run took.
        factorisations: The number of matrices that the run factored or decomposed.
        gap: The distance between the sets of an infeasible problem, and otherwise None. With more than two, it is the
            least √(Σ dist²) from a point of the run's last set to the others. A set behind a map K counts by the
            distance of Kx.
        history: An array for each name in `record`, with one entry an iteration.
        state: The last state.
        solver: The solver, with the parts of the run's first splitting filled in. It repeats the run.
        proxes: Every prox of a term that the scheme or the accelerator took, counted alike for all schemes.
        methods: The names of what ran, in order, such as "working sets", "splitting" and "newton".
        plan: What was to run, and why. It is None for a result that a release before 0.4 saved.
        events: What happened besides the iterations. Each has its `iteration`, a `message`, and a `kind` out of
            "handover", "try", "restart", "precision" and "feasibility". They also go to the logger `opsplit`, at the
            level DEBUG, as they happen.
        certificate: How far the solution is from optimal, as `certify` gives it. None if a term could not be evaluated.
        farkas: For an infeasible problem, the proof: a vector for each term, signed and shaped as `duals`.
        ray: For an unbounded problem, a direction along which the objective falls without limit.

    Example:
        >>> from opsplit import Problem, prox, solve
        >>> result = solve(Problem(prox.SquaredNorm(1, [3.0, 0.5]), prox.Box(0, 1)))
        >>> result.status.name, round(result.objective, 4), result.solution.round(4).tolist()
        ('CONVERGED', 2.0, [1.0, 0.5])
        >>> round(float(result.duals[1][0]), 4)  # the multiplier of the active bound
        2.0
    """

    solution: Array
    objective: float
    status: Status
    message: str
    guarantee: str | None
    elapsed: float
    evaluations: int
    gap: float | None
    history: Mapping[str, Array]
    state: State
    solver: Solver
    products: int = 0
    factorisations: int = 0
    proxes: int | None = None
    methods: tuple[str, ...] = ()
    plan: Plan | None
    events: tuple[Event, ...]
    certificate: Certificate | None = None
    farkas: tuple[Array, ...] | None = None
    ray: Array | None = None
    _certified: Certified
    _resume: Resume = Resume()  # noqa: RUF009
    _setup: Setup | None = None
    _layout: Layout | None = None
    _violation: float = 0.0

    __iter__ = None

    def __getitem__(self, unknown: Variable | str) -> Array:
        """Return the value of one unknown, given as its `Variable` or by name."""
        if self._layout is None:
            raise OpsplitTypeError("result[...] needs a problem with Variables. This one's answer is result.solution.")
        if is_followed(self.solution):
            return self._layout.followed(self.solution, self._layout.find(unknown, "result[...]"))
        view = self._layout.view(inward(self.solution), self._layout.find(unknown, "result[...]"))
        library = library_of(self.solution)
        value: Array = view[()] if library is None else library.outward(view)
        return value

    def __getstate__(self) -> dict[str, Any]:
        """A copy or a pickle has no graph."""
        if not is_followed(self.solution):
            return vars(self)
        return {**vars(self), "solution": detached(self.solution), "objective": float(inward(self.objective))}

    def _converted(self, convert: Callable[[Array], Array]) -> Self:
        certificate = self.certificate
        return replace(
            self,
            solution=convert(self.solution),
            state=converted(self.state, convert),
            certificate=certificate and replace(certificate, duals=tuple(map(convert, certificate.duals))),
            farkas=self.farkas and tuple(map(convert, self.farkas)),
            ray=None if self.ray is None else convert(self.ray),
            _certified=Certified((self.optimality, tuple(map(convert, self.duals)))),
        )

    @property
    def optimality(self) -> float:
        """How far the optimality conditions are from holding: a relative number of at most 1, whatever the method."""
        return self._certified.optimality

    @property
    def duals(self) -> tuple[Array, ...]:
        """A subgradient at the solution for each term, in the order given. A constraint's is its multiplier.

        For `compose(op, K, b)` and `Inequalities`, also times a factor, it is that of the function behind the map, so
        that Σ Kᴴ·dual ≈ 0. For any other term, such as `LeastSquares` or `TotalVariation`, it is with respect to x.
        `certificate.duals` has every dual behind its map.
        """
        return self._certified.duals

    @property
    def converged(self) -> bool:
        """Whether the run met its tolerance."""
        return self.status is Status.CONVERGED

    @property
    def iterations(self) -> int:
        """How many iterations were run."""
        return self.state.iteration

    @property
    def residual(self) -> float:
        """The fixed-point residual ‖z − y‖ of the last iteration. Unlike `optimality`, it depends on the step."""
        return self.state.residual

    def __repr__(self) -> str:
        return (
            f"Result(status={self.status.name}, objective={float(inward(self.objective)):.6g}, "
            f"iterations={self.iterations}, residual={self.residual:.3g}, elapsed={self.elapsed:.3g})"
        )
