"""What the recipes return."""

from __future__ import annotations

from dataclasses import dataclass, field

from opsplit.core.arrays import Array


@dataclass(frozen=True, eq=False)
class SubsetResult:
    """The best k-sparse point that a search found.

    Attributes:
        solution: The least-squares x on the support, in the library and precision of the data.
        objective: ½‖Ax − b‖² at the solution.
        support: The indices of the nonzeros, in rising order.
        message: Why the search ended, and what is known about the solution.
        elapsed: The time taken, in seconds.
    """

    solution: Array = field(repr=False)
    objective: float
    support: Array
    message: str
    elapsed: float


@dataclass(frozen=True, eq=False)
class SolutionResult(SubsetResult):
    """What `sparse_solution` returns: a `SubsetResult` that also says whether it solves Ax = b.

    Attributes:
        found: Whether `solution` meets the tolerance. If not, it has the least residual that was found.
    """

    found: bool
