"""Who is in a recording: its vehicles, their operators, and the lines that those run."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator

from busproof.wire import admin
from busproof.wire.remarks import Mark
from busproof.wire.timetable import Line, Timetable
from busproof_tools.audit.names import Names
from busproof_tools.audit.namesakes import own_id
from busproof_tools.audit.recording import Duty
from busproof_tools.errors import UnusableInput
from busproof_tools.feeds.positions import Position
from busproof_tools.feeds.positions.model import ID_CHARACTERS_MAX

_UNKNOWN_OPERATOR = "unknown"
_OPERATORS_MAX = 256
_OWNER_SHARE_MIN = 0.9


class Fleet:
    """`numbers` gives each device the number that enrolment will give it.

    The counts of rows say how well the recording's ids match the timetable's.
    """

    def __init__(self, duties: Iterable[Duty], timetable: Timetable, names: Names) -> None:
        self.names = names
        self.rows: Counter[str] = Counter()
        self.examples: dict[str, str] = {}
        self._lines = timetable.lines
        self._agencies = {line.agency for line in names.planned_lines or self._lines}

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
        self._stated = {operator for named in stated.values() for operator in named}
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

    def unserved_lines(self) -> list[Line]:
        """Those with trips that no row names."""
        planned = self.names.planned_lines
        return [line for line in self._lines if line in planned and line not in self._served]

    def ownerless_lines(self) -> list[Line]:
        """Those with trips, for which no operator answers."""
        owned = {line for line, _ in self._owners()}
        operators = set(self._operators.values())
        planned = (line for line in self._lines if line in self.names.planned_lines)
        return [line for line in planned if line not in owned and line.agency not in operators]

    def vehicles_of_no_operator(self) -> list[str]:
        """Unless the lines are of none either, as where the timetable names no agency."""
        if any(owner == _UNKNOWN_OPERATOR for _, owner in self._owners()):
            return []
        return [name for name, owner in self._operators.items() if owner == _UNKNOWN_OPERATOR]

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
        for line in self._lines:
            served = self._served.get(line)
            if not self._has_operators:
                yield line, _operator_id(line.agency)
            elif served:
                ((operator, rows),) = served.most_common(1)
                if rows >= _OWNER_SHARE_MIN * served.total():
                    yield line, operator
            elif len(operators) == 1 and len(self._agencies) == 1:
                yield line, next(iter(operators))

    def _device_id(self, vehicle_id: str, operator: str) -> str:
        if operator and vehicle_id in self.shared_ids:
            return own_id(operator, vehicle_id)
        return vehicle_id

    def _agency(self, lines: Counter[Line]) -> str:
        """That of the lines which the vehicle reports most; or the only one that there is."""
        agencies: Counter[str] = Counter()
        for line, rows in lines.items():
            agencies[line.agency] += rows
        known = agencies or self._agencies
        if len(self._stated) == len(self._agencies) == 1:
            return next(iter(self._stated))
        if self._has_operators or not (agencies or len(known) == 1):
            return _UNKNOWN_OPERATOR
        return _operator_id(max(sorted(known), key=agencies.__getitem__))

    def _lines_of(self, duty: Duty) -> list[Line]:
        of_trip, named = self.names.look_up(duty.trip_id, duty.line_id, duty.marks)
        work = "block" if duty.marks & Mark.TRIP_IS_BLOCK else "trip"
        trip_id = "" if duty.marks & Mark.EXTRA else duty.trip_id  # No timetable has an extra trip.
        for kind, name, is_known in (work, trip_id, of_trip), ("line", duty.line_id, named):
            if name:
                outcome = f"{'known' if is_known else 'unknown'}_{kind}"
                self.rows[outcome] += duty.rows
                self.examples.setdefault(outcome, name)
        return of_trip or named


def _operator_id(agency: str) -> str:
    return agency[:ID_CHARACTERS_MAX] or _UNKNOWN_OPERATOR
