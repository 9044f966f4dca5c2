"""torch's modules as functions of one array."""

import sys
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, cast

from opsplit.core import claims
from opsplit.core.errors import OpsplitTypeError
from opsplit.core.libraries import Library, library_of
from opsplit.core.properties import properties_of


def is_module(value: object) -> bool:
    """Whether a value is a `torch.nn.Module`. There is none before torch is imported."""
    kind = getattr(sys.modules.get("torch.nn"), "Module", None)
    return kind is not None and isinstance(value, kind)


def first_weight(module: Any) -> Any:
    """Return the first floating parameter or buffer, which shows its device and precision. It may have none."""
    tensors = (*module.parameters(), *module.buffers())
    return next((each for each in tensors if each.is_floating_point() or each.is_complex()), None)


def denoisers_precision(parts: Iterable[Any]) -> float:
    """Return the machine precision of the coarsest module that serves as a denoiser in these terms, or 0 if none does.

    Fewer bits than 32 count as 32, since a run that rests on their rounding may be far from a fixed point.
    """
    return max(map(_precision_in, parts), default=0.0)


def _precision_in(part: Any) -> float:
    if is_module(module := getattr(part, "__self__", part)):  # or one of its methods
        weight, torch = first_weight(module), sys.modules["torch"]
        return 0.0 if weight is None else float(min(torch.finfo(weight.dtype).eps, torch.finfo(torch.float32).eps))
    if isinstance(part, partial):
        return denoisers_precision([part.func, *part.args, *part.keywords.values()])
    if isinstance(part, tuple):
        return denoisers_precision(part)
    if hasattr(part, "prox") and properties_of(part).denoiser:
        return denoisers_precision(claims.data_of(part).values())
    return 0.0


def library_of_module(module: Any) -> Library:
    """Return torch, on the device of the module's weights. Without any, that is the host."""
    weight = first_weight(module)
    library = library_of(sys.modules["torch"].zeros(0, device="cpu") if weight is None else weight)
    assert library is not None
    return library


def library_for(function: object, like: object) -> Library | None:
    """Return the library in which to call a function of arrays like this one. A module takes tensors in any case."""
    library = library_of(like)
    if not is_module(function):
        return library
    own = library_of_module(function)
    if library is None:
        fits = own.is_host
    else:
        fits = library == own or (library.name == "torch" and first_weight(function) is None)
    if not fits:
        raise OpsplitTypeError(
            f"The module {type(function).__name__} is {own}, but its argument is {library or 'NumPy in host memory'}. "
            "Nothing is moved unasked, so put them in one library, and on one device."
        )
    return library or own


def as_function(module: Any) -> Callable[..., Any]:
    """Return a module as a function of a tensor in any precision, which need have no axes for batch and channels.

    Any other function is returned as it is.
    """
    if not is_module(module):
        return cast(Callable[..., Any], module)
    first = next((layer for layer in module.modules() if _is_convolution(layer)), None)

    def function(x: Any, *more: Any, **named: Any) -> Any:
        if (weight := first_weight(module)) is not None:
            x = x.to(weight.dtype.to_complex() if x.is_complex() else weight.dtype.to_real())
        if first is None or x.ndim not in (axes := len(first.kernel_size), axes + 1):
            return module(x, *more, **named)
        if x.ndim == axes:
            return module(x[None, None], *more, **named).squeeze(1).squeeze(0)
        if first.in_channels == 1 and len(x) > 1:  # a batch of grey pictures
            return module(x[:, None], *more, **named).squeeze(1)
        if len(x) != first.in_channels == x.shape[-1]:  # the colours come last
            return module(x.movedim(-1, 0)[None], *more, **named).squeeze(0).movedim(0, -1)
        return module(x[None], *more, **named).squeeze(0)

    return function


def _is_convolution(layer: object) -> bool:
    return hasattr(layer, "in_channels") and isinstance(getattr(layer, "kernel_size", None), tuple)


def without_graph() -> Any:
    """Return a scope in which torch records nothing for a backward pass."""
    return sys.modules["torch"].no_grad()
