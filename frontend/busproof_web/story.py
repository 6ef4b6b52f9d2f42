"""One fine in plain sentences: what happened, which rule applied, and the figures."""

from collections.abc import Mapping
from typing import NamedTuple, assert_never

from busproof.wire import notices
from busproof.wire.notices import Fine
from busproof.wire.position_notices import FalsePosition, ImpossibleMove
from busproof.wire.replies import ShapeReply
from busproof_web.display import day as day_of
from busproof_web.display import distance, duration, kilometres, minute, offset, second, share
from busproof_web.language import gettext as _
from busproof_web.site import visit


class Story(NamedTuple):
    happened: str
    rule: str
    figures: list[tuple[str, str]]


def tell(fine: Fine) -> Story:
    line = visit().name("line", fine.line or "")
    match evidence := fine.evidence:
        case notices.OffRoute():
            return _off_route(fine, evidence, line)
        case notices.OffSchedule():
            return _off_schedule(fine, evidence, line)
        case notices.MissedTrip():
            return _missed_trip(fine, evidence, line)
        case notices.HeadwayGap():
            return _headway_gap(fine, evidence, line)
        case notices.Shortfall():
            return _shortfall(fine, evidence, line)
        case FalsePosition():
            return _false_position(fine, evidence)
        case ImpossibleMove():
            return _impossible_move(fine, evidence)
    assert_never(evidence)


def _off_route(fine: Fine, evidence: notices.OffRoute, line: str) -> Story:
    farthest, lasted = distance(evidence.distance_m), duration(fine.end - fine.start)
    happened = _(
        "Vehicle %(bus)s left the route of line %(line)s for %(duration)s, from %(time)s, and"
        " went as far as %(distance)s from it.",
        bus=fine.vehicle,
        line=line,
        duration=lasted,
        time=minute(fine.start),
        distance=farthest,
    )
    rule = _(
        "A bus is fined when it stays over %(distance)s from its route for %(duration)s or more.",
        distance=distance(evidence.limit_m),
        duration=duration(evidence.limit_s),
    )
    figures = [(_("Farthest from the route"), farthest), (_("Time off route"), lasted)]
    return Story(happened, rule, figures)


def _off_schedule(fine: Fine, evidence: notices.OffSchedule, line: str) -> Story:
    facts = {
        "bus": fine.vehicle,
        "line": line,
        "stop": evidence.stop_name or evidence.stop_id,
        "promised": second(evidence.promised),
        "time": second(evidence.proof.time),
        "duration": duration(evidence.delay_s),
    }
    limit = duration(evidence.limit_s)
    if fine.kind == "early":
        happened = _(
            "Vehicle %(bus)s on line %(line)s was due to leave %(stop)s at %(promised)s. At"
            " %(time)s, %(duration)s earlier, it had already gone.",
            **facts,
        )
        rule = _(
            "A trip is fined once, at its worst stop, when it leaves over %(limit)s before a"
            " published time.",
            limit=limit,
        )
    else:
        happened = _late(fine, evidence, facts)
        rule = _(
            "A trip is fined once, at its worst stop, when it is over %(limit)s behind a"
            " published time.",
            limit=limit,
        )
    figures = [
        (_("Promised"), second(evidence.promised)),
        (_("Actual (estimated)"), second(evidence.actual)),
        (_("Proven: at least"), offset(evidence.delay_s)),
    ]
    return Story(happened, rule, figures)


def _late(fine: Fine, evidence: notices.OffSchedule, facts: Mapping[str, object]) -> str:
    """At the first stop it is leaving that counts. "Not left" is true of any stop."""
    shape = visit().reader.reply(f"shape/{fine.timetable_version}/{evidence.pattern}", ShapeReply)
    if shape and shape.stops and shape.stops[0].sequence != evidence.stop_sequence:
        return _(
            "Vehicle %(bus)s on line %(line)s was due at %(stop)s at %(promised)s. At %(time)s,"
            " %(duration)s later, it had still not arrived.",
            **facts,
        )
    return _(
        "Vehicle %(bus)s on line %(line)s was due to leave %(stop)s at %(promised)s. At %(time)s,"
        " %(duration)s later, it had still not left.",
        **facts,
    )


