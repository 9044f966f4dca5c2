"""A function, a set, a scheme, a step policy and a criterion. None of them inherits anything."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from opsplit import Array, Check, NextStep, Properties, Run, State, Status, Update, hookimpl

__all__ = ["Decay", "Hinge", "Interval", "SmallMove", "SwappedDouglasRachford"]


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
