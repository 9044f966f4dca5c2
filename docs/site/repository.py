"""An MkDocs hook that brings in the README, as the first page, and whatever else the pages link to outside docs/.

The pages link to files by their places in the repository, so that they read as plain Markdown. In the site, such a file
gets a page of its own, and the source of a public module stands for its page of the reference.
"""

import posixpath
import re
from collections.abc import Iterator
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page
from public_names import MODULES, TRAITS
from reference import TRAITS_PAGE, page_of

ROOT = Path(__file__).resolve().parents[2]
DOCS = ROOT / "docs"

# Code is matched first, and has no target, so that a call such as `rules[0](x)` is not taken for a link.
CODE_OR_LINK = re.compile(r"^```.*?^```$|`[^`]+`|\]\((?!\w+:)(?P<target>[^)#\s]+)", re.MULTILINE | re.DOTALL)

# The files that stand for a page which is not made from their text.
STAND_INS = {
    **{ROOT / f"{module.replace('.', '/')}{end}": page_of(module) for module in MODULES for end in ("", ".py")},
    **{ROOT / f"{each.__module__.replace('.', '/')}.py": TRAITS_PAGE for each in TRAITS},
}

# The file in the repository from which each page of the site was made.
sources: dict[str, Path] = {}


def place_in_site(path: Path) -> str:
    if path == ROOT / "README.md":
        return "index.md"
    if path in STAND_INS:
        return STAND_INS[path]
    if path.is_relative_to(DOCS):
        return path.relative_to(DOCS).as_posix()
    return f"repository/{path.relative_to(ROOT).as_posix().removesuffix('.md')}.md"


def as_markdown(path: Path) -> str:
    """Return a page as it is, any other file as a listing, and a folder as links to its source files."""
    if path.suffix == ".md":
        return path.read_text("utf-8")
    heading = f"---\nsearch:\n  exclude: true\n---\n\n# {path.relative_to(ROOT).as_posix()}\n\n"
    if path.is_file():
        return f"{heading}````{path.suffix[1:] or 'text'}\n{path.read_text('utf-8')}````\n"
    inside = sorted(each for each in path.rglob("*") if each.suffix in (".py", ".toml", ".md"))
    return heading + "".join(f"- [`{each.relative_to(path)}`]({each.relative_to(path.parent)})\n" for each in inside)


def linked(markdown: str, source: Path) -> Iterator[Path]:
    for match in CODE_OR_LINK.finditer(markdown):
        if match["target"]:
            yield (source.parent / match["target"]).resolve()


def on_files(files: Files, config: MkDocsConfig) -> None:
    sources.clear()
    waiting = [ROOT / "README.md", ROOT / "CHANGELOG.md", *DOCS.glob("*.md")]
    while waiting:
        path = waiting.pop()
        place = place_in_site(path)
        if place in sources or path in STAND_INS or not place.endswith(".md") or not path.exists():
            continue  # MkDocs reports a link that leads nowhere
        sources[place] = path
        markdown = as_markdown(path)
        if not path.is_relative_to(DOCS):
            files.append(File.generated(config, place, content=markdown))
        if path.suffix == ".md" or path.is_dir():
            waiting += linked(markdown, path)


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    source = sources.get(page.file.src_uri)
    if source is None or not (source.suffix == ".md" or source.is_dir()):
        return markdown

    def relink(match: re.Match[str]) -> str:
        if not match["target"]:
            return match[0]
        place = place_in_site((source.parent / match["target"]).resolve())
        return f"]({posixpath.relpath(place, posixpath.dirname(page.file.src_uri) or '.')}"

    return CODE_OR_LINK.sub(relink, markdown)
