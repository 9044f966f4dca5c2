"""Headers and row labels: nothing is left out, or taken for data, without a word."""

import numpy as np
import pandas as pd
import pytest

from opsplit import OpsplitError

DATA = [[0.5, 8.0], [2.25, -1.0], [4.0, 6.5]]


def table(header, labels, delimiter=","):
    rows = (delimiter.join([label, *map(str, row)]) for label, row in zip(labels, DATA, strict=True))
    return "\n".join([header, *rows] if header else rows)


@pytest.mark.parametrize("corner", ["rownames", "row.names", "Row.names", "row_name", "Unnamed: 0", "...1", '""'])
@pytest.mark.parametrize("labels", [("1", "2", "3"), ("12", "5", "40"), ("1.1", "1.2", "2.1"), ("a", "7", "NA")])
def test_row_names_under_their_usual_headings_are_labels(load, corner, labels):
    assert load(table(f"{corner},u,v", labels)) == DATA


def test_row_names_in_another_place(load):
    assert load("u,rownames,v\n0.5,12,8\n2.25,5,-1\n", warns="Column 2 is left out") == DATA[:2]
    twice = pd.DataFrame(DATA, columns=["u", "v"]).reset_index(names="Unnamed: 0").to_csv()
    assert load(twice, warns="Column 2 is left out") == load(twice, drop="Unnamed: 0") == DATA


def test_row_names_that_count_far(load):
    assert load("rownames,u\n" + "".join(f"{row},0.5\n" for row in range(1, 9))) == [[0.5]] * 8


@pytest.mark.parametrize("delimiter", " ,\t")
@pytest.mark.parametrize("names", [('"u"', '"v"'), ('"2001"', '"7"')])
@pytest.mark.parametrize("labels", [('"12"', '"5"', '"40"'), ('"1962.25"', '"1962.5"', '"x"')])
def test_r_writes_no_corner_above_quoted_row_names(load, delimiter, names, labels):
    text = table(delimiter.join(names), labels, delimiter)
    assert load(text) == DATA
    assert load(text, key=names[1].strip('"')) == [[8], [-1], [6.5]]
    assert load(f'""{delimiter}{text}') == DATA


def test_unquoted_row_names_are_a_guess_that_labels_settles(load):
    assert load(table("u\tv", ("12", "5", "40"), "\t"), warns="Column 1.*left out.*labels = 0") == DATA
    for text in (table("u v", ("12", "5", "40"), " "), table("u,v", ("1.1", "1.2", "2.1"))):
        assert [row[1:] for row in load(text, warns="Column 1 is read as data.*labels = 1")] == DATA
        assert load(text, labels=1, key=["u", "v"]) == DATA
    assert len(load(table("", ('"12"', '"5"', '"40"')), warns="may hold R's row names")[0]) == 3
    assert load("A title\n1,0.5\n2,7\n", warns="Column 1.*left out") == [[0.5], [7]]


@pytest.mark.parametrize(
    ("header", "labels", "named"),
    [
        ("smoker,u,v", ("yes", "no", "yes"), r"Column 1 \(smoker\)"),
        ("mass,u,v", ("2kg", "30kg", "7kg"), r"Column 1 \(mass\)"),
        ("subject,u,v", ("4", "7", "9"), r"Column 1 \(subject\)"),
        ("No,u,v", ("17", "4", "9"), r"Column 1 \(No\)"),
        ("NO,u,v", ("1", "2", "3"), r"Column 1 \(NO\)"),
        ("ion,u,v", ("Mg", "Na", "Cl"), r"Column 1 \(ion\)"),
        ("", ("F", "I", "M"), "Column 1, which begins with 'F'"),
    ],
)
def test_a_column_that_is_left_out_is_named_unless_an_option_asks_for_that(load, header, labels, named):
    text = table(header, labels)
    assert load(text, warns=f"table.csv: {named}.*left out") == DATA
    assert load(text, labels=1) == load(text, drop=1) == load(text, key=[2, 3]) == DATA


@pytest.mark.parametrize(("name", "column"), [("NO", (31, 8, 15)), ("NO", (3, 8, 15)), ("no", (8, 2, 8))])
def test_no_is_data_unless_it_can_number_the_rows(load, name, column):
    assert [row[0] for row in load(table(f"{name},u,v", map(str, column)))] == list(column)


@pytest.mark.parametrize("column", [(9, 4, 9), (*range(1, 80), 7)])
@pytest.mark.parametrize(("name", "warns"), [("obs", None), ("No", None), ("subject", "read as data.*labels = 1")])
def test_numbers_that_repeat_are_no_labels(load, column, name, warns):
    text = f"{name},fit\n" + "".join(f"{number},0.5\n" for number in column)
    assert load(text, warns=warns) == load(text, labels=0) == [[number, 0.5] for number in column]
    assert load(text, labels=1) == load(text.replace(name, "rownames")) == [[0.5]] * len(column)


