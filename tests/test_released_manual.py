"""The code in the last release's manual still runs."""

import pytest
import test_docs
from release.observed import MANUAL

TODAY = [test_docs.runnable(page) for page in test_docs.PAGES]
CHANGED = [page for page in sorted(MANUAL.glob("*.md")) if test_docs.runnable(page) not in TODAY]


@pytest.mark.parametrize("page", CHANGED, ids=lambda page: page.name)
def test_a_page_that_has_changed_since(page, tmp_path, monkeypatch):
    """The code of any other page is run as a part of today's manual."""
    test_docs.test_the_code_runs(page, tmp_path, monkeypatch)