def _missed_trip(fine: Fine, evidence: notices.MissedTrip, line: str) -> Story:
    happened = _(
        "No bus ran the trip of line %(line)s that was due to start at %(time)s.",
        line=line,
        time=minute(fine.start),
    )
    rule = _(
        "A scheduled trip is fined when no bus ran it, and no other bus on the line could have."
    )
    figures = [
        (_("Due to start"), minute(fine.start)),
        (_("Watched until"), minute(evidence.watched_until)),
    ]
    return Story(happened, rule, figures)


def _headway_gap(fine: Fine, evidence: notices.HeadwayGap, line: str) -> Story:
    gap, headway = duration(evidence.gap_s), duration(evidence.headway_s)
    happened = _(
        "Line %(line)s went %(gap)s without a bus, from %(time)s. It promises one every"
        " %(headway)s.",
        line=line,
        gap=gap,
        time=minute(fine.start),
        headway=headway,
    )
    rule = _(
        "At this frequency, a gap of over %(limit)s between buses is fined.",
        limit=duration(evidence.limit_s),
    )
    return Story(happened, rule, [(_("Promised interval"), headway), (_("Gap"), gap)])


def _shortfall(fine: Fine, evidence: notices.Shortfall, line: str) -> Story:
    delivered, planned = kilometres(evidence.delivered_m), kilometres(evidence.planned_m)
    happened = _(
        "On %(day)s, line %(line)s ran %(delivered)s of the %(planned)s that were planned.",
        day=day_of(fine.service_date),
        line=line,
        delivered=delivered,
        planned=planned,
    )
    rule = _(
        "This amount is due when a line delivers under %(share)s of a day's planned distance.",
        share=share(evidence.below_percent, 100),
    )
    figures = [
        (_("Planned"), planned),
        (_("Delivered"), delivered),
        (_("Share"), share(evidence.delivered_m, evidence.planned_m)),
    ]
    return Story(happened, rule, figures)


def _false_position(fine: Fine, evidence: FalsePosition) -> Story:
    supporting = {vote.witness for vote in evidence.votes if vote.supports}
    opposing = {vote.witness for vote in evidence.votes if not vote.supports}
    happened = _(
        "At %(time)s, vehicle %(bus)s reported a position that the radios of other devices"
        " contradict.",
        time=minute(evidence.claim.time),
        bus=fine.vehicle,
    )
    if evidence.echo_decibans:
        happened += " " + _("It also claimed to hear a bus at a place where that bus was not.")
    rule = _(
        "Devices hear one another up to about %(range)s apart. A bus is fined when the witnesses"
        " who heard it far from where it claimed to be, or who were close and did not hear it,"
        " outweigh those who bear it out.",
        range=distance(evidence.radio_range_m),
    )
    figures = [
        (_("Witnesses against"), str(len(opposing))),
        (_("Witnesses for"), str(len(supporting))),
        (_("Radio range"), distance(evidence.radio_range_m)),
    ]
    return Story(happened, rule, figures)


def _impossible_move(fine: Fine, evidence: ImpossibleMove) -> Story:
    moved, reachable = distance(evidence.distance_m), distance(evidence.reachable_m)
    took = duration(evidence.target.time - evidence.origin.time)
    happened = _(
        "At %(time)s, vehicle %(bus)s reported that it had moved %(distance)s in %(duration)s."
        " The most that the rules allow in that time is %(reachable)s.",
        time=minute(evidence.target.time),
        bus=fine.vehicle,
        distance=moved,
        duration=took,
        reachable=reachable,
    )
    rule = _(
        "A bus is fined when it reports a place that no bus could have reached in the time, with"
        " every allowance that the rules make for errors of clock and GPS."
    )
    figures = [(_("Reported move"), moved), (_("Within reach"), reachable), (_("Time taken"), took)]
    return Story(happened, rule, figures)
