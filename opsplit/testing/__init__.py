"""A check of the operator contract, for plugin authors."""

from opsplit.testing.runner import check_prox

__all__ = ["check_prox"]
