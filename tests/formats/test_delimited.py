import numpy as np
import pandas as pd
import pytest

from opsplit import OpsplitError
from opsplit.formats import cells
from opsplit.formats.reading import read_array

pytestmark = pytest.mark.filterwarnings("ignore:table.csv")  # test_margins.py holds the warnings to account

MATRIX = [[1.5, -2.25, 3.0], [4.125, 1234.5, -0.001]]
VECTOR = [1.5, -2.25, 3.0]
CLEAN = "1.5,-2.25,3\n4.125,1234.5,-0.001\n"


@pytest.fixture
def read(tmp_path):
    def read(text, *, encoding="utf-8", matrix=False, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(text if isinstance(text, bytes) else text.encode(encoding))
        return read_array(path, options, matrix=matrix).tolist()

    return read


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.rstrip(),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace(",", ", "),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", "|"),
        CLEAN.replace(",", ";"),
        CLEAN.replace("-", "−"),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "Results, March 2024\n" + CLEAN,
        "Exported,2024\n" + CLEAN,
        "Colon, March, 2024\na,b,c\n" + CLEAN,
        "# a remark\n" * 80 + CLEAN,
        "Author,Someone\nRun,12\n\na,b,c\n" + CLEAN,
        "Run 3,,\n,,\na,b,c\n" + CLEAN + ",,\n,,\n",
        '"first\nname","a, ""b""",c\n' + CLEAN,
        "# made by savetxt\n# a,b,c\n" + CLEAN,
        "```csv\n" + CLEAN + "```\n",
        '"1.5","-2.25","3"\n"4.125","1,234.5","-1e-3"\n',
        '"1,5","-2,25",3\n"4,125","1234,5","-0,001"\n',
        "1,5;-2,25;3\n4,125;1.234,5;-1,0E-3\n",
        "1,5;-2,25;3\n4,125;1\u00a0234,5;-0,001\n",
        "１．５,-2.25,3\n4.125,1.2345D3,-.001\n",
        ",,,\n,a,b,c\n,1.5,-2.25,3\n,4.125,1234.5,-0.001\n",
        "id,a,b,c\n17,1.5,-2.25,3\n4,4.125,1234.5,-0.001\n",
        '"V1" "V2" "V3"\n"1" 1.5 -2.25 3\n"2" 4.125 1234.5 -0.001\n',
        ",2023,2024,2025\nnorth,1.5,-2.25,3\nsouth,4.125,1234.5,-0.001\n",
        "day;a;b;c\n01.02.2024;1,5;-2,25;3\n02.02.2024;4,125;1234,5;-0,001\n",
    ],
)
def test_a_form_gives_the_clean_result(read, text):
    assert read(text) == MATRIX


