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


def on_page_content(html: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    def typeset(match: re.Match[str]) -> str:
        tag, tex = match[1], unescape(match[2]).strip()
        mathml = convert(tex, display="block" if tag == "div" else "inline")
        for command in re.findall(r"\\[A-Za-z]+", mathml):
            log.warning("%s: latex2mathml does not know %s, in %s", page.file.src_uri, command, tex)
        return f'<{tag} class="formula">{mathml}</{tag}>'

    return FORMULA.sub(typeset, html)
