"""Where each unknown lies in the one flat variable."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from opsplit.core import checks
from opsplit.core.arrays import Array
from opsplit.core.device import Device, contiguous, on_device
from opsplit.core.errors import OpsplitTypeError, OpsplitValueError, suggest
from opsplit.expressions.expression import Variable
from opsplit.linalg.action import Space


class Layout:
    """The unknowns end to end. Beside a real one, each entry of a complex one is a pair of real numbers.

    Attributes:
        space: That of the variable on which a run works. It is flat, but a single unknown keeps its own shape.
        slices: For each name, where it lies in the flat variable.
    """

    def __init__(self, unknowns: Sequence[Variable], device: Device | None = None) -> None:
        self.unknowns = {unknown.name: unknown for unknown in unknowns}
        dtype, is_complex = np.result_type(*{u.dtype for u in unknowns}), all(u.is_complex for u in unknowns)
        self.dtype = dtype if is_complex else np.finfo(dtype).dtype
        self.slices: dict[str, slice] = {}
        self.size = 0
        for unknown in unknowns:
            start, self.size = self.size, self.size + unknown.size * (2 if self.is_paired(unknown) else 1)
            self.slices[unknown.name] = slice(start, self.size)
        shape = unknowns[0].shape or (1,) if len(unknowns) == 1 else (self.size,)
        self.space = Space(shape, is_complex=is_complex, device=device)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Layout) and list(self.unknowns.values()) == list(other.unknowns.values())

    def __hash__(self) -> int:
        return hash(self.size)

    def is_paired(self, unknown: Variable) -> bool:
        return unknown.is_complex and self.dtype.kind != "c"

    def view(self, x: Array, unknown: Variable) -> Array:
        """Return an unknown's part of x, which shares its memory if x is contiguous."""
        part = x.reshape(-1)[self.slices[unknown.name]]
        if self.is_paired(unknown):
            part = contiguous(part).view(np.result_type(part.dtype, np.complex64))
        return part.reshape(unknown.shape)

    def followed(self, x: Any, unknown: Variable) -> Array:
        """Return an unknown's part of a torch or JAX array by the library's operations, which keep its gradient."""
        part = x.reshape(-1)[self.slices[unknown.name]]
        value: Array = (part[::2] + 1j * part[1::2] if self.is_paired(unknown) else part).reshape(unknown.shape)
        return value

    def views(self, x: Array, unknowns: Mapping[str, Variable] | None = None) -> dict[str, Array]:
        """Return the `view` of each of some unknowns, or of all."""
        return {name: self.view(x, unknown) for name, unknown in (unknowns or self.unknowns).items()}

    def unpacked(self, x: Array) -> dict[str, Array]:
        """Return a copy of each unknown's value, by name. That of a number is a NumPy scalar."""
        return {name: view.copy()[()] for name, view in self.views(x).items()}

    def find(self, key: object, what: str) -> Variable:
        """Return the unknown that a `Variable` or a name stands for."""
        if not isinstance(key, Variable | str):
            raise OpsplitTypeError(f"{what} takes a Variable or its name, but got {checks.brief(key)}.")
        if (unknown := self.unknowns.get(name := key if isinstance(key, str) else key.name)) is None:
            raise OpsplitValueError(f"{what} has {name!r}, which is no unknown here. {suggest(name, self.unknowns)}")
        if isinstance(key, Variable) and key.shape != unknown.shape:
            raise OpsplitValueError(f"{what} has a {name} of shape {key.shape}, but here it has shape {unknown.shape}.")
        return unknown

    def flat(self, x: Array, name: str) -> Array:
        """Return a point of a run, given the flat vector."""
        if x.shape not in ((self.size,), (self.size, 1), self.space.shape) and not x.size == self.size == 1:
            raise OpsplitValueError(
                f"{name} has shape {x.shape}, but the unknowns {', '.join(self.unknowns)} lie end to end in a vector "
                f"of shape ({self.size},). Pass such a vector, or a mapping from unknowns to their values."
            )
        if x.dtype.kind == "c" and not self.space.is_complex:
            raise OpsplitTypeError(f"{name} is complex, but the flat vector is real. Pass a mapping from unknowns.")
        return x.reshape(self.space.shape).astype(np.result_type(x, np.complex64) if self.space.is_complex else x.dtype)

    def packed(self, values: Mapping[object, object], name: str) -> tuple[Array, set[str]]:
        """Return the point with these values and zeros elsewhere, and the names of those that were given."""
        x, given = np.zeros(self.space.shape, self.dtype), set()
        for key, value in values.items():
            unknown = self.find(key, name)
            array = checks.array(f"{name}[{unknown}]", value, real=not unknown.is_complex)
            if array.ndim and array.shape not in (unknown.shape, (*unknown.shape, 1), (unknown.size,)):
                raise OpsplitValueError(
                    f"{name}[{unknown}] has shape {array.shape}, but {unknown} has shape {unknown.shape}. "
                    "Give them the same shape."
                )
            x = on_device(x, like=array)
            self.view(x, unknown)[...] = array.reshape(unknown.shape) if array.ndim else array
            given.add(unknown.name)
        return x, given

    def complete(self, values: Mapping[object, object], name: str) -> Array:
        """Return the point with these values, which have to be those of all the unknowns."""
        x, given = self.packed(values, name)
        if missing := [each for each in self.unknowns if each not in given]:
            raise OpsplitValueError(f"{name} has no value for {', '.join(missing)}. Give one for each unknown.")
        return x
