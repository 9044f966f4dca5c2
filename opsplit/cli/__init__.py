"""The command line."""

from opsplit.cli.entry import main

__all__ = ["main"]
