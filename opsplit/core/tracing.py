"""Arrays that torch or JAX follows for their gradients, and the joining of a result to their graph."""

import sys
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from opsplit.core.errors import NoGradientError
from opsplit.core.libraries import Library, inward, is_followed
from opsplit.core.modules import is_module

Backward: TypeAlias = Callable[[Sequence[Any]], Sequence[Any]]
"""From the gradients for the outputs to those for the inputs. They are NumPy's or SciPy's, and None stands for 0."""


def records_gradients(library: Library | None) -> bool:
    if library is None or library.name not in ("torch", "jax"):
        return False
    return library.name == "jax" or bool(sys.modules["torch"].is_grad_enabled())


def followed_in(source: Any) -> list[Any]:
    """Return an array if it needs a gradient, or those parameters of a module that do."""
    return [each for each in (source.parameters() if is_module(source) else [source]) if is_followed(each)]


def depends_on(library: Library, outputs: Sequence[Any], inputs: Sequence[Any]) -> bool:
    """Whether some of these followed arrays were computed from some of those. JAX cannot say, so there any may be."""
    if library.name == "jax" or not outputs:
        return bool(outputs)
    autograd = sys.modules["torch"].autograd
    total = sum(each.sum().real for each in outputs)
    return any(each is not None for each in autograd.grad(total, inputs, retain_graph=True, allow_unused=True))


def joined(library: Library, inputs: Sequence[Any], outputs: Sequence[Any], backward: Backward) -> Sequence[Any]:
    """Return the outputs as functions of the inputs, with this rule for their gradient."""
    return (_by_jax if library.name == "jax" else _by_torch)(inputs, outputs, backward)


def _no_second_derivative() -> NoGradientError:
    return NoGradientError(
        "A solution has first derivatives only, in reverse mode and for one v at a time. Take no second derivative "
        "through solve, and use neither create_graph=True nor jit, vmap or jacrev around it."
    )


def _by_torch(inputs: Sequence[Any], outputs: Sequence[Any], backward: Backward) -> Sequence[Any]:
    torch = sys.modules["torch"]

    def like(gradient: Any, given: Any) -> Any:
        if gradient is None or not hasattr(gradient, "tocsc"):
            return gradient if gradient is None else torch.tensor(_fitted(gradient, given)).to(given.dtype)
        entries = gradient.tocoo()
        indices, values = np.stack([entries.row, entries.col]), entries.data
        tensor = torch.sparse_coo_tensor(indices, values, entries.shape, dtype=given.dtype, check_invariants=False)
        return tensor.coalesce().to_sparse(layout=given.layout)

    class Solve(torch.autograd.Function):  # type: ignore[misc, name-defined]
        @staticmethod
        def forward(context: Any, *_: Any) -> tuple[Any, ...]:
            context.set_materialize_grads(False)
            return tuple(each.clone() for each in outputs)

        @staticmethod
        def backward(_: Any, *given: Any) -> tuple[Any, ...]:
            if torch.is_grad_enabled():
                raise _no_second_derivative()
            return tuple(map(like, backward([*map(inward, given)]), inputs))

    return tuple(Solve.apply(*inputs))


def _by_jax(inputs: Sequence[Any], outputs: Sequence[Any], backward: Backward) -> Sequence[Any]:
    """JAX's gradient for a complex array is the conjugate of torch's."""
    jax = sys.modules["jax"]
    types = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in inputs]

    def forward(*given: Any) -> tuple[Sequence[Any], None]:
        if any(map(is_followed, given)):
            raise _no_second_derivative()
        return tuple(outputs), None

    def reverse(_: None, given: Sequence[Any]) -> tuple[Any, ...]:
        if any(map(is_followed, given)):
            raise _no_second_derivative()
        each = zip(backward([np.conj(inward(one)) for one in given]), types, strict=True)
        return tuple(None if g is None else jax.numpy.asarray(_fitted(g, like).conj(), like.dtype) for g, like in each)

    solution = jax.custom_vjp(lambda *_: tuple(outputs))
    solution.defvjp(forward, reverse)
    return tuple(solution(*inputs))


def _fitted(gradient: Any, like: Any) -> Any:
    array = np.asarray(gradient).reshape(tuple(like.shape))
    return array if "complex" in str(like.dtype) else array.real
