"""For each kind of fine: the rule as it stood, the numbers that broke it, and the votes."""

from collections.abc import Sequence
from typing import NamedTuple, assert_never

from busproof.wire import notices
from busproof.wire.position_notices import FalsePosition, ImpossibleMove
from busproof.wire.position_rules import PositionRules
from busproof_tools.explain.dossier import Dossier
from busproof_tools.explain.wording import Clock, duration, money, table


class Grounds(NamedTuple):
    rule: Sequence[str]
    numbers: Sequence[str]
    votes: Sequence[str] = ()


def of(dossier: Dossier, clock: Clock) -> Grounds:
    fine, rules = dossier.fine, dossier.rules.rules
    match evidence := fine.evidence:
        case notices.OffRoute():
            limits = f"over {evidence.limit_m} m from its route for {duration(evidence.limit_s)}"
            away = f"Off route for {duration(fine.end - fine.start)}"
            return Grounds(
                [f"A bus on a trip is fined for being {limits} or more."],
                [f"{away}, at most {evidence.distance_m:,} m from pattern {evidence.pattern}."],
            )
        case notices.OffSchedule():
            return _off_schedule(fine.kind == "early", evidence, clock)
        case notices.MissedTrip():
            due = f"Due to run from {clock.second(fine.start)} to {clock.second(fine.end)}"
            return Grounds(
                [
                    "A scheduled trip is fined if no vehicle ran it, and no unassigned vehicle on",
                    "its line could have. It is watched to its end, and for at least"
                    f" {duration(rules.timetable.missed_after_s)}.",
                ],
                [f"{due}; watched until {clock.second(evidence.watched_until)}."],
            )
        case notices.HeadwayGap():
            share = f"{rules.timetable.headway_percent}% of the promised headway"
            return Grounds(
                [f"A gap between departures of over {share} is fined."],
                [
                    f"Promised: a bus every {duration(evidence.headway_s)} on pattern"
                    f" {evidence.pattern}, so the limit is {duration(evidence.limit_s)}.",
                    f"The gap was {duration(evidence.gap_s)}.",
                ],
            )
        case notices.Shortfall():
            bands = [
                f"below {band.below_percent}%: {money(band.amount_cents, rules.currency)}"
                for band in rules.tariff.service_shortfall
            ]
            permille = evidence.delivered_m * 1000 // max(evidence.planned_m, 1)
            return Grounds(
                ["A line is fined by the share of its day's planned distance that it ran:", *bands],
                [
                    f"It ran {evidence.delivered_m:,} m of {evidence.planned_m:,} m, or"
                    f" {permille / 10}%, and is fined as below {evidence.below_percent}%."
                ],
            )
        case FalsePosition():
            return _false_position(evidence, rules.positions, clock)
        case ImpossibleMove():
            return _impossible_move(evidence, rules.positions, clock)
    assert_never(evidence)


def _off_schedule(early: bool, evidence: notices.OffSchedule, clock: Clock) -> Grounds:
    limit = duration(evidence.limit_s)
    breach = f"leaving over {limit} before" if early else f"being over {limit} behind"
    shown = "already past the stop" if early else "not yet past the stop"
    promised, actual = clock.second(evidence.promised), clock.second(evidence.actual)
    return Grounds(
        [f"A trip is fined once, at its worst stop, for {breach} a published time."],
        [
            f"Stop {evidence.stop_name} ({evidence.stop_id}, sequence {evidence.stop_sequence}):"
            f" promised {promised}, estimated {actual}.",
            f"The fix {clock.point(evidence.proof)} shows the bus {shown}:",
            f"at least {duration(evidence.delay_s)} {'early' if early else 'late'}.",
        ],
    )


def _false_position(evidence: FalsePosition, rules: PositionRules, clock: Clock) -> Grounds:
    if rules.rule_set == "paper":
        test = f"more than {rules.paper.voters_above} devices vote and most are against it"
    else:
        test = f"the weighted evidence against it reaches {evidence.fine_decibans} decibans"
    rows = [
        (
            clock.second(vote.claim.time),
            vote.witness,
            vote.kind,
            vote.operator or ("-" if vote.kind == "passenger" else "the city"),
            f"{vote.distance_m:,} m",
            "yes" if vote.heard else "no",
            "for" if vote.supports else "against",
            f"{vote.weight_permille / 1000:.2f}",
        )
        for vote in sorted(evidence.votes, key=lambda vote: vote.claim.time)
    ]
    against = sum(not vote.supports for vote in evidence.votes)
    counts = f"Votes shown: {against} against, {len(evidence.votes) - against} for"
    counts += f"; {evidence.votes_omitted} more did not fit." if evidence.votes_omitted else "."
    weight = (
        [] if evidence.decibans is None else [f"The evidence weighs {evidence.decibans} decibans."]
    )
    if evidence.forgeries:
        weight.append(
            f"Of those, {evidence.echo_decibans} are for forged sightings. Its report names these"
            " devices, which others heard far away:"
        )
        weight += [f"  {each.named}, at {clock.point(each.claim)}" for each in evidence.forgeries]
    elif evidence.echo_decibans:
        weight.append(
            f"Of those, {evidence.echo_decibans} are for an echo: its own report bore out another"
            " device's refuted position."
        )
    header = ("time", "witness", "kind", "operator", "from the claim", "heard it", "vote", "weight")
    return Grounds(
        [
            f"Devices hear one another within {evidence.radio_range_m} m. Under the"
            f" {rules.rule_set} rules a position is false",
            f"if {test}.",
        ],
        [f"The bus claimed {clock.point(evidence.claim)}.", *weight, counts],
        table(header, rows),
    )


def _impossible_move(evidence: ImpossibleMove, rules: PositionRules, clock: Clock) -> Grounds:
    bound = f"{rules.paper.acceleration_cm_s2 / 100} m/s2 of acceleration allows."
    if rules.rule_set == "field":
        limits = rules.displacement
        bound = (
            f"{limits.speed_max_km_h} km/h allows, with {duration(limits.clock_slack_s)} of clock"
            f" slack, unless it is back within {duration(limits.persist_s)}."
        )
    elapsed = duration(evidence.target.time - evidence.origin.time)
    return Grounds(
        [f"Under the {rules.rule_set} rules a bus is fined for moving farther than", bound],
        [
            f"From {clock.point(evidence.origin)} to {clock.point(evidence.target)}:",
            f"{evidence.distance_m:,} m in {elapsed}; the limit was {evidence.reachable_m:,} m.",
        ],
    )
