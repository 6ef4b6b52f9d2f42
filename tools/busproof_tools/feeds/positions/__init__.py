"""Read recorded or downloaded positions, whatever their form.

tally = Tally()
for position in read_paths(["monday.csv.gz"], ReadOptions(), tally):
    ...
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

from busproof_tools.feeds.positions.json_records import is_json, read_json, read_xml
from busproof_tools.feeds.positions.model import (
    ID_CHARACTERS_MAX,
    DamagedSnapshot,
    Drop,
    OtherTable,
    Position,
    ReadOptions,
)
from busproof_tools.feeds.positions.nmea import NmeaReader, read_nmea
from busproof_tools.feeds.positions.protobuf import is_protobuf, read_protobuf
from busproof_tools.feeds.positions.rows import read_table
from busproof_tools.feeds.positions.siri import is_siri
from busproof_tools.feeds.positions.tally import Tally
from busproof_tools.feeds.text import Source, from_bytes, sources

__all__ = [
    "Drop",
    "NmeaReader",
    "Position",
    "ReadOptions",
    "Tally",
    "find_sources",
    "read_bytes",
    "read_paths",
    "read_sources",
]

_NMEA_SENTENCE = re.compile(r"\$[A-Z]{2}(RMC|GGA|GSV|GSA|GLL|VTG|ZDA),")


def read_paths(
    paths: Iterable[Path | str], options: ReadOptions, tally: Tally
) -> Iterator[Position]:
    """Files, folders and archives; `-` is standard input."""
    return read_sources(find_sources(paths, options), options, tally)


def read_bytes(data: bytes, name: str, options: ReadOptions, tally: Tally) -> Iterator[Position]:
    """A download. `name` is for messages."""
    return read_sources(from_bytes(data, name, encoding=options.encoding), options, tally)


def find_sources(paths: Iterable[Path | str], options: ReadOptions) -> list[Source]:
    return [source for path in paths for source in sources(path, encoding=options.encoding)]


def read_sources(found: list[Source], options: ReadOptions, tally: Tally) -> Iterator[Position]:
    """Each row is counted in the tally, and is either yielded or counted there as dropped.

    A logger that saves snapshots also saves the odd error page, so one in ten may be damaged.
    """
    stems = Counter(source.path.stem for source in found)
    damaged: list[DamagedSnapshot] = []
    sheets_left = Counter(source.workbook for source in found)
    for source in found:
        # An NMEA log names no vehicle. Two logs must never pass for one bus that jumps about.
        vehicle_id = source.path.stem if stems[source.path.stem] == 1 else source.name
        vehicle_id = vehicle_id.encode(errors="replace").decode()
        tally.begin_file()
        tally.source_name = source.name
        try:
            yield from _read(source, vehicle_id[-ID_CHARACTERS_MAX:], options, tally)
        except OtherTable:
            sheets_left[source.workbook] -= 1
            if source.workbook is None or not sheets_left[source.workbook]:
                raise
            tally.warn(f"Passed over the sheet {source.name}, which has no columns of positions.")
        except DamagedSnapshot as error:
            damaged.append(error)
            if len(found) < 3 or len(damaged) > max(1, len(found) // 10):
                raise
        tally.end_file()
        if source.guessed_encoding:
            guess = source.guessed_encoding
            tally.warn(
                f"Some text is not Unicode and was read as {guess}; --encoding changes that."
            )
    if damaged:
        tally.warn(f"Passed over {len(damaged)} of {len(found)} files, such as {damaged[0]}.")


def _read(
    source: Source, vehicle_id: str, options: ReadOptions, tally: Tally
) -> Iterator[Position]:
    if is_protobuf(source):
        return read_protobuf(source, tally)
    start = source.head_text().lstrip()
    if not start:
        raise DamagedSnapshot(f"{source.name}: the file is empty")
    if is_siri(start):
        return read_xml(source, options, tally)
    if start.startswith("<"):
        raise DamagedSnapshot(f"{source.name}: this is a web page or XML, not positions in SIRI-VM")
    if is_json(start):
        return read_json(source, options, tally)
    if _NMEA_SENTENCE.search(start):
        return read_nmea(source, vehicle_id, tally)
    return read_table(source, options, tally)
