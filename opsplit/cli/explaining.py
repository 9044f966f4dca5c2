"""`opsplit explain`."""

import dataclasses
from argparse import Namespace

from opsplit.assembly.solve import explain
from opsplit.cli.console import Exit, to_json
from opsplit.specs.solve_spec import read_task
from opsplit.specs.source import Source


def run(options: Namespace) -> Exit:
    problem, solver, x0 = read_task(Source(options.spec))
    plan = explain(problem, solver, x0=x0)
    if not options.json:
        print(plan)
        return Exit.SUCCESS
    data = {field.name: getattr(plan, field.name) for field in dataclasses.fields(plan)}
    data["decisions"] = [
        each._asdict() | {"part": None if each.part is None else repr(each.part)} for each in plan.decisions
    ]
    print(to_json(data))
    return Exit.SUCCESS
