"""Problems on a signal or a picture, with PyLops' operators for their maps."""

import cvxpy as cp
import numpy as np

from random_convex import functions, operators, rules, sets
from random_convex.functions import dot, flat
from random_convex.operators import ANALYSES, DERIVATIVES, MEASUREMENTS, draw_operator
from random_convex.rules import PLAIN, draw
from random_convex.space import Term

# The least and the greatest side, and the share of each size. opsplit's routes change between them, and within them.
SIZES = {"few pixels": (2, 6, 0.45), "small picture": (5, 19, 0.3), "medium picture": (17, 44, 0.13)}
SIZES["large picture"] = (41, 59, 0.12)
PLOTS = {"general": 0.72, "zero residual": 0.06, "flat answer": 0.06, "feasibility": 0.04, "apart": 0.06, "ray": 0.06}
FEW = 36  # pixels, up to which any kind of term is drawn, and columns may have units

# The kinds whose twins stay sparse. Those behind a map also take an argument of any shape.
NORMS = (functions.l1, functions.huber, functions.quantile_loss, functions.l2_norm, functions.envelope)
PENALTIES = (*NORMS, functions.ridge, functions.l_inf, functions.squared_distance, functions.distance)
FITS = (functions.squared_norm, functions.poisson_loss, functions.weighted_loss)
OTHERS = (
    *(functions.l1, functions.weighted_l1, functions.elastic_net, functions.linear, functions.l21),
    *(sets.box, sets.non_negative, sets.l2_ball, sets.half_space, sets.simplex),
)


def draw_scene(rng, size):
    """Return a few overlapping rectangles on a positive ground, or the like for a signal of as many samples."""
    least, most, _ = SIZES[size]
    shape = rng.integers(least, most + 1, 2)
    scene = np.full(shape if rng.random() < 0.85 else shape.prod(), 0.25)
    for _ in range(rng.integers(1, 6)):
        ends = np.sort(rng.integers(0, scene.shape, (2, scene.ndim)), axis=0)
        scene[tuple(slice(first, last + 1) for first, last in ends.T)] = rng.integers(1, 9) / 4
    return scene


class Behind:
    """Kx − c for x = origin + unit·u, where c is rounded to the case's precision before the twin takes it.

    Attributes:
        unit: That of Kx.
        K, c: Their sources. c is None if it is 0.
        keeps_shape: Whether the operator gives both its sides the shapes from which a term infers the variable's.
    """

    def __init__(self, s, operator, side=0.0):
        self.operator, self.K, self.unit = operator, operator.source(s.dtype), s.unit
        if np.ndim(s.unit):
            self.K, self.unit = f"{self.K} @ pylops.Diagonal({s.text(1 / s.unit)}, dtype={s.dtype.__name__})", 1.0
        moved = operator(np.broadcast_to(s.origin / s.unit, s.shape))
        c = (self.unit * (side + moved)).astype(np.result_type(s.dtype, np.complex64 if operator.is_complex else "f4"))
        self.side = c.astype(moved.dtype) / self.unit - moved
        self.data = f"array({c.reshape(operator.exact.dimsd).tolist()}, {c.dtype.name!r})"
        self.c = self.data if c.any() else None
        self.keeps_shape = operator.exact.dims == s.shape and (s.is_vector or len(operator.exact.dimsd) > 1)

    def __call__(self, u):
        """Return the twin of Kx − c in its unit. A complex entry stands as its modulus."""
        A, side = self.operator.matrix, self.side
        if not self.operator.is_complex:
            return A @ flat(u) - side
        return cp.norm(cp.vstack([A.real @ flat(u) - side.real, A.imag @ flat(u) - side.imag]), 2, axis=0)

    def range(self, s):
        """Return the space of Kx − c."""
        return s.but(anchor=np.zeros(self.side.size), unit=self.unit, origin=0.0)

    def under(self, term):
        return term.inside(f"compose({term.source}, {self.K}{f', {self.c}' if self.c else ''})", self)


def noisy(s, operator, noise):
    clean = operator(s.anchor)
    return clean + noise * s.normal(clean.shape) * (np.exp(1j * s.normal(clean.shape)) if operator.is_complex else 1)


def one_of(s, kinds):
    return draw(s, (*PLAIN, "mapped function"), lambda kind: kind.draw in kinds)


