"""PyLops' operators on a signal or a picture, each with the matrix that its own products give."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from random_convex.cases import evaluate

DENSE = 150  # pixels, up to which Clarabel takes a whole transform quickly
ROUNDING = 1e-13  # what a convolution by FFT leaves in place of a zero


@dataclass(frozen=True)
class Operator:
    """`template` is its source, with DTYPE for the name of a precision and CTYPE for that of its complex twin."""

    template: str

    def source(self, dtype):
        real, complex_ = (repr(np.result_type(dtype, each).name) for each in (dtype, np.complex64))
        return self.template.replace("DTYPE", real).replace("CTYPE", complex_)

    @cached_property
    def exact(self):
        return evaluate(self.source(np.float64))

    @property
    def is_complex(self):
        return self.exact.dtype.kind == "c"

    def __call__(self, u):
        return self.exact.matvec(np.array(u, float).ravel()).copy()

    @cached_property
    def matrix(self):
        size = self.exact.shape[1]
        columns = [self(np.arange(size) == j) for j in range(size)]
        rows = [np.flatnonzero(np.abs(column) > ROUNDING) for column in columns]
        values = np.concatenate([column[own] for column, own in zip(columns, rows, strict=True)])
        return sparse.csc_array((values, np.concatenate(rows), np.cumsum([0, *map(len, rows)])), self.exact.shape)


def listed(values):
    return f"array({values.tolist()}, DTYPE)"


def axis_of(s):
    return s.count(0, len(s.shape) - 1)


def gradient(s):
    kind, edge = s.pick("forward", "forward", "centered", "backward"), s.chance(0.3)
    return f"pylops.Gradient({s.shape}, sampling={s.pick(1, 1, 0.5, 2)}, edge={edge}, kind={kind!r}, dtype=DTYPE)"


def first_derivative(s):
    kind, edge = s.pick("forward", "centered", "backward"), s.chance(0.3)
    return f"pylops.FirstDerivative({s.shape}, axis={axis_of(s)}, kind={kind!r}, edge={edge}, dtype=DTYPE)"


def second_derivative(s):
    if min(s.shape) < 3:
        return first_derivative(s)
    if s.is_vector or s.chance(0.5):
        return f"pylops.SecondDerivative({s.shape}, axis={axis_of(s)}, edge={s.chance(0.3)}, dtype=DTYPE)"
    return f"pylops.Laplacian({s.shape}, edge={s.chance(0.3)}, dtype=DTYPE)"


def periodic_difference(s):
    return f"(pylops.Roll({s.shape}, axis={axis_of(s)}, dtype=DTYPE) - {identity(s)})"


def identity(s):
    return f"pylops.Identity({s.shape}, dtype=DTYPE)"


def blur(s):
    """The kernel is a binomial one, which erases the highest frequency, or a lopsided one."""
    sides = [min(side, s.pick(2, 3, 3, 5 if s.anchor.size <= DENSE or s.is_vector else 3)) for side in s.shape]
    kernel = np.ones(())
    for side in sides:
        kernel = np.multiply.outer(kernel, np.poly(-np.ones(side - 1)) / 2 ** (side - 1))
    kernel = listed(s.pick(kernel, s.positive(sides) / 4))
    if s.is_vector:
        return f"pylops.signalprocessing.Convolve1D({s.shape}, {kernel}, offset={sides[0] // 2}, dtype=DTYPE)"
    offset = tuple(side // 2 for side in sides)
    return f"pylops.signalprocessing.Convolve2D({s.shape}, {kernel}, offset={offset}, dtype=DTYPE)"


def some(s, size, most):
    return np.sort(s.rng.permutation(size)[: s.count(max(most // 3, 1), max(most, 1))]).tolist()


def restriction(s):
    if s.chance(0.3):
        axis = axis_of(s)
        return f"pylops.Restriction({s.shape}, {some(s, s.shape[axis], s.shape[axis] - 1)}, axis={axis}, dtype=DTYPE)"
    size = s.anchor.size
    return f"pylops.Restriction({size}, {some(s, size, size - 1)}, dtype=DTYPE)"


def diagonal(s):
    mask = (s.rng.random(s.shape) < 0.7).astype(float)
    mask.flat[0] = 1
    return f"pylops.Diagonal({listed(s.pick(mask, s.positive(s.shape)))}, dtype=DTYPE)"


def sampled(s, transform):
    """Return a transform, or a few of its rows. Those of a large one are all that the twin can afford."""
    rows = Operator(transform).exact.shape[0]
    if s.anchor.size <= DENSE and s.chance(0.6):
        return transform
    dtype = "CTYPE" if "CTYPE" in transform else "DTYPE"
    return f"(pylops.Restriction({rows}, {some(s, rows, min(rows - 1, 20))}, dtype={dtype}) @ {transform})"


def cosines(s):
    return sampled(s, f"pylops.signalprocessing.DCT({s.shape}, axes={s.pick(None, axis_of(s))}, dtype=DTYPE)")


def fourier(s):
    """It is declared for real signals, so the variable stays real."""
    name = f"FFT({s.shape}, axis={axis_of(s)}" if s.is_vector or s.chance(0.3) else f"FFT2D({s.shape}"
    return sampled(s, f"pylops.signalprocessing.{name}, real=True, dtype=CTYPE)")


def stack_of(*choices):
    return lambda s: f"pylops.VStack([{', '.join(s.pick(*each)(s) for each in choices)}], dtype=DTYPE)"


def masked_blur(s):
    return f"({s.pick(restriction, diagonal)(s)} @ {blur(s)})"


DERIVATIVES = (gradient, gradient, gradient, first_derivative, second_derivative, periodic_difference)
DERIVATIVES += (stack_of((first_derivative, periodic_difference), (first_derivative, second_derivative)),)
"""They map a constant to 0."""

ANALYSES = (*DERIVATIVES, *DERIVATIVES, cosines, fourier, stack_of((gradient,), (identity, diagonal)))
MEASUREMENTS = (blur, blur, restriction, restriction, diagonal, identity, masked_blur, cosines, fourier)
MEASUREMENTS += (stack_of((blur, diagonal), (restriction, first_derivative)),)


def draw_operator(s, choices):
    """Return one of these that is not zero, as a centred difference on two pixels is."""
    K = Operator(s.pick(*choices)(s))
    return K if np.abs(K(s.rng.standard_normal(s.shape))).max() > ROUNDING else draw_operator(s, choices)
