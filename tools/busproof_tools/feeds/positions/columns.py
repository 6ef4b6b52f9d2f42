"""The names that feeds give their columns, and what the known forms imply."""

from collections.abc import Sequence
from dataclasses import dataclass

from busproof_tools.feeds.positions.model import SPEED_UNITS_CM_S, ReadOptions
from busproof_tools.feeds.text import column_key


def _nested(*names: str) -> str:
    """A GTFS-realtime field, as a flattened entity names it."""
    return " ".join(
        f"{path}{name}" for name in names for path in ("vehicle.", "entity.vehicle.", "")
    )


_SPEED_NAMES = {
    "m/s": f"speed speed_mps speed_ms {_nested('position.speed')} vehicle_speed",
    "km/h": "speed_kmh speed_kph speed_kmph velocidade velocidade_instantanea spd",
    "mph": "speed_mph",
    "knots": "speed_knots speed_kn",
}
# For each field, the names that are tried, in order. Case and punctuation do not count.
_NAMES = {
    "vehicle_id": (
        f"{_nested('vehicle.id')} ordem vei_nro_gestor id_veiculo bus_id vehicle_ref "
        f"{_nested('vehicle.label')} vehicle_number vehicle veiculo bus"
    ),
    "timestamp": (
        "vehicle.timestamp entity.vehicle.timestamp event_timestamp timestamp_gps gps_timestamp "
        "gps_time position.timestamp timestamp timestamp_utc datahora comunicacao "
        "recorded_at_time ts datetime time hora"
    ),
    "date": "date data",
    "latitude": f"latitude {_nested('position.latitude')} lat vehicle_latitude vehicle_lat",
    "longitude": (
        f"longitude {_nested('position.longitude')} lon lng long vehicle_longitude vehicle_lon"
    ),
    "speed": " ".join(_SPEED_NAMES.values()),
    "heading": f"heading bearing {_nested('position.bearing')} course",
    "accuracy": "accuracy accuracy_m",
    "trip_id": f"trip_id_scheduled trip_id {_nested('trip.trip_id')} trip_id_performed",
    "route_id": (
        f"route_id {_nested('trip.route_id')} linha servico line_id line_ref route_short_name "
        "route line"
    ),
    "operator": "operator",
    "heard": "heard",
    "feed_timestamp": "feed_timestamp header.timestamp datahoraservidor",
}
FIELDS = tuple(_NAMES)
KNOWN_NAMES = tuple(name for names in _NAMES.values() for name in names.split())
_KEYS = {field: [column_key(name) for name in names.split()] for field, names in _NAMES.items()}
_SPEED_UNITS = {
    column_key(name): unit for unit, names in _SPEED_NAMES.items() for name in names.split()
}
_REQUIRED = ("vehicle_id", "timestamp", "latitude", "longitude")
_RIO_FORMS = ({"ordem", "datahora"}, {"veinrogestor"}, {"codigo", "datahora", "linha"})
_RIO_ZONE = "America/Sao_Paulo"


@dataclass(frozen=True)
class Layout:
    """`columns` holds the file's name for each of FIELDS, or None."""

    columns: dict[str, str | None]
    speed_scale: float
    form_zone: str | None
    dashed_order: str | None

    def missing(self) -> list[str]:
        return [field for field in _REQUIRED if self.columns[field] is None]


def layout_of(header: Sequence[str], options: ReadOptions) -> Layout:
    present = {column_key(name): name for name in reversed(header)}
    keys = {field: list(candidates) for field, candidates in _KEYS.items()}
    is_rio = any(form <= present.keys() for form in _RIO_FORMS)
    if is_rio:
        keys["vehicle_id"].append("codigo")
    if {"busid", "ts"} <= present.keys():  # The form of Loivos et al.
        keys["heard"].append("links")
    if "ordem" in present:  # In the BRT's form this column is an octant.
        keys["heading"].append("direcao")
    if any(key.endswith("positionlatitude") or key == "feedtimestamp" for key in present):
        # Only in GTFS-realtime is a bare id the vehicle's; elsewhere it numbers the rows.
        keys["vehicle_id"] += ["entityid", "id"]
    keys["timestamp"] += keys["feed_timestamp"]

    chosen = {field: column_key(name) for field, name in options.columns.items()}
    found: dict[str, str | None] = {}
    for field in FIELDS:
        free = [key for key in keys[field] if key not in chosen.values()]
        candidates = [chosen[field]] if field in chosen else free
        found[field] = next((key for key in candidates if key and key in present), None)
    unit = options.speed_unit or _SPEED_UNITS.get(found["speed"] or "", "m/s")
    return Layout(
        columns={field: key and present[key] for field, key in found.items()},
        speed_scale=SPEED_UNITS_CM_S[unit],
        form_zone="UTC"
        if (found["timestamp"] or "").endswith("utc")
        else _RIO_ZONE * is_rio or None,
        dashed_order="mdy" if is_rio else None,
    )


def lacking(fields: Sequence[str], header: Sequence[str], options: ReadOptions) -> str:
    """Says which columns are missing, and how to name them."""
    has = ", ".join(header)[:300]
    for field in fields:
        if options.columns.get(field):
            return f"no column {options.columns[field]!r}, which --column names; there are: {has}"
    hints = " ".join(f"--column {field}=NAME" for field in fields)
    return f"no column for {', '.join(fields)}; name it with {hints}; there are: {has}"
