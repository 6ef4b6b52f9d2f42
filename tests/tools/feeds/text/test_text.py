import bz2
import gzip
import io
import lzma
import sys
import tracemalloc
import zipfile

import pytest

from busproof_tools.errors import UnusableInput
from busproof_tools.feeds.text import MB, Table, from_bytes, integer, number, one_source, sources

CLEAN = "id,name\n1,São João\n2,Estação\n"
ROWS = [["1", "São João"], ["2", "Estação"]]


def zipped(data, name="folder/table.csv"):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, data)
    return buffer.getvalue()


def rows_of(data, **options):
    (source,) = from_bytes(data, "t.csv", **options)
    return list(Table(source, ["id", "name"]).rows("id", "name"))


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lzma.compress, zipped])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_every_packing_and_encoding(pack, encoding):
    assert rows_of(pack(CLEAN.encode(encoding))) == ROWS


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " | "),
        CLEAN.replace("ã", "a\u0303").replace(" ", "\u00a0"),
        f"```csv\n{CLEAN}```\n",
        "sep=:\n" + CLEAN.replace(",", ":"),
        "Fleet list; March, 2026\n\n" + CLEAN.replace(",", ";"),
        CLEAN.replace("\n", ",,\n,,,\n"),
        CLEAN.replace("id,name", ' ID , "Name"'),
        CLEAN.replace("2,", "\ufeffid,name\n2,") + "\x1a",
    ],
)
def test_every_layout(text):
    assert rows_of(text.encode()) == ROWS


def test_a_zip_inside_a_zip():
    assert rows_of(zipped(zipped(CLEAN), "download/feed.zip")) == ROWS


def test_a_code_page_shows_only_late_in_a_long_file():
    rows = rows_of(("id,name\n" + "1,plain\r\n" * 70_000 + "2,Estação\n").encode("cp1252"))
    assert len(rows) == 70_001 and rows[-1] == ROWS[1]


def test_other_code_pages_are_recognised_or_can_be_stated():
    names = "Улица Ленина, Центральный вокзал"
    assert rows_of(f"id;name\n1;{names}\n".encode("cp1251")) == [["1", names]]
    assert rows_of("id,name\n1,Łódź\n".encode("cp1250"), encoding="cp1250") == [["1", "Łódź"]]
    with pytest.raises(UnusableInput, match="not an encoding"):
        rows_of(b"id", encoding="hex")


def test_standard_input_can_be_read_twice(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(zipped(CLEAN))))
    source = one_source("-")
    assert source.head_text() == source.read_text() == CLEAN


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"Title\n\nid,name\n1,a\n\n2,b,c\n", "t.csv, row 6: 3 cells under 2 columns"),
        (b'id,name\n1,"a\n' + b"2,b\n" * 50, "row 2: a quote opens here"),
        (b'id,name\n1,"a\n2,b\n', "row 2: a quote opens here"),
        (b"id,name\n1,a\nTotal,1\n", "row 3: a row of totals"),
        (b"ID,Id,name\n1,2,3\n", "two columns are named id"),
        (gzip.compress(CLEAN.encode())[:-9], "damaged or cut short"),
        (zipped("", "[Content_Types].xml"), "save it as CSV"),
        (b"\xd0\xcf\x11\xe0\0\0\0\0", "not a text table"),
        (b"id,name\n" + b"x" * 2 * MB, "a line is over"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_unusable_table_gets_its_row_and_cause(data, message):
    with pytest.raises(UnusableInput, match=message):
        rows_of(data)


def test_a_quoted_cell_may_hold_a_line_break():
    assert rows_of(b'id,name\n1,"a\nb"\n2,"c\nd"\n') == [["1", "a\nb"], ["2", "c\nd"]]


@pytest.mark.parametrize("pack", [bytes, gzip.compress, zipped])
def test_the_size_limit_counts_expanded_bytes(pack):
    with pytest.raises(UnusableInput, match="over 1 MB once expanded"):
        rows_of(pack(b"1,a\n" * MB), bytes_max=MB)


@pytest.mark.parametrize("pack", [gzip.compress, zipped])
def test_padding_that_expands_without_end_is_refused(pack):
    with pytest.raises(UnusableInput, match="expands over 400 times"):
        from_bytes(pack(bytes(40 * MB)), "t")[0].read_bytes()


def test_a_long_file_is_read_in_bounded_memory(tmp_path):
    (tmp_path / "long.csv").write_text("id,name\n" + f"1,{'x' * 500}\n" * 40_000)
    tracemalloc.start()
    count = sum(1 for _ in Table(sources(tmp_path)[0], ["id"]).rows("id"))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == 40_000 and peak < 6 * MB


def test_numbers():
    cells = ["-22,9", "\u221222.9", "1.234,5", "1,234.5", "1 234,5", "1e2"]
    assert list(map(number, cells)) == [-22.9, -22.9, 1234.5, 1234.5, 1234.5, 100]
    assert list(map(integer, ["12", "12.0", "12,00", "1,800", "1.800"])) == [12, 12, 12, 1800, 1800]


@pytest.mark.parametrize(
    ("read", "cell"),
    [(number, "nan"), (number, ""), (number, "-22.901.234"), (integer, "1.5"), (integer, "2.000")],
)
def test_what_is_no_number_or_could_be_two(read, cell):
    with pytest.raises(ValueError, match=r"is not a|could be"):
        read(cell)
