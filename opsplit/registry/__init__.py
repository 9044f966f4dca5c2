"""Parts by name, and the plugins that give them. Installed plugins are discovered on first use."""

from opsplit.registry.catalogue import PluginWarning
from opsplit.registry.lookup import create, names, owner
from opsplit.registry.lookup import factory as factory
from opsplit.registry.lookup import name_of as name_of
from opsplit.registry.registering import part, register

__all__ = ["PluginWarning", "create", "names", "owner", "part", "register"]
