"""Small problems whose answers are known, on which a scheme is checked."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from opsplit import prox
from opsplit.assembly.problem import Problem
from opsplit.core.arrays import Array, distance, norm
from opsplit.core.protocols import ProxOperator
from opsplit.testing.subject import show

_SIZES = (1, 3)
_WEIGHT = 0.5  # of the l2 norm that is subtracted


class Written(NamedTuple):
    """A term, with the code that builds it."""

    term: ProxOperator
    code: str


class Known(NamedTuple):
    """A problem and a start. `error` says how far a point is from `answer`, which is in words."""

    name: str
    terms: tuple[Written, ...]
    x0: Array
    answer: str
    error: Callable[[Array], float]

    @property
    def problem(self) -> Problem:
        return Problem(*(each.term for each in self.terms))

    def __str__(self) -> str:
        return f"Problem({', '.join(each.code for each in self.terms)}), x0 = {show(self.x0)}"


def _written(name: str, *given: Any) -> Written:
    values = [np.round(each, 10) + 0.0 if isinstance(each, np.ndarray) else each for each in given]
    code = (v.code if isinstance(v, Written) else show(v) if isinstance(v, np.ndarray) else repr(v) for v in values)
    term = getattr(prox, name)(*(v.term if isinstance(v, Written) else v for v in values))
    return Written(term, f"{name}({', '.join(code)})")


def known_problems(seed: int) -> Iterator[Known]:
    """Yield problems, the smallest first. Most are built around their answer, from its optimality conditions."""
    rng = np.random.default_rng(seed)
    for n in _SIZES:
        yield from _of_size(n, rng)


def _of_size(n: int, rng: np.random.Generator) -> Iterator[Known]:
    answer = np.array([2.0, -rng.integers(5, 15) / 10, 0.0])[:n]
    x0 = np.array([4, -3, 5])[:n] + rng.integers(-9, 10, n) / 10
    subgradient = np.where(answer == 0, 0.3, np.sign(answer))  # of the l1 norm, at the answer
    # The curvatures are on both sides of 1, so that a bound with the wrong power of L shows.
    Q, A = 4 * np.eye(n) + np.eye(n, k=1) + np.eye(n, k=-1), 0.5 * np.eye(n) + 0.1 * np.eye(n, k=1)
    q, l1, box = -Q @ answer - subgradient, _written("L1"), _written("Box", -1.0, 1.0)

    def solved_by(name: str, point: Array, *terms: Written) -> Known:
        return Known(name, terms, x0, f"the minimiser is {show(point)}", lambda z: distance(z, point))

    def common_point(name: str, *sets: Written) -> Known:
        return Known(name, sets, x0, "the sets meet", lambda z: max(distance(z, h.term.prox(z, 1.0)) for h in sets))

    def stationary(name: str, error: Callable[[Array], float], *terms: Written) -> Known:
        return Known(name, terms, x0, "a stationary point is wanted", error)

    def quadratic(linear: Array) -> Written:
        return _written("Quadratic", Q, linear)

    def off_the_box(z: Array) -> float:
        return distance(z, (z - indefinite @ z - q).clip(-1, 1))

    def on_the_support(z: Array, weight: float = 0.0) -> float:
        """The gradient there of the quadratic less `weight` times the l2 norm."""
        return float(np.abs(Q @ z + q - weight * z / (norm(z) or 1.0))[z != 0].sum())

    half, sparse = _written("HalfSpace", np.arange(1.0, n + 1), -0.5), _written("Sparse", 1)
    indefinite, ridge, wide = Q - 5 * np.eye(n), _written("SquaredNorm", 3.0), _written("Box", -2.0, 2.0)
    K, bound = np.eye(n + 1, n) - 2 * np.eye(n + 1, n, k=-1), np.eye(n)[0]  # the latter is the multiplier of `wide`
    center = answer + K.T @ np.sign(K @ answer)
    yield solved_by("smooth + l1", answer, quadratic(q), l1)
    yield solved_by("least squares + box", answer, _written("LeastSquares", A, A @ answer), _written("Box", -3.0, 3.0))
    yield solved_by("l1 + box", answer.clip(-1, 1), _written("translate", l1, answer), box)
    yield common_point("two sets", half, box)
    yield stationary("indefinite + box", off_the_box, _written("Quadratic", indefinite, q), box)
    yield stationary("smooth + sparse", on_the_support, quadratic(q), sparse)
    yield solved_by("smooth + l1 of a map", answer, _written("SquaredNorm", 1.0, center), _written("compose", l1, K))
    yield solved_by("smooth + l1 + box", answer, quadratic(q - bound), l1, wide)
    yield solved_by("two smooth + l1", answer, quadratic(q - 3 * answer), ridge, l1)
    yield common_point("three sets", _written("L2Ball", 1.5), half, box)

    # Q outweighs each concave term. So the answer is the only critical point, and a scheme that takes the term with the
    # wrong sign, or not at all, comes to rest elsewhere.
    less_l2, slope = _written("minus", _written("L2Norm", _WEIGHT)), _WEIGHT * answer / norm(answer)
    less_smooth = _written("minus", _written("SquaredNorm", 1.0))
    concave = _written("Quadratic", -np.eye(n), np.zeros(n))
    yield solved_by("smooth - l2", answer, quadratic(slope - Q @ answer), less_l2)
    yield solved_by("smooth + l1 - l2", answer, quadratic(q + slope), l1, less_l2)
    yield solved_by("smooth + l1 - smooth", answer, quadratic(q + answer), l1, less_smooth)
    yield solved_by("smooth + l1 + concave quadratic", answer, quadratic(q + answer), l1, concave)
    yield stationary("smooth + sparse - l2", lambda z: on_the_support(z, _WEIGHT), quadratic(q), sparse, less_l2)
    yield solved_by("two smooth + l1 - l2", answer, quadratic(q + slope - 3 * answer), ridge, l1, less_l2)
    yield solved_by("smooth + l1 + box - l2", answer, quadratic(q + slope - bound), l1, wide, less_l2)
