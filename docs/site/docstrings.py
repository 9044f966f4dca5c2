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

    def on_class_members(self, *, cls: griffe.Class, **kwargs: Any) -> None:
        """Give a named tuple the constructor that Python writes for it."""
        if "NamedTuple" in map(str, cls.bases):
            kind = griffe.ParameterKind.positional_or_keyword
            fields = [
                griffe.Parameter(name, annotation=field.annotation, kind=kind, default=field.value)
                for name, field in cls.attributes.items()
                if "property" not in field.labels
            ]
            parameters = griffe.Parameters(griffe.Parameter("self", kind=kind), *fields)
            cls.set_member("__init__", griffe.Function("__init__", parameters=parameters))

    def on_class(self, *, cls: griffe.Class, **kwargs: Any) -> None:
        """Show opsplit's own `cached_property` as a property, and not as a method."""
        for name, member in list(cls.members.items()):
            if isinstance(member, griffe.Function) and any(
                each.callable_path.endswith(".cached_property") for each in member.decorators
            ):
                attribute = griffe.Attribute(name, annotation=member.returns, docstring=member.docstring)
                attribute.labels.add("property")
                cls.set_member(name, attribute)
