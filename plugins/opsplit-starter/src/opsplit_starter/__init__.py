"""A function, a set, a scheme, a step policy, a criterion and a method. None of them inherits anything."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from opsplit import Array, Check, NextStep, Properties, Run, State, Status, Step, Task, Update, hookimpl
from opsplit.prox import LeastSquares

__all__ = ["CoordinateDescent", "Decay", "Hinge", "Interval", "SmallMove", "SwappedDouglasRachford"]

_SWEEPS = 200


@dataclass(frozen=True)
class Hinge:
    """The function weight · Σ max(0, 1 − xᵢ), of a real variable."""

    weight: float = 1.0
    properties = Properties(convex=True, indicator=False)

    def __post_init__(self) -> None:
        _check_positive("weight", self.weight)

    def __call__(self, x: Array, /) -> float:
        return self.weight * float(np.maximum(0, 1 - _real(x)).sum())

    def prox(self, x: Array, step: float, /) -> Array:
        # Each entry rises by weight·step, but not past 1. One that is already past 1 stays.
        point: Array = np.maximum(_real(x), np.minimum(x + float(self.weight * step), 1))
        return point


@dataclass(frozen=True)
class Interval:
    """The set of real variables whose entries all lie in [−radius, radius]."""

    radius: float = 1.0
    properties = Properties(convex=True, indicator=True)

    def __post_init__(self) -> None:
        _check_positive("radius", self.radius)

    def __call__(self, x: Array, /) -> float:
        return 0.0 if np.all(np.abs(_real(x)) <= float(self.radius)) else math.inf

    def prox(self, x: Array, step: float, /) -> Array:
        return np.clip(_real(x), -float(self.radius), float(self.radius))  # a projection ignores the step


@dataclass(frozen=True)
class SwappedDouglasRachford:
    """Douglas-Rachford with the prox of g first."""

    def bind(self, run: Run, /) -> Update:
        def update(x: Array, step: float) -> tuple[Array, Array, Array]:
            z = run.g.prox(x, step)
            y = run.f.prox(2 * z - x, step)
            return x + (y - z), y, z

        return update


@dataclass(frozen=True)
class Decay:
    """The step start · rateᵏ after k iterations, down to `floor`."""

    start: float = 1.0
    rate: float = 0.9
    floor: float = 0.1

    def __post_init__(self) -> None:
        _check_positive("start", self.start)
        _check_positive("floor", self.floor)
        if not 0 < self.rate <= 1:
            raise ValueError(f"rate must be in (0, 1], but got {self.rate}.")

    def bind(self, run: Run, /) -> NextStep:
        return lambda state: max(self.floor, self.start * self.rate ** (0 if state is None else state.iteration))


@dataclass(frozen=True)
class SmallMove:
    """Stop, as converged, once no entry of z − y has been above `tol` for `patience` iterations in a row."""

    tol: float = 1e-8
    patience: int = 3

    def __post_init__(self) -> None:
        _check_positive("tol", self.tol)
        _check_positive("patience", self.patience)

    def bind(self, run: Run, /) -> Check:
        calm = 0  # what changes during a run lives here, so the criterion itself can be reused

        def check(state: State) -> Status | None:
            nonlocal calm
            calm = calm + 1 if np.abs(state.z - state.y).max() <= self.tol else 0
            return Status.CONVERGED if calm >= self.patience else None

        return check


@dataclass(frozen=True)
class CoordinateDescent:
    """Least squares in an `Interval`, one entry at a time. `solve` takes it up by itself for such a problem."""

    guarantee = "Cyclic coordinate descent on a convex quadratic in a box: every cluster point is a minimiser"

    def applies(self, task: Task, /) -> bool:
        return _fit_in_interval(task) is not None

    def bind(self, task: Task, /) -> Iterator[Step]:
        found = _fit_in_interval(task)
        assert found is not None
        A, b, radius = found
        x = np.clip(task.x0.astype(float), -radius, radius)
        misfit, squares = A @ x - b, (A * A).sum(axis=0)
        for _ in range(_SWEEPS):  # if they are not enough, splitting takes over
            before = x.copy()
            for j in np.flatnonzero(squares):
                x[j] = np.clip(x[j] - A[:, j] @ misfit / squares[j], -radius, radius)
                misfit += (x[j] - before[j]) * A[:, j]
            yield Step(x, residual=float(np.linalg.norm(x - before)))


def _fit_in_interval(task: Task) -> tuple[Array, Array, float] | None:
    """Return A, b and the radius, if the problem is a real dense least-squares fit in an `Interval`."""
    fits = [term for term in task.terms if isinstance(term, LeastSquares)]
    intervals = [term for term in task.terms if isinstance(term, Interval)]
    if not (len(fits) == len(intervals) == 1 and len(task.terms) == 2 and task.x0.ndim == 1):
        return None
    A, b = fits[0].A, fits[0].b
    is_plain = isinstance(A, np.ndarray) and b.ndim == 1 and not (np.iscomplexobj(A) or np.iscomplexobj(b))
    return (np.asarray(A, float), b, float(intervals[0].radius)) if is_plain else None


def _check_positive(name: str, value: float) -> None:
    if not 0 < value < math.inf:
        raise ValueError(f"{name} must be positive and finite, but got {value}.")


def _real(x: Array) -> Array:
    if np.iscomplexobj(x):
        raise TypeError("x is complex, but this operator is defined for real variables only.")
    return np.asarray(x)


@hookimpl
def opsplit_operators() -> dict[str, Callable[..., object]]:
    return {"starter-hinge": Hinge, "starter-interval": Interval}


@hookimpl
def opsplit_schemes() -> dict[str, Callable[..., object]]:
    return {"starter-swapped": SwappedDouglasRachford}


@hookimpl
def opsplit_steps() -> dict[str, Callable[..., object]]:
    return {"starter-decay": Decay}


@hookimpl
def opsplit_criteria() -> dict[str, Callable[..., object]]:
    return {"starter-small-move": SmallMove}


@hookimpl
def opsplit_methods() -> dict[str, Callable[..., object]]:
    return {"starter-coordinate-descent": CoordinateDescent}
