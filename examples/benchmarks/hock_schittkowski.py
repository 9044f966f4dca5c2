"""Constrained problems of Hock and Schittkowski (1981), from their standard starts, beside SciPy's SLSQP.

Both solvers get the same functions, with exact derivatives. Those come from the formulas alone, by the complex
step. Run it as `python examples/benchmarks/hock_schittkowski.py`.
"""

import math
import time
import warnings
from typing import NamedTuple

import numpy as np
from numpy import exp, inf, log, sin

from opsplit import Problem, nonlinear_map, solve
from opsplit.prox import Box, NonNegative, Point, Smooth, compose

ROOT2 = math.sqrt(2)


class Case(NamedTuple):
    """Minimise f subject to equal(x) = 0, at_least(x) ≥ 0 and bounds. Each function takes the entries of x."""

    f: object
    start: list
    optimum: float
    equal: object = None
    at_least: object = None
    lower: object = -inf
    upper: object = inf


def _powell(a, b, c, d, e):
    return [a * a + b * b + c * c + d * d + e * e - 10, b * c - 5 * d * e, a**3 + b**3 + 1]


def _rosenbrock(a, b):
    return 100 * (b - a * a) ** 2 + (1 - a) ** 2


def _f100(a, b, c, d, e, f, g):
    first = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2
    return first + 10 * e**6 + 7 * f * f + g**4 - 4 * f * g - 10 * f - 8 * g


def _c100(a, b, c, d, e, f, g):
    return [
        127 - 2 * a * a - 3 * b**4 - c - 4 * d * d - 5 * e,
        282 - 7 * a - 3 * b - 10 * c * c - d + e,
        196 - 23 * a - b * b - 6 * f * f + 8 * g,
        -4 * a * a - b * b + 3 * a * b - 2 * c * c - 5 * f + 11 * g,
    ]


def _c106(a, b, c, d, e, f, g, h):
    return [
        1 - 0.0025 * (d + f),
        1 - 0.0025 * (e + g - d),
        1 - 0.01 * (h - e),
        a * f - 833.33252 * d - 100 * a + 83333.333,
        b * g - 1250 * e - b * d + 1250 * d,
        c * h - 1250000 - c * e + 2500 * e,
    ]


def _f113(a, b, c, d, e, f, g, h, i, j):
    first = a * a + b * b + a * b - 14 * a - 16 * b + (c - 10) ** 2 + 4 * (d - 5) ** 2 + (e - 3) ** 2
    return first + 2 * (f - 1) ** 2 + 5 * g * g + 7 * (h - 11) ** 2 + 2 * (i - 10) ** 2 + (j - 7) ** 2 + 45


def _c113(a, b, c, d, e, f, g, h, i, j):
    return [
        105 - 4 * a - 5 * b + 3 * g - 9 * h,
        -10 * a + 8 * b + 17 * g - 2 * h,
        8 * a - 2 * b - 5 * i + 2 * j + 12,
        -3 * (a - 2) ** 2 - 4 * (b - 3) ** 2 - 2 * c * c + 7 * d + 120,
        -5 * a * a - 8 * b - (c - 6) ** 2 + 2 * d + 40,
        -0.5 * (a - 8) ** 2 - 2 * (b - 4) ** 2 - 3 * e * e + f + 30,
        -a * a - 2 * (b - 2) ** 2 + 2 * a * b - 14 * e + 6 * f,
        3 * a - 6 * b - 12 * (i - 8) ** 2 + 7 * j,
    ]


