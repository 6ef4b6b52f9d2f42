"""Workbooks and Parquet files as CSV text, so that every reader of tables takes them."""

import csv
import io
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from datetime import datetime, timedelta
from functools import partial
from itertools import islice
from typing import Any

_SHEET_ROWS_MAX = 1 << 20  # Excel's own limit.
_CELL_BYTES_MAX = 100_000
_BATCH_ROWS = 1024
_CHUNK_CHARACTERS = 1 << 18
_PADDED = re.compile("0{2,30}")

Rows = Callable[[], Iterable[Iterable[object]]]


class Damaged(Exception):
    """Why the library could not read the file."""


def csv_chunks(rows: Rows) -> Iterator[bytes]:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    with _reading():
        for row in rows():
            writer.writerow(map(_text, row))
            if text.tell() >= _CHUNK_CHARACTERS:
                yield text.getvalue().encode(errors="replace")
                text.seek(0)
                text.truncate()
    yield text.getvalue().encode(errors="replace")


def sheets_of(file: Any) -> dict[str, Rows]:
    """The visible sheets that hold something, by title. openpyxl parses through defusedxml."""
    from openpyxl import load_workbook

    with _reading(), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They are about styles and extensions.
        book = load_workbook(file, read_only=True, data_only=True, keep_links=False)
        visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        sheets: dict[str, Rows] = {sheet.title: partial(_sheet_rows, sheet) for sheet in visible}
        return {
            title: rows
            for title, rows in sheets.items()
            if any(cell is not None for row in islice(rows(), 100) for cell in row)
        }


def parquet_of(opener: Callable[[], Any]) -> tuple[Rows, int]:
    """Its rows, and the least size to which it says that they expand."""
    from pyarrow import parquet

    with _reading(), opener() as file:
        facts = parquet.read_metadata(file)
        stated = sum(facts.row_group(n).total_byte_size for n in range(facts.num_row_groups))
        return partial(_parquet_rows, opener, facts), max(
            stated, facts.num_rows * facts.num_columns
        )


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # Damage surfaces in these libraries as almost any error.
        cause = error.__cause__ or error
        if type(cause).__name__ == "EntitiesForbidden":
            raise Damaged("it declares XML entities, which are not expanded") from error
        raise Damaged(" ".join(str(cause).split())[:200] or type(cause).__name__) from error


def _sheet_rows(sheet: Any) -> Iterator[list[object]]:
    sheet.reset_dimensions()  # Some programs state them wrongly, which would cut rows off.
    for count, row in enumerate(sheet.iter_rows(), 1):
        if count > _SHEET_ROWS_MAX:
            raise ValueError(f"a sheet has at most {_SHEET_ROWS_MAX:,} rows")
        yield list(map(_shown, row))


def _shown(cell: Any) -> object:
    value = cell.value
    if type(value) is int and _PADDED.fullmatch(cell.number_format):  # Bus 7, shown as 007.
        return str(value).zfill(len(cell.number_format))
    if isinstance(value, datetime):  # A count of days can fall just short of its second.
        return (value + timedelta(milliseconds=50)).replace(microsecond=0)
    return value


def _parquet_rows(opener: Callable[[], Any], facts: Any) -> Iterator[Iterable[object]]:
    import pyarrow
    from pyarrow import parquet

    leaves = [facts.schema.column(n) for n in range(facts.num_columns)]
    # As a dictionary, a long text that many rows repeat can be measured before it is expanded.
    texts = [leaf.path for leaf in leaves if leaf.physical_type == "BYTE_ARRAY"]
    in_utc = {leaf.path for leaf in leaves if leaf.physical_type == "INT96"}  # Spark's times.
    with opener() as file:
        reader = parquet.ParquetFile(file, metadata=facts, read_dictionary=texts)
        yield _flat(reader.schema_arrow.empty_table()).column_names
        for batch in reader.iter_batches(_BATCH_ROWS, use_threads=False):
            table = _flat(pyarrow.Table.from_batches([batch]))
            columns = zip(table.column_names, table.columns, strict=True)
            values = [_values(column.chunk(0), name in in_utc) for name, column in columns]
            yield from zip(*values, strict=True)


def _flat(table: Any) -> Any:
    """Nested names are joined by dots, as in flattened GTFS-realtime."""
    while (flatter := table.flatten()).column_names != table.column_names:
        table = flatter
    return table


def _values(column: Any, is_utc: bool) -> list[object]:
    import pyarrow
    from pyarrow import compute, types

    if types.is_dictionary(column.type):
        if (compute.max(compute.binary_length(column.dictionary)).as_py() or 0) > _CELL_BYTES_MAX:
            return [None] * len(column)  # A geometry or a document, and no field of ours.
        column = column.dictionary_decode()
    if types.is_timestamp(column.type):
        zone = "Z" if is_utc or column.type.tz else ""
        moments = column.cast(pyarrow.timestamp(column.type.unit)).cast(pyarrow.string())
        return [moment and moment + zone for moment in moments.to_pylist()]
    if types.is_time(column.type):
        column = column.cast(pyarrow.string())
    return list(column.to_pylist())


def _text(value: object) -> str:
    match value:
        case None:
            return ""
        case str():
            return value.replace("\n", " ").replace("\r", " ").replace("\0", "")
        case float() if value.is_integer() and abs(value) < 1e19:
            return str(int(value))
        case bytes():
            return _text(value.decode(errors="replace"))
        case list():
            return " ".join(map(_text, value))
    return str(value)
