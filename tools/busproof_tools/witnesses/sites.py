"""CSV files of places: where witnesses stand, or may stand."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from busproof_tools.feeds.text import MB, Table, one_source
from busproof_tools.feeds.text.values import position_e5

_BYTES_MAX = 64 * MB
_COLUMNS = (
    ("id", "stop_id", "site_id", "device_id", "site", "stop", "device"),
    ("latitude", "lat", "stop_lat"),
    ("longitude", "lon", "lng", "long", "stop_lon"),
    ("kind", "type"),
)


class Site(NamedTuple):
    id: str
    lat_e5: int
    lon_e5: int
    name: str = ""


def read_sites(path: Path, stops: Sequence[Site]) -> list[Site]:
    """A row with no position names a stop. Vehicles and phones are passed over, so that the
    registry's own file of devices will do.
    """
    known = [name for names in _COLUMNS for name in names]
    table = Table(one_source(path, bytes_max=_BYTES_MAX), known)
    present = [table.find(*names) for names in _COLUMNS]
    table.require(present[0] or "id")
    table.refuse_misspelt(known, [c[0] for c, at in zip(_COLUMNS, present, strict=True) if not at])
    by_id = {stop.id: stop for stop in stops}
    sites: dict[str, Site] = {}
    for name, lat, lon, kind in table.rows(*present):
        if kind.lower() in ("vehicle", "phone") or (present[3] and not (kind or lat or lon)):
            continue
        try:
            if not name:
                raise ValueError("id is blank")
            if not (lat or lon or name in by_id):
                raise ValueError(f"{name[:60]} is no stop in service; give latitude and longitude")
            if bool(lat) != bool(lon):
                raise ValueError(f"{name[:60]} needs both a latitude and a longitude")
            site = Site(name, *position_e5(lat, lon)) if lat else by_id[name]
        except ValueError as error:
            raise table.error(str(error)) from error
        if sites.setdefault(name, site)[:3] != site[:3]:
            raise table.error(f"{name[:60]} is listed before at another place")
    table.source.refuse_doubtful_text()
    return list(sites.values())
