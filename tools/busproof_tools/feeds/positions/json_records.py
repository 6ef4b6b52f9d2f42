"""Positions in JSON: GTFS-realtime, SIRI-VM, Rio's forms, and any list or lines of flat records."""

import json
import re
from collections.abc import Callable, Iterator
from typing import Any

from busproof_tools.errors import UnusableInput
from busproof_tools.feeds.positions import siri
from busproof_tools.feeds.positions.columns import Layout, lacking, layout_of
from busproof_tools.feeds.positions.model import DamagedSnapshot, Position, ReadOptions
from busproof_tools.feeds.positions.protobuf import add_to_bulletin
from busproof_tools.feeds.positions.rows import RowReader
from busproof_tools.feeds.positions.tally import Tally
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

_RECORD_SIGNS = frozenset(["lat", "latitude", "heard"])
_ENTITY_PARTS = ("vehicle.position.", "vehicle.trip.")
_ANNOUNCEMENTS = ("alert", "trip_update", "tripUpdate", "trip_modifications", "tripModifications")

_Record = dict[str, str]


def is_json(start: str) -> bool:
    return bool(_START.match(start) or _LINES_START.match(start))


def read_json(source: Source, options: ReadOptions, tally: Tally) -> Iterator[Position]:
    return _read(source, lambda: _records(source, options, tally), options, tally)


def read_xml(source: Source, options: ReadOptions, tally: Tally) -> Iterator[Position]:
    records = list(siri.records(siri.parse_xml(source), source.name))
    return _read(source, lambda: iter(records), options, tally)


def _read(
    source: Source,
    records: Callable[[], Iterator[_Record | None]],
    options: ReadOptions,
    tally: Tally,
) -> Iterator[Position]:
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
            unfound[:] = [field for field in unfound if layouts[names].lacks(field)]
        return layouts[names]

    def all_times() -> Iterator[str]:
        for record in filter(None, records()):
            columns = layout_for(record).columns
            names = columns["date"], columns["timestamp"] or columns["feed_timestamp"]
            yield " ".join(record.get(name or "", "") for name in names)

    reader = RowReader(options, tally, error, all_times)
    for record in records():
        count += 1
        if record is None:
            reader.refuse(error("not a JSON object"))
            continue
        layout = layout_for(record)
        # JSON leaves out what is empty, so only a field that no record has is an error.
        if not understood:
            missing = layout.missing()
            understood = not missing or any(name.startswith(_ENTITY_PARTS) for name in record)
            first_fault = first_fault or error(lacking(missing, list(record), options))
        cells = [record[name] if name else "" for name in layout.columns.values()]
        if position := reader.read(layout, cells):
            yield position
    if first_fault and not understood:
        # One object with no position in it is how an API says that it has failed.
        raise DamagedSnapshot(str(first_fault)) if count == 1 else first_fault
    if unfound and layouts:
        raise source.error(lacking(unfound, next(iter(layouts)), options))
    reader.finish()


def _records(source: Source, options: ReadOptions, tally: Tally) -> Iterator[_Record | None]:
    """Each record with its nested names joined by dots; None for one that is damaged."""
    named = options.columns.get("latitude", "").rpartition(".")[2].lower()
    signs = _RECORD_SIGNS | {named} if named else _RECORD_SIGNS
    for value in _Values(source):
        parts = _opened(value, signs) if isinstance(value, dict) else None
        if parts is None:
            yield _flattened(value) if isinstance(value, dict) else None
        elif parts.keys() & siri.ROOT_NAMES:
            yield from siri.records(parts, source.name)
        else:
            rows, shared = _rows(parts, tally)
            yield from (_flattened(row) | shared if isinstance(row, dict) else None for row in rows)


def _opened(value: dict[str, Any], signs: frozenset[str]) -> dict[str, Any] | None:
    """The snapshot in a value, under any envelope, with its keys in lower case. None: a record."""
    lists: list[list[Any]] = []
    waiting = [(value, 1)]
    for inner, depth in waiting:
        parts = {name.lower(): part for name, part in inner.items()}
        if _is_snapshot(parts):
            return parts
        if not signs.isdisjoint(parts):
            return None
        for part in parts.values():
            if isinstance(part, dict) and depth < _DEPTH_MAX:
                waiting.append((part, depth + 1))
            elif isinstance(part, list) and (not part or isinstance(part[0], dict)):
                lists.append(part)
    filled = [rows for rows in lists if rows]
    if len(filled) > 1:  # An API may list its stops or its messages beside the vehicles.
        filled = [rows for rows in filled if _has_sign(rows[0], signs)]
    elif lists and not filled:
        return {"rows": []}
    return {"rows": filled[0]} if len(filled) == 1 else None


def _is_snapshot(parts: dict[str, Any]) -> bool:
    def is_list(name: str) -> bool:
        return isinstance(parts.get(name), list)

    header = parts.get("header")
    is_empty_feed = isinstance(header, dict) and all(
        name == "header" or (name in ("entity", "entities") and not part)
        for name, part in parts.items()
    )
    is_feed = is_list("entity") or is_list("entities") or is_empty_feed
    return (
        is_feed or (is_list("columns") and is_list("data")) or bool(siri.ROOT_NAMES & parts.keys())
    )


def _has_sign(record: dict[str, Any], signs: frozenset[str]) -> bool:
    return any(name.rpartition(".")[2].lower() in signs for name in _flattened(record))


def _rows(parts: dict[str, Any], tally: Tally) -> tuple[list[Any], _Record]:
    """A snapshot's rows, and what it says of them all."""
    if isinstance(names := parts.get("columns"), list) and isinstance(parts.get("data"), list):
        time = parts.get("lastupdate")
        shared = {"feed_timestamp": time} if isinstance(time, str) else {}
        return [_named(names, row) for row in parts["data"]], shared
    lists = [parts.get(name) for name in ("entity", "entities")]
    if not any(isinstance(found, list) for found in lists) and "header" not in parts:
        return parts["rows"], {}
    entities = next((found for found in lists if found and isinstance(found, list)), [])
    header = {column_key(k): v for k, v in _flattened({"": parts.get("header")}).items()}
    if version := header.get("feedversion"):
        tally.timetable_versions.add(version)
    shared = {"feed_timestamp": header["timestamp"]} if "timestamp" in header else {}
    for entity in entities:
        if shared and isinstance(entity, dict) and any(map(entity.get, _ANNOUNCEMENTS)):
            add_to_bulletin(entity, header["timestamp"], tally)
    return list(filter(_is_vehicle, entities)), shared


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
            elif isinstance(value, bool):
                flat[prefix + name] = str(value)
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
