"""The same problem, written in several named unknowns. The variable comes first in their flat vector."""

import numpy as np

FORMS = ("two parts", "two copies")


def in_unknowns(form, sources, shape, dtype):
    """Return the sources of the terms in this form, given those of the terms of x."""

    def unknown(name, own):
        return f"unknown({name!r}, {own}, {dtype.__name__})"

    if form == "two copies":  # each term is of one whole unknown, and an equation joins the two
        u, v = unknown("u", shape), unknown("v", shape)
        terms = [f"compose({source}, {v if index % 2 else u})" for index, source in enumerate(sources)]
        return [*terms, f"compose(Point(0), {u} - {v})"]
    size = int(np.prod(shape))
    first = max(size // 3, 1)
    u, v = unknown("u", (first,)), unknown("v", (size - first,))
    x = f"(placed({size}, {first}, 0) @ {u} + placed({size}, {size - first}, {first}) @ {v}).reshape({shape})"
    return [f"compose({source}, {x})" for source in sources]


def variable_in(flat, shape):
    return flat[: int(np.prod(shape))].reshape(shape)
