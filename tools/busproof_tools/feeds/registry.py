"""The registry's CSV files: operators, devices, gateways and zones."""

import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from busproof.wire import admin
from busproof.wire.rings import is_key
from busproof.wire.types import RING_KEYS_MAX, RING_KEYS_MIN
from busproof_tools.errors import UnusableInput
from busproof_tools.feeds.text import MB, Table, integer, one_source
from busproof_tools.feeds.text.values import position_e5
from busproof_tools.terminal import warn_of_public_phone

_Entry = TypeVar("_Entry")
_Row = Mapping[str, str]

_BYTES_MAX = 64 * MB
_POSITION = {"latitude": "lat stop_lat", "longitude": "lon lng long stop_lon"}
_YES = {"yes", "y", "true", "1", "x", "sim", "verdadeiro"}
_NO = {"no", "n", "false", "0", "não", "nao", "falso"}


def read_operators(path: Path | str) -> tuple[admin.Operator, ...]:
    def fields(row: _Row) -> dict[str, Any]:
        address = _address(row["address"]) if row["address"] else None
        return {**row, "address": address, "lines": _names(row["lines"])}

    columns = {
        "id": "operator_id operator agency_id",
        "name": "operator_name agency_name",
        "address": "wallet",
        "lines": "routes route_ids",
    }
    return _read(path, admin.Operator, columns, fields)


def read_devices(path: Path | str) -> tuple[admin.Device, ...]:
    def fields(row: _Row) -> dict[str, Any]:
        kind = row["kind"].lower() or "vehicle"
        key = row["key"].lower().removeprefix("0x") or None
        if kind not in ("vehicle", "fixed", "phone"):
            raise ValueError(f"kind is {kind[:40]!r}; it must be vehicle, fixed or phone")
        if key and not re.fullmatch("[0-9a-f]{64}", key):
            raise ValueError("key must be a public key of 64 hexadecimal digits")
        if not row["operator"] and (kind == "vehicle" or not key):
            lack = "an operator" if kind == "vehicle" else "a key or an operator"
            raise ValueError(f"{kind} {row['id'][:60]} needs {lack}")
        if [bool(row[name]) for name in _POSITION] != [kind == "fixed"] * 2:
            raise ValueError("a fixed witness has a latitude and longitude, and no other kind has")
        device = {"id": row["id"], "kind": kind, "operator": row["operator"] or None, "key": key}
        return device | (_position(row) if kind == "fixed" else {}) | {"radio": _radio(row, kind)}

    columns = {
        "id": "device_id vehicle_id device vehicle",
        "kind": "type",
        "operator": "operator_id agency_id",
        "key": "public_key",
        "radio": "has_radio",
    }
    devices = _read(path, admin.Device, columns | _POSITION, fields)
    if any(device.kind == "phone" for device in devices):
        warn_of_public_phone()
    return devices


def read_gateways(path: Path | str) -> tuple[admin.Gateway, ...]:
    def fields(row: _Row) -> dict[str, Any]:
        return {"address": _address(row["address"]), "operators": _names(row["operators"])}

    columns = {"address": "gateway", "operators": "operator operator_ids operator_id"}
    return _read(path, admin.Gateway, columns, fields)


def read_zones(path: Path | str) -> tuple[admin.Zone, ...]:
    def fields(row: _Row) -> dict[str, Any]:
        if not all(row[name] for name in (*_POSITION, "radius_m")):
            raise ValueError("a zone needs a latitude, a longitude and a radius_m")
        area = _position(row) | {"radius_m": integer(row["radius_m"])}
        return {"id": row["id"], "area": area, "kind": row["kind"].lower() or "garage"}

    columns = {"id": "zone_id zone", "kind": "type", "radius_m": "radius"}
    return _read(path, admin.Zone, columns | _POSITION, fields)


def read_ring(path: Path | str, number: int) -> admin.Ring:
    """Sorted, so that the chain does not show who signed up when. Other columns are not read."""

    def fields(row: _Row) -> dict[str, Any]:
        key = row["key"].lower().removeprefix("0x")
        if not (re.fullmatch("[0-9a-f]{64}", key) and is_key(bytes.fromhex(key))):
            raise ValueError("key must be a public key from `busproof device keygen`")
        return {"key": key}

    keys = sorted(row["key"] for row in _read(path, dict[str, str], {"key": "public_key"}, fields))
    if not RING_KEYS_MIN <= len(keys) <= RING_KEYS_MAX:
        limits = f"{RING_KEYS_MIN} to {RING_KEYS_MAX}"
        raise UnusableInput(f"{path}: {len(keys):,} different keys; a ring has {limits}")
    return admin.Ring(number, tuple(keys))


def _read(
    path: Path | str,
    form: type[_Entry],
    columns: _Row,
    fields: Callable[[_Row], dict[str, Any]],
) -> tuple[_Entry, ...]:
    """`columns` gives each column's other names; the first column identifies an entry.

    Any bad row refuses the file, as half a registry would shut honest vehicles out.
    """
    spellings = [[name, *others.split()] for name, others in columns.items()]
    known = [name for names in spellings for name in names]
    table = Table(one_source(path, bytes_max=_BYTES_MAX), known)
    present = [table.find(*names) for names in spellings]
    identity = spellings[0][0]
    table.require(present[0] or identity)
    table.refuse_misspelt(known, [s[0] for s, at in zip(spellings, present, strict=True) if not at])
    entries: dict[str, _Entry] = {}
    for cells in table.rows(*present):
        try:
            if not cells[0]:
                raise ValueError(f"{identity} is blank")
            values = fields(dict(zip(columns, cells, strict=True)))
            entry = msgspec.convert(values, form)
        except (msgspec.ValidationError, ValueError) as error:
            raise table.error(re.sub(r"(.*) - at `.*\.(.*)`", r"\2: \1", str(error))) from error
        if entries.setdefault(values[identity], entry) != entry:
            raise table.error(f"{cells[0]} is listed before with other values")
    table.source.refuse_doubtful_text()
    return tuple(entries.values())


def _radio(row: _Row, kind: str) -> bool:
    """Every witness has one, so it is said only of a vehicle."""
    cell = row["radio"].lower()
    if cell and cell not in _YES | _NO:
        raise ValueError(f"radio is {cell[:40]!r}; it must be yes, no or blank")
    return kind == "vehicle" and cell in _YES


def _position(row: _Row) -> dict[str, int]:
    lat_e5, lon_e5 = position_e5(row["latitude"], row["longitude"])
    return {"lat_e5": lat_e5, "lon_e5": lon_e5}


def _names(cell: str) -> list[str]:
    """Spaces part the names, unless a semicolon, comma or bar does: ids may hold spaces."""
    parts = re.split("[;,|]", cell) if re.search("[;,|]", cell) else cell.split()
    return list(dict.fromkeys(filter(None, map(str.strip, parts))))


def _address(cell: str) -> str:
    if not re.fullmatch("0[xX][0-9a-fA-F]{40}", cell):
        raise ValueError("address must be 0x and 40 hexadecimal digits")
    digits = cell[2:]
    if digits not in (digits.lower(), digits.upper()):
        from eth_utils.address import is_checksum_address

        if not is_checksum_address("0x" + digits):
            raise ValueError(f"address {cell} fails its checksum; a digit may be mistyped")
    return cell.lower()
