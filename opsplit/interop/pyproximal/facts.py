"""What is known of each of pyproximal's classes, none of which declares anything itself.

Nothing is claimed for a subclass that overrides its value or its prox. The `Facts` of an operator are part of its
identity in results files, so they must stay as they are: `caveats` adds to them.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyproximal

from opsplit.core import checks
from opsplit.core.arrays import Array, Shape
from opsplit.core.errors import OpsplitValueError
from opsplit.core.properties import Properties


class Facts(NamedTuple):
    """How to call one operator, and what to declare for it.

    Attributes:
        properties: What is true of its function, apart from the shape and type of its data.
        data: Its arguments that have one entry for each of the variable's.
        size: The number of entries of its variable, where it fixes that and not the shape.
        tolerance: How far an entry of its prox may be from the exact one.
        real: Whether it is defined for real variables only.
        flat: Whether it wants a flat variable when no data gives a shape.
    """

    properties: Properties = Properties()
    data: Sequence[str] = ()
    size: int | None = None
    tolerance: float = 0.0
    real: bool = False
    flat: bool = True


_SET = Properties(indicator=True)
_CONVEX_SET = Properties(indicator=True, convex=True)
_FUNCTION = Properties(indicator=False)
_CONVEX = Properties(indicator=False, convex=True)


def _penalty(*weights: Any) -> Properties:
    """Return the properties of a sum of norms. A weight may be a function of the number of calls."""
    return _CONVEX if all(np.min(w(0) if callable(w) else w) >= 0 for w in weights) else _FUNCTION


def _quadratic(lowest: float, highest: float) -> Properties:
    """Return the properties of a quadratic function, from the range of its Hessian's eigenvalues."""
    return _FUNCTION.replace(quadratic=True, convex=lowest >= 0, curvature=lowest, lipschitz=max(highest, -lowest))


def _l2(op: Any) -> Facts:
    return Facts(_quadratic(np.min(op.sigma), np.max(op.sigma)), ("b", "q", "sigma") if op.Op is None else ())


def _size(dims: Shape | None) -> int | None:
    return None if dims is None else math.prod(dims)


_KNOWN: dict[str, Callable[[Any], Facts]] = {
    "Box": lambda op: Facts(_CONVEX_SET, ("lower", "upper"), real=True),
    "EuclideanBall": lambda op: Facts(_CONVEX_SET, ("center",)),
    "HalfSpace": lambda op: Facts(_CONVEX_SET, ("w",), real=True),
    "Hankel": lambda op: Facts(_CONVEX_SET.replace(quadratic=True), size=_size(op.dim), real=True),
    "_Simplex": lambda op: Facts(_CONVEX_SET, size=_size(op.dims) or op.n, tolerance=4 * op.xtol, real=True),
    "L1Ball": lambda op: Facts(_CONVEX_SET, size=op.n, tolerance=4 * op.xtol),
    "NuclearBall": lambda op: Facts(_CONVEX_SET, size=_size(op.dims), tolerance=4 * op.xtol),
    "Intersection": lambda op: Facts(_CONVEX_SET, size=op.k * op.n, tolerance=10 * op.ic.tol, real=True),
    "GenericIntersectionProx": lambda op: Facts(_SET, tolerance=op.tol),
    "L0Ball": lambda op: Facts(_SET),
    "L10Ball": lambda op: Facts(_SET),
    "L1": lambda op: Facts(_penalty(op.sigma), ("sigma", "g")),
    "Euclidean": lambda op: Facts(_penalty(op.sigma)),
    "L21": lambda op: Facts(_penalty(op.sigma)),
    "L21_plus_L1": lambda op: Facts(_penalty(op.sigma, op.rho, 1 - op.rho), flat=False),
    "Nuclear": lambda op: Facts(_penalty(op.sigma) if np.size(op.sigma) == 1 else _FUNCTION, size=_size(op.dim)),
    "TV": lambda op: Facts(_penalty(op.sigma), size=_size(op.dims)),
    "HuberCircular": lambda op: Facts(_CONVEX.replace(lipschitz=1 / op.alpha) if op.alpha > 0 else _FUNCTION),
    "L2": _l2,
    "L2Convolve": lambda op: Facts(_quadratic(*sorted((0, op.sigma * np.max(op.h2f)))), size=_size(op.dims)),
    "Quadratic": lambda op: Facts(_quadratic(0, 0), ("b",) if op.Op is None else ()),
    "ETP": lambda op: Facts(_FUNCTION, real=True),
    "Log": lambda op: Facts(_FUNCTION, real=True),
    "SCAD": lambda op: Facts(_FUNCTION, real=True),
    "Geman": lambda op: Facts(_FUNCTION, real=True),
    "SingularValuePenalty": lambda op: Facts(size=_size(op.dim)),
    "QuadraticEnvelopeRankL2": lambda op: Facts(_FUNCTION, size=_size(op.dim)),
    "VStack": lambda op: Facts(size=int(op.nx)),
    "Orthogonal": lambda op: Facts(size=op.Q.shape[1]),
    "_PrecompositionOperator": lambda op: Facts(data=("b",)),
    "Sum": lambda op: Facts(tolerance=10 * op.tol),
}


