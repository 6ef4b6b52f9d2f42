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
        f"{_nested('vehicle.label')} vehicle_number vehicle veiculo bus "
        f"{_nested('vehicle.license_plate')}"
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
    "trip_id": (
        f"trip_id_scheduled trip_id {_nested('trip.trip_id')} trip_id_performed "
        f"{_nested('trip.modified_trip.affected_trip_id')} dated_vehicle_journey_ref"
    ),
    "route_id": f"route_id {_nested('trip.route_id')} linha servico line_id line_ref route line",
    "operator": "operator",
    "heard": "heard",
    "feed_timestamp": "feed_timestamp header.timestamp datahoraservidor",
    "block_id": "block_id block_ref block",
    "route_short_name": "route_short_name published_line_name",
    "start_time": f"{_nested('trip.start_time', 'trip.modified_trip.start_time')} start_time",
    "start_date": (
        f"{_nested('trip.start_date', 'trip.modified_trip.start_date')} start_date service_date"
    ),
    "schedule_relationship": f"{_nested('trip.schedule_relationship')} schedule_relationship",
    "trip_type": "trip_type in_service",
    "detour": "detour",
    "valid": "valid gps_quality gps_valid fix_valid fix_quality",
}
FIELDS = tuple(_NAMES)
# Columns that only their usual names can give. A spare one serves where the first is blank.
_OTHER_NAMES = {
    "spare_vehicle_id": _nested("vehicle.label", "vehicle.license_plate"),
    "spare_trip_id": _NAMES["trip_id"],
    "performed_trip_id": "trip_id_performed",
    "entity_id": "",
    "modification": _nested(
        "trip.modified_trip.modifications_id", "trip.modified_trip.affected_trip_id"
    ),
    "outdated": "outdated",
    "feed_version": "header.feed_version feed_version",
}
KNOWN_NAMES = tuple(name for names in _NAMES.values() for name in names.split())
_KEYS = {
    field: [column_key(name) for name in names.split()]
    for field, names in (_NAMES | _OTHER_NAMES).items()
}
_SPEED_UNITS = {
    column_key(name): unit for unit, names in _SPEED_NAMES.items() for name in names.split()
}
_REQUIRED = ("vehicle_id", "timestamp", "latitude", "longitude")
_STAND_INS = {
    "vehicle_id": ("spare_vehicle_id", "entity_id"),
    "trip_id": ("spare_trip_id", "performed_trip_id"),
    "route_id": ("route_short_name",),
}
_RIO_FORMS = ({"ordem", "datahora"}, {"veinrogestor"}, {"codigo", "datahora", "linha"})
_RIO_ZONE = "America/Sao_Paulo"


@dataclass(frozen=True)
class Layout:
    """`columns` holds the file's name for each of FIELDS and then _OTHER_NAMES, or None."""

    columns: dict[str, str | None]
    speed_scale: float
    form_zone: str | None
    dashed_order: str | None

    def lacks(self, field: str) -> bool:
        """Whether a column that the user named is absent."""
        return not any(self.columns[name] for name in (field, *_STAND_INS.get(field, ())))

    def missing(self) -> list[str]:
        stand_ins = {"vehicle_id": "entity_id", "timestamp": "feed_timestamp"}
        return [
            field
            for field in _REQUIRED
            if not (self.columns[field] or self.columns[stand_ins.get(field, field)])
        ]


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
        keys["entity_id"] += ["entityid", "id"]
    if "eventtimestamp" in present or "locationpingid" in present:
        # In TIDES this column is about the stop: an added one makes no extra trip.
        keys["schedule_relationship"].remove("schedulerelationship")

    chosen = {field: _chosen(name, header) for field, name in options.columns.items()}
    if chosen.get("route_id") in keys["route_short_name"]:
        chosen |= {"route_short_name": chosen["route_id"], "route_id": ""}
    # What the user has named or left out has no stand-in.
    for field, stand_ins in _STAND_INS.items():
        if field in chosen:
            chosen = dict.fromkeys(stand_ins, "") | chosen
    found: dict[str, str | None] = {}
    for field in keys:
        taken = {*chosen.values(), found.get(field.removeprefix("spare_"))}
        candidates = (
            [chosen[field]] if field in chosen else [k for k in keys[field] if k not in taken]
        )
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


def _chosen(name: str, header: Sequence[str]) -> str:
    """A number that is no column's name counts the columns from 1."""
    if name.isdecimal() and len(name) < 6 and name not in header and 0 < int(name) <= len(header):
        name = header[int(name) - 1]
    return column_key(name)


def lacking(fields: Sequence[str], header: Sequence[str], options: ReadOptions) -> str:
    """Says which columns are missing, and how to name them."""
    has = ", ".join(header)[:300]
    for field in fields:
        if options.columns.get(field):
            return f"no column {options.columns[field]!r}, which --column names; there are: {has}"
    hints = " ".join(f"--column {field}=NAME" for field in fields)
    advice = f"name it with {hints}, or by its number from 1"
    return f"no column for {', '.join(fields)}; {advice}; there are: {has}"
