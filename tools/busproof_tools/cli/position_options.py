"""The options of every command that reads positions."""

from typing import TYPE_CHECKING, Annotated, Literal

from busproof_tools.cli.options import option
from busproof_tools.errors import UnusableInput

if TYPE_CHECKING:
    from busproof_tools.feeds.positions import ReadOptions

_PANEL = "Reading the positions"

Column = Annotated[
    list[str] | None,
    option(
        "FIELD=NAME",
        "Which column holds a field, as in vehicle_id=Bus or, counting from 1, vehicle_id=6. "
        "The fields: "
        "vehicle_id, timestamp, date, latitude, longitude, speed, heading, accuracy, trip_id, "
        "route_id, operator, heard, feed_timestamp, block_id, route_short_name, start_time, "
        "start_date, schedule_relationship, trip_type, detour, valid. FIELD= leaves a field out.",
        _PANEL,
    ),
]
Timezone = Annotated[
    str | None,
    option(
        "ZONE", "The zone of times that have no offset, as in America/Sao_Paulo or UTC.", _PANEL
    ),
]
SpeedUnit = Annotated[
    str | None,
    option(
        "UNIT",
        "m/s, km/h, mph or knots. Without it: what the column's name implies, or m/s.",
        _PANEL,
        autocompletion=lambda: ["m/s", "km/h", "mph", "knots"],
    ),
]
DateOrder = Annotated[
    Literal["dmy", "mdy"] | None,
    option("dmy|mdy", "Whether 01/02/2024 has the day or the month first.", _PANEL),
]
Encoding = Annotated[
    str | None, option("NAME", "The code page of text that is not Unicode, as in cp1250.", _PANEL)
]

_UNIT_SPELLINGS = {"ms": "m/s", "mps": "m/s", "kmh": "km/h", "kph": "km/h", "kn": "knots"}


def read_options(
    column: list[str] | None = None,
    timezone: str | None = None,
    speed_unit: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
) -> "ReadOptions":
    from busproof_tools.feeds.positions.columns import FIELDS
    from busproof_tools.feeds.positions.model import SPEED_UNITS_CM_S, ReadOptions
    from busproof_tools.feeds.text.values import zone_option

    columns = {}
    for mapping in column or ():
        field, equals, name = (part.strip() for part in mapping.partition("="))
        if not equals or field not in FIELDS:
            fields = ", ".join(FIELDS)
            raise UnusableInput(f"--column {mapping}: write FIELD=NAME, with one of {fields}")
        columns[field] = name
    if speed_unit is not None:
        speed_unit = _UNIT_SPELLINGS.get(speed_unit.lower(), speed_unit.lower())
        if speed_unit not in SPEED_UNITS_CM_S:
            raise UnusableInput(f"--speed-unit takes one of {', '.join(SPEED_UNITS_CM_S)}")
    zone = zone_option(timezone)
    return ReadOptions(columns, zone.key if zone else None, speed_unit, date_order, encoding)
