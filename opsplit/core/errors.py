"""The exceptions and warnings that opsplit raises."""

from collections.abc import Iterable
from difflib import get_close_matches


class OpsplitError(Exception):
    """The base of every error that opsplit raises. One for bad input is also a `ValueError` or a `TypeError`."""


class OpsplitValueError(OpsplitError, ValueError):
    """An argument has a value that cannot be used."""


class OpsplitTypeError(OpsplitError, TypeError):
    """An argument is the wrong kind of object."""


class ProxError(OpsplitError, ArithmeticError):
    """An iterative prox could not reach its accuracy. A run that cannot recover from it ends as `DIVERGED`."""


class NoGradientError(OpsplitValueError):
    """A solution has no gradient that could be relied on. The message says why. It is also a `ValueError`."""


class UnknownArgumentError(NoGradientError, KeyError):
    """A gradient was asked for by a name that has none."""

    __str__ = Exception.__str__


class ConvergenceWarning(UserWarning):
    """A run ended without meeting its tolerance, or met it only with a prox that is declared inexact."""


def suggest(word: object, known: Iterable[str]) -> str:
    """Return a sentence with the near matches of a misspelt word, or with every choice if none is near."""
    choices = sorted(known)
    near = get_close_matches(str(word).lower(), choices, n=3, cutoff=0.5)
    if near:
        return f"Did you mean {' or '.join(map(repr, near))}?"
    return f"The choices are: {', '.join(choices)}." if choices else "There are none to choose from."
