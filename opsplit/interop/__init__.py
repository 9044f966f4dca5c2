"""Bridges to other libraries. None of those libraries is imported until its bridge is used.

pyproximal's operators go straight into `Problem` and the calculus rules. In a spec, `pyproximal.<ClassName>` names one.
An array given there for `Op` or `Q` becomes a `MatrixMult`, and `f`, `ops` and `penalty` are parts of either library.

- A set has the value 0 or inf, also when it is scaled, stacked or composed. Rounding error counts as inside.
- There is a `gradient` only where `grad` is the function's, and not the Moreau envelope's.
- A variable is flattened for the call. Data such as `b` fix its shape, and `adapt(op, shape=(3, 4))` folds it.
- Calls work on copies. Where a parameter is a function of the number of calls, that number rises with each prox of a
  run, and the objective is evaluated at the starting count.
- `LeastSquares`, `Quadratic` and `Affine` stand in for `L2` and `Quadratic` with `Op`, and for `AffineSet`, so `niter`
  and the solver options play no part. A missing `b` is zero. `f.H` is `conjugate(f)`, and `f.chain(g)` is refused.

Where a prox or a value of pyproximal 0.13 is wrong or stops early, an exact one stands in, also inside a `VStack`:

- `SCAD`, `Geman`, `QuadraticEnvelopeCard`, `QuadraticEnvelopeCardIndicator`, `L0Ball`, `L10Ball`: the global minimiser,
  at every step and size.
- `Simplex` with any engine, `L1Ball`, `NuclearBall`, `TV` along one axis: a direct method. On complex entries, `TV`
  solves its dual to 1e-12.
- `L2Convolve`: the prox of the padded convolution, where `nfft` is longer than the variable.
- `Nuclear`, `SingularValuePenalty`: the singular values of a complex matrix too, largest first. `Nuclear` takes weights
  in any order.
- `L2` with an array `sigma`: a weight for each entry, or for each row of `Op`.
- `QuadraticEnvelopeRankL2`: the misfit ½‖X − M‖², in the value as in the prox.

These keep their own prox and declare `inexact`, so a run with one earns no theorem, and warns. If you know yours to be
exact, use `adapt(op, inexact=None)`.

- `TV` along several axes, `Sum`, `Intersection`, `GenericIntersectionProx`, `RED`, `Nonlinear`: an inner iteration
  stops at a fixed count or tolerance.
- `Huber`, `L0`, `Log1`, `RelaxedMumfordShah`: the prox and the value belong to different functions.
- `Orthogonal`, `SingularValuePenalty`, `VStack`: only if Q is not orthogonal, the penalty depends on order or sign, or
  the restrictions overlap.
- A norm with a negative weight; a `sigma` or `radius` that is a function: the prox is not always that of the value.
"""

from __future__ import annotations

from typing import Any

from opsplit.core.arrays import Shape
from opsplit.core.protocols import ProxOperator

__all__ = ["to_pyproximal"]


def to_pyproximal(op: ProxOperator, shape: Shape | None = None) -> Any:
    """Return an operator as a `pyproximal.ProxOperator`, for pyproximal's solvers.

    The result takes flat arrays, and a step that is a number or an array of one entry. The value of a set is True or
    False, and `grad` raises where the operator has no gradient.

    Args:
        op: Any operator.
        shape: The shape into which pyproximal's flat arrays are folded. A matrix operator such as `Nuclear` needs it,
            unless it declares a shape of its own.
    """
    from opsplit.interop.pyproximal.outgoing import export

    return export(op, shape)
