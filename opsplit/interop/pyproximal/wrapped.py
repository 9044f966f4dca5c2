"""One of pyproximal's operators, held to our contract."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from opsplit.core import checks
from opsplit.core.arrays import Array, in_double, in_precision_of, norm
from opsplit.core.errors import OpsplitError, OpsplitTypeError, OpsplitValueError, ProxError
from opsplit.core.properties import Properties
from opsplit.core.protocols import ProxOperator
from opsplit.core.workspace import Workspace
from opsplit.interop.pyproximal.copies import private_copy
from opsplit.interop.pyproximal.facts import Facts, has_gradient
from opsplit.prox.base import slack
from opsplit.prox.rule import Rule, value_near


class Wrapped(Rule):
    """A pyproximal operator. Every call works on a copy of it as it was given, and so does every run.

    Args:
        source: A private copy of the operator.
        facts: How to call it, and what to declare.
        members: The operators that it is made of, adapted, under the name of the attribute that holds them.
    """

    def __init__(self, source: Any, facts: Facts, members: dict[str, list[ProxOperator]]) -> None:
        self.source, self.facts, self.members = source, facts, members

    def _declare(self) -> Properties:
        return self.facts.properties

    def _prox(self, x: Array, step: float) -> Array:
        return self._point(private_copy(self.source).prox, x, step)

    def workspace(self) -> Workspace:
        """Return the prox of one copy, whose counter and warm start last for the run."""
        prox = private_copy(self.source).prox
        return Workspace(lambda x, step: self._point(prox, x, step))

    def _has_gradient(self) -> bool:
        return has_gradient(self.source)

    def _gradient(self, x: Array) -> Array:
        twin = private_copy(self.source)
        twin.qgrad = True  # else L2 leaves its linear term out
        return self._point(lambda v: twin.grad(v) + np.zeros_like(v), x)

    def _value(self, x: Array) -> float:
        if self.properties.indicator and self.facts.tolerance:
            return self._membership(x)
        twin = private_copy(self.source)
        # Its members say True and False, which it would scale and add. Adapted, they say 0 and inf.
        rounding = self.facts.tolerance * math.sqrt(x.size) + slack(x) * norm(x)
        for name, members in self.members.items():
            values = [_numeric(member, rounding) for member in members]
            setattr(twin, name, values if name == "ops" else values[0])
        value = np.asarray(self._call(twin, x))
        if value.size != 1 or value.dtype.kind not in "biufc":
            raise OpsplitTypeError(f"The value of {self!r} must be one number, but is {checks.brief(value)}.")
        if value.dtype.kind == "b":
            return 0.0 if value else self._membership(x)
        number = float(value.real.item())
        return self._membership(x) if number == math.inf and self.properties.indicator else number

    def _membership(self, x: Array) -> float:
        """Ask the projection, since pyproximal's own test may fail on its rounding error or be switched off."""
        move = self._prox(in_double(x), 1.0) - x
        inside = np.abs(move).max(initial=0) <= self.facts.tolerance + slack(x) * norm(x)
        return 0.0 if inside else math.inf

    def _point(self, method: Callable[..., object], x: Array, *step: float) -> Array:
        if not np.isfinite(x).all():  # its bisections would never end
            return np.full_like(x, np.nan)
        point = checks.floats(f"What {type(self.source).__name__} returns", self._call(method, x, *step))
        if point.size != x.size:
            raise OpsplitValueError(f"{self!r} returned shape {point.shape} for x of shape {x.shape}. Make them agree.")
        if point.dtype.kind == "c" and x.dtype.kind != "c" and norm(point.imag) <= 1e-12 * norm(point):
            point = point.real  # the dust of a Fourier transform
        return in_precision_of(x, point.reshape(x.shape).copy())  # it may keep its result as a warm start

    def _call(self, method: Callable[..., object], x: Array, *step: float) -> object:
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


def _numeric(member: ProxOperator, rounding: float) -> Callable[[Array], float]:
    return lambda v: value_near(member, v, rounding)
