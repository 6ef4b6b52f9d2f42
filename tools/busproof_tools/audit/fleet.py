"""Who is in a recording: its vehicles, their operators, and the lines that those run."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress

from busproof.wire import admin
from busproof.wire.timetable import Line, Timetable
from busproof_tools.audit.recording import Duty
from busproof_tools.errors import UnusableInput
from busproof_tools.feeds.positions import Position
from busproof_tools.feeds.positions.model import ID_CHARACTERS_MAX
from busproof_tools.feeds.positions.rows import plain_id

_UNKNOWN_OPERATOR = "unknown"
_OPERATORS_MAX = 256
_OWNER_SHARE_MIN = 0.9


class Fleet:
    """`numbers` gives each device the number that enrolment will give it.

    The counts of rows say how well the recording's ids match the timetable's.
    """

    def __init__(self, duties: Iterable[Duty], timetable: Timetable) -> None:
        self.rows: Counter[str] = Counter()
        self.examples: dict[str, str] = {}
        self._lines = timetable.lines
        self._lines_named: defaultdict[str, list[Line]] = defaultdict(list)
        for line in timetable.lines:
            self._lines_named[line.name].append(line)
        self._lines_named.update({line.id: [line] for line in timetable.lines})
        self._lines_named.pop("", None)
        self._line_of_trip = {
            trip.id: timetable.lines[timetable.patterns[trip.pattern].line]
            for trip in timetable.trips
        }
        self._trip_spellings = _spellings(self._line_of_trip)
        self._line_spellings = _spellings(self._lines_named)

        served: defaultdict[tuple[str, str], Counter[Line]] = defaultdict(Counter)
        for duty in duties:
            lines = served[duty.vehicle_id, duty.operator]
            for line in self._lines_of(duty):
                lines[line] += duty.rows
        stated: defaultdict[str, list[str]] = defaultdict(list)
        for vehicle_id, operator in served:
            stated[vehicle_id] += [operator] if operator else []
        # Two operators may each have a bus 1, which as one vehicle would jump about.
        self.shared_ids = {vehicle_id for vehicle_id in stated if len(stated[vehicle_id]) > 1}
        self._has_operators = any(stated.values())
        self._operators: dict[str, str] = {}
        self._served: defaultdict[Line, Counter[str]] = defaultdict(Counter)
        for (vehicle_id, operator), lines in served.items():
            named = stated[vehicle_id]
            owner = operator or (named[0] if len(named) == 1 else self._agency(lines))
            self._operators.setdefault(self._device_id(vehicle_id, operator), owner)
            for line, rows in lines.items():
                self._served[line][owner] += rows
        self.numbers = {name: number for number, name in enumerate(self._operators, 1)}

    def number_of(self, position: Position) -> int:
        return self.numbers[self._device_id(position.vehicle_id, position.operator)]

    def spelt(self, trip_id: str, line_id: str) -> tuple[str, str]:
        """The readers take 917.0 for 917, but a timetable may really spell it so."""
        return (
            self._trip_spellings.get(trip_id, trip_id),
            self._line_spellings.get(line_id, line_id),
        )

    def unserved_lines(self) -> list[Line]:
        """Those with trips that no row names."""
        planned = set(self._line_of_trip.values())
        return [line for line in self._lines if line in planned and line not in self._served]

    def enrolment(
        self, gateway: str, zones: tuple[admin.Zone, ...], agency_names: dict[str, str]
    ) -> admin.Enrol:
        lines: dict[str, list[str]] = {operator: [] for operator in self._operators.values()}
        for line, operator in self._owners():
            # An operator answers for its agency's lines without their being listed.
            lines.setdefault(operator, []).extend([line.id] if operator != line.agency else [])
        if len(lines) > _OPERATORS_MAX:
            raise UnusableInput(
                f"{len(lines):,} operators, and the limit is {_OPERATORS_MAX}; if the operator "
                "column holds drivers, leave it out with --column operator="
            )
        operators = tuple(
            admin.Operator(operator, agency_names.get(operator, "")[:200], lines=tuple(owned))
            for operator, owned in sorted(lines.items())
        )
        devices = tuple(admin.Device(name, operator=who) for name, who in self._operators.items())
        vouched = tuple(operator.id for operator in operators)
        return admin.Enrol(operators, devices, (admin.Gateway(gateway, vouched),), zones)

    def _owners(self) -> Iterator[tuple[Line, str]]:
        """A line that operators share has no one owner, and so draws no fine for absence."""
        operators = set(self._operators.values())
        one_agency = len({line.agency for line in self._lines}) == 1
        for line in self._lines:
            served = self._served.get(line)
            if not self._has_operators:
                yield line, _operator_id(line.agency)
            elif served:
                ((operator, rows),) = served.most_common(1)
                if rows >= _OWNER_SHARE_MIN * served.total():
                    yield line, operator
            elif len(operators) == 1 and one_agency:
                yield line, next(iter(operators))

    def _device_id(self, vehicle_id: str, operator: str) -> str:
        if operator and vehicle_id in self.shared_ids:
            half = ID_CHARACTERS_MAX // 2
            return f"{operator[: half - 1]}/{vehicle_id[-half:]}"
        return vehicle_id

    def _agency(self, lines: Counter[Line]) -> str:
        """That of the lines which the vehicle reports most; or the only one that there is."""
        agencies: Counter[str] = Counter()
        for line, rows in lines.items():
            agencies[line.agency] += rows
        known = agencies or {line.agency for line in self._lines}
        if self._has_operators or not (agencies or len(known) == 1):
            return _UNKNOWN_OPERATOR
        return _operator_id(max(sorted(known), key=agencies.__getitem__))

    def _lines_of(self, duty: Duty) -> list[Line]:
        trip_id, line_id = self.spelt(duty.trip_id, duty.line_id)
        of_trip, named = self._line_of_trip.get(trip_id), self._lines_named.get(line_id, [])
        for kind, name, is_known in ("trip", trip_id, of_trip), ("line", line_id, named):
            if name:
                outcome = f"{'known' if is_known else 'unknown'}_{kind}"
                self.rows[outcome] += duty.rows
                self.examples.setdefault(outcome, name)
        return [of_trip] if of_trip else named


def _operator_id(agency: str) -> str:
    return agency[:ID_CHARACTERS_MAX] or _UNKNOWN_OPERATOR


def _spellings(ids: Iterable[str]) -> dict[str, str]:
    known = set(ids)
    spellings = {}
    for name in sorted(known):
        with suppress(ValueError):
            if (plain := plain_id(name)) and plain not in known:
                spellings[plain] = name
    return spellings
