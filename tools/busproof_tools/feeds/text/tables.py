"""CSV tables as people save them, and the numbers in their cells."""

import csv
import difflib
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from itertools import chain, islice
from operator import itemgetter
from statistics import mode

from busproof_tools.errors import UnusableInput
from busproof_tools.feeds.text.files import Source

_DELIMITERS = ",;\t|"
_HEADER_LINES_MAX = 50
_CELL_LINES_MAX = 20
# Blank rows after the last, which a quote that is still open would swallow.
_PADDING = ("\n",) * (_CELL_LINES_MAX + 1)
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?[,;\t]*\s*', re.IGNORECASE)
_TOTALS = ("Total", "TOTAL", "Totals", "Grand Total", "Total Geral")
_FENCE = "```"
_GROUP_MARKS = str.maketrans("\u2212\u2013", "--", " '\u2019")

_Handler = Callable[[UnusableInput], object] | None


def column_key(name: str) -> str:
    """`Stop ID`, `stop_id` and `stopId` all give `stopid`."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", name).casefold()))


class Table:
    """A table, read once. Its header is the early row that holds most of the `known` names.

    Rows are numbered as an editor numbers lines. Blank rows and repeats of the header are passed
    over. A row with more cells than the header cannot be trusted, as its cells have shifted.
    A `headless` table starts with its data, and its columns are named 1, 2 and so on.
    """

    def __init__(self, source: Source, known: Collection[str], *, headless: bool = False) -> None:
        self.source = source
        lines = source.lines()
        top = list(islice(lines, _HEADER_LINES_MAX))
        if any("\0" in line for line in top[:2]):
            raise source.error("this is not a text table; save it as CSV or .xlsx")
        self._skipped, self.delimiter = _find_header(top, {column_key(name) for name in known})
        top = top[self._skipped :]
        if headless:
            rows = csv.reader((line[:20_000] for line in top), delimiter=self.delimiter)
            width = mode([len(row) for row in rows if row] or [0])
            top.insert(0, self.delimiter.join(map(str, range(1, width + 1))) + "\n")
            self._skipped -= 1
        self._reader = csv.reader(
            chain(top, lines, _PADDING),
            delimiter=self.delimiter,
            skipinitialspace=True,
        )
        try:
            self.header = [cell.strip() for cell in next(self._reader, [])]
        except csv.Error as error:
            raise self.error(f"the header cannot be read ({error})") from error
        self._keys = [column_key(name) for name in self.header]

    @property
    def row_number(self) -> int:
        """Of the row that was yielded last."""
        return self._skipped + self._reader.line_num

    def error(self, cause: str) -> UnusableInput:
        return self.source.error(cause, self.row_number or None)

    def find(self, *names: str) -> str | None:
        """The first of these names that a column has."""
        return next((name for name in names if column_key(name) in self._keys), None)

    def require(self, *names: str) -> None:
        missing = [name for name in names if self.find(name) is None]
        if missing and not any(self.header):
            raise self.source.error("the file is empty")
        if missing:
            found = ", ".join(self.header)[:200]
            raise self.error(f"no column {', '.join(missing)}; the header has: {found}")

    def refuse_misspelt(self, known: Collection[str], absent: Collection[str]) -> None:
        """Refuse an unknown column that looks like one of the absent ones."""
        keys = {column_key(name) for name in known}
        for name, key in zip(self.header, self._keys, strict=True):
            if key not in keys and (close := difflib.get_close_matches(key, absent, 1, 0.8)):
                raise self.error(f"column {name} is not known; did you mean {close[0]}?")

    def rows(self, *names: str | None, ragged: _Handler = None) -> Iterator[list[str]]:
        """The trimmed cells of these columns, with "" for a column that is absent or None.

        A row with too many cells, or of totals, is handed to `ragged` as an error, or else raised.
        """
        width = len(self.header)
        pick = itemgetter(*(self._position(name) for name in names), -1)
        reader, strip = self._reader, str.strip
        odd_starts = {*self.header[:1], *_TOTALS, _FENCE}
        line = reader.line_num
        try:
            for row in reader:
                line += 1
                if len(row) != width or line != reader.line_num:
                    self._check_quotes(line, len(row))
                    line = reader.line_num
                    if any(map(strip, row[width:])):
                        self._refuse(self._too_many_cells(len(row)), ragged)
                        continue
                    row += [""] * (width - len(row))
                if row and row[0] in odd_starts and not self._is_data(row, ragged):
                    continue
                row.append("")
                cells = list(map(strip, pick(row)))
                del cells[-1]
                if any(cells) or any(map(strip, row)):
                    yield cells
        except csv.Error as error:
            cause = f"a quote is never closed, or a cell is too long ({error})"
            raise self.source.error(cause, self._skipped + line + 1) from error

    def _position(self, name: str | None) -> int:
        if name is None or column_key(name) not in self._keys:
            return -1
        if self.header.count(name) == 1:
            return self.header.index(name)
        if self._keys.count(column_key(name)) > 1:
            raise self.error(f"two columns are named {name}; remove or rename one")
        return self._keys.index(column_key(name))

    def _check_quotes(self, line: int, cells: int) -> None:
        """A stray quote swallows the rows that follow it."""
        spanned = self._reader.line_num - line
        if spanned > _CELL_LINES_MAX or (spanned and cells != len(self.header)):
            raise self.source.error("a quote opens here and is not closed", self._skipped + line)

    def _is_data(self, row: list[str], ragged: _Handler) -> bool:
        if row[0] in _TOTALS:
            self._refuse("a row of totals is not data; remove it", ragged)
            return False
        return row[0] != _FENCE and [cell.strip() for cell in row] != self.header

    def _too_many_cells(self, cells: int) -> str:
        return (
            f"{cells} cells under {len(self.header)} columns; "
            f"put quotes around a value that holds {self.delimiter!r}"
        )

    def _refuse(self, cause: str, ragged: _Handler) -> None:
        if ragged is None:
            raise self.error(cause)
        ragged(self.error(cause))


def _find_header(lines: list[str], known: set[str]) -> tuple[int, str]:
    """The header's position and delimiter. With no known name, the first row of usual width."""
    delimiters = _DELIMITERS
    candidates: list[tuple[int, str, list[str]]] = []
    for position, line in enumerate(lines):
        if not candidates and (stated := _SEPARATOR_LINE.fullmatch(line)):
            delimiters = stated[1]
        elif line.strip():
            for delimiter in delimiters:
                reader = csv.reader([line[:20_000]], delimiter=delimiter, skipinitialspace=True)
                candidates.append((position, delimiter, next(reader)))
    widths = Counter((delimiter, len(cells)) for _, delimiter, cells in candidates)

    def merit(candidate: tuple[int, str, list[str]]) -> tuple[int, int, bool, int, int]:
        position, delimiter, cells = candidate
        matches = len(known.intersection(map(column_key, cells)))
        agreement = widths[delimiter, len(cells)] * (len(cells) > 1)
        return (
            matches,
            0 if matches else agreement,
            sum(map(bool, cells)) > 1,
            -position,
            len(cells),
        )

    return max(candidates, key=merit)[:2] if candidates else (len(lines), ",")


