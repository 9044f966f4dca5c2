"""A sum of terms."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from copy import copy
from typing import Any, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from opsplit.assembly import shapes
from opsplit.assembly.placement import common_library
from opsplit.core import checks
from opsplit.core.arrays import Array, Shape
from opsplit.core.caching import cached_property
from opsplit.core.device import device_of
from opsplit.core.errors import OpsplitTypeError, OpsplitValueError
from opsplit.core.kinds import Kind, inside_for_kind
from opsplit.core.libraries import Library, is_followed, library_of
from opsplit.core.part import Part
from opsplit.core.properties import common_shape, properties_of, takes_shape
from opsplit.core.protocols import ProxOperator
from opsplit.core.sources import Path, Sourced, sources_of
from opsplit.core.terms import as_term
from opsplit.expressions.expression import Expression
from opsplit.linalg.action import Space
from opsplit.model.blocks import blocks_of
from opsplit.model.flattening import Flattening
from opsplit.prox.of_expression import with_expression

Point: TypeAlias = ArrayLike | Mapping[Any, ArrayLike]
"""An array, or for a problem with `Variable`s a mapping from them, or from their names, to values."""


class Problem(Sourced, Part):
    """The problem of minimising a sum of terms, f + g + ….

    A constraint is a term that is 0 on its set and inf outside. The variable's shape and type come from the terms'
    data. If the terms are composed with expressions of `Variable`s, the variable is one flat vector that holds them
    all. `problem(x)` is the objective at x.

    Args:
        f: The first term: a `ProxOperator`, or an object that a plugin adapts, such as pyproximal's. One is enough.
        g: The second term. The order matters only under a scheme that you choose.
        *more: Any further terms.
        real: Keep the variable real even if some data are complex.

    Raises:
        OpsplitError: If a term is no operator, or the terms disagree on the variable's shape, library or device.

    Example:
        >>> from opsplit import Problem, prox
        >>> problem = Problem(prox.SquaredNorm(1, [3.0, -1.0]), prox.L1(2.0))  # ½‖x − c‖² + 2‖x‖₁
        >>> problem.shape, round(problem([1.0, 0.0]), 6)
        ((2,), 4.5)
    """

    def __init__(self, f: ProxOperator, g: ProxOperator | None = None, *more: ProxOperator, real: bool = False) -> None:
        self.f = _term("f", f)
        self.g: ProxOperator | Any = None if g is None and not more else _term("g", g)
        self.more = tuple(_term(f"Term {number}", term) for number, term in enumerate(more, 3))
        self.real = checks.flag("real", real)
        self._library()  # finds out now whether the data are of one kind
        self._check_shapes()

    @property
    def terms(self) -> tuple[ProxOperator, ...]:
        """All the terms, in the order given."""
        return (self.f,) if self.g is None else (self.f, self.g, *self.more)

    def _holders(self) -> dict[int, ProxOperator]:
        return dict(enumerate(self.terms))

    @cached_property
    def _sources(self) -> dict[Path, Any]:
        return sources_of(self)

    def _library(self, **points: object) -> Library | None:
        """Return the library and device of the data and of these points, or None for NumPy."""
        if not self._sources and all(point is None or type(point) is np.ndarray for point in points.values()):
            return None
        return common_library(self.terms, self._sources, points)

    def _for(self, library: Library | None, like: Array) -> Problem:
        """Return the problem in which the user's own code gets this library's arrays, in the precision of `like`."""
        if library is None:
            return self
        problem = cast(Problem, inside_for_kind(self, Kind.beside(library, like)))
        if (device := device_of(like)) and (flat := problem._flattening):
            problem = copy(problem)
            problem._flattening = Flattening(flat.given, device)
        return problem

    @cached_property
    def _flattening(self) -> Flattening | None:
        found = [*map(with_expression, self.terms)]
        if not (named := [term for term in found if term is not None]):
            return None
        if len(named) < len(found):
            bare = checks.brief(next(term for term, own in zip(self.terms, found, strict=True) if own is None))
            raise OpsplitValueError(
                f"{bare} has no expression, but {checks.brief(named[0])} has, so it is not known which unknown it is a "
                f"function of. Write compose({bare}, {next(iter(named[0].expression.unknowns))}), for example."
            )
        return Flattening(named)

    @cached_property
    def fixed_shape(self) -> Shape | None:
        """The shape that the terms insist on. A map fits several."""
        if self._flattening is not None:
            return (self._flattening.layout.size,)
        fixed = [of.shape for of in map(properties_of, self.terms) if not of.mapped and of.shape is not None]
        if len(set(fixed)) <= 1:
            return common_shape(("", shape) for shape in fixed)
        plain = (h for h in self.terms if not properties_of(h).mapped)
        return common_shape((f"the variable of {checks.brief(h)}", properties_of(h).shape) for h in plain)

    @cached_property
    def shape(self) -> Shape | None:
        """The shape of the variable, if a term fixes it."""
        shape = self._default_shape
        if shape is None or len(shape) > 1 or self._flattening is not None:
            return shape
        if self._variation is not None:
            return self._picture or (None if shapes.is_only_counted(self.terms) else shape)
        own = shapes.of_variation(self.terms)
        return own if own and takes_shape(shape, own) else shape

    @property
    def _default_shape(self) -> Shape | None:
        defaults = [shape for term in self.terms if (shape := properties_of(term).shape) is not None]
        if (fixed := self.fixed_shape) is None:
            return max(defaults, key=len, default=None)
        # Data that broadcast leave it to a map to say how large the variable is.
        return max([fixed, *(shape for shape in defaults if takes_shape(fixed, shape))], key=math.prod)

    @cached_property
    def _variation(self) -> ProxOperator | None:
        """A total variation that has no shape of its own."""
        return shapes.shapeless_variation(self.terms) if self._flattening is None else None

    @cached_property
    def _picture(self) -> Shape | None:
        """The shape in which that sees a flat variable, where an operator declares one."""
        if self._variation is None or (shape := self._default_shape) is None:
            return None
        return shapes.declared_dims(self.terms, math.prod(shape))

    def _folded(self, x: Array) -> Array:
        """Return a flat point in that shape."""
        is_flat = self._picture is not None and x.shape == (math.prod(self._picture),)
        return x.reshape(self._picture) if is_flat else x

    def _check_shapes(self) -> None:
        if self._flattening is not None:
            if self.real and (names := [u.name for u in self._flattening.layout.unknowns.values() if u.is_complex]):
                raise OpsplitValueError(f"real is True, but the unknown {names[0]} is complex. Drop one or the other.")
        elif (shape := self.shape) is not None:
            if self._variation and (fixed := self.fixed_shape) and not takes_shape(fixed, shape):
                raise shapes.two_shapes(self._variation, fixed, shape)
            for term in self.terms:
                if properties_of(term).mapped:
                    blocks_of(term, Space(shape, is_complex=False))

    def unpack(self, x: ArrayLike, /) -> dict[str, Array]:
        """Return each unknown by name, from a flat vector such as `result.solution` or `state.solution`."""
        if self._flattening is None:
            raise OpsplitTypeError("unpack needs a problem with Variables, but this one's variable is a single array.")
        layout = self._flattening.layout
        values = layout.unpacked(layout.flat(checks.floats("x", x), "x"))
        if is_followed(x):
            return {name: layout.followed(x, unknown) for name, unknown in layout.unknowns.items()}
        library = library_of(x)
        return values if library is None else {name: library.outward(value) for name, value in values.items()}

    def __call__(self, x: Point, /) -> float:
        """Return the objective at x."""
        if (flat := self._flattening) is None:
            point = self._folded(checks.floats("x", x))
        elif isinstance(x, Mapping):
            point = flat.layout.complete(x, "x")
        else:
            point = flat.layout.flat(checks.floats("x", x), "x")
        if (library := self._library(x=x)) is not None:
            point = library.placed(point)
        return float(sum(term(point) for term in self._for(library, point)._flat_terms))

    @property
    def _flat_terms(self) -> Sequence[ProxOperator]:
        """The terms as functions of one array."""
        return self.terms if self._flattening is None else self._flattening.terms


def _term(name: str, value: object) -> ProxOperator:
    if isinstance(value, Expression):
        raise OpsplitTypeError(f"{name} is the expression {checks.brief(value)}. Write compose(operator, expression).")
    if isinstance(value, bool):
        raise OpsplitTypeError(
            f"{name} is {value}, since == only says whether two objects are the same. Write the constraint "
            "A @ u == b as compose(Point(b), A @ u)."
        )
    return as_term(name, value)


def as_problem(value: object) -> Problem:
    if not isinstance(value, Problem):
        raise OpsplitTypeError(f"problem must be a Problem, but got {checks.brief(value)}. Pass Problem(f, g).")
    return value
