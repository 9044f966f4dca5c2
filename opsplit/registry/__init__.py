"""Parts by name, and the plugins that give them. Installed plugins are discovered on first use.

Installed plugins load once, in the order of their names. Every part also answers to a qualified name, which is its
owner's, a dot and its own, as in `opsplit.admm`. Where a name is shared, `Solver.to_spec()` writes the qualified one.

`Problem` offers each foreign term to the `opsplit_adapt` hooks, the latest registered first and pyproximal's last.
pluggy's `tryfirst`, `trylast` and `wrapper` change that order.
"""

from opsplit.registry.catalogue import PluginWarning
from opsplit.registry.lookup import create, names, owner
from opsplit.registry.lookup import factory as factory
from opsplit.registry.lookup import name_of as name_of
from opsplit.registry.registering import part, register

__all__ = ["PluginWarning", "create", "names", "owner", "part", "register"]