def number(cell: str) -> float:
    """A finite number, with a decimal point or comma. A lone mark is the decimal one."""
    try:
        value = float(cell)
    except ValueError:
        plain = unicodedata.normalize("NFKC", cell).translate(_GROUP_MARKS)
        for group, decimal in (".,", ",."):
            if re.fullmatch(rf"[-+]?\d{{1,3}}([{group}]\d{{3}})+[{decimal}]\d+", plain):
                plain = plain.replace(group, "")
        try:
            value = float(plain.replace(",", "."))
        except ValueError:
            value = math.nan
    if not math.isfinite(value) or "_" in cell:
        raise ValueError(f"{cell[:40]!r} is not a number")
    return value


def integer(cell: str) -> int:
    """A whole number, also as `12.0`, `12,00` or `1,800`."""
    if cell.isdecimal() and len(cell) < 30:
        return int(cell)
    if re.fullmatch(r"[1-9]\d{0,2}[.,]000", cell):
        raise ValueError(f"{cell!r} could be {cell[:-4]} or {cell[:-4]}000; write it plainly")
    if re.fullmatch(r"-?[1-9]\d{0,2}((,\d{3})+|(\.\d{3})+)", cell):
        return int(cell.replace(",", "").replace(".", ""))
    value = number(cell)
    if not value.is_integer():
        raise ValueError(f"{cell[:40]!r} is not a whole number")
    return int(value)
