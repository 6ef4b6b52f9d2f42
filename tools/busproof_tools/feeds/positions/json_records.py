"""Positions in JSON: GTFS-realtime, Rio's forms, and any list or lines of flat records."""

import json
import re
from collections.abc import Iterator
from typing import Any

from busproof_tools.errors import UnusableInput
from busproof_tools.feeds.positions.columns import Layout, lacking, layout_of
from busproof_tools.feeds.positions.model import DamagedSnapshot, Position, ReadOptions, Tally
from busproof_tools.feeds.positions.rows import RowReader
from busproof_tools.feeds.text import MB, Source, column_key

_VALUE_CHARACTERS_MAX = 64 * MB  # Of one record or snapshot. A list of them may be of any length.
_LAYOUTS_MAX = 1000
_DEPTH_MAX = 4
_SEPARATORS = re.compile(r"(?:[\s,]+|(?://|#|```)[^\r\n]*)*+")
_START = re.compile(_SEPARATORS.pattern + r'(?:\{\s*["}]|\[\s*[\[{\]])')
# A log that was cut by size starts in the middle of a line.
_LINES_START = re.compile(r'(?!\[\s*[\[{])[^\n]*\n\{"')
# Numbers stay text, so that they are read as a table's cells are.
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)

_Record = dict[str, str]


def is_json(start: str) -> bool:
    return bool(_START.match(start) or _LINES_START.match(start))


def read_json(source: Source, options: ReadOptions, tally: Tally) -> Iterator[Position]:
    layouts: dict[tuple[str, ...], Layout] = {}
    unfound = [field for field, name in options.columns.items() if name]
    count = 0
    understood = False
    first_fault = None

    def error(cause: str) -> UnusableInput:
        return UnusableInput(f"{source.name}, record {count}: {cause}")

    def layout_for(record: _Record) -> Layout:
        names = tuple(record)
        if names not in layouts:
            if len(layouts) == _LAYOUTS_MAX:
                layouts.clear()
            layouts[names] = layout_of(names, options)
            unfound[:] = [field for field in unfound if not layouts[names].columns[field]]
        return layouts[names]

    def all_times() -> Iterator[str]:
        for record in filter(None, _records(source)):
            columns = layout_for(record).columns
            yield " ".join(record.get(columns[field] or "", "") for field in ("date", "timestamp"))

    reader = RowReader(options, tally, error, all_times)
    for record in _records(source):
        count += 1
        if record is None:
            reader.refuse(error("not a JSON object"))
            continue
        layout = layout_for(record)
        # JSON leaves out what is empty, so only a field that no record has is an error.
        if not understood:
            missing = layout.missing()
            understood = not missing or "vehicle.position.latitude" in record
            first_fault = first_fault or error(lacking(missing, list(record), options))
        cells = [record[name] if name else "" for name in layout.columns.values()]
        if position := reader.read(layout, cells):
            yield position
    if first_fault and not understood:
        raise first_fault
    if unfound and layouts:
        raise source.error(lacking(unfound, next(iter(layouts)), options))
    reader.finish()


def _records(source: Source) -> Iterator[_Record | None]:
    """Each record with its nested names joined by dots; None for one that is damaged."""
    for value in _Values(source):
        for record, feed_time in _unwrapped(value):
            if not isinstance(record, dict):
                yield None
                continue
            flat = _flattened(record)
            if isinstance(feed_time, str):
                flat["feed_timestamp"] = feed_time
            yield flat


def _unwrapped(value: Any) -> list[tuple[Any, Any]]:
    """The records in a snapshot, each with the snapshot's time; or else the value itself."""
    if not isinstance(value, dict):
        return [(value, None)]
    if not any(isinstance(part, list) for part in value.values()):
        is_empty_feed = [name.lower() for name in value] == ["header"]
        return [] if is_empty_feed else [(value, None)]
    parts = {name.lower(): part for name, part in value.items()}
    entities, names, rows = (parts.get(name) for name in ("entity", "columns", "data"))
    if isinstance(entities := entities or parts.get("entities", entities), list):
        header = _flattened({"header": parts.get("header")})
        time = next((v for k, v in header.items() if column_key(k) == "headertimestamp"), None)
        return [(entity, time) for entity in entities if _is_vehicle(entity)]
    if isinstance(names, list) and isinstance(rows, list):
        return [(_named(names, row), parts.get("lastupdate")) for row in rows]
    lists = [part for part in value.values() if isinstance(part, list)]
    if len(lists) == 1 and not parts.keys() & {"lat", "latitude", "heard", "links"}:
        (rows,) = lists
        if (rows and isinstance(rows[0], dict)) or (not rows and len(value) == 1):
            return [(row, None) for row in rows]
    return [(value, None)]


