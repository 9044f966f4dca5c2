"""The table in docs/operators.md says what the operators do."""

import inspect
import re
from pathlib import Path

import pytest
from prox.samples import REAL_ONLY, instances

from opsplit import prox

PAGE = (Path(__file__).parents[2] / "docs" / "operators.md").read_text(encoding="utf-8")
ROW = r"^\| `(.+?)` \| `([a-z0-9-]+)` \| .+ \| (yes|no|depends) \| (yes|no) \| (yes|no|in a problem) \|$"
ROWS = re.findall(ROW, PAGE, re.MULTILINE)


def test_each_built_in_operator_has_one_row():
    assert sorted(name for _, name, *_ in ROWS) == sorted(prox.BUILT_IN)


@pytest.mark.parametrize(("call", "name", "convex", "takes_complex", "on_device"), ROWS, ids=[row[1] for row in ROWS])
def test_row(call, name, convex, takes_complex, on_device):
    factory = prox.BUILT_IN[name]
    parameters = inspect.signature(factory).parameters.values()
    if name != "scaled":
        public, shown = re.fullmatch(r"(\w+)\((.*)\)", call).groups()
        assert getattr(prox, public) is factory
        assert re.findall(r"\w+", shown) == [p.name for p in parameters if p.kind is not p.KEYWORD_ONLY]
    if convex == "depends":
        assert {p.name for p in parameters} & {"op", "ops", "set", "Q", "value", "project"}
    else:
        assert {op.properties.convex for op, _ in instances(name)} == {convex == "yes"}
    assert (takes_complex == "no") == (name in REAL_ONLY) == factory.real_only
    assert {bool(op.properties.host_only) for op, _ in instances(name)} == {on_device != "yes"}
