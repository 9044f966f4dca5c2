"""Arrays that torch or JAX follows for their gradients, and the joining of a result to their graph."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeAlias

import numpy as np

from opsplit.core.autodiff import can_differentiate
from opsplit.core.libraries import Library, first_derivatives_only, inward, is_followed
from opsplit.core.modules import is_module

Backward: TypeAlias = Callable[[Sequence[Any]], Sequence[Any]]
"""From the gradients for the outputs to those for the inputs. They are NumPy's or SciPy's, and None stands for 0."""

_is_wanted = ContextVar("gradients are wanted", default=True)


@contextmanager
def without_gradients() -> Iterator[None]:
    """Let `solve` return plain arrays and numbers, whatever the data need."""
    token = _is_wanted.set(False)
    try:
        yield
    finally:
        _is_wanted.reset(token)


def records_gradients(library: Library | None) -> bool:
    if library is None or not can_differentiate(library) or not _is_wanted.get():
        return False
    return library.name == "jax" or bool(sys.modules["torch"].is_grad_enabled())


def followed_in(source: Any) -> list[Any]:
    """Return an array if it needs a gradient, or those parameters of a module that do."""
    return [each for each in (source.parameters() if is_module(source) else [source]) if is_followed(each)]


def depends_on(library: Library, outputs: Sequence[Any], inputs: Sequence[Any]) -> bool:
    """Whether some of these followed arrays were computed from some of those. JAX cannot say, so there any may be."""
    if library.name == "jax" or not outputs:
        return bool(outputs)
    ends = _nodes_of(inputs)
    return not ends.isdisjoint(_graph_of(outputs, ends))


def depends_only_on(library: Library, output: Any, inputs: Sequence[Any]) -> bool:
    """Whether a followed array is known to need a gradient through these alone."""
    if library.name == "jax":
        return any(output is each for each in inputs)
    ends = _nodes_of(inputs)
    return all(node.next_functions for node in _graph_of([output], ends) - ends)


def _nodes_of(tensors: Sequence[Any]) -> set[Any]:
    return {sys.modules["torch"].autograd.graph.get_gradient_edge(each).node for each in tensors}


def _graph_of(tensors: Sequence[Any], ends: set[Any]) -> set[Any]:
    """Return the nodes of torch's graph from which the tensors were computed, as far back as the ends."""
    seen, pending = set(), [*_nodes_of(tensors)]
    while pending:
        if (node := pending.pop()) is not None and node not in seen:
            seen.add(node)
            pending += [] if node in ends else [earlier for earlier, _ in node.next_functions]
    return seen


def joined(library: Library, inputs: Sequence[Any], outputs: Sequence[Any], backward: Backward) -> Sequence[Any]:
    """Return the outputs as functions of the inputs, with this rule for their gradient."""
    if library.name == "jax":
        return _by_jax(inputs, outputs, backward)
    return tuple(_torch_function().apply(outputs, backward, *inputs))


@cache
def _torch_function() -> Any:
    torch = sys.modules["torch"]
    Function: Any = torch.autograd.Function

    class Solve(Function):  # type: ignore[misc]
        @staticmethod
        def forward(context: Any, outputs: Sequence[Any], backward: Backward, *inputs: Any) -> tuple[Any, ...]:
            context.set_materialize_grads(False)
            context.save_for_backward(*inputs)  # so that torch refuses if one is changed in place
            context.rule = backward
            return tuple(each.clone() for each in outputs)

        @staticmethod
        def backward(context: Any, *given: Any) -> tuple[Any, ...]:
            if torch.is_grad_enabled():
                raise first_derivatives_only()
            inputs = context.saved_tensors
            try:
                arrays = [*map(inward, given)]
            except RuntimeError as error:  # they stand for a batch of gradients
                raise first_derivatives_only() from error
            return None, None, *map(_as_tensor, context.rule(arrays), inputs)

    return Solve


def _as_tensor(gradient: Any, like: Any) -> Any:
    torch = sys.modules["torch"]
    if gradient is None:
        return None
    if not hasattr(gradient, "tocsc"):
        return torch.tensor(_fitted(gradient, like)).to(like.dtype)
    entries = gradient.tocoo()
    indices = np.stack([entries.row, entries.col])
    tensor = torch.sparse_coo_tensor(indices, entries.data, entries.shape, dtype=like.dtype, check_invariants=False)
    return tensor.coalesce().to_sparse(layout=like.layout)


def _by_jax(inputs: Sequence[Any], outputs: Sequence[Any], backward: Backward) -> Sequence[Any]:
    """JAX's gradient for a complex array is the conjugate of torch's."""
    jax = sys.modules["jax"]
    types = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in inputs]

    def forward(*given: Any) -> tuple[Sequence[Any], None]:
        if any(map(is_followed, given)):
            raise first_derivatives_only()
        return tuple(outputs), None

    def reverse(_: None, given: Sequence[Any]) -> tuple[Any, ...]:
        if any(map(is_followed, given)):
            raise first_derivatives_only()
        each = zip(backward([np.conj(inward(one)) for one in given]), types, strict=True)
        return tuple(None if g is None else jax.numpy.asarray(_fitted(g, like).conj(), like.dtype) for g, like in each)

    solution = jax.custom_vjp(lambda *_: tuple(outputs))
    solution.defvjp(forward, reverse)
    try:
        return tuple(solution(*inputs))
    except TypeError as error:  # JAX's own refusal of forward mode
        raise first_derivatives_only() from error


def _fitted(gradient: Any, like: Any) -> Any:
    array = np.asarray(gradient).reshape(tuple(like.shape))
    return np.array(array if "complex" in str(like.dtype) else array.real)
