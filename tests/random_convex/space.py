"""Where a term is drawn, and how its well-scaled data is written in the user's units."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

GRID = 16  # exact data are multiples of 1/GRID, few enough bits that their products with an offset fit in float32


class Term(NamedTuple):
    """A term twice: as Python source in x, and as functions from a CVXPY expression in u to a cost and constraints."""

    source: str
    cost: Callable = lambda u: 0.0
    constraints: Callable = lambda u: []

    def inside(self, source, argument=lambda u: u):
        """Return the term that is written `source`, and is this one at `argument(u)`."""
        return Term(source, lambda u: self.cost(argument(u)), lambda u: self.constraints(argument(u)))


@dataclass(frozen=True)
class Space:
    """The argument of a term, x = origin + unit·u, and the style of the data to draw for it.

    Attributes:
        anchor: A u that every term's domain holds, so that a problem is infeasible only on purpose.
        unit: One number, or an array of the anchor's shape.
        origin: 0, or an array of the anchor's shape.
        worth: The unit of the objective.
        exact: Whether data lie on a binary grid and units are powers of two. Nothing is then rounded, in either
            precision, so that sets which touch or rows which are dependent in u are exactly so in x.
        storage: What a matrix is wrapped in: nothing, "csr_array" or "matrix_free".
        deficient: Whether matrices have dependent rows and columns.
        ray: A direction of zeros and ones that every matrix maps to 0, or None.
        squeezed: Whether one weight or radius may cover columns in different units, as in a lasso on raw data. The
            twin then has coefficients down to 1e-6, and is not trusted to say that there is no solution.
        modelling: Whether maps, losses and matrix right sides may be drawn.
        extended: Whether the kinds that are marked so may be drawn.
    """

    rng: np.random.Generator
    anchor: np.ndarray
    unit: float | np.ndarray = 1.0
    origin: float | np.ndarray = 0.0
    worth: float = 1.0
    dtype: type = np.float64
    exact: bool = False
    storage: str = ""
    deficient: bool = False
    ray: np.ndarray | None = None
    squeezed: bool = False
    modelling: bool = False
    extended: bool = False

    but = replace

    @property
    def shape(self):
        return self.anchor.shape

    @property
    def is_vector(self):
        return self.anchor.ndim == 1

    def chance(self, probability):
        return self.rng.random() < probability

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def count(self, least, most):
        return int(self.rng.integers(least, most + 1))

    def snap(self, values):
        return np.round(values * GRID) / GRID if self.exact else np.round(values, 2)

    def normal(self, shape=None):
        return self.snap(self.rng.standard_normal(self.shape if shape is None else shape))

    def positive(self, shape=()):
        """Return numbers from 1/8 to 2."""
        return self.snap(2 ** self.rng.uniform(-3, 1, shape))

    def weights(self):
        """Return one positive number, or one for each entry."""
        return self.positive(self.pick((), self.shape))

    def signs(self, shape):
        return self.rng.choice([-1.0, 1.0], shape)

    def magnitude(self, least, most, shape=()):
        """Return numbers from 10^least to 10^most. Exact ones are powers of 4, whose roots are exact too."""
        drawn = 10 ** self.rng.uniform(least, most, shape)
        return 4 ** np.round(np.log2(drawn) / 2) if self.exact else 10 ** np.round(np.log10(drawn))

    def matrix(self, rows):
        """Return a matrix, not zero, that acts on the first axis of u."""
        columns = self.shape[0]
        A = self.normal((rows, columns))
        if self.storage == "csr_array":
            A *= self.rng.random(A.shape) < 0.6
        if self.deficient:
            A[:, -1] = self.pick(0, 1, -2) * A[:, 0]
            A[-1] = A[0] + A[1] if rows > 2 else A[0]
        if self.ray is not None and self.is_vector:
            A[:, self.ray.argmax()] -= A @ self.ray
        return A if A.any() else self.but(deficient=False).matrix(rows)

    def text(self, values):
        """Return the source of a number, or of an array in the case's precision."""
        if np.ndim(values) == 0:
            return repr(float(values))
        if not np.array_equal(values.astype(self.dtype), values):
            raise ArithmeticError(f"Rounding {values} to {self.dtype.__name__} would part a problem from its twin.")
        return f"array({(values + 0.0).tolist()}{', float32' if self.dtype is np.float32 else ''})"

    def point(self, u):
        """Return the source of the x that u stands for."""
        return self.text(self.origin + self.unit * u)

    def weight(self, in_u, degree=1):
        """Return the source of the weight, in x, of a function that is homogeneous of this degree."""
        return self.text(in_u * self.worth / self.unit**degree)

    def stored(self, A):
        return f"{self.storage}({self.text(A)})" if self.storage else self.text(A)

    def mapped(self, A, unit, *sides):
        """Return the sources of K and of each c for which Kx − c = unit·(Au − side)."""
        column_units = self.unit if np.ndim(self.unit) < 2 else self.unit[:, 0]
        K = unit * A / column_units
        moved = K @ np.broadcast_to(self.origin, self.shape)
        return self.stored(K), *(self.text(unit * side + moved) for side in sides)

    def times(self, factor, source):
        return source if factor == 1 else f"{self.text(factor)} * {source}"


class Kind(NamedTuple):
    """A way to draw a term. `draw(space)` returns None if the term does not suit the space.

    Attributes:
        role: "fit" for a function that holds data, "penalty" for another finite one, "barrier", "set", "rule",
            "mapped function" or "mapped set".
        units: Whether it takes a unit for each entry.
        origin: Whether it takes an origin into its own data, and so needs no `translate`.
        modelling: Whether it is drawn only in a space that allows it.
        extended: The same. Such a kind leaves the cases of the lower seeds as they are.
    """

    draw: Callable
    role: str
    units: bool
    origin: bool
    modelling: bool
    extended: bool = False


KINDS: list[Kind] = []


def kind(role, *, units=False, origin=False, modelling=False, extended=False):
    """Return a decorator that adds a function to `KINDS`."""

    def add(draw):
        KINDS.append(Kind(draw, role, units, origin, modelling, extended))
        return draw

    return add
