"""One of pyproximal's operators, held to our contract."""

import inspect
import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from opsplit.core import checks
from opsplit.core.arrays import Array, in_double, in_precision_of, norm
from opsplit.core.errors import OpsplitError, OpsplitTypeError, OpsplitValueError, ProxError
from opsplit.core.properties import Properties, properties_of
from opsplit.core.protocols import ProxOperator
from opsplit.core.terms import gradient_of
from opsplit.core.workspace import Workspace, open_workspace
from opsplit.interop.pyproximal.caveats import with_caveats
from opsplit.interop.pyproximal.copies import private_copy
from opsplit.interop.pyproximal.facts import Facts, defining_name, has_gradient, stock_name
from opsplit.interop.pyproximal.repairs import PROXES, VALUES
from opsplit.prox.base import rounding_tolerance
from opsplit.prox.rule import Rule, value_near


class Wrapped(Rule):
    """A pyproximal operator. Every call works on a copy of it as it was given, and so does every run.

    Args:
        source: A private copy of the operator.
        facts: How to call it, and what to declare.
        members: The operators that it is made of, adapted, under the name of the attribute that holds them.
    """

    trusted = True

    def __init__(self, source: Any, facts: Facts, members: dict[str, list[ProxOperator]]) -> None:
        self.source, self.facts, self.members = source, facts, members

    def _declare(self) -> Properties:
        members = [properties_of(member) for held in self.members.values() for member in held]
        return with_caveats(self.source, self.facts, members)

    @cached_property
    def _repairs(self) -> tuple[Callable[..., Array] | None, Callable[..., float] | None]:
        return PROXES.get(defining_name(self.source, "prox")), VALUES.get(stock_name(self.source))

    @property
    def _tolerance(self) -> float:
        return 0.0 if self._repairs[0] or (self.members and not self.properties.inexact) else self.facts.tolerance

    def _twin(self, rounding: float = 0.0) -> Any:
        """Return a copy to call, in which the members are the adapted ones."""
        twin = private_copy(self.source)
        for name, members in self.members.items():
            adapted = [_Member(member, rounding) for member in members]
            setattr(twin, name, adapted if name == "ops" else adapted[0])
        return twin

    def _prox(self, x: Array, step: float) -> Array:
        return self.workspace().prox(x, step)

    def workspace(self) -> Workspace:
        """Return the prox of one copy, whose counter and warm start last for the run."""
        twin, repaired = self._twin(), self._repairs[0]
        prox = partial(repaired, twin) if repaired else twin.prox

        def at(x: Array, step: float | Array) -> Array:
            steps = step.ravel() if isinstance(step, np.ndarray) and self._shape is None else step
            return self._point(prox, x, steps)

        return Workspace(at)

    def _has_gradient(self) -> bool:
        return has_gradient(self.source)

    def _gradient(self, x: Array) -> Array:
        twin = self._twin()
        twin.qgrad = True  # else L2 leaves its linear term out
        return self._point(lambda v: twin.grad(v) + np.zeros_like(v), x)

    def _value(self, x: Array) -> float:
        if self.properties.indicator and self.facts.tolerance:
            return self._membership(x)
        twin, repaired = (
            self._twin(self._tolerance * math.sqrt(x.size) + rounding_tolerance(x) * norm(x)),
            self._repairs[1],
        )
        value = np.asarray(self._call(partial(repaired, twin) if repaired else twin, x))
        if value.size != 1 or value.dtype.kind not in "biufc":
            raise OpsplitTypeError(f"The value of {self!r} must be one number, but is {checks.brief(value)}.")
        if value.dtype.kind == "b":
            return 0.0 if value else self._membership(x)
        number = float(value.real.item())
        return self._membership(x) if number == math.inf and self.properties.indicator else number

    def _membership(self, x: Array) -> float:
        """Ask the projection, since pyproximal's own test may fail on its rounding error or be switched off."""
        move = self._prox(in_double(x), 1.0) - x
        inside = np.abs(move).max(initial=0) <= self._tolerance + rounding_tolerance(x) * norm(x)
        return 0.0 if inside else math.inf

    def _point(self, method: Callable[..., object], x: Array, *step: float | Array) -> Array:
        if not np.isfinite(x).all():  # its bisections would never end
            return np.full_like(x, np.nan)
        point = checks.floats(f"What {type(self.source).__name__} returns", self._call(method, x, *step))
        if point.size != x.size:
            raise OpsplitValueError(f"{self!r} returned shape {point.shape} for x of shape {x.shape}. Make them agree.")
        if point.dtype.kind == "c" and x.dtype.kind != "c" and norm(point.imag) <= 1e-12 * norm(point):
            point = point.real  # the rounding error of a Fourier transform
        return in_precision_of(x, point.reshape(x.shape).copy())  # it may keep its result as a warm start

    def _call(self, method: Callable[..., object], x: Array, *step: float | Array) -> object:
        """Call pyproximal on a copy of x, in double precision and in the layout that it wants."""
        if self.facts.size not in (None, x.size):
            raise OpsplitValueError(f"x has shape {x.shape}, but {self!r} takes {self.facts.size} entries.")
        if self.facts.real and x.dtype.kind == "c":
            raise OpsplitTypeError(f"x is complex, but {self!r} is defined for real variables only.")
        data = self.properties.dtype
        own = np.array(x, dtype=np.result_type(x, np.float64, x if data is None else data), order="C")
        try:
            with np.errstate(all="ignore"):
                return method(own.ravel() if self.facts.flat and self._shape is None else own, *step)
        except OpsplitError:
            raise
        except (NotImplementedError, RecursionError) as error:
            raise OpsplitTypeError(f"{self!r} lacks a method: it needs both __call__(x) and prox(x, tau).") from error
        except (RuntimeError, np.linalg.LinAlgError) as error:
            raise ProxError(f"{self!r} found no answer: {error}") from error
        except (ValueError, IndexError) as error:
            raise OpsplitValueError(f"{self!r} failed on x of shape {x.shape}: {error}") from error

    def __repr__(self) -> str:
        kind = type(self.source)
        held = self.members | {name: members[0] for name, members in self.members.items() if name != "ops"}
        shown = [
            f"{name}={checks.brief(value)}"
            for name, parameter in inspect.signature(kind.__init__).parameters.items()
            if (value := held.get(name, vars(self.source).get(name))) is not None
            and parameter.kind is not parameter.VAR_KEYWORD
            and not (isinstance(value, int | float | str) and value == parameter.default)
        ]
        package = "pyproximal." if kind.__module__.partition(".")[0] == "pyproximal" else ""
        return f"{package}{kind.__name__.lstrip('_')}({', '.join(shown)})"


class _Member:
    """An adapted operator inside one of pyproximal's. It has our repairs, and a set says 0 or inf, which add up."""

    def __init__(self, op: ProxOperator, rounding: float) -> None:
        self.op, self.rounding = op, rounding

    def __call__(self, x: Array) -> float:
        return value_near(self.op, x, self.rounding)

    def grad(self, x: Array) -> Array:
        return gradient_of(self.op, x)

    @cached_property
    def prox(self) -> Callable[[Array, float], Array]:
        workspace = open_workspace(self.op)  # nothing here would tighten one that is inexact
        return self.op.prox if workspace.tighten or workspace.error else workspace.prox
