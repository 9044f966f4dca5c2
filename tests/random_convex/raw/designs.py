"""Matrices whose columns are far apart in size, or nearly dependent."""

import numpy as np

WORST_CONDITION = 1e11  # of the normalised columns. Far beyond it, 64 bits no longer determine a fit
ABSCISSAE = {
    "prices": (1e5, 1e6),
    "kelvins": (273, 310),
    "years": (1950, 2020),
    "seconds of a day": (0, 86400),
    "wavelengths": (4e-7, 7e-7),
}
TICKS = {"seconds": 1.0, "milliseconds": 1e3, "nanoseconds": 1e9}


def condition(A):
    return np.linalg.cond(A / np.linalg.norm(A, axis=0))


def units(draw):
    m, n = draw.count(30, 100), draw.count(2, 8)
    spread = draw.rng.uniform(4, 20)
    exponents = draw.rng.permutation(np.r_[0, spread, draw.rng.uniform(0, spread, n - 2)]) - draw.pick(0, spread / 2)
    A = (draw.normal(m, n) + draw.pick(0, 0, 3)) * 10**exponents
    if n > 2 and draw.chance(0.5):
        A[:, -1] = 1
    draw.notes.append(f"units {10**spread:.0e} apart")
    return A


def mixing(draw):
    m, n = draw.count(30, 100), draw.count(2, 8)
    A, smallest = draw.normal(m, n), 10 ** -draw.rng.uniform(3, 10.5)
    story = draw.tagged("rotated", "near copy", "large means")
    if story == "rotated":
        A = (A * np.geomspace(1, smallest, n)) @ np.linalg.qr(draw.normal(n, n)).Q
    elif story == "near copy":
        A[:, 1] = A[:, 0] + smallest * A[:, 1]
    else:
        A += draw.rng.uniform(0.1, 1, n) / smallest / n
        A[:, -1] = 1
    return A * 10 ** draw.rng.uniform(0, draw.pick(0, 0, 10), n)


def abscissae(draw, first, last):
    m = draw.count(30, 120)
    return draw.pick(np.linspace(first, last, m), np.sort(draw.rng.uniform(first, last, m)))


def polynomial(draw):
    t = abscissae(draw, *ABSCISSAE[draw.tagged(*ABSCISSAE)])
    columns = draw.count(3, 7)
    while condition(np.vander(t, columns)) > WORST_CONDITION:
        columns -= 1
    return np.vander(t, columns, increasing=draw.chance(0.3))


def time_stamps(draw):
    """Return a trend in Unix time, a few ordinary columns, and an intercept or one for each group."""
    start, span = draw.rng.uniform(1.5e9, 1.8e9), draw.pick(60, 3600, 86400, 30 * 86400, 365 * 86400)
    t = TICKS[draw.tagged(*TICKS)] * abscissae(draw, round(start), round(start) + span)
    groups = draw.pick(1, 1, 3)
    others = np.c_[draw.normal(t.size, draw.count(0, 3)), np.eye(groups)[np.arange(t.size) % groups]]
    curved = np.c_[t**2, t, others]
    draw.notes.append(f"over {span} s")
    return curved if draw.chance(0.3) and condition(curved) <= WORST_CONDITION else np.c_[t, others]
