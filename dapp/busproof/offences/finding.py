"""What the rules give back: findings, which the ledger prices."""

from collections import Counter
from dataclasses import dataclass, field

from busproof.tracking.days import ServiceDay
from busproof.tracking.runs import EndedRun
from busproof.tracking.watch import Watch
from busproof.wire.notice_base import Notice
from busproof.wire.notices import AnyEvidence
from busproof.wire.position_notices import FalsePosition, ImpossibleMove
from busproof.wire.types import FineKind

_Places = tuple[tuple[int, int], ...]


@dataclass(frozen=True)
class Finding:
    """A breach that the ledger turns into a fine, unless it is waived or has no amount.

    It names a vehicle by its device number, or else an operator. `places` are the positions, as
    (lat_e5, lon_e5), by which a waiver's area can cover it. It was judged by the rules in force
    at `rules_time`.
    """

    kind: FineKind
    start: int
    end: int
    evidence: AnyEvidence
    rules_time: int
    places: _Places = ()
    device: int = 0
    operator: str | None = None
    line: str | None = None
    trip: str | None = None
    service_date: str | None = None
    timetable_version: int | None = None


@dataclass
class Judgement:
    """What the checks add to while they judge an epoch."""

    findings: list[Finding] = field(default_factory=list)
    notices: list[Notice] = field(default_factory=list)
    not_assessed: Counter[str] = field(default_factory=Counter)


def on_position(
    device: int, start: int, end: int, evidence: FalsePosition | ImpossibleMove, minute: int
) -> Finding:
    if isinstance(evidence, FalsePosition):
        claim = evidence.claim[1:]
        return Finding("false_position", start, end, evidence, minute * 60, (claim,), device)
    ends = evidence.origin[1:], evidence.target[1:]
    return Finding("impossible_move", start, end, evidence, minute * 60, ends, device)


def on_run(
    run: EndedRun, kind: FineKind, span: tuple[int, int], evidence: AnyEvidence, places: _Places
) -> Finding:
    record, device = run.record, run.passage.track.device
    names = record.line, record.trip, record.service_date, run.watch.network.version
    return Finding(kind, span[0], span[1], evidence, record.start, places, device, None, *names)


def on_line(
    watch: Watch,
    day: ServiceDay,
    pattern: int,
    kind: FineKind,
    span: tuple[int, int],
    evidence: AnyEvidence,
    trip: str | None = None,
) -> Finding:
    """A finding on service that nobody ran, which falls on the operator of the pattern's line."""
    network, line = watch.network, int(watch.network.line[pattern])
    places, operator = network.stop_places(pattern), watch.operator_of(line)
    names = network.lines[line].id, trip, day.date, network.version
    return Finding(kind, span[0], span[1], evidence, span[0], places, 0, operator, *names)
