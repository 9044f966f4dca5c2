"""The adjoint of a function's derivative, from the automatic differentiation of torch or JAX."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

from opsplit.core.errors import OpsplitTypeError
from opsplit.core.libraries import Library, noting_followed


def can_differentiate(library: Library | None) -> bool:
    return library is not None and library.name in ("torch", "jax")


def pullback_of(library: Library, function: Callable[[Any], Any], x: Any) -> Callable[[Any], Any]:
    """Return v ↦ F′(x)ᴴv, on the library's own arrays."""
    with noting_followed() as cut_off:
        pullback = _by_jax(function, x) if library.name == "jax" else _by_torch(function, x)
    if cut_off:  # it has gone through one of opsplit's own operators or maps
        raise _not_differentiable(library.name)
    return pullback


def pullback_with_graph(library: Library, function: Callable[[Any], Any], x: Any, v: Any) -> Any:
    """Return F′(x)ᴴv as an array that is followed back to the parameters of F."""
    if library.name == "jax":
        return _by_jax(function, x)(v)
    value = function((leaf := x.clone().requires_grad_()).clone())
    (gradient,) = import_module("torch").autograd.grad(value, leaf, v.to(value.dtype), create_graph=True)
    return gradient if function(x).requires_grad else gradient.detach()


def _by_jax(function: Callable[[Any], Any], x: Any) -> Callable[[Any], Any]:
    """JAX gives the transpose, where torch gives the adjoint."""
    try:
        value, transpose = import_module("jax").vjp(function, x)
    except import_module("jax").errors.UnexpectedTracerError:
        raise
    except TypeError as error:
        raise _not_differentiable("JAX") from error
    return lambda v: transpose(v.astype(value.dtype).conj())[0].conj()


def _by_torch(function: Callable[[Any], Any], x: Any) -> Callable[[Any], Any]:
    torch = import_module("torch")
    with torch.inference_mode(False), torch.enable_grad():
        leaf = x.clone().requires_grad_()
        value = function(leaf.clone())  # it may write to its argument
    if not getattr(value, "requires_grad", False):
        raise _not_differentiable("torch")

    def pullback(v: Any) -> Any:
        with torch.inference_mode(False):
            (gradient,) = torch.autograd.grad(value, leaf, v.to(value.dtype), retain_graph=True, allow_unused=True)
        if gradient is None:
            raise _not_differentiable("torch")
        return gradient

    return pullback


def _not_differentiable(name: str) -> OpsplitTypeError:
    return OpsplitTypeError(
        f"{name} cannot differentiate forward. Write all of it in {name}, with no step through NumPy or "
        "opsplit and nothing detached, or pass the second function yourself."
    )
