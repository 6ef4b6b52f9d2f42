"""Load a timetable from GTFS or from line schedules."""

from collections.abc import Collection
from datetime import date
from pathlib import Path

from busproof.city.timetables import Timetables
from busproof.wire import timetable as wire
from busproof.wire.codes import Rejection
from busproof_tools.errors import UnusableInput
from busproof_tools.feeds.text import MB, sources
from busproof_tools.feeds.text.values import zone_option
from busproof_tools.feeds.timetables import gtfs, schedule
from busproof_tools.feeds.timetables.builder import DayChoice, LoadedTimetable, listed
from busproof_tools.feeds.timetables.tables import Tables

__all__ = ["LoadedTimetable", "load_timetable", "timetable_zone"]

_BYTES_MAX = 2000 * MB


def load_timetable(
    path: Path | str,
    *,
    first_day: date | None = None,
    last_day: date | None = None,
    days: Collection[date] | None = None,
    timezone: str | None = None,
    encoding: str | None = None,
) -> LoadedTimetable:
    """A timetable that the back-end accepts. It has no trips only if none runs on the days asked.

    `timezone` serves where the files state none, and `encoding` where they carry no mark.
    """
    zone = zone_option(timezone)
    choice = DayChoice(first_day, last_day, days)
    found = sources(path, encoding=encoding, bytes_max=_BYTES_MAX)
    if files := gtfs.find_feed(found, str(path)):
        loaded = gtfs.read_feed(files, str(path), choice, zone)
    else:
        if len(found) != 1 or not found[0].head_text().lstrip().startswith(("{", "[")):
            found = [source for source in found if source.path.suffix.lower() == ".json"]
        if not found:
            raise UnusableInput(f"{path}: neither a GTFS zip or folder, nor line-schedule JSON")
        loaded = schedule.read_schedules(found, choice, zone)
    if not loaded.timetable.trips:
        if loaded.skipped or choice.is_open:
            cause = loaded.skipped[0] if loaded.skipped else "it lists none that runs"
            raise UnusableInput(f"{path}: no trip can be used; {cause}")
        span = " to ".join(map(str, loaded.service_span or ()))
        loaded.notes.append(f"No trip runs on the days asked for; the calendar covers {span}.")
    if guesses := [f"{s.path.name} as {s.guessed_encoding}" for s in found if s.guessed_encoding]:
        loaded.notes.append(
            f"Files that are not Unicode were read by a guess ({listed(guesses)}); "
            "if names look wrong, --encoding settles it."
        )
    _check_accepted(loaded, path)
    return loaded


def timetable_zone(path: Path | str) -> str | None:
    """The time zone that the files state, without reading their trips."""
    tables = Tables(gtfs.find_feed(sources(path, bytes_max=_BYTES_MAX), str(path)))
    try:
        return tables.zone().key
    except ValueError:
        return None


def _check_accepted(loaded: LoadedTimetable, path: Path | str) -> None:
    """The limits on a whole network are the back-end's own, so it is asked."""
    advice = "load fewer days or lines"
    for table, count_max in wire.COUNTS_MAX.items():
        if len(getattr(loaded.timetable, table)) > count_max:
            raise UnusableInput(f"{path}: over {count_max:,} {table}, which is the limit; {advice}")
    store = Timetables()
    try:
        for payload in wire.encode(loaded.timetable, loaded.timezone)[:-1]:
            store.stage(store.check_chunk(wire.decode_chunk(payload)))
    except (Rejection, ValueError) as error:
        raise UnusableInput(f"{path}: the back-end would refuse it ({error}); {advice}") from error
