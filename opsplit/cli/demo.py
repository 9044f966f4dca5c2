"""`opsplit demo`."""

from argparse import Namespace

from opsplit import instances, presets
from opsplit.cli.console import Exit, to_json
from opsplit.comparison import compare

_M, _N = 300, 5000


def run(options: Namespace) -> Exit:
    instance = instances.sparse_regression(_M, _N, options.seed)
    if not options.json:
        print(
            f"Sparse regression, as in Table 1 of Li, Liu and Pong (2017), with seed {options.seed}:\n"
            f"minimise |Ax - b|^2 / 2 over x with at most {instance.k} nonzero entries, where A is {_M} x {_N}.\n"
            "PR is shifted Peaceman-Rachford. DR10 is Douglas-Rachford from 10 times its proven step, and so on.\n",
            flush=True,
        )
    solvers = {f"DR{multiple}": presets.paper_dr(multiple) for multiple in (10, 30, 50)} | {"PR": presets.paper_pr()}
    comparison = compare({f"{_M} x {_N}": instance}, solvers, progress=False)
    rows = comparison.rows()
    if options.json:
        print(to_json({"rows": rows}))
    else:
        print(comparison)
        print("\nThe problem is not convex, so the methods may end at different points. Lower objectives are better.")
        print("For a problem of your own, see `opsplit solve --help`.")
    return Exit.SUCCESS if all(row["status"] == "converged" for row in rows) else Exit.NOT_CONVERGED
