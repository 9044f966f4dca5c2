"""What a term may say about its structure, to unlock a faster method. `claims` reads these."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

from opsplit.core.arrays import Array, Shape
from opsplit.core.protocols import ProxOperator


class TermStructure(Protocol):
    """What an operator may say about its structure, beside its `properties`, to open a faster method to it.

    Each is optional, and is trusted without a test. A method other than `step_groups` may return None where it does not
    apply. The rules of the calculus pass on what still holds. For a sum of functions behind maps, see `HasBlocks`.

    A subclass that overrides the prox, the value, the gradient or `properties` may be another function. It inherits
    only `data_arguments`, `with_data` and `discrete_arguments`, and `step_groups` if it keeps the prox. It can declare
    the rest again. An attribute that `__getattr__` forwards does not count.
    """

    def constant_hessian(self) -> Any:
        """For a convex quadratic: its Hessian, as a number, a diagonal in x's shape, or a map on the flat x.

        The term then joins the linear system of the graph form.
        """

    def step_groups(self, shape: Shape, /) -> Array:
        """Return a whole number for each entry. The prox takes an array of steps that agree where those do.

        A scaling can then give a step to each group, also where the groups are not slices.
        """

    def restricted(self, shape: Shape, entries: Array, /) -> ProxOperator | None:
        """Return the function of a vector with only these flat entries, which come group by group. The others are 0.

        The prox on a working set then skips the other entries.
        """

    def as_rows(self, shape: Shape, /) -> Sequence[tuple[Any, ...]] | None:
        """For a set whose projection ties its entries together: the same set as rows and bounds, as in `as_blocks`.

        Each entry can then have its own step, as those of a simplex do.
        """

    def entry_bounds(self) -> tuple[Array | float, Array | float] | None:
        """For a box or a point: its lower and upper bounds.

        Equations and free rows then get steps that suit them.
        """

    def in_sets(self, shape: Shape, /) -> Array | None:
        """For a sum over parts of x, mark the entries whose part is a set: their duals are multipliers."""

    def equations(self, shape: Shape, /) -> tuple[Any, Array] | None:
        """For a set: the real matrix K and the vector b of equations Kx = b that hold on it. x is flattened.

        With `with_right_side`, this lets presolve make redundant right sides in 32 bits agree.
        """

    def with_right_side(self, b: Array, /) -> ProxOperator:
        """Return the set with another b in its `equations`."""

    def entry_values(self, x: Array, /) -> Array:
        """For a sum over entries or samples: the numbers that add up to its value, at an x where that is finite.

        The objective's gradient for an argument with many entries then takes a few differences, and not two for each.
        """

    def data_arguments(self) -> Mapping[str, Any]:
        """Return its arrays and inner operators by name, without its maps.

        With `with_data`, this lets presolve bring a few huge data near the rest. A dataclass needs neither.
        """

    def with_data(self, **changes: Any) -> ProxOperator:
        """Return the term with some of its `data_arguments` changed."""

    def convex_conjugate(self) -> ProxOperator | None:
        """Return its conjugate in closed form, for `conjugate(op)`. Unlike Moreau's identity, that does not cancel."""

    def subtracted(self) -> ProxOperator | None:
        """For a concave term, the convex function that is its negative. A run takes that by its subgradients."""

    @property
    def discrete_arguments(self) -> tuple[str, ...]:
        """The arguments that have no gradient although they hold floats, as labels do. A subclass inherits these.

        `sensitivity` refuses them by name. Whole numbers need no mention.
        """

    @property
    def is_zero(self) -> bool:
        """It is 0 everywhere, as a norm with no weight is. The graph form leaves it out."""

    @property
    def homogeneous(self) -> bool:
        """h(tx) = t·h(x) for t > 0, as for a norm or a cone, so its conjugate is a set."""

    @property
    def of_group_norms(self) -> bool:
        """It depends only on the Euclidean norms of its slices, or of its `step_groups`.

        A convex group penalty that says so can be solved on working sets.
        """

    @property
    def any_step(self) -> bool:
        """Its prox is exact at every step, although its curvature is negative.

        It then gets longer steps on a working set.
        """

    @property
    def trusted(self) -> bool:
        """Its gradient and its constants have been tested, so a run does not probe them."""
