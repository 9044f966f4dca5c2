"""The commands, their options and their help."""

import argparse
from importlib.metadata import version
from pathlib import Path

from opsplit.registry.hooks import HOOKS

KINDS = (*HOOKS, "preset", "generator")

_EXIT_CODES = "exit codes: 0 converged, 1 not converged, 2 bad input, 3 another failure, 130 interrupted"

_TASK = f"""example of a spec:
  [problem]
  f = {{ name = "least-squares", A = {{ file = "A.npy" }}, b = {{ file = "b.csv" }} }}
  g = {{ name = "sparse", k = 10 }}

  [solver]  # optional, as is each of its parts
  stop = [{{ name = "relative-change", tol = 1e-8 }}, {{ name = "time-limit", seconds = 60 }}]

{_EXIT_CODES}"""

_STUDY = f"""example of a spec:
  [problems.regression]
  generator = "sparse-regression"
  m = 100
  n = 1000
  seeds = 10

  [solvers]
  PR = "paper-pr"
  DR = {{ preset = "paper-dr", grid.multiple = [10, 50] }}

{_EXIT_CODES}"""


def parser() -> argparse.ArgumentParser:
    """Return the parser. Its `module` names the module of this package whose `run` carries the command out."""
    root = argparse.ArgumentParser(
        prog="opsplit", description="Minimise sums of functions by operator splitting.", epilog=_EXIT_CODES
    )
    root.add_argument("--version", action="version", version=f"opsplit {version('opsplit')}")
    commands = root.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(name: str, module: str, summary: str, epilog: str | None = None) -> argparse.ArgumentParser:
        made = commands.add_parser(
            name, help=summary, description=summary, epilog=epilog, formatter_class=argparse.RawDescriptionHelpFormatter
        )
        made.add_argument("--json", action="store_true", help="print one JSON object")
        made.add_argument("--traceback", action="store_true", help="show where an error arose, to debug a plugin")
        made.set_defaults(module=module)
        return made

    demo = command("demo", "demo", "compare Peaceman-Rachford with Douglas-Rachford on a sparse regression")
    demo.add_argument("--seed", type=int, default=0, help="of the random instance (default: 0)")

    solve = command("solve", "solving", "solve the problem in a spec", _TASK)
    solve.add_argument("spec", type=Path, metavar="SPEC", help="a TOML or JSON file")
    solve.add_argument("-o", "--output", type=Path, metavar="FILE", help="save the solution: .npy, .npz, .mat or .csv")

    explain = command("explain", "explaining", "show what solve would run for a spec, and why", _TASK)
    explain.add_argument("spec", type=Path, metavar="SPEC", help="a TOML or JSON file")

    compare = command("compare", "comparing", "run every solver of a spec on every problem", _STUDY)
    compare.add_argument("spec", type=Path, metavar="SPEC", help="a TOML or JSON file")
    compare.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="FILE",
        action="append",
        default=[],
        help="save a table: .csv, .md, .tex or .txt; may be repeated",
    )
    compare.add_argument("--format", choices=("text", "markdown", "latex", "csv"), help="of the printed table")
    compare.add_argument("--per-run", action="store_true", help="print a line for each run, not the summary")
    compare.add_argument("--best", action="store_true", help="print only the best of each instance's starts")
    compare.add_argument("--workers", type=int, metavar="N", help="run in N processes")
    compare.add_argument("--results", type=Path, metavar="FILE", help="save each run as it ends, and resume from there")

    listing = command("list", "listing", "show the registered parts, with their arguments and their plugins")
    listing.add_argument("kind", nargs="?", choices=KINDS, help="show only this kind")
    return root
