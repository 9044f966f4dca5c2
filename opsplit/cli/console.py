"""What the commands print, and how they end."""

import codecs
import io
import json
import math
import sys
import unicodedata
from enum import IntEnum
from typing import Any

import numpy as np

_ASCII = {"‖": "||", "−": "-", "–": "-", "≤": "<=", "≥": ">=", "×": "x", "√": "sqrt", "½": "1/2", "∞": "inf", "─": "-"}


class Exit(IntEnum):
    """The exit codes. The last two are those of a process that SIGINT or SIGPIPE has ended."""

    SUCCESS = 0
    NOT_CONVERGED = 1
    BAD_INPUT = 2
    FAILURE = 3
    INTERRUPTED = 130
    CLOSED_PIPE = 141


def tolerate_any_terminal() -> None:
    """Spell out the characters that the terminal's encoding lacks, so that γ ≤ 1 becomes gamma <= 1."""
    codecs.register_error("opsplit.spell", _spell)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="opsplit.spell")


def _spell(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    character = error.object[error.start]
    name, plain = unicodedata.name(character, ""), unicodedata.normalize("NFKD", character)
    greek = name.split()[-1].lower() if name.startswith("GREEK") else ""
    spelt = _ASCII.get(character) or greek or plain.encode("ascii", "ignore").decode() or ascii(character)[1:-1]
    return spelt, error.start + 1


def complain(kind: str, message: object) -> None:
    """Print an error or a warning. It may quote a file, so characters that could steer the terminal are escaped."""
    text = "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in str(message))
    print(f"opsplit: {kind}: {text}", file=sys.stderr)


def on_terminal() -> bool:
    """Whether anyone would see a progress bar."""
    return sys.stderr is not None and sys.stderr.isatty()


def to_json(data: object) -> str:
    """Return strict JSON in ASCII. Infinity and NaN become null, and a complex array its two parts."""
    return json.dumps(_plain(data), allow_nan=False)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic | complex):
        array = np.asarray(value)
        if array.dtype.kind == "c":
            return {"real": _plain(array.real), "imag": _plain(array.imag)}
        return array.tolist() if np.isfinite(array).all() else _plain(array.tolist())
    if isinstance(value, dict):
        return {key: _plain(member) for key, member in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(member) for member in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
