"""The problems in hard_problems/, each written out with its twin in CVXPY and its right value.

A problem has these keys, of which those after `terms` may be left out:

    name: What is hard about it.
    truth, optimum: How a run should end, and the twin's least objective if it has one.
    shape: That of the variable.
    terms: For each, its `source` in opsplit's x, and the twin's `cost` and `constraints` in u.
    origin, unit, worth: x = origin + unit·u, and the objective is `worth` times the twin's.
    dtype, start, unknowns: The precision, the source of x0, and the form in named unknowns.
    only_point: The one feasible u, where sets touch.
"""

import tomllib
from pathlib import Path

import cvxpy as cp
import numpy as np
from random_convex import Case, Truth
from random_convex.space import Space, Term
from scipy.sparse import csr_array

FOLDER = Path(__file__).with_name("hard_problems")


def stored(name):
    """Return an array or a sparse matrix of a twin that is too large to write out."""
    with np.load(FOLDER / "arrays.npz") as file:
        if f"{name}_shape" not in file:
            return file[name]
        return csr_array((file[name], file[f"{name}_indices"], file[f"{name}_indptr"]), tuple(file[f"{name}_shape"]))


NAMES = {"cp": cp, "array": np.array, "full": np.full, "inf": np.inf, "csr_array": csr_array, "stored": stored}


def function_of_u(source):
    return lambda u: eval(source, {**NAMES, "u": u})


def build(entry):
    terms = tuple(
        Term(term["source"], function_of_u(term.get("cost", "0.0")), function_of_u(term.get("constraints", "[]")))
        for term in entry["terms"]
    )
    space = Space(
        rng=None,
        anchor=np.array(entry.get("only_point", np.zeros(entry["shape"]))),
        unit=np.array(entry.get("unit", 1.0)),
        origin=np.array(entry.get("origin", 0.0)),
        worth=entry.get("worth", 1.0),
        dtype=getattr(np, entry.get("dtype", "float64")),
    )
    case = Case(None, frozenset(), terms, space, entry.get("start"), "only_point" in entry, entry.get("unknowns"))
    case.truth = Truth(entry["truth"], entry.get("optimum"))
    return case


def entries(group):
    """Return the problems of one file by name, for `build`."""
    problems = tomllib.loads((FOLDER / f"{group}.toml").read_text("utf-8"))["problems"]
    return {entry["name"]: entry for entry in problems}
