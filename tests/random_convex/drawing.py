"""A case from a seed: its features, its coordinates, and terms that make up its plot."""

import numpy as np

from random_convex import functions, pictures, sets
from random_convex.cases import Case
from random_convex.rules import PLAIN, as_own, draw, draw_anchor, draw_kind
from random_convex.space import Kind, Space, Term
from random_convex.unknowns import FORMS

EXTENDED = 1_000_000  # the first seed that also draws cones, slices, weights and the other extended kinds
PICTURES = 0.1  # the share of those seeds that draw a signal or a picture under PyLops' operators
UNKNOWNS = 0.12  # and the share of the others that are written in several unknowns
# How often each feature is drawn. They are independent, and most cases have one or two.
FEATURES = {
    "columns": 0.2,
    "scale of x": 0.15,
    "scale of objective": 0.15,
    "offset": 0.15,
    "rank deficient": 0.12,
    "float32": 0.12,
    "own": 0.12,
    "far start": 0.03,
    "modelling": 0.48,
}
# The share of each plot. Most of "apart" are infeasible and most of "ray" unbounded: the truth says which.
PLOTS = {
    "general": 0.56,
    "feasibility": 0.06,
    "redundant": 0.05,
    "touching": 0.05,
    "apart": 0.07,
    "ray": 0.06,
    "apart, with a ray": 0.01,
    "answer at zero": 0.05,
    "zero residual": 0.05,
    "barrier": 0.04,
}
# The tags that are read from a problem's source.
MARKS = {
    "sparse": ("csr_array",),
    "matrix-free": ("matrix_free",),
    "pylops": ("pylops.",),
    "own": ("Own(", "from_functions", "from_projection"),
    "barrier": ("NegLogDet", "PoissonLoss", "Entropy"),
    "smooth callable": ("Smooth(",),
    "mapped": ("compose(", "Inequalities", "TotalVariation(", "Affine(pylops"),
}
LOSSES = ("L21", "HingeLoss", "LogisticLoss", "QuantileLoss", "PoissonLoss", "SoftmaxLoss")
MATRIX_SHAPES = ((2, 2), (3, 3), (2, 2), (3, 3), (2, 3), (3, 2), (4, 3))
SETS = ("set", "mapped set")
MAPPED = ("mapped function", "mapped set")
# The kinds that grow no faster than linearly along a ray that their matrices map to zero.
OPEN = (
    *(functions.least_squares, functions.quadratic, functions.huber, functions.l1, functions.l2_norm),
    *(functions.total_variation_1d, functions.nuclear, functions.quantile_loss, functions.neg_log_det),
    *(functions.weighted_l1, functions.l21, functions.poisson_loss),
    *(sets.affine, sets.non_negative, sets.half_space, sets.second_order_cone, sets.psd_cone),
)


def case(seed):
    """Return the case of this seed."""
    rng = np.random.default_rng(seed)
    features = {name for name, share in FEATURES.items() if rng.random() < share}
    if seed >= EXTENDED and np.random.default_rng([seed, 1]).random() < PICTURES:
        size = choice(rng, {name: share for name, (_, _, share) in pictures.SIZES.items()})
        plot, scene = choice(rng, pictures.PLOTS), pictures.draw_scene(rng, size)
        features -= {"rank deficient", *["columns"] * (scene.size > pictures.FEW)}
        features |= {"modelling", "picture", size}
        s = draw_space(rng, features, plot, scene).but(extended=True, ray=None)
        terms = pictures.draw_terms(s, plot)
    else:
        if (plot := choice(rng, PLOTS)) == "barrier":
            features.discard("columns")
        s = draw_space(rng, features, plot).but(extended=seed >= EXTENDED)
        terms = draw_terms(s, plot)
    pinned = plot == "touching" and any(term.source.startswith("L2Ball") for term in terms[:2])
    if "own" in features:
        chosen = rng.integers(len(terms))
        terms = [
            as_own(s, term) if not marked(term.source, "mapped") and (index == chosen or s.chance(0.3)) else term
            for index, term in enumerate(terms)
        ]
    terms = [terms[index] for index in rng.permutation(len(terms))]
    start = s.point(s.normal() * s.magnitude(2, 3 if s.dtype is np.float32 else 9)) if "far start" in features else None

    source = " ".join(term.source for term in terms)
    tags = (features - {"own", "modelling"}) | {tag for tag in MARKS if marked(source, tag)} | ({plot} - {"general"})
    tags |= {tag for tag, holds in (("matrix variable", not s.is_vector), ("one term", len(terms) == 1)) if holds}
    if tags & {"mapped", "one term"} or any(name in source for name in LOSSES) or has_matrix_side(s, source):
        tags.add("modelling")
    form, chance = None, np.random.default_rng([seed, 2])
    if seed >= EXTENDED and chance.random() < UNKNOWNS and not start and "picture" not in tags:
        form = str(chance.choice(FORMS))
        tags |= {"unknowns", "modelling"}
    return Case(seed, frozenset(tags or {"plain"}), tuple(terms), s, start, pinned, form)


def choice(rng, shares):
    return str(rng.choice(list(shares), p=list(shares.values())))


