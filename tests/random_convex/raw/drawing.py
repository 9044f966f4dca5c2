"""From a seed to a case on raw data."""

from functools import partial

import numpy as np

from random_convex.raw import columns, designs, outliers, recovery, unused
from random_convex.raw.cases import Draw

RAW_KINDS = {
    "median": outliers.median,
    "regression": outliers.regression,
    "hot-pixels": outliers.hot_pixels,
    "inactive-bounds": unused.inactive_bounds,
    "assignment": unused.assignment,
    "transport": unused.transport,
    "unused-costs": unused.unused_costs,
    "huge-weights": unused.huge_weights,
    "units": partial(columns.fit, design=designs.units),
    "mixing": partial(columns.fit, design=designs.mixing),
    "polynomial": partial(columns.fit, design=designs.polynomial),
    "time-stamps": partial(columns.fit, design=designs.time_stamps),
    "recovery": recovery.recovery,
}
# The seeds take these in turn. The kinds with the most variants come twice.
TURNS = (*RAW_KINDS, "regression", "hot-pixels", "units", "mixing", "polynomial", "time-stamps", "recovery")


def raw_case(seed, tame=False):
    """Return the case of a seed. If `tame`, it has moderate numbers and orthogonal columns, as a check of the judge."""
    kind = TURNS[seed % len(TURNS)]
    return RAW_KINDS[kind](Draw(seed, kind, tame, np.random.default_rng(seed)))