def stock_name(op: Any) -> str | None:
    """Return the name of the pyproximal class whose value and prox an operator has, or None if they are its own."""
    stock: Any = next(kind for kind in type(op).__mro__ if kind.__module__.partition(".")[0] == "pyproximal")
    unchanged = "prox" not in vars(op) and all(getattr(type(op), m) is getattr(stock, m) for m in ("prox", "__call__"))
    return stock.__name__ if unchanged else None


def defining_name(op: Any, method: str) -> str | None:
    """Return the name of the pyproximal class that an operator's method comes from, or None if it is the user's."""
    source = next(kind for kind in type(op).__mro__ if method in vars(kind))
    return source.__name__ if source.__module__.partition(".")[0] == "pyproximal" and method not in vars(op) else None


def facts_of(op: Any) -> Facts:
    """Return what is known of an operator, with the shape and type of its data among its properties."""
    name = next((kind.__name__ for kind in type(op).__mro__ if _is_known(kind)), None)
    facts = Facts() if name is None else _KNOWN[name](op)
    given = {key: value for key in facts.data if (value := getattr(op, key)) is not None and not callable(value)}
    data = [checks.array(f"{key} of pyproximal's {name}", value, infinite=True) for key, value in given.items()]
    arrays = [array for array in data if array.size > 1]
    typed = [array for array in data if array.size > 1 or array.dtype.kind == "c"]
    linear_map = getattr(op, "Op", None)
    properties = facts.properties if stock_name(op) and linear_map is None else Properties()
    shape = (linear_map.shape[1],) if name in ("L2", "Quadratic") and linear_map is not None else _broadcast(arrays)
    return facts._replace(properties=properties.replace(shape=shape, dtype=np.result_type(*typed) if typed else None))


def _is_known(kind: type) -> bool:
    return kind.__name__ in _KNOWN and kind.__module__.partition(".")[0] == "pyproximal"


def _broadcast(arrays: Sequence[Array]) -> Shape | None:
    shapes = [array.shape for array in arrays]
    try:
        return np.broadcast_shapes(*shapes) or None
    except ValueError as error:
        raise OpsplitValueError(
            f"The arrays of a pyproximal operator have shapes {shapes}. Make them agree."
        ) from error


def combined(op: Any, members: Sequence[Properties]) -> Properties:
    """Return the properties of an operator that is made of others, given theirs."""
    name = stock_name(op)
    sets = [member.indicator for member in members]
    known = Properties(indicator=sets[0] if len(set(sets)) == 1 else (None if None in sets else False))
    if name == "SingularValuePenalty":  # convex when the penalty is, if that ignores the order and the signs
        inner = op.penalty
        symmetric = stock_name(inner) == "Euclidean" or (
            stock_name(inner) == "L1" and inner.g is None and np.size(inner.sigma) == 1
        )
        return known.replace(convex=members[0].convex if symmetric else None)
    if name == "Sum" and op.use_original_tau:  # its prox is then that of another function than its value
        return known
    known = known.replace(convex=lambda: all(member.convex for member in members) or None)
    if not all(member.smooth for member in members):
        return known
    total: Callable[[list[float]], float] = sum if name == "Sum" else max
    factor = op.a**2 if name == "_PrecompositionOperator" else op.alpha if name == "Orthogonal" and op.partial else 1
    return known.replace(lipschitz=lambda: factor * total([member.lipschitz or 0.0 for member in members]), smooth=True)


def has_gradient(op: Any) -> bool:
    """Whether `grad` is the function's gradient, and not that of its Moreau envelope, which is the fallback."""
    source = next(kind for kind in type(op).__mro__ if "grad" in vars(kind))
    if source.__module__.partition(".")[0] != "pyproximal":
        return True
    if stock_name(op) == "_PrecompositionOperator":
        return has_gradient(op.f)
    if stock_name(op) == "VStack":
        return all(map(has_gradient, op.ops))
    return stock_name(op) is not None and isinstance(op, pyproximal.L2 | pyproximal.L2Convolve | pyproximal.Quadratic)