def _is_vehicle(entity: Any) -> bool:
    """A feed may also hold trip updates and alerts, which are no rows of ours."""
    if not isinstance(entity, dict):
        return True
    parts = {name.lower().replace("_", ""): part for name, part in entity.items()}
    return bool(parts.get("vehicle")) and parts.get("isdeleted") is not True


def _named(names: list[Any], row: Any) -> dict[str, Any] | None:
    if isinstance(row, list) and len(row) == len(names):
        return dict(zip(map(str, names), row, strict=True))
    return None


def _flattened(record: dict[str, Any]) -> _Record:
    flat: _Record = {}
    waiting = [("", record, 1)]
    for prefix, part, depth in waiting:
        for name, value in part.items():
            if isinstance(value, str):
                flat[prefix + name] = value.strip()
            elif isinstance(value, list):
                flat[prefix + name] = " ".join(item for item in value if isinstance(item, str))
            elif isinstance(value, dict) and depth < _DEPTH_MAX:
                waiting.append((f"{prefix}{name}.", value, depth + 1))
    return flat


class _Values:
    """A file's top-level values, or the items of its top-level lists, one at a time.

    In a file of JSON lines, a damaged line gives None and costs no other line.
    """

    def __init__(self, source: Source) -> None:
        self._source = source
        self._texts = source.texts()
        self._text = ""
        self._at = 0
        self._lines_before = 0
        self._in_list = False
        self._is_lines = bool(_LINES_START.match(source.head_text()))

    def __iter__(self) -> Iterator[Any]:
        while self._skip_separators():
            if self._text[self._at] == ("]" if self._in_list else "["):
                self._in_list = not self._in_list
                self._at += 1
            else:
                yield self._value()
        if self._in_list:
            raise self._damage("the list is never closed", len(self._text))

    def _skip_separators(self) -> bool:
        while True:
            found = _SEPARATORS.match(self._text, self._at)
            self._at = found.end() if found else self._at
            if self._at < len(self._text):
                return True
            if not self._extend():
                return False

    def _value(self) -> Any:
        while True:
            try:
                value, end = _DECODER.raw_decode(self._text, self._at)
            except RecursionError:
                raise self._damage("nested too deeply", self._at) from None
            except json.JSONDecodeError as error:
                line_end = self._text.find("\n", self._at)
                offset = error.pos - self._at
                if self._is_lines and line_end >= 0:
                    self._at, self._in_list = line_end, False
                    return None
                if self._extend():
                    continue
                if self._is_lines:  # The logger was stopped in mid-line.
                    self._at = len(self._text)
                    return None
                raise self._damage(error.msg, self._at + offset) from error
            on_one_line = self._text.find("\n", self._at, end) < 0
            self._is_lines = on_one_line and not self._in_list
            self._at = end
            return value

    def _extend(self) -> bool:
        """Double what is held, so that a large value is parsed only a few times."""
        self._lines_before += self._text.count("\n", 0, self._at)
        pieces = [self._text[self._at :]]
        held = size = len(pieces[0])
        if held > _VALUE_CHARACTERS_MAX:
            limit = f"{_VALUE_CHARACTERS_MAX // MB} MB"
            raise self._source.error(f"a JSON value is damaged or over {limit}, which is the limit")
        for piece in self._texts:
            pieces.append(piece)
            size += len(piece)
            if size > min(2 * held, _VALUE_CHARACTERS_MAX):
                break
        self._text, self._at = "".join(pieces), 0
        return size > held

    def _damage(self, cause: str, at: int) -> DamagedSnapshot:
        line = self._lines_before + self._text.count("\n", 0, at) + 1
        return DamagedSnapshot(
            f"{self._source.name}, line {line}: the JSON is damaged or cut short ({cause})"
        )
