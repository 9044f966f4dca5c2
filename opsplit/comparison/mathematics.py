r"""The parts of a name that the user has marked as mathematics, between \( and \). A dollar sign marks nothing."""

import re
from collections.abc import Callable
from itertools import accumulate

_MARKED = re.compile(r"\\\(((?:[^\\$%#&]|\\[^()$])+)\\\)")


def typeset(name: str, text: Callable[[str], str], formula: Callable[[str], str]) -> str:
    """Return a name with each formula, and the text around them, put through these functions."""
    parts, end = [], 0
    for match in _MARKED.finditer(name):
        if _is_whole(match[1]):
            parts += [text(name[end : match.start()]), formula(match[1].strip())]
            end = match.end()
    return "".join([*parts, text(name[end:])])


def _is_whole(formula: str) -> bool:
    """Whether it is a formula that ends where its mark does, and so cannot spill into the next cell."""
    bare = re.sub(r"\\.", "_", formula)
    depths = [0, *accumulate(1 if brace == "{" else -1 for brace in re.findall("[{}]", bare))]
    return bool(formula.strip()) and not formula.rstrip().endswith("\\") and min(depths) == 0 == depths[-1]
