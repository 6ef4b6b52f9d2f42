"""Who may do what: the city, operators, devices, gateways and tickers; and the zones."""

from collections import Counter
from collections.abc import Collection, Iterable

import numpy as np

from busproof.arithmetic.columns import Flags, Ints, grown, ints
from busproof.city.zones import Zones
from busproof.wire import admin, rings
from busproof.wire.codes import Code, Rejection
from busproof.wire.replies import Enrolled

VEHICLE, FIXED, PHONE = range(3)
NO_OPERATOR = -1
_KINDS = {"vehicle": VEHICLE, "fixed": FIXED, "phone": PHONE}
_COUNTS_MAX = {"operators": 256, "devices": 200_000, "gateways": 256, "zones": 1000, "tickers": 16}
_LISTED_LINES_MAX = 4000


class Registry:
    """Devices are numbered from 1 in the order of enrolment; the columns go by that number."""

    def __init__(self, city: str) -> None:
        self.city = city.lower()
        self.operators: dict[str, admin.Operator] = {}
        self.operator_ids: list[str] = []
        self.gateways: dict[str, admin.Gateway] = {}
        self.tickers: dict[str, None] = {}
        self.zones = Zones({})
        self.rings: dict[int, tuple[bytes, ...]] = {}  # Private passengers' keys.
        self.numbers: dict[str, int] = {}
        self.devices = [admin.Device("")]  # Number 0 is nobody.
        self.keys = [b""]
        self.key_words = np.zeros((1, 4), np.int64)  # The same, or zeros, to compare many at once.
        self.kind = ints([VEHICLE])
        self.operator = ints([NO_OPERATOR])  # A position in operator_ids.
        self.active = ints([0])
        self.keyed = ints([0])
        self.lat_e5 = ints([0])  # Of a fixed witness.
        self.lon_e5 = ints([0])
        self.enrolments = 0  # What was worked out from the operators holds until this changes.
        self._key_owners: dict[bytes, str] = {}
        self._line_operators: dict[str, str] = {}

    def __len__(self) -> int:
        """One more than the highest device number."""
        return len(self.devices)

    def enrolled(self, number: int) -> Enrolled:
        return Enrolled(number, not self.active[number], self.devices[number])

    def has_role(self, sender: str) -> bool:
        """Whether any administrative input from this address could be accepted."""
        addresses = ((operator.address or "").lower() for operator in self.operators.values())
        return sender == self.city or sender in self.tickers or sender in addresses

    def hand_over(self, city: str) -> None:
        self.city = city.lower()

    def operator_of_line(self, line_id: str, agency: str) -> str | None:
        return self._line_operators.get(line_id, agency if agency in self.operators else None)

    def vouchable(self, gateway: admin.Gateway, numbers: Ints) -> Flags:
        """Which of these devices belong to an operator that the gateway speaks for."""
        allowed = [operator in gateway.operators for operator in self.operator_ids]
        return np.array([*allowed, False])[self.operator[numbers]]

    def check_enrol(self, command: admin.Enrol) -> None:
        operators = {operator.id: operator for operator in command.operators}
        _check_ids("operators", (item.id for item in command.operators), self.operators)
        _check_ids("devices", (item.id for item in command.devices), self.numbers)
        _check_ids("gateways", (item.address.lower() for item in command.gateways), self.gateways)
        _check_ids("zones", (item.id for item in command.zones), self.zones.entries)
        _check_ids("tickers", (address.lower() for address in command.tickers), self.tickers)
        _line_operators((self.operators | operators).values())
        named = [operator for gateway in command.gateways for operator in gateway.operators]
        named += [device.operator for device in command.devices if device.operator is not None]
        for operator in named:
            if operator not in self.operators and operator not in operators:
                raise Rejection(Code.NOT_FOUND, f"operator {operator!r} is not enrolled")
        owners: dict[bytes, str] = {}
        for device in command.devices:
            self._check_device(device, owners)
        if command.ring:
            self._check_ring(command.ring, owners)

    def _check_ring(self, ring: admin.Ring, owners: dict[bytes, str]) -> None:
        keys = [bytes.fromhex(key) for key in ring.keys]
        if len(set(keys)) < len(keys):
            raise Rejection(Code.DUPLICATE, f"a key stands twice in ring {ring.number}")
        for key in keys:
            # A device's key would have a second voice here, and would hide nobody.
            if owner := owners.get(key) or self._key_owners.get(key):
                raise Rejection(Code.CONFLICT, f"ring {ring.number} has the key of {owner!r}")
            if not rings.is_key(key):
                raise Rejection(Code.MALFORMED, f"{key.hex()} is not a public key")

    def _check_device(self, device: admin.Device, owners: dict[bytes, str]) -> None:
        if device.kind == "vehicle" and device.operator is None:
            raise Rejection(Code.MALFORMED, f"vehicle {device.id!r} needs an operator")
        if device.operator is None and device.key is None:
            raise Rejection(Code.MALFORMED, f"witness {device.id!r} needs a key or an operator")
        placed = [device.lat_e5 is not None, device.lon_e5 is not None]
        if placed != [device.kind == "fixed"] * 2:
            raise Rejection(Code.MALFORMED, f"{device.id!r}: fixed witnesses alone have a position")
        number = self.numbers.get(device.id)
        if number and self.devices[number].kind != device.kind:
            raise Rejection(Code.CONFLICT, f"{device.id!r} is enrolled as another kind of device")
        if device.key is not None:
            # One key under two names would be one witness with two voices.
            key = bytes.fromhex(device.key)
            owner = owners.setdefault(key, self._key_owners.get(key, device.id))
            if owner != device.id:
                raise Rejection(Code.CONFLICT, f"{device.id!r} has the key of {owner!r}")

    def enrol(self, command: admin.Enrol) -> dict[str, int]:
        """Apply a checked enrolment; return each device's number."""
        self.enrolments += 1
        self.operators.update((operator.id, operator) for operator in command.operators)
        self.operator_ids = list(self.operators)
        self._line_operators = _line_operators(self.operators.values())
        self.gateways.update((gateway.address.lower(), gateway) for gateway in command.gateways)
        self.tickers.update((address.lower(), None) for address in command.tickers)
        if ring := command.ring:
            self.rings[ring.number] = tuple(map(bytes.fromhex, ring.keys))
        if command.zones:
            self.zones = Zones(self.zones.entries | {zone.id: zone for zone in command.zones})
        for device in command.devices:
            if self.numbers.setdefault(device.id, len(self)) == len(self):
                self.devices.append(device)
                self.keys.append(b"")
        for name in ("kind", "operator", "active", "keyed", "key_words", "lat_e5", "lon_e5"):
            setattr(self, name, grown(getattr(self, name), len(self)))
        positions = {operator: position for position, operator in enumerate(self.operator_ids)}
        for device in command.devices:
            self._store(device, positions.get(device.operator or "", NO_OPERATOR))
        return {device.id: self.numbers[device.id] for device in command.devices}

    def _store(self, device: admin.Device, operator: int) -> None:
        number, key = self.numbers[device.id], bytes.fromhex(device.key or "")
        self._key_owners.pop(self.keys[number], None)
        if key:
            self._key_owners[key] = device.id
        self.devices[number], self.keys[number] = device, key
        self.key_words[number] = np.frombuffer(key, "<i8") if key else 0
        self.kind[number], self.operator[number] = _KINDS[device.kind], operator
        self.active[number], self.keyed[number] = 1, bool(key)
        self.lat_e5[number], self.lon_e5[number] = device.lat_e5 or 0, device.lon_e5 or 0

    def check_revoke(self, command: admin.Revoke) -> None:
        missing = [name for name in command.devices if name not in self.numbers]
        missing += [name for name in command.gateways if name.lower() not in self.gateways]
        missing += [name for name in command.zones if name not in self.zones.entries]
        missing += [name for name in command.tickers if name.lower() not in self.tickers]
        missing += [f"ring {n}" for n in command.rings or () if n not in self.rings]
        if missing:
            raise Rejection(Code.NOT_FOUND, f"{missing[0]!r} is not enrolled")

    def revoke(self, command: admin.Revoke) -> None:
        for name in command.devices:
            self.active[self.numbers[name]] = 0
        for number in command.rings or ():
            self.rings.pop(number, None)
        for address in command.gateways:
            self.gateways.pop(address.lower(), None)
        for address in command.tickers:
            self.tickers.pop(address.lower(), None)
        if command.zones:
            entries = self.zones.entries.items()
            self.zones = Zones({name: zone for name, zone in entries if name not in command.zones})


def _check_ids(table: str, ids: Iterable[str], known: Collection[str]) -> None:
    counts = Counter(ids)
    for name, count in counts.items():
        if count > 1:
            raise Rejection(Code.DUPLICATE, f"{name!r} stands {count} times among the {table}")
    if len(known) + sum(name not in known for name in counts) > _COUNTS_MAX[table]:
        raise Rejection(Code.LIMIT_REACHED, f"at most {_COUNTS_MAX[table]} {table}")


def _line_operators(operators: Iterable[admin.Operator]) -> dict[str, str]:
    result: dict[str, str] = {}
    for operator in operators:
        for line in operator.lines:
            if result.setdefault(line, operator.id) != operator.id:
                raise Rejection(Code.CONFLICT, f"line {line!r} belongs to {result[line]!r}")
    if len(result) > _LISTED_LINES_MAX:
        raise Rejection(Code.LIMIT_REACHED, f"operators list over {_LISTED_LINES_MAX} lines")
    return result
