"""An extension of Griffe, by which mkdocstrings reads the source."""

import re
from typing import Any

import griffe


class AsUsed(griffe.Extension):
    """Shows each name as it is used."""

    def on_package(self, *, pkg: griffe.Module, **kwargs: Any) -> None:
        """Give a second name for a class, as in `compose = Compose`, that class's signature and docstring."""
        prox = pkg["prox"]
        for name, attribute in prox.attributes.items():
            if not attribute.is_alias and isinstance(attribute.value, griffe.ExprName):
                prox.members[name] = griffe.Alias(name, attribute.value.canonical_path, parent=prox)

    def on_instance(self, *, obj: griffe.Object, **kwargs: Any) -> None:
        """Set a doctest as code. Griffe does so only under the plural heading."""
        if obj.docstring:
            obj.docstring.value = re.sub(r"^Example:$", "Examples:", obj.docstring.value, flags=re.MULTILINE)
