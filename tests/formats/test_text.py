"""A file of numbers, however short, keeps every character in every usual encoding."""

import itertools

import pytest

from opsplit.formats.text import encoding_of

HEADERS = ["", "Größe;Höhe\n", "x²;±y\r\n", "“a”;b’s\n", "温度;圧力\n", "Цена;😀\n"]
BODIES = ["7", "1\n", "−98\n−37\n−66\n", "1\u00a0234\t–5\r\n\x1a", "0.125,-3e-05\n" * 100]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_text_comes_back_as_it_was_written(encoding):
    for text in map("".join, itertools.product(HEADERS, BODIES)):
        data = text.encode(encoding)
        assert data.decode(encoding_of(data)) == text
