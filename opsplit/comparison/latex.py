"""Numbers, formulas and any text as LaTeX that pdflatex compiles with no package loaded. Text stays plain text."""

import re
import unicodedata
from functools import cache
from itertools import groupby

from opsplit.comparison.rounding import Number

_SPECIAL = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: f"{{{character}}}" for character in "[]*"},  # after \\ or \midrule they would start an argument
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",  # the default encoding has a straight one only in this face, and babel makes " a command
    **{"∅": r"$\emptyset$", "∖": r"$\setminus$", "⩽": r"$\leq$", "⩾": r"$\geq$"},  # pylatexenc's need amssymb
}
# The first of two characters that TeX's fonts would join into a third: a dash, a quotation mark, ¡ or ¿.
_LIGATURE = re.compile(r"[-–](?=-)|[!?‘](?=‘)|['’](?=['’])|,(?=,)")
# The entries of pylatexenc's table that can serve with no package: a plain character, or one symbol of mathematics.
_USABLE = re.compile(r"(?P<plain>[A-Za-z'-])|\\ensuremath\{(?P<math>(?P<command>\\[A-Za-z]+)(?:\{\})?|[-*/:])\}")
_GREEK = re.compile("[Α-ω]")  # every LaTeX has these
_WITHHELD = "⊏⊐↝"  # LaTeX defines their commands as errors, so that no stand-in can be provided
# Each combining accent, in text and in mathematics.
_ACCENTS = {
    "\u0300": ("`", "grave"),
    "\u0301": ("'", "acute"),
    "\u0302": ("^", "hat"),
    "\u0303": ("~", "tilde"),
    "\u0304": ("=", "bar"),
    "\u0306": ("u", "breve"),
    "\u0307": (".", "dot"),
    "\u0308": ('"', "ddot"),
    "\u030a": ("r", "mathring"),
    "\u030c": ("v", "check"),
}
_SCRIPTS = {"<sub>": r"\textsubscript", "<super>": r"\textsuperscript"}
# What LaTeX reads by itself beyond ASCII: in the font encoding T1 alone, and in its default one.
_T1 = {*"«»ÐÞðþĄąĐđĘęĮįŊŋŲų„‚‹›"}
_NATIVE = {*map(chr, range(0xA1, 0x180)), *"ȘșȚț–—‘’“”†‡•…‰€™№⁄←↑→↓"} - _T1 - {*"¹²³ĦħĸĿŀŉŦŧſ"}


def escaped(line: str) -> str:
    """Return a line for a table's cell. What pdflatex has no glyph for, it shows as code points."""
    # A letter is taken together with the accents that follow it.
    clusters = re.findall(r".[\u0300-\u036f]*", unicodedata.normalize("NFC", line))
    parts = []
    for known, group in groupby(clusters, key=lambda cluster: _set(cluster) is not None):
        run = list(group)
        parts += [str(_set(cluster)) for cluster in run] if known else [_for_unicode_engines("".join(run))]
    return _LIGATURE.sub(r"\g<0>{}", "".join(parts))


def formula(source: str) -> str:
    """Return the user's own mathematics. Only what is beyond ASCII, such as γ, is rewritten."""

    def symbol(match: re.Match[str]) -> str:
        text = escaped(match[0])
        return f"{text[1:-1]} " if re.fullmatch(r"\$[^$]+\$", text) else text if text == "-" else rf"\mbox{{{text}}}"

    written = re.sub(r"[^\x00-\x7f][\u0300-\u036f]*", symbol, unicodedata.normalize("NFC", source))
    return f"${written}$"


def number(shown: Number) -> str:
    """Return a number, as mathematics if it is more than digits."""
    text = shown.value if shown.deviation is None else rf"{shown.value} \pm {shown.deviation}"
    text = text.replace("%", r"\%").replace("inf", r"\infty").replace("nan", r"\mbox{NaN}")
    if shown.exponent is not None:
        text = text if shown.deviation is None else f"({text})"
        text += rf" \times 10^{{{shown.exponent}}}"
    if re.fullmatch(r"[\d.]+(\\%)?", text):
        return rf"\textbf{{{text}}}" if shown.bold else text
    return rf"{{\boldmath${text}$}}" if shown.bold else f"${text}$"


def stand_ins(latex: str) -> list[str]:
    """Return lines that define each symbol in escaped text as its code point, unless the document has that symbol."""
    used = set(re.findall(r"\\[A-Za-z]+", latex))
    used -= {match["command"] for character, match in _symbols().items() if _GREEK.match(character)}
    characters = {match["command"]: character for character, match in _symbols().items() if match["command"] in used}
    return [
        rf"\providecommand{{{command}}}{{\mbox{{(U+{ord(character):04X})}}}}%"
        for command, character in characters.items()
    ]


@cache
def _symbols() -> dict[str, re.Match[str]]:
    from pylatexenc.latexencode import get_builtin_uni2latex_dict

    matches = {chr(code): _USABLE.fullmatch(entry) for code, entry in get_builtin_uni2latex_dict().items()}
    return {character: match for character, match in matches.items() if match and character not in _WITHHELD}


def _set(text: str) -> str | None:
    """Return the LaTeX for a character with its accents, or None if there is none."""
    if len(text) > 1:
        base, accent = _set(text[:-1]), _ACCENTS.get(text[-1])
        if not (base and accent):
            return None
        return f"$\\{accent[1]}{{{base[1:-1]}}}$" if re.fullmatch(r"\$[^$]+\$", base) else f"\\{accent[0]}{{{base}}}"
    if text.isascii() or text in _NATIVE or text in _SPECIAL:
        return _SPECIAL.get(text, text)
    if symbol := _symbols().get(text):
        return symbol["plain"] or f"${symbol['math']}$"
    codes = unicodedata.decomposition(text).split()
    if not codes:
        return None
    if not codes[0].startswith("<"):
        return _set("".join(chr(int(code, 16)) for code in codes))
    parts = [_set(chr(int(code, 16))) for code in codes[1:]]
    if None in parts:
        return None
    plain = "".join(map(str, parts))
    return f"{_SCRIPTS[codes[0]]}{{{plain}}}" if codes[0] in _SCRIPTS else plain


def _for_unicode_engines(text: str) -> str:
    """XeLaTeX and LuaLaTeX, which alone define \\Umathchar, get the text itself."""
    own = "".join(_SPECIAL.get(character, character) for character in text)
    codes = " ".join(f"U+{ord(character):04X}" for character in text)
    other = rf"\fontencoding{{T1}}\selectfont {text}" if _T1.issuperset(text) else f"({codes})"
    return rf"{{\ifdefined\Umathchar {own}\else {other}\fi}}"