@pytest.mark.parametrize("seed", range(100))
def test_forms_combine(read, seed):
    random = np.random.default_rng(seed)
    data = random.standard_normal((random.integers(2, 70), random.integers(2, 6))).round(4)
    delimiter, decimal = [(",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ",")][seed % 5]
    header, title, labels, blanks, quoted = random.random(5) < 0.5
    rows = [[f"{value:.4f}".replace(".", decimal) for value in row] for row in data]
    rows = [[f"Größe {place}", *row] for place, row in enumerate(rows)] if labels else rows
    rows = [[f"x {place}" for place in range(len(rows[0]))], *rows] if header else rows
    lines = [delimiter.join(f'"{cell}"' if quoted else cell for cell in row) for row in rows]
    lines = ["Measurements of 3 May", *lines] if title else lines
    end = random.choice(["\n", "\r\n"]) * (2 if blanks else 1)
    encoding = random.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
    assert read(end.join(lines) + end, encoding=encoding) == data.tolist()


@pytest.mark.parametrize(
    "text",
    [
        "1.5\n-2.25\n3\n",
        "1.5,-2.25,3\n",
        "b\n1.5\n\n-2.25\n3\n",
        "The response\nb\n1.5\n-2.25\n3\n",
        'The response\n""\nb\n1.5\n-2.25\n3\n',
        "r1;1,5\nr2;-2,25\nr3;3\n",
        '"1,5"\n"-2,25"\n3\n',
        "1,5;\n-2,25;\n3;\n",
    ],
)
def test_one_row_or_column_is_a_vector(read, text):
    assert read(text) == VECTOR


def test_a_matrix_keeps_its_single_row_or_column(read):
    assert read("1,2,3\n", matrix=True) == [[1, 2, 3]]
    assert read("1\n2\n", matrix=True) == [[1], [2]]


@pytest.mark.parametrize("shape", [(4, 3), (60, 12), (5,)])
@pytest.mark.parametrize("options", [{}, {"sep": ";", "decimal": ","}, {"sep": "\t"}])
def test_what_pandas_writes(read, shape, options):
    data = np.random.default_rng(0).standard_normal(shape)
    assert read(pd.DataFrame(data).to_csv(**options)) == data.tolist()


def test_complex_and_infinite_cells(read):
    assert read(" (1.5+2j), (0-1e-1j)\n3-4i,inf\n") == [[1.5 + 2j, -0.1j], [3 - 4j, np.inf]]


def test_rows_beyond_the_first_block(read):
    lines = [f"{2 * row},0.5,1" for row in range(40_000)]
    assert read("\n".join(lines))[-1] == [79_998, 0.5, 1]
    lines[39_000] = "1,,2"
    with pytest.raises(OpsplitError, match="Row 39001, column 2 is empty"):
        read("\n".join(lines))


@pytest.mark.parametrize("bad", ["", "abc", "NaN", "NA", "#DIV/0!", "5%", "1.2.3x", "1_000"])
@pytest.mark.parametrize("row", range(3))
@pytest.mark.parametrize("column", range(3))
@pytest.mark.parametrize("above", ["", "A title\n\na,b,c\n"])
def test_a_bad_cell_is_reported_wherever_it_is(read, bad, row, column, above):
    table = [["1.5", "2", "3"], ["4", "5.5", "6"], ["7", "8", "9.5"]]
    table[row][column] = bad
    with pytest.raises(OpsplitError, match=f"Row {row + 1 + above.count(chr(10))}, column {column + 1} "):
        read(above + "\n".join(map(",".join, table)))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("NA\n1\n2\n", "Row 1, column 1 holds 'NA'"),
        ("about 1.5\n1\n2\n", "Row 1, column 1 holds 'about 1.5'"),
        ("b\nabc\n2\n", r"Row 2, column 1 \(b\) holds 'abc'"),
        ('b\n""\n2\n', r"Row 2, column 1 \(b\) is empty"),
        ("name,b\nr1,abc\nr2,2\n", "Row 2, column 2"),
        ("$1.50,2\n$2.50,3\n", "Row 1, column 1"),
        ("a,b,c\n1,2,\n3,4,\n", r"Row 2, column 3 \(c\) is empty"),
        ("1.5,2,3\n4,5\n6,7,8\n", "Row 2, column 3 is empty"),
        ("1.5,2\n4,5,6\n6,7\n", "Row 2, column 3 holds '6', but the other rows end"),
        ("1,5;2\n2.5;3\n", "Row 2, column 1 holds '2.5', but the decimal mark"),
        ("a,b\n1,5,2,5\n3,5,4,5\n", "both columns and decimals"),
        ("n,a\nx,1\ny,2\nTotal,3\n", "Row 4 is labelled 'Total'"),
        ('1,2\n3,"4\n', "Row 2 opens a quotation mark"),
        ("a,b\n", "holds no numbers"),
        ("\n \n", "holds no numbers"),
        (b"PK\x03\x04\x00", "workbook"),
    ],
)
def test_a_fault_is_named(read, text, message):
    with pytest.raises(OpsplitError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("1,5\n2,25\n", {"decimal": ","}, [1.5, 2.25]),
        ("1,5\n2,25\n", {"delimiter": ","}, [[1, 5], [2, 25]]),
        ("b\n1,5\n2\n", {"decimal": ","}, [1.5, 2]),
        ("1,050\n2,300\n", {"decimal": "."}, [1050, 2300]),
        ("1.234;5\n6;7\n", {"decimal": "."}, [[1.234, 5], [6, 7]]),
        ("1.234;5\n6;7\n", {"decimal": ","}, [[1234, 5], [6, 7]]),
        ("1,234\t5\n6\t7\n", {"decimal": ","}, [[1.234, 5], [6, 7]]),
        ("0,1\n1.5,2.5\n", {"header": True}, [1.5, 2.5]),
        ("0,1\n1.5,2.5\n", {"header": False}, [[0, 1], [1.5, 2.5]]),
        ("t,y\n1,9\n2,7\n3,9\n4,7\n5,9\n", {"labels": 1}, [9, 7, 9, 7, 9]),
        ("0,.5\n1,.5\n2,.5\n3,.5\n4,.5\n", {"labels": 0}, [[row, 0.5] for row in range(5)]),
        ("gene,1,2,3,4,5\ng,.5,.5,.5,.5,.5\n", {"header": 1}, [0.5] * 5),
    ],
)
def test_ambiguity_is_reported_and_an_option_settles_it(read, text, options, expected):
    with pytest.raises(OpsplitError, match=f"ambiguous.*{next(iter(options))} ="):
        read(text)
    assert read(text, **options) == expected


