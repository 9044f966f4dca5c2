"""An MkDocs hook that adds a page of the reference for each public module, and one for the optional attributes."""

import inspect
import json
from importlib import import_module
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from public_names import MODULES, TRAITS, exported, members

TRAITS_PAGE = "reference/optional-attributes.md"
TRAITS_INTRODUCTION = """# Optional attributes

A part needs only the method of its protocol. It may also have any of the attributes below, each of which tells a run
something more. These classes only list them: a part need not import or inherit one.
"""

# A user is given these and never makes one, so their constructors are not shown.
GIVEN = ("Certificate", "Comparison", "Expression", "Plan", "Result", "Run", "SolutionResult", "SubsetResult", "Task")


def page_of(module: str) -> str:
    return f"reference/{module}.md"


def entry(path: str, value: Any, heading: str) -> str:
    """Return the directive by which mkdocstrings shows one object."""
    options = {
        "heading": heading,
        "toc_label": heading,
        "members": members(value),
        "merge_init_into_class": heading not in GIVEN,
    }
    return f"::: {path}\n    options: {json.dumps(options)}\n"


def module_page(module: str) -> str:
    entries = [entry(f"{module}.{name}", value, name) for name, value in exported(module).items()]
    return "\n".join([f"# {module}\n", f"{inspect.getdoc(import_module(module))}\n", *entries])


def traits_page() -> str:
    entries = [entry(f"{each.__module__}.{each.__name__}", each, each.__name__) for each in TRAITS]
    return "\n".join([TRAITS_INTRODUCTION, *entries])


def on_config(config: MkDocsConfig) -> None:
    pages = [{module: page_of(module)} for module in MODULES]
    config.nav = [*(config.nav or []), {"Modules": [*pages, {"Optional attributes": TRAITS_PAGE}]}]


def on_files(files: Files, config: MkDocsConfig) -> None:
    for module in MODULES:
        files.append(File.generated(config, page_of(module), content=module_page(module)))
    files.append(File.generated(config, TRAITS_PAGE, content=traits_page()))