def test_a_margin_is_empty_all_the_way_down(load):
    with pytest.raises(OpsplitError, match="Row 1, column 1 is empty"):
        load(",1.5,2\n" * 60 + "7,1.5,2\n")


@pytest.mark.parametrize(
    ("header", "below"),
    [
        ("region,2004,2005", "north,0.5,8\nsouth,2.25,-1"),
        ("region,2010,2005,2000", "north,50,80,3\nsouth,2,1,7"),
        ("1990,1991", "12,15\n14,11"),
        ("0,1,2", "58,0.5,1\n44,0.25,0"),
        ("0,1,2", "58,3,1\n44,0.25,0"),
        ('"400","250"', "0.5,8\n2.25,-1"),
    ],
)
def test_a_row_of_numbers_that_is_likely_a_header_is_refused(load, header, below):
    text = f"{header}\n{below}\n"
    with pytest.raises(OpsplitError, match=r"Row 1 is ambiguous.*header = true"):
        load(text)
    labels = int(header.startswith("region"))
    expected = [[float(cell.strip('"')) for cell in line.split(",")[labels:]] for line in text.split()]
    assert load(text, header=False, labels=labels) == expected
    assert load(text, header=True, labels=labels) == expected[1:]


@pytest.mark.parametrize(
    "text",
    [
        "0,1\n58,3\n44,9\n",
        "1,10,100\n0.5,0.25,0.1\n1.5,2.5,3.5\n",
        pd.Series(np.arange(1, 9) * 1.5).to_csv(index=False),
    ],
)
def test_a_row_of_numbers_that_might_be_a_header_is_read_with_a_warning(load, text):
    assert load(text, warns="Row 1 is read as data.*header = true") == load(text, header=False)


@pytest.mark.parametrize(
    "text", ["1,2,3\n4.5,5.5,6.5", "0,1\n1,0\n1,1", "0,1,2\n3,4,5", "2001,2004\n1999,2010", "0\n1\n1\n0\n1\n0\n1"]
)
def test_an_ordinary_first_row_is_data(load, text):
    assert load(text) == [list(map(float, line.split(","))) for line in text.split()]


@pytest.mark.parametrize("cell", ["3/4", "-1/3", "1 1/2", "1/1000", "¾", "2^3", "2**3", "3×10⁻²", "10²"])
@pytest.mark.parametrize("form", ["{}\n0.5\n2\n", "{0};0.5\n{0};2.5\n", "{0};{0}\n0.5;2\n"])
def test_arithmetic_is_neither_a_number_nor_a_name(load, cell, form):
    with pytest.raises(OpsplitError, match="Row 1, column 1 holds") as refusal:
        load(form.format(cell))
    assert repr(cell) in str(refusal.value)


@pytest.mark.parametrize("date", ["01/02", "1/2/2024", "3/2024", "2019/20"])
def test_a_date_is_a_label(load, date):
    assert load(table(",u,v", [date] * 3)) == load(table("", [date] * 3), warns="left out") == DATA


@pytest.mark.parametrize("header", ["Na,Cl", "Cl,Na", "NA,other", "missing,found", "5%,median", "1/2,full"])
def test_a_name_may_look_like_a_failed_number(load, header):
    assert load(f"{header}\n0.5,8\n2.25,-1\n4,6.5\n") == DATA


def test_a_labelled_row_of_missing_numbers_is_no_header(load):
    with pytest.raises(OpsplitError, match="Row 1, column 2 holds 'NA'"):
        load("a,NA,NA\nb,1.5,2\nc,3,4\n", labels=1)


@pytest.mark.parametrize(("text", "kept"), [("Exported,2024\n1.5,2,3\n", [[1.5, 2, 3]]), ("5mg\n1.5\n", [[1.5]])])
def test_a_skipped_row_that_holds_a_number_is_named(load, text, kept):
    assert load(text, warns="Row 1.*left out.*header = N") == load(text, header=1) == kept


def test_columns_by_number(load):
    text = "901,M,0.5,8,tall\n77,B,2.25,-1,short\n"
    assert load(text, "cells.data", key=[3, 4]) == load(text, "cells.data", drop=[1, 2, -1]) == DATA[:2]
    assert load(text, "cells.data", key=-2, matrix=False) == [8, -1]
    with pytest.raises(OpsplitError, match=r"Row 1, column 2 .*drop = 2"):
        load(text)
    for number in (0, 6, -6):
        with pytest.raises(OpsplitError, match="columns 1 to 5"):
            load(text, key=number)
    for name in (True, 1.0, "u"):
        with pytest.raises(OpsplitError, match="no header row"):
            load(text, key=name)


def test_names_that_are_numbers_come_before_numbers(load):
    assert load("u,v\n0.5,8\n", key=2) == [[8]]
    text = pd.DataFrame(DATA).to_csv()
    assert load(text, key=1) == load(text, key=-1) == [[8], [-1], [6.5]]
    with pytest.raises(OpsplitError, match="No column is named 2"):
        load(text, key=2)