def test_what_settles_a_lone_comma(read):
    assert read("1,5\n2,05\n") == [1.5, 2.05]
    assert read("1,5\n-0,25\n") == [1.5, -0.25]
    assert read("1,5\n2,-3\n") == [[1, 5], [2, -3]]
    assert read("a,b\n1,5\n2,3\n") == [[1, 5], [2, 3]]
    assert read("1,5\n2,3\n", matrix=True) == [[1, 5], [2, 3]]


def test_columns_by_name(read):
    text = "y,note,a,b\n1,ok,2,3\n4,,5,6\n"
    assert read(text, key="y") == [1, 4]
    assert read(text, key=["b", "a"]) == [[3, 2], [6, 5]]
    assert read(text, drop=["y", "note"]) == [[2, 3], [5, 6]]
    assert read(text, labels=2) == [[2, 3], [5, 6]]
    with pytest.raises(OpsplitError, match="Did you mean 'note'"):
        read(text, drop="notes")


@pytest.mark.parametrize("option", ["key", "drop"])
def test_a_column_is_found_without_a_search_of_the_header(read, monkeypatch, option):
    comparisons = []

    class Name(str):
        __hash__ = str.__hash__

        def __str__(self):
            return self

        def __eq__(self, other):
            comparisons.append(other)
            return str.__eq__(self, other)

    is_whole = cells.is_whole
    monkeypatch.setattr(cells, "is_whole", lambda cell: comparisons.append(cell) or is_whole(cell))
    names = [f"x{column}" for column in range(10_001)]
    text = f"{','.join(names)}\n{','.join(map(str, range(10_001)))}\n"
    for wanted in ([*map(Name, names[:0:-1])], [*range(10_001, 1, -1)]):
        comparisons.clear()
        assert read(text, **{option: wanted}) == ([*range(10_000, 0, -1)] if option == "key" else [0])
        assert len(comparisons) < 50_000


@pytest.mark.parametrize(
    "options", [{"header": 9}, {"header": -1}, {"labels": 3}, {"decimal": ";"}, {"delimiter": []}, {"key": "a"}]
)
def test_a_bad_option_is_refused(read, options):
    with pytest.raises(OpsplitError):
        read(CLEAN, **options)


def test_any_text_gives_an_array_or_a_message(read):
    random = np.random.default_rng(0)
    pieces = [*'0123456789,,,;;..\t\n\n\n\n" -e#|ij', "a", "NA", "inf", "²", "sep=;\n"]
    arrays = 0
    for _ in range(1000):
        try:
            arrays += np.size(read("".join(random.choice(pieces, random.integers(1, 14))))) > 0
        except OpsplitError:
            continue
    assert 50 < arrays < 950


@pytest.mark.parametrize(
    ("text", "key"),
    [
        ("'x','y'\n7,1.5\n4,2.5\n", "y"),
        ("'x, or z', 'y'\n7,1.5\n4,2.5\n", "y"),
        ("'my x' 'my y'\n7 1.5\n4 2.5\n", "my y"),
        ("'x';'y'\n'7';'1,5'\n'4';'2,5'\n", "y"),
        ("'x'\t'Young''s \"E\"'\n7\t1.5\n4\t2.5\n", 'Young\'s "E"'),
        ("'y'\n1.5\n2.5\n", "y"),
        ("x,y'\n'7,'1.5\n'4,'2.5\n", "y'"),
        ("x,the 'best' y\n7,1.5\n4,2.5\n", "the 'best' y"),
        ("x,\"a,'b',c\"\n7,1.5\n4,2.5\n", "a,'b',c"),
    ],
)
def test_single_quotation_marks_around_a_cell_are_no_part_of_it(read, text, key):
    assert read(text, key=key) == [1.5, 2.5]
