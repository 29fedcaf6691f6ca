import gzip

import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.errors import InputError
from testbed.text.files import decode, read_text
from testbed.text.table import parse_table


def values(text):
    table = parse_table(text, "file")
    return [[table.number(row, i) for i in range(len(row.cells))] for row in table.rows]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_every_saved_form_gives_the_same_text(encoding, line_end, pack):
    text = "débit = 1\nzeit = 2\n"
    assert decode(pack(text.replace("\n", line_end).encode(encoding)), "file") == text


def test_a_code_page_is_refused_unless_only_ascii_matters():
    data = "a\ndébit".encode("cp1252")
    with pytest.raises(InputError, match=r"file, line 2: byte 0xe9 .* UTF-8"):
        decode(data, "file")
    assert decode(data, "file", code_page=True) == "a\ndébit"


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"PK\x03\x04rest", "spreadsheet"),
        (b"abc\0\0\0def\1", "zero bytes"),
        (gzip.compress(b"1 2\n" * 99, mtime=0)[:-9], "damaged gzip"),
        (b"1" * 2000, "larger than the limit"),
        (gzip.compress(b"1" * 2000, mtime=0), "unpacked: is larger than the limit"),
    ],
)
def test_what_is_not_text_is_refused(data, cause):
    with pytest.raises(InputError, match=cause):
        decode(data, "file", max_bytes=1000)


def test_a_huge_file_is_refused_by_its_size(tmp_path):
    with open(tmp_path / "huge", "wb") as file:
        file.truncate(1 << 40)
    with pytest.raises(InputError, match="limit of 256 MiB"):
        read_text(tmp_path / "huge")


@pytest.mark.parametrize(
    "text",
    [
        "0.5,1234.5\n2,3\n",
        "0,5;1234,5\n2;3\n",
        "0,5;1.234,5\n2;3\n",
        "0,5\t1234,5\n2\t3\n",
        "0,5 1234,5\n2   3\n",
        '0.5,"1,234.5"\n2,3\n',
        '"0,5","1234,5"\n"2","3"\n',
        "  0.5 \t 1234.5\n\n2 3",
        "sep=;\nWalk 3, Monday;\n;\nt;r\n0.5;1234.5;;\n;\n2;3;;\n",
        "# made by hand\n#t r\n5e-1 +1234.5\n# a break\n2 3\n",
    ],
)
def test_every_way_to_write_a_table_gives_its_values(text):
    assert values(text) == [[0.5, 1234.5], [2, 3]]


def test_titles_header_and_line_numbers():
    table = parse_table("A walk in 2016\n\ntime,rate\n0,1\n\n1,2\n", "file")
    assert table.header == ["time", "rate"]
    assert [row.cells for row in table.titles] == [["A walk in 2016"]]
    assert [row.line for row in table.rows] == [4, 6]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1;1,234\n2;5,678\n", r"line 1: '1,234' in column 2 is ambiguous"),
        ("1 oops\n2 5\n3 6\n", r"line 1: 'oops' in column 2 is not a number"),
        ("1x 4\n2 5\n3 6\n", r"line 1: '1x'"),
        ("1 4\ntime rate\n2 5\n3 6\n", r"line 2: 'time'"),
        ("t,r\n1,nan\n2,5\n", r"line 2: 'nan' in column 2 \('r'\) is not a finite number"),
        ("1,4\n#N/A,5\n3,6\n", r"line 2: '#N/A'"),
        ("1,4\n2,1_0\n3,6\n", r"line 2: '1_0'"),
        ('1,4,0\n2,5,"x\n3,6,0\n4,7,0\n', r"line 2: a quotation mark is never closed"),
    ],
)
def test_a_bad_cell_is_named_and_never_skipped(text, message):
    with pytest.raises(InputError, match=message):
        values(text)


@given(
    st.lists(st.tuples(*[st.integers(-(10**7), 10**7)] * 3), min_size=1, max_size=8),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), (" ", "."), (" ", ",")]),
    st.booleans(),
)
def test_any_table_of_numbers_comes_back(hundredths, marks, with_header):
    delimiter, decimal = marks
    rows = [[f"{value / 100:.2f}".replace(".", decimal) for value in row] for row in hundredths]
    text = "\n".join(delimiter.join(row) for row in [["a", "b", "c"]] * with_header + rows)
    assert values(text) == [[value / 100 for value in row] for row in hundredths]
