"""What a denoiser needs beyond a prox. Its derivative is not symmetric, and its fixed point depends on the step."""

from collections.abc import Callable, Sequence

import numpy as np

from opsplit.core.arrays import Array, norm
from opsplit.core.autodiff import can_differentiate, pullback_of
from opsplit.core.checks import brief, floats
from opsplit.core.errors import NoGradientError
from opsplit.core.kinds import InKind
from opsplit.core.libraries import Library
from opsplit.core.modules import is_module, library_of_module
from opsplit.model.blocks import Block
from opsplit.prox.base import Scaled
from opsplit.prox.callables import FromDenoiser
from opsplit.prox.red import RED
from opsplit.prox.step_arrays import Step


def denoiser_of(op: object) -> FromDenoiser | None:
    """Return the term whose prox is an operator's denoiser."""
    if isinstance(op, RED):
        return op._denoiser
    return op if isinstance(op, FromDenoiser) else None


def library_of_denoiser(denoiser: FromDenoiser) -> tuple[Library, np.dtype[np.floating]] | None:
    """Return the library and the precision in which it is called, if that library differentiates."""
    if isinstance(call := denoiser._call, InKind):
        return (call.kind.library, call.kind.precision) if can_differentiate(call.kind.library) else None
    return (library_of_module(denoiser.denoise), np.dtype(np.float64)) if is_module(denoiser.denoise) else None


def adjoint_of_denoiser(block: Block, at: Array, step: Step) -> Callable[[Array], Array] | None:
    """Return the product with the transposed derivative of the block's prox or gradient, if torch or JAX gives it."""
    op, factor, space = block.op, block.factor, block.K.range
    while isinstance(op, Scaled):
        factor *= op.factor
        op = op.op
    if (denoiser := denoiser_of(op)) is None or (found := library_of_denoiser(denoiser)) is None:
        return None
    library, precision = found
    dtype = np.result_type(precision, np.complex64) if space.is_complex else precision
    own_step = 1.0 if isinstance(op, RED) else factor * float(step)
    pullback = pullback_of(library, lambda x: denoiser.with_graph(x, own_step), library.outward(at.astype(dtype)))

    def product(v: Array) -> Array:
        unit = norm(v) or 1.0
        back = floats("The gradient", pullback(library.outward(space.shaped(v / unit).astype(dtype))))
        moved = unit * space.flat(back)
        return factor * op.weight * (v - moved) if isinstance(op, RED) else moved

    return product


def step_of_denoiser(block: Block, u: Array, dual: Array, candidates: Sequence[float]) -> float:
    """Return the step t that the run gave it, which is the one with D(u + ty) = u."""
    misfits = {step: norm(block.prox(u + step * dual, step) - u) / step for step in candidates}
    step = min(misfits, key=misfits.__getitem__)
    if not misfits[step] <= 1e-2 * norm(dual):
        raise NoGradientError(
            f"The solution is no fixed point of {brief(block.op)} at the run's step, so its gradient is not known. "
            "Solve to a tighter tol, with a constant step and no scaling."
        )
    return step
