"""Copies of a user's JAX functions that outlive the trace of `jax.grad`.

A backward rule runs after the trace has ended, and a function that captures a traced array can no longer be called
then. So the forward pass records each such function, with the values of those arrays in their place.
"""

import sys
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from opsplit.core.errors import NoGradientError
from opsplit.core.libraries import is_followed, value_of_tracer

_current: ContextVar[Callable[..., Any] | None] = ContextVar("recordings", default=None)


def recorded(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return a user's function of arrays and numbers, as one whose calls `Recordings` can record and replay."""

    def call(*given: Any, **named: Any) -> Any:
        recordings = _current.get()
        return function(*given, **named) if recordings is None else recordings(function, *given, **named)

    return call


class Recordings:
    """A copy for each function that captures a traced array, and for each shape of its arguments."""

    def __init__(self) -> None:
        self._copies: dict[Hashable, Callable[..., Any]] = {}
        self._originals: list[object] = []  # they keep the ids in the keys from being used again

    @contextmanager
    def recording(self) -> Iterator[None]:
        token = _current.set(self._record)
        try:
            yield
        finally:
            _current.reset(token)

    @contextmanager
    def replaying(self) -> Iterator[None]:
        token = _current.set(self._replay)
        try:
            yield
        except sys.modules["jax"].errors.UnexpectedTracerError as error:
            raise NoGradientError(
                "A function of yours captures an array that jax.grad follows, and could not be recorded for the "
                "backward pass. Write it so that jax.jit could compile it, such as with jnp.where in place of if."
            ) from error
        finally:
            _current.reset(token)

    def _record(self, function: Callable[..., Any], *given: Any, **named: Any) -> Any:
        result = function(*given, **named)
        if is_followed(result) and not named and (key := _key(function, given)) not in self._copies:
            self._originals.append(function)
            self._copies[key] = _copy_of(function, given)
        return result

    def _replay(self, function: Callable[..., Any], *given: Any, **named: Any) -> Any:
        return self._copies.get(_key(function, given), function)(*given, **named)


def _key(function: object, given: Sequence[Any]) -> Hashable:
    """A bound method is a new object each time that it is read."""
    owner, method = getattr(function, "__self__", function), getattr(function, "__func__", None)
    return id(owner), method, *((getattr(each, "shape", ()), str(getattr(each, "dtype", ""))) for each in given)


def _copy_of(function: Callable[..., Any], given: Sequence[Any]) -> Callable[..., Any]:
    """Return the function itself if it cannot be traced, since the backward pass may not need it."""
    jax = sys.modules["jax"]
    try:
        program = jax.make_jaxpr(lambda *own: function(*own))(*given)
    except TypeError:
        return function
    constants = [value_of_tracer(each) if is_followed(each) else each for each in program.consts]
    return lambda *own: jax.core.eval_jaxpr(program.jaxpr, constants, *own)[0]