def marked(source, tag):
    return any(mark in source.replace("precompose", "").replace("LogPoissonLoss", "") for mark in MARKS[tag])


def has_matrix_side(s, source):
    return not s.is_vector and ("LeastSquares" in source or "Affine" in source)


def draw_space(rng, features, plot, scene=None):
    single = "float32" in features
    s = Space(
        rng,
        anchor=np.zeros(1),
        dtype=np.float32 if single else np.float64,
        exact=single or plot == "touching" or rng.random() < 0.25,
        storage=str(rng.choice(["", "csr_array", "matrix_free"], p=[0.7, 0.15, 0.15])),
        deficient="rank deficient" in features,
        modelling="modelling" in features,
    )
    shape = s.pick(*MATRIX_SHAPES) if s.chance(0.18) else (s.pick(s.count(2, 5), s.count(2, 12)),)
    anchor = draw_anchor(s, shape)
    if scene is not None:
        anchor, shape = scene, scene.shape
    elif plot == "answer at zero":
        anchor = np.zeros(shape)
    elif plot == "barrier":
        p = s.count(2, 3)
        anchor = s.positive(shape) if s.modelling else np.eye(p) + s.positive()
        shape = anchor.shape

    unit = s.magnitude(-6, 6) if "scale of x" in features else 1.0
    if "columns" in features:
        unit = unit * (s.magnitude(-3, 3, shape[0]) * np.ones(shape).T).T
    origin = 0.0
    if "offset" in features:
        # float32 holds a number near 64 to 4e-6, which leaves room for an objective that is right to 1e-3.
        offset = s.pick(8, 32) if single else s.magnitude(2, 6)
        origin = unit * offset * s.pick(np.ones(shape), rng.integers(-2, 3, shape))
    ray = None
    if "ray" in plot:
        ray = (rng.random(shape) < 0.5).astype(float) if len(shape) == 1 else np.eye(*shape)
        ray.flat[0] = 1
    worth = s.magnitude(-6, 6) if "scale of objective" in features else 1.0
    squeezed = "columns" in features and ray is None and plot != "apart"
    return s.but(anchor=anchor, unit=unit, origin=origin, worth=worth, ray=ray, squeezed=squeezed)


def draw_terms(s, plot):
    """Return the terms that the plot calls for, and others to make from two to five. Touching sets come first."""
    count = s.pick(2, 2, 2, 3, 3, 4, 5)
    roles, wanted, terms = (*PLAIN, "rule"), lambda kind: True, []
    if "ray" in plot:
        wanted = lambda kind: kind.draw in OPEN  # noqa: E731
        c = s.normal() * (1 - s.ray) - s.pick(1, 4, 8) * s.positive() * s.ray
        terms.append(special(s, lambda s: Term(f"Linear({s.weight(c)})", lambda u: functions.dot(c, u))))
    match plot:
        case "feasibility":
            roles = ("set",)
        case "redundant":
            repeated = draw(s, SETS)
            terms += [repeated, s.pick(repeated, draw(s.but(deficient=True), SETS)), draw(s, ("fit",))]
        case "touching":
            terms += sets.facing(s, gap=0)
        case "apart" if s.chance(0.3):
            terms += [draw(s.but(anchor=s.anchor + shift), SETS) for shift in (0, 4 * sets.direction(s))]
        case "apart":
            terms += sets.facing(s, gap=s.pick(1 / 16, 1 / 4, 1, 4))
        case "apart, with a ray":
            normal = sets.direction(s)
            normal.flat[0] -= np.sum(normal * s.ray)
            terms += [sets.half_space_of(s, side * normal, -1) for side in (1, -1)] if normal.any() else []
        case "answer at zero":
            norm = functions.l1 if np.ndim(s.unit) else s.pick(functions.l1, functions.l2_norm)
            terms += [special(s, lambda s: norm(s, strength=64)), draw(s, ("fit",))]
        case "zero residual":
            roles = ("set",)
            terms.append(functions.least_squares(s, noise=0) or special(s, distance_to_anchor, units=False))
        case "barrier":
            terms.append(draw(s, ("barrier",)))
        case "general" if s.modelling and s.chance(0.12):
            return [draw(s, ("mapped function",) if s.chance(0.6) else ("fit", "rule")) or draw(s, ("fit",))]
        case "general" if s.chance(0.7):
            terms.append((s.chance(0.4) and functions.least_squares(s)) or draw(s, ("fit",)))
    share = 0.7 if s.modelling else 0
    while len(terms) < count:
        mapped = s.chance(share) and draw(s, MAPPED if "fit" in roles else ("mapped set",))
        share /= 2 if mapped else 1
        terms.append(mapped or (s.chance(0.25) and draw(s, ("set",), wanted)) or draw(s, roles, wanted))
    return terms


def special(s, make, units=True):
    """Return the penalty that `make` draws in a space with no origin."""
    return draw_kind(s, Kind(make, "penalty", units, origin=False, modelling=False))


def distance_to_anchor(s):
    term = functions.l2_norm(s)
    return term.inside(f"translate({term.source}, {s.point(s.anchor)})", lambda u: u - s.anchor)
