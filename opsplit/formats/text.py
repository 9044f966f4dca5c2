"""The encoding of a text file, and the comments that it may begin with."""

import math

COMMENTS = rb"(?:[ \t]*+(?:[#%].*+)?\n)*?"  # a pattern for comments and blank lines, as few as will do

_WIDE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]
_TYPESET = str.maketrans({"−": "-", "\u00a0": " ", "\ufeff": None})


def encoding_of(data: bytes) -> str:
    """Return the Unicode encoding of a file. A wider one than UTF-8 shows in the zero bytes of its ASCII characters."""
    if b"\0" not in data[:1024]:
        return "utf-8-sig"
    from charset_normalizer import from_bytes

    # It ranks readings as prose, which a table is not. The right one has the most ASCII, and is the shortest in UTF-8.
    readings = from_bytes(data, cp_isolation=_WIDE, threshold=math.inf)
    return min(readings, key=lambda reading: len(reading.output())).encoding if readings else "utf-8-sig"


def normalised(data: bytes) -> bytes:
    """Return text in any usual encoding as UTF-8 in which every line, the last one too, ends in a line feed."""
    if (encoding := encoding_of(data)) != "utf-8-sig" or not data.isascii():
        data = data.decode(encoding, errors="replace").translate(_TYPESET).encode()
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data if data.endswith(b"\n") else data.rstrip(b"\x1a") + b"\n"
