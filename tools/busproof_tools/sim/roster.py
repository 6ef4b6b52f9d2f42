"""Who takes part: operators, vehicles, fixed witnesses and garages, and their keys."""

import hashlib
from collections import Counter

import numpy as np
from nacl.signing import SigningKey

from busproof.arithmetic.columns import ints
from busproof.wire import admin
from busproof.wire.timetable import Stop
from busproof.wire.types import Area
from busproof_tools.sim.courses import Courses
from busproof_tools.sim.network import Network
from busproof_tools.sim.plane import Places
from busproof_tools.sim.scenario import Scenario

_GARAGE_RADIUS_M = 90
_STOPS_OPERATOR = "Stops"  # Witnesses without keys need an operator, to be vouched for.
_OPERATORS_MAX = 200


class Roster:
    """Row r is device r + 1: the vehicles in service, by line; the parked; the witnesses."""

    def __init__(
        self, scenario: Scenario, network: Network, courses: Courses, rng: np.random.Generator
    ) -> None:
        self._scenario = scenario
        timetable = network.timetable
        agencies = list(dict.fromkeys(line.agency[:120] or "Transit" for line in timetable.lines))
        self.line_operators = [
            agencies[agencies.index(line.agency[:120] or "Transit") % _OPERATORS_MAX]
            for line in timetable.lines
        ]
        operators = agencies[:_OPERATORS_MAX]
        self.lines = [line for line, count in enumerate(network.fleet) for _ in range(count)]

        parked = scenario.vehicles - len(self.lines)
        garages = _garages(len(operators), courses, rng)
        garage = np.arange(parked) % (len(operators) if scenario.parked is None else 1)
        bays = 60 * np.sqrt(rng.random(parked)) * np.exp(2j * np.pi * rng.random(parked))
        stops = _busiest_stops(network, scenario, rng)
        posts = courses.plane.places(
            ints([s.lat_e5 for s in stops]), ints([s.lon_e5 for s in stops])
        )
        self.resting: Places = np.concatenate((garages[garage] + bays, posts))

        owners = [self.line_operators[line] for line in self.lines]
        owners += [operators[position] for position in garage.tolist()]
        self.keys = [self._key(row) for row in range(scenario.signed * (len(owners) + len(stops)))]
        self.devices = [
            admin.Device(f"bus-{row + 1:04}", operator=owner, key=self._public_key(row))
            for row, owner in enumerate(owners)
        ]
        keeper = None if scenario.signed else _STOPS_OPERATOR
        for row, stop in enumerate(stops, len(owners)):
            name, key = f"stop-{row + 1 - len(owners):03}", self._public_key(row)
            self.devices.append(admin.Device(name, "fixed", keeper, key, stop.lat_e5, stop.lon_e5))
        self.witnessed_stops = {stop.id for stop in stops}

        places = zip(*(axis.tolist() for axis in courses.plane.degrees(garages)), strict=True)
        zones = tuple(
            admin.Zone(f"garage-{number}", Area(lat_e5, lon_e5, _GARAGE_RADIUS_M))
            for number, (lat_e5, lon_e5) in enumerate(places, 1)
        )
        operators += [keeper] if keeper else []
        self.enrolment = admin.Enrol(
            operators=self._operators(operators, network),
            devices=tuple(self.devices),
            gateways=(admin.Gateway(scenario.gateway, tuple(operators)),),
            zones=zones,
            tickers=scenario.tickers,
        )

    def _operators(self, names: list[str], network: Network) -> tuple[admin.Operator, ...]:
        addresses = dict(zip(names, self._scenario.operator_addresses, strict=False))
        owned = list(zip(network.timetable.lines, self.line_operators, strict=True))
        return tuple(
            admin.Operator(
                name,
                name,
                addresses.get(name),
                tuple(line.id for line, owner in owned if owner == name != line.agency),
            )
            for name in names
        )

    def _key(self, row: int) -> SigningKey:
        """Anyone can work these keys out: they are for simulations alone."""
        return SigningKey(
            hashlib.sha256(f"simulated:{self._scenario.seed}:{row}".encode()).digest()
        )

    def _public_key(self, row: int) -> str | None:
        return bytes(self.keys[row].verify_key).hex() if self.keys else None


def _garages(count: int, courses: Courses, rng: np.random.Generator) -> Places:
    """Each lies near a terminal, and as far from the routes as it can."""
    points = np.concatenate(courses.paths)
    around = np.outer((280, 450, 620), np.exp(2j * np.pi * np.arange(16) / 16)).ravel()
    garages: list[complex] = []
    for terminal in rng.choice(courses.origin, count):
        near = np.concatenate((points[np.abs(points - terminal) < 1500], garages, [terminal]))
        clearance_m = np.abs(terminal + around[:, None] - near).min(axis=1)
        garages.append(terminal + around[np.argmax(clearance_m)])
    return np.array(garages, np.complex128)


def _busiest_stops(network: Network, scenario: Scenario, rng: np.random.Generator) -> list[Stop]:
    count = 30 + scenario.vehicles // 12 if scenario.witnesses is None else scenario.witnesses
    calls = [stop for pattern in network.timetable.patterns for stop in pattern.stops]
    stops = list({stop.id: stop for stop in calls}.values())
    patterns = Counter(stop.id for stop in calls)
    # Chance in the order keeps the witnesses from all standing on one avenue.
    draw = ints([patterns[stop.id] for stop in stops]) * rng.exponential(size=len(stops))
    return [stops[row] for row in np.argsort(-draw, kind="stable")[:count].tolist()]
