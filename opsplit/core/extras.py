"""Optional dependencies."""

from importlib import import_module
from types import ModuleType

from opsplit.core.errors import OpsplitError


class MissingExtraError(OpsplitError, ImportError):
    """A feature needs a package that is not installed."""


def require(module: str, extra: str | None) -> ModuleType:
    """Import a module, or say how to install the extra that brings it. With no extra, the package is named itself."""
    package = module.partition(".")[0]
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        command = f'pip install "opsplit[{extra}]"' if extra else f"pip install {package}"
        raise MissingExtraError(f"This needs {package}, which is not installed. Run: {command}") from error
