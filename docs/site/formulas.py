"""An MkDocs hook that turns TeX into MathML, which a browser typesets with no script and no download."""

import logging
import re
from html import unescape

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import Files
from mkdocs.structure.pages import Page

log = logging.getLogger("mkdocs.hooks.formulas")

# What pymdownx.arithmatex makes of $...$ and of $$...$$.
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)

# What latex2mathml leaves in its output when it does not understand it, as with the environment `aligned`.
NOT_UNDERSTOOD = re.compile(r"\\[A-Za-z]+|<mi>&</mi>")

# A browser spaces |, ‖, /, ∂ and a full stop as it does a plus sign. TeX gives them no space.
UNSPACED = re.compile(r"<mo(?=[^>]*>&#x0(?:007C|2016|002F|2202|002E);</mo>)")


def on_page_content(html: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    def typeset(match: re.Match[str]) -> str:
        tag, tex = match[1], unescape(match[2]).strip()
        mathml = convert(tex, display="block" if tag == "div" else "inline")
        for command in NOT_UNDERSTOOD.findall(mathml):
            log.warning("%s: latex2mathml does not know %s, in %s", page.file.src_uri, command, tex)
        mathml = UNSPACED.sub('<mo lspace="0" rspace="0"', mathml)
        return f'<{tag} class="formula">{mathml}</{tag}>'

    return FORMULA.sub(typeset, html)