@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize("header", ["", "name,u,v", ",u,v", "u,v", "# name,u,v"])
@pytest.mark.parametrize(
    "labels", [("water", "% fat", "# of eggs"), ("% fat", "# of eggs", "salt"), ("% fat", "% salt", "% ash")]
)
def test_a_label_may_begin_as_a_comment_does(load, delimiter, header, labels):
    text = table(header.replace(",", delimiter), labels, delimiter)
    assert load(text, labels=1, warns="'% fat.*like . more, is read as data") == DATA
    quoted = table(header.replace(",", delimiter), [f'"{label}"' for label in labels], delimiter)
    assert load(quoted, labels=1) == DATA


def test_such_a_label_needs_no_option_and_may_be_far_down(load):
    assert load(table(",u,v", ("water", "% fat", "# of eggs")), warns="Row 3.*read as data") == DATA
    assert load(",u\n" + "a,0.5\n" * 70 + "% fat,7\n", warns="Row 72.*read as data")[-1] == [7]
    assert load("n,note,u\na,ok,1\n% fat,dry,2\n", key="u", warns="Row 3.*read as data") == [[1], [2]]
    with pytest.raises(OpsplitError, match=r"Row 3, column 2 \(u\) holds 'NA'"):
        load(",u,v\na,1,2\n% fat,NA,3\n", warns="read as data")


@pytest.mark.parametrize(
    ("comment", "warns"),
    [
        ("# a remark", None),
        ("% a remark,,", None),
        ("# ---,---,---", None),
        ("# dry, cold, dark", None),
        ("# weighed in May, 2024", "Row 3.*left out as a comment"),
        ("# 2024-01-02,3,4", "Row 3.*left out as a comment"),
    ],
)
def test_a_comment_among_labelled_rows_is_still_one(load, comment, warns):
    assert load(f",u,v\na,0.5,8\n{comment}\nb,2.25,-1\n", warns=warns) == DATA[:2]


@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize("header", ["", "item,a,b"])
@pytest.mark.parametrize(
    "labels", [("washer", "# 6 screw", "nut"), ("# 10", "bolt", "nut"), ("fat", "salt", "% (dry)")]
)
def test_a_row_that_may_be_data_or_a_comment_is_refused(load, delimiter, header, labels):
    header = header.replace(",", delimiter)
    with pytest.raises(OpsplitError, match=r"Row \d, '[#%] .*Put its label in quotation marks"):
        load(table(header, labels, delimiter), labels=1)
    assert load(table(header, [f'"{label}"' for label in labels], delimiter), labels=1) == DATA


def test_the_refusal_needs_no_option(load):
    with pytest.raises(OpsplitError, match="Row 3, '# 6 screw,3,4'"):
        load("item,a,b\nwasher,1,2\n# 6 screw,3,4\nnut,5,6\n")


@pytest.mark.parametrize("labels", [("11", "# 12", "17"), ('"a"', '# "b"', '"c"')])
def test_a_row_with_a_number_or_a_quoted_label_can_be_commented_out(load, labels):
    assert load(table("id,u,v", labels), labels=1, warns="Row 3.*left out as a comment") == DATA[::2]


@pytest.mark.parametrize("above", ["# seed,4,2\n,u,v", "# region,2023,2024", "# name,5%,95%"])
def test_a_comment_above_the_header_or_as_the_header_is_no_data(load, above):
    assert load(table(above, "abc"), labels=1) == DATA


def test_a_comment_that_is_spaced_as_prose_is_no_data(load):
    assert load("# May, 2024\na,0.5\nb,8\n", labels=1, warns="Row 1.*left out as a comment") == [[0.5], [8]]
    assert load("% fat, 24\na, 0.5\n", labels=1, warns="Row 1.*read as data") == [[24], [0.5]]


def test_without_labels_a_marked_row_is_a_comment(load):
    assert load("0.5,8\n# 3,4\n% fat,4\n2.25,-1\n") == DATA[:2]


@pytest.mark.parametrize("names", [("low", "inf"), ("inf", "sup"), ("Infinity", "x"), ("x", "-Inf"), ("low", "nan")])
def test_a_header_may_hold_a_word_that_is_also_a_number(load, names):
    header = ",".join(names)
    assert load(f"{header}\n0.5,8\n2.25,-1\n4,6.5\n", key=list(names)) == DATA
    assert load(table(f"name,{header}", "abc"), key=list(names)) == DATA
    assert load(table(header, "abc"), key=list(names)) == DATA


def test_a_first_row_of_infinite_bounds_is_data(load):
    assert load("-inf,inf\n0.5,8\n") == [[-np.inf, np.inf], [0.5, 8]]
    assert load("a,-inf,inf\nb,0.5,8\n", labels=1) == [[-np.inf, np.inf], [0.5, 8]]
    assert load("a,inf\nb,inf\n", warns="Column 1") == 2 * load("a,inf\n", warns="Column 1") == [[np.inf]] * 2
    for text in ("a,inf\nb,8\n", "a,inf\n7,8\n"):
        assert load(text, labels=1, warns="Row 1 is read as data.*header = true") == [[np.inf], [8]]