CASES = {
    6: Case(lambda a, b: (1 - a) ** 2, [-1.2, 1], 0, lambda a, b: [10 * (b - a * a)]),
    7: Case(lambda a, b: log(1 + a * a) - b, [2, 2], -math.sqrt(3), lambda a, b: [(1 + a * a) ** 2 + b * b - 4]),
    10: Case(lambda a, b: a - b, [-10, 10], -1, None, lambda a, b: [-3 * a * a + 2 * a * b - b * b + 1]),
    11: Case(lambda a, b: (a - 5) ** 2 + b * b - 25, [4.9, 0.1], -8.498464223, None, lambda a, b: [b - a * a]),
    12: Case(
        lambda a, b: a * a / 2 + b * b - a * b - 7 * a - 7 * b, [0, 0], -30, None, lambda a, b: [25 - 4 * a * a - b * b]
    ),
    14: Case(
        lambda a, b: (a - 2) ** 2 + (b - 1) ** 2,
        [2, 2],
        9 - 2.875 * math.sqrt(7),
        lambda a, b: [a - 2 * b + 1],
        lambda a, b: [1 - a * a / 4 - b * b],
    ),
    15: Case(_rosenbrock, [-2, 1], 306.5, None, lambda a, b: [a * b - 1, a + b * b], upper=[0.5, inf]),
    18: Case(
        lambda a, b: 0.01 * a * a + b * b, [2, 2], 5, None, lambda a, b: [a * b - 25, a * a + b * b - 25], [2, 0], 50
    ),
    19: Case(
        lambda a, b: (a - 10) ** 3 + (b - 20) ** 3,
        [20.1, 5.84],
        -6961.81381,
        None,
        lambda a, b: [(a - 5) ** 2 + (b - 5) ** 2 - 100, 82.81 - (b - 5) ** 2 - (a - 6) ** 2],
        [13, 0],
        100,
    ),
    23: Case(
        lambda a, b: a * a + b * b,
        [3, 1],
        2,
        None,
        lambda a, b: [a + b - 1, a * a + b * b - 1, 9 * a * a + b * b - 9, a * a - b, b * b - a],
        -50,
        50,
    ),
    26: Case(
        lambda a, b, c: (a - b) ** 2 + (b - c) ** 4, [-2.6, 2, 2], 0, lambda a, b, c: [(1 + b * b) * a + c**4 - 3]
    ),
    27: Case(lambda a, b, c: 0.01 * (a - 1) ** 2 + (b - a * a) ** 2, [2, 2, 2], 0.04, lambda a, b, c: [a + c * c + 1]),
    29: Case(
        lambda a, b, c: -a * b * c, [1, 1, 1], -16 * ROOT2, None, lambda a, b, c: [48 - a * a - 2 * b * b - 4 * c * c]
    ),
    34: Case(
        lambda a, b, c: -a,
        [0, 1.05, 2.9],
        -math.log(math.log(10)),
        None,
        lambda a, b, c: [b - exp(a), c - exp(b)],
        0,
        [100, 100, 10],
    ),
    39: Case(lambda a, b, c, d: -a, [2, 2, 2, 2], -1, lambda a, b, c, d: [b - a**3 - c * c, a * a - b - d * d]),
    40: Case(
        lambda a, b, c, d: -a * b * c * d,
        [0.8] * 4,
        -0.25,
        lambda a, b, c, d: [a**3 + b * b - 1, a * a * d - c, d * d - b],
    ),
    43: Case(
        lambda a, b, c, d: a * a + b * b + 2 * c * c + d * d - 5 * a - 5 * b - 21 * c + 7 * d,
        [0] * 4,
        -44,
        None,
        lambda a, b, c, d: [
            8 - a * a - b * b - c * c - d * d - a + b - c + d,
            10 - a * a - 2 * b * b - c * c - 2 * d * d + a + d,
            5 - 2 * a * a - b * b - c * c - 2 * a + b + d,
        ],
    ),
    60: Case(
        lambda a, b, c: (a - 1) ** 2 + (a - b) ** 2 + (b - c) ** 4,
        [2, 2, 2],
        0.03256820025,
        lambda a, b, c: [a * (1 + b * b) + c**4 - 4 - 3 * ROOT2],
        None,
        -10,
        10,
    ),
    64: Case(
        lambda a, b, c: 5 * a + 50000 / a + 20 * b + 72000 / b + 10 * c + 144000 / c,
        [1, 1, 1],
        6299.842428,
        None,
        lambda a, b, c: [1 - 4 / a - 32 / b - 120 / c],
        1e-5,
    ),
    65: Case(
        lambda a, b, c: (a - b) ** 2 + (a + b - 10) ** 2 / 9 + (c - 5) ** 2,
        [-5, 5, 0],
        0.9535288567,
        None,
        lambda a, b, c: [48 - a * a - b * b - c * c],
        [-4.5, -4.5, -5],
        [4.5, 4.5, 5],
    ),
    71: Case(
        lambda a, b, c, d: a * d * (a + b + c) + c,
        [1, 5, 5, 1],
        17.0140173,
        lambda a, b, c, d: [a * a + b * b + c * c + d * d - 40],
        lambda a, b, c, d: [a * b * c * d - 25],
        1,
        5,
    ),
    74: Case(
        lambda a, b, c, d: 3 * a + 1e-6 * a**3 + 2 * b + 2e-6 / 3 * b**3,
        [0] * 4,
        5126.4981,
        lambda a, b, c, d: [
            1000 * (sin(-c - 0.25) + sin(-d - 0.25)) + 894.8 - a,
            1000 * (sin(c - 0.25) + sin(c - d - 0.25)) + 894.8 - b,
            1000 * (sin(d - 0.25) + sin(d - c - 0.25)) + 1294.8,
        ],
        lambda a, b, c, d: [d - c + 0.55, c - d + 0.55],
        [0, 0, -0.55, -0.55],
        [1200, 1200, 0.55, 0.55],
    ),
    77: Case(
        lambda a, b, c, d, e: (a - 1) ** 2 + (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6,
        [2] * 5,
        0.24150513,
        lambda a, b, c, d, e: [a * a * d + sin(d - e) - 2 * ROOT2, b + c**4 * d * d - 8 - ROOT2],
    ),
    78: Case(lambda a, b, c, d, e: a * b * c * d * e, [-2, 1.5, 2, -1, -1], -2.91970041, _powell),
    79: Case(
        lambda a, b, c, d, e: (a - 1) ** 2 + (a - b) ** 2 + (b - c) ** 2 + (c - d) ** 4 + (d - e) ** 4,
        [2] * 5,
        0.0787768209,
        lambda a, b, c, d, e: [a + b * b + c**3 - 2 - 3 * ROOT2, b - c * c + d + 2 - 2 * ROOT2, a * e - 2],
    ),
    80: Case(
        lambda a, b, c, d, e: exp(a * b * c * d * e),
        [-2, 2, 2, -1, -1],
        0.0539498478,
        _powell,
        None,
        [-2.3, -2.3, -3.2, -3.2, -3.2],
        [2.3, 2.3, 3.2, 3.2, 3.2],
    ),
    100: Case(_f100, [1, 2, 0, 4, 0, 1, 1], 680.6300573, None, _c100),
    # The book has 7049.330923, at a point that is not quite optimal. This is the later best known value.
    106: Case(
        lambda a, b, c, *_: a + b + c,
        [5000, 5000, 5000, 200, 350, 150, 225, 425],
        7049.248021,
        None,
        _c106,
        [100, 1000, 1000, 10, 10, 10, 10, 10],
        [10000] * 3 + [1000] * 5,
    ),
    113: Case(_f113, [2, 3, 5, 5, 1, 2, 7, 3, 6, 10], 24.3062091, None, _c113),
}


def value(function):
    return lambda x: np.array(function(*x))


def derivative(function):
    """Return the gradient or the Jacobian, from one call on a complex step along each entry."""
    return lambda x: np.array(function(*(x[:, None] + 1e-30j * np.eye(x.size)))).imag * 1e30


def problem_of(case):
    start, terms = np.array(case.start, float), [Smooth(value(case.f), derivative(case.f))]
    for op, function in ((Point(0.0), case.equal), (NonNegative(), case.at_least)):
        if function is not None:
            jacobian = derivative(function)
            terms.append(compose(op, nonlinear_map(value(function), lambda x, v, J=jacobian: v @ J(x), like=start)))
    if np.isfinite(case.lower).any() or np.isfinite(case.upper).any():
        terms.append(Box(case.lower, case.upper))
    return Problem(*terms)


def error(case, x):
    """Return the largest of the objective's error and the violations, from the formulas.

    Each is relative to its size if that is above 1. A constraint's size is |∇c|·|x|.
    """
    violations = [np.subtract(case.lower, x), x - case.upper]
    for function, violation in ((case.equal, np.abs), (case.at_least, np.negative)):
        if function is not None:
            violations.append(violation(function(*x)) / np.maximum(np.abs(derivative(function)(x)) @ np.abs(x), 1))
    return max(abs(case.f(*x) - case.optimum) / max(abs(case.optimum), 1), *map(np.max, violations))


def by_slsqp(case):
    from scipy.optimize import Bounds, minimize

    kinds = (("eq", case.equal), ("ineq", case.at_least))
    constraints = [{"type": kind, "fun": value(own), "jac": derivative(own)} for kind, own in kinds if own]
    return minimize(
        value(case.f),
        np.array(case.start, float),
        jac=derivative(case.f),
        method="SLSQP",
        bounds=Bounds(case.lower, case.upper),
        constraints=constraints,
        options={"ftol": 1e-10, "maxiter": 1000},
    )


def timed(run, repeats=5):
    least = inf
    for _ in range(repeats):
        began = time.process_time()
        result = run()
        least = min(least, time.process_time() - began)
    return result, 1e3 * least


def main():
    warnings.simplefilter("ignore")
    print(f"{'':8}{'opsplit':44}SLSQP")
    print(
        f"{'problem':8}{'status':16}{'iterations':>10}{'error':>9}{'ms':>7}{'iterations':>12}{'error':>9}{'ms':>7}{'ratio':>7}"
    )
    ratios, solved = [], np.zeros(2, int)
    for number, case in CASES.items():
        problem = problem_of(case)
        ours, our_time = timed(lambda problem=problem, case=case: solve(problem, x0=np.array(case.start, float)))
        theirs, their_time = timed(lambda case=case: by_slsqp(case))
        errors = error(case, ours.solution), error(case, theirs.x)
        ratios.append(our_time / their_time)
        solved += np.less(errors, 1e-6)
        print(
            f"{number:<8}{ours.status:16}{ours.iterations:10}{errors[0]:9.0e}{our_time:7.1f}"
            f"{theirs.nit:12}{errors[1]:9.0e}{their_time:7.1f}{ratios[-1]:7.1f}"
        )
    print(f"Within 1e-6 of the optimum, of {len(CASES)}: opsplit {solved[0]}, SLSQP {solved[1]}.")
    print(f"The ratio of the times has the median {np.median(ratios):.1f}, and is at most {max(ratios):.1f}.")


if __name__ == "__main__":
    main()
