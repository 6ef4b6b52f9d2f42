"""What a visitor must know before taking a lack of fines for good service."""

from contextlib import suppress
from typing import NamedTuple

import msgspec
from msgspec import Struct

from busproof.wire.replies import FaultsReply, FeedFault
from busproof_web import wording
from busproof_web.index import trips
from busproof_web.language import gettext as _
from busproof_web.selection import Period
from busproof_web.site import visit

_FAULTS_SHOWN = 5


class TripShare(NamedTuple):
    """`cause` is the commonest reason for the trips that were not judged."""

    judged: int
    scheduled: int
    cause: str

    @property
    def is_low(self) -> bool:
        return self.judged < trips.LOW_SHARE * self.scheduled


class _AuditSummary(Struct):
    trips_judged: int
    trips_scheduled: int


def trip_share(period: Period) -> TripShare:
    current = visit()
    outcomes = current.reader.coverage("trips", period.days)
    scheduled = sum(outcomes.values())
    judged = outcomes.pop(trips.JUDGED, 0)
    # An audit's notices also count the rest of its last day, which was never recorded.
    if (audit := current.site.settings.audit) and period == Period(None, None):
        with suppress(OSError, msgspec.MsgspecError, UnicodeDecodeError):
            summary = audit.notices.with_name("summary.json").read_bytes()
            judged, scheduled = msgspec.structs.astuple(
                msgspec.json.decode(summary, type=_AuditSummary)
            )
    return TripShare(judged, scheduled, _cause(next(iter(outcomes), "")))


def feed_faults(period: Period) -> list[FeedFault]:
    """The latest of those in the period."""
    reply = visit().reader.reply("faults", FaultsReply)
    start, end = period.span
    found = [f for f in reply.faults if f.start < end and start < f.end] if reply else []
    return sorted(found, key=lambda fault: -fault.start)[:_FAULTS_SHOWN]


def _cause(outcome: str) -> str:
    own = {
        trips.UNTIMED: _("trips that have only approximate times in the timetable"),
        trips.IN_DOUBT: _("trips that were seen, but with their id, clock or position in doubt"),
        trips.MISSED: _("trips that were missed"),
    }
    cause = own.get(outcome) or (wording.reason(outcome) if outcome else "")
    return cause[:1].lower() + cause[1:]
