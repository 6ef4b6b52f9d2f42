"""The answers to inspect queries. The queries are listed in `wire.replies`."""

from urllib.parse import unquote

from msgspec import Struct

from busproof import __version__, display_queries
from busproof.source import SOURCE
from busproof.state import State
from busproof.wire import replies
from busproof.wire.admin import Ring
from busproof.wire.codes import Code, Rejection

_QUERY_BYTES_MAX = 2000
_DEVICES_PER_PAGE = 1000
_RINGS_PER_PAGE = 16


def answer(state: State, payload: bytes) -> Struct:
    if len(payload) > _QUERY_BYTES_MAX:
        raise Rejection(Code.OVERSIZED, f"a query has at most {_QUERY_BYTES_MAX} bytes")
    # An id is all that follows the first slash, so it may hold slashes itself.
    name, _, argument = payload.decode(errors="replace").lstrip("/").partition("/")
    registry, now = state.registry, state.clock.now
    match name, argument:
        case "status", "":
            return _status(state)
        case "rules", "":
            return state.rulebook.at(now)
        case "rules", version:
            return state.rulebook.version(_number(version))
        case "registry", "":
            return replies.RegistryReply(
                list(registry.operators.values()),
                list(registry.gateways.values()),
                list(registry.zones.entries.values()),
                list(registry.tickers),
            )
        case "devices", first:
            return _devices(state, max(_number(first or "1"), 1))
        case "rings", first:
            return _rings(state, _number(first or "1"))
        case "vehicle", device_id:
            return _vehicle(state, unquote(device_id))
        case "lines", version:
            wanted = _number(version) if version else state.timetables.version_at(now)
            return state.timetables.describe_lines(wanted, registry)
        case "shape", path:
            version, _, pattern = path.partition("/")
            return state.timetables.describe_shape(_number(version), _number(pattern))
        case "schedule", path:
            version, _, first = path.partition("/")
            return display_queries.schedule(state.timetables, _number(version), _number(first))
        case "fleet", "":
            return display_queries.fleet(state)
        case "epochs", "":
            due_until = state.epochs.due_until(state.clock)
            backlog = state.service.has_backlog or state.judged_until < due_until
            backlog |= state.statements.has_backlog
            return replies.EpochsReply(state.epochs.closed_until, state.epochs.describe(), backlog)
        case "challenges", "":
            return replies.ChallengesReply(state.positions.open_challenges())
        case "waivers", "":
            return replies.WaiversReply(state.ledger.waivers())
        case "faults", "":
            return replies.FaultsReply(list(state.feed_faults))
        case "fine", fine_id:
            return state.ledger.describe(unquote(fine_id))
    raise Rejection(Code.NOT_FOUND, f"no such query: {name[:40]!r}")


def _number(text: str) -> int:
    if not (text.isascii() and text.isdigit() and len(text) <= 9):
        raise Rejection(Code.MALFORMED, f"{text[:40]!r} is not a number")
    return int(text)


def _status(state: State) -> replies.Status:
    now, genesis = state.clock.now, state.genesis
    rules, version = state.rulebook.at(now), state.timetables.version_at(now)
    return replies.Status(
        release=__version__,
        genesis_city=genesis.city.lower(),
        genesis_name=genesis.name,
        deployment=state.deployment.hex(),
        city=state.registry.city,
        block_time=now,
        rules_version=rules.version,
        timetable_version=version,
        timezone=rules.rules.timezone or state.timetables.timezone(version),
        devices=len(state.registry) - 1,
        source=SOURCE,
        move=state.move,
    )


def _devices(state: State, first: int) -> replies.DevicesReply:
    end = min(first + _DEVICES_PER_PAGE, len(state.registry))
    devices = [state.registry.enrolled(number) for number in range(first, end)]
    return replies.DevicesReply(devices, end if end < len(state.registry) else None)


def _rings(state: State, first: int) -> replies.RingsReply:
    rings = state.registry.rings
    numbers = sorted(number for number in rings if number >= first)
    page = [Ring(n, tuple(key.hex() for key in rings[n])) for n in numbers[:_RINGS_PER_PAGE]]
    return replies.RingsReply(page, next(iter(numbers[_RINGS_PER_PAGE:]), None))


def _vehicle(state: State, device_id: str) -> replies.VehicleReply:
    number = state.registry.numbers.get(device_id)
    if number is None:
        raise Rejection(Code.NOT_FOUND, f"device {device_id[:120]!r} is not enrolled")
    line, trip = state.service.duty_of(number)
    return replies.VehicleReply(
        enrolled=state.registry.enrolled(number),
        last_report=state.last_seen.report_of(number),
        line=line,
        trip=trip,
        trust=state.positions.trust_of(number),
        challenge=state.positions.challenge_of(number),
    )