def norm_behind(s, behind, kinds, strength=1):
    image = behind.range(s)
    if behind.operator.is_complex or strength > 1 or s.chance(0.4):
        return behind.under(functions.l1(image, strength))
    return behind.under(s.pick(*kinds)(image))


def least_squares(s, behind):
    source = f"LeastSquares({behind.K}, {behind.data})"
    if not behind.keeps_shape or s.chance(0.2):
        source = f"compose(SquaredNorm(), {behind.K}, {behind.data})"
    return Term(s.times(s.worth / behind.unit**2, source), lambda u: cp.sum(cp.square(behind(u))) / 2)


def fit(s, noise):
    if noise and s.chance(0.35):
        return one_of(s, FITS if s.chance(0.3) else FITS[:1])
    operator = draw_operator(s, MEASUREMENTS)
    behind = Behind(s, operator, noisy(s, operator, noise))
    return least_squares(s, behind) if s.chance(0.7) else norm_behind(s, behind, NORMS)


def regulariser(s, choices=ANALYSES, strength=1):
    s = s.but(worth=s.worth * (weight := s.pick(1 / 16, 1 / 4, 1) if strength == 1 else 1))
    if strength == 1 and s.chance(0.2) and (term := one_of(s, (rules.total_variation,))):
        return Term(term.source, lambda u: weight * term.cost(u))
    behind = Behind(s, draw_operator(s, choices))
    if behind.K.startswith("pylops.Gradient") and not s.is_vector and s.chance(0.4):
        w = strength * s.positive()
        pairs = lambda v: w * cp.sum(cp.norm(cp.reshape(v, (2, -1), order="C"), 2, axis=0))  # noqa: E731
        term = behind.under(Term(f"L21({behind.range(s).weight(w)}, axis=0)", pairs))
    else:
        term = norm_behind(s, behind, PENALTIES, strength)
    return Term(term.source, lambda u: weight * term.cost(u))


def constraint(s, choices):
    """Return a set behind an operator that holds the anchor: a ball, a tube, or equations."""
    operator = draw_operator(s, choices)
    behind = Behind(s, operator, noisy(s, operator, 1 / 8))
    residuals, unit = np.abs(operator(s.anchor) - behind.side), behind.unit
    if operator.is_complex or s.chance(0.4):
        radius = s.snap(np.linalg.norm(residuals)) + s.positive()
        return behind.under(Term(f"L2Ball({s.text(radius * unit)})", constraints=lambda v: [cp.norm(v) <= radius]))
    if operator.template.startswith("pylops.Restriction"):
        behind = Behind(s, operator, operator(s.anchor))
        source = "Affine({}, {})" if behind.keeps_shape else "compose(Point(0.0), {}, {})"
        return Term(source.format(behind.K, behind.data), constraints=lambda u: [behind(u) == 0])
    width = s.snap(residuals.max()) + s.positive()
    return behind.under(sets.box_of(behind.range(s), -width, width))


def draw_terms(s, plot):
    """Return the terms of a plot."""
    noise = s.pick(1 / 16, 1 / 4, 1)
    match plot:
        case "zero residual":
            return [fit(s, 0), one_of(s, (sets.box, sets.non_negative))]
        case "flat answer":
            return [fit(s, noise), regulariser(s, DERIVATIVES, strength=64)]
        case "feasibility":
            return [constraint(s, MEASUREMENTS), s.pick(constraint(s, ANALYSES), one_of(s, (sets.box,)))]
        case "apart":
            lifted = s.but(anchor=s.anchor + s.pick(4, 8))
            bounds = sets.box_of(s, s.anchor.min() - s.positive(), s.anchor.max() + s.positive())
            return [constraint(lifted, (operators.blur, operators.restriction)), bounds, regulariser(s)]
        case "ray":
            c = s.normal() / 16 - s.positive()
            others = [one_of(s, (sets.non_negative,))] if s.chance(0.5) else []
            return [Term(f"Linear({s.weight(c)})", lambda u: dot(c, u)), regulariser(s, DERIVATIVES), *others]
    terms = [fit(s, noise) if s.chance(0.85) else constraint(s, MEASUREMENTS), regulariser(s)]
    if s.chance(0.2):
        terms.append(regulariser(s))
    if s.chance(0.45):
        terms.append(draw(s, (*PLAIN, "rule")) if s.anchor.size <= FEW else one_of(s, OTHERS))
    return terms
