"""`false_position`: witnesses' radios show that a vehicle was not where it claimed to be.

`decide` is the whole rule. It is applied to each open case, once a minute. Weights are in
centibans, ten to a deciban. A weight is positive against the claim, and negative for it.
"""

from enum import Enum, auto
from typing import NamedTuple

from busproof.trust.cases import Case, Forgery, Vote
from busproof.trust.votes import HEARD_FAR, KINDS, UNHEARD
from busproof.trust.weights import ACCUSING_CENTIBANS, Tally, tally
from busproof.wire.position_rules import VoteRules

_RECENT_S = 120  # What a vehicle did in its last two reports still describes its equipment.
_REAL_NEIGHBOURS_PERCENT = 25  # Of the HEARD_FAR weight. A forger names hardly any of its accusers.
_PARTING_DM_S = 400  # Two buses driving apart: how fast a true and a false position can part.
_ECHO_CENTIBANS = 50  # Three to one: a forger echoes other liars, and an honest bus seldom does.
_ECHO_S = 90  # A report's minute and half of the next: an echo so near a lie is part of it.
_FORGERY_CENTIBANS = 100  # Ten to one: an honest bus does so only if the other was framed.
_CHANCE_PERCENT = 25  # What counts of naming and being heard, which a crowd brings about by chance.
_AT_CLAIM_CENTIBANS = 20  # About one weak witness at the claimed place.
_LOST_BEACON_CENTIBANS = 50  # In the second edition: more than one beacon that was merely lost.
_TWO_SIDED_LIE_S = 10  # More than one fix, which could be a spike.
_ONE_SIDED_LIE_S = 90  # More than one report, which could be misdated.
_ABANDONED_LIE_S = 20  # More than two fixes.
_SCANNER_WORKED_S = 180  # A scanner that named someone so soon before a lie is taken to work.
_LAST_FIXES_S = 40  # A lie that was seen so near to the last fix ran up to it.
_ONE_SIDED_THIRDS = 4  # Of `fine_decibans`: accusers alone may be slanderers, so need a third more.
_GROWING_S = 30  # A lie that reaches this far into the minute may well go on in the next.


class Outcome(Enum):
    DISMISSED = auto()  # The case is closed, and its votes are forgotten.
    OPEN = auto()  # It waits for the next minute.
    PROVEN = auto()  # The vehicle is fined.


class Lie(NamedTuple):
    """When the vehicle would have been lying, and the evidence that bears on that time."""

    since: int
    until: int
    votes: list[Vote]
    forgeries: list[Forgery]
    began_with_jump: bool

    @property
    def spans_reports(self) -> bool:
        return self.since // 60 < self.until // 60


class Decision(NamedTuple):
    outcome: Outcome
    lie: Lie | None = None
    centibans: int = 0  # All the evidence against the claim, the echo's included.
    echo_centibans: int = 0


def decide(case: Case, minute_start: int, rules: VoteRules) -> Decision:
    # Support from before a jump is for the place that the vehicle has jumped from.
    votes = [v for v in case.votes if v.centibans > 0 or v.time >= case.last_jumped_away]
    as_cast = _tally(votes, rules)

    # 1. A fix that stood still may be a frozen receiver, unless the report hides who is around.
    is_open_about_neighbours = _names_its_real_neighbours(case, as_cast)
    is_deaf = case.last_named_anyone < minute_start - _RECENT_S
    if is_open_about_neighbours or is_deaf or as_cast.heard_far < ACCUSING_CENTIBANS:
        votes = [v._replace(centibans=0) if v.frozen and v.centibans > 0 else v for v in votes]
    if is_open_about_neighbours:  # Then what looks like a forgery is its receiver's doing too.
        case = case._replace(forgeries=[])

    # 2. Only the votes from the time of the lie count. It may have begun after a truthful spell.
    whole = _lie_in(votes, case, rules)
    if whole is None:
        return Decision(Outcome.DISMISSED)
    latest = _lie_in(_since_last_support(votes), case, rules) if rules.edition == 2 else None
    for lie in filter(None, (whole, latest)):
        if proven := _proof_of(lie, case, is_open_about_neighbours, rules):
            return proven

    is_suspect = as_cast.against + _FORGERY_CENTIBANS * len(case.forgeries) > 0
    is_growing = _tally(whole.votes, rules).against > 0 and whole.until >= minute_start + _GROWING_S
    return Decision(Outcome.OPEN if is_suspect or is_growing else Outcome.DISMISSED)


def _proof_of(
    lie: Lie, case: Case, is_open_about_neighbours: bool, rules: VoteRules
) -> Decision | None:
    evidence = _tally(lie.votes, rules)
    echo = _ECHO_CENTIBANS if case.last_echo >= lie.since - _ECHO_S else 0
    echo = max(echo, _FORGERY_CENTIBANS * len(lie.forgeries))

    # 3. Slanderers can say what they like, but cannot write their victim's own report. So less is
    # needed where that report, or silence at the claimed place, speaks against the claim too.
    needed_centibans, needed_s = rules.fine_decibans * 10, _TWO_SIDED_LIE_S
    if not (_is_two_sided(evidence, echo, rules) or lie.began_with_jump):
        needed_centibans, needed_s = needed_centibans * _ONE_SIDED_THIRDS // 3, _ONE_SIDED_LIE_S

    # 4. What looks like a receiver's error must outlast one. But a liar cannot stop the clock by
    # falling silent, and no receiver forges sightings. One misdated report may seem to.
    stepped_aside = case.last_stepped_aside >= lie.since - _RECENT_S
    stepped_aside &= not (lie.forgeries and lie.spans_reports)
    is_abandoned = not is_open_about_neighbours and _is_abandoned(case, lie, stepped_aside)
    if is_abandoned:
        needed_s = min(needed_s, _ABANDONED_LIE_S)
    elif is_open_about_neighbours or stepped_aside or lie.began_with_jump:
        needed_s = max(needed_s, rules.receiver_error_s)

    # 5. Where those at the claimed place bear it out, it is only their word against others'.
    # A private passenger may be the liar's friend, and can never be found out.
    borne_out = evidence.backing - evidence.silence - evidence.named_far
    borne_out += sum(vote.centibans for vote in lie.votes if vote.is_private and vote.centibans < 0)
    is_contested = not echo and borne_out >= ACCUSING_CENTIBANS

    # 6. The decision.
    is_enough = evidence.against + echo >= needed_centibans and lie.until - lie.since >= needed_s
    if is_enough and not is_contested and (case.has_new_vote or is_abandoned):
        return Decision(Outcome.PROVEN, lie, evidence.against + echo, echo)
    return None


def _tally(votes: list[Vote], rules: VoteRules) -> Tally[int]:
    by_kind, own_operator = [0] * len(KINDS), 0
    for vote in votes:
        by_kind[vote.kind] += vote.centibans
        if vote.own_operator and vote.kind >= HEARD_FAR:  # HEARD_FAR or HEARD_NEAR.
            own_operator += vote.centibans
    return tally(by_kind, own_operator, rules)


def _names_its_real_neighbours(case: Case, as_cast: Tally[int]) -> bool:
    """A bus whose receiver errs still names the devices that it is really among.

    Naming a device that stands among its accusers counts too, unless it has echoed a liar since.
    It cannot name a private passenger, so with no other accuser it has the benefit of the doubt.
    """
    private_centibans = sum(max(vote.centibans, 0) for vote in case.votes if vote.is_private)
    nameable_centibans = as_cast.heard_far - private_centibans
    if private_centibans and nameable_centibans < ACCUSING_CENTIBANS:
        return True
    real_centibans = sum(
        vote.centibans
        for vote in case.votes
        if vote.named_back or (vote.among_accusers and case.last_echo < vote.since - _ECHO_S)
    )
    return real_centibans * 100 > nameable_centibans * _REAL_NEIGHBOURS_PERCENT


def _lie_in(votes: list[Vote], case: Case, rules: VoteRules) -> Lie | None:
    """The lie lasts from the first accusing vote to the last. Being UNHEARD dates nothing.
    A forgery near that time is part of the lie, and so is a jump just before it.

    Votes from before or after do not bear on it, unless they are so near that the vehicle had no
    time to get between its claim and those who heard it.
    """
    accusing = [v for v in votes if v.centibans >= ACCUSING_CENTIBANS and v.kind != UNHEARD]
    if not accusing:
        return None
    earliest = min(vote.since - _parting_s(vote) for vote in accusing)
    latest = max(vote.last_time + _parting_s(vote) for vote in accusing)
    since, until = min(vote.since for vote in accusing), max(vote.last_time for vote in accusing)
    if jumped := since - _RECENT_S <= case.last_jumped_away < until:
        since = case.last_jumped_away
    for forgery in case.forgeries:
        if forgery.time >= since - _ECHO_S:
            since, until = min(since, forgery.time), max(until, forgery.time)
    earliest, latest = min(earliest, since), max(latest, until)
    # A witness that has borne it out all along does not drop out by going on doing so.
    bearing = [
        vote
        for vote in votes
        if vote.last_time >= earliest
        and (vote.since if vote.centibans < 0 and rules.edition == 2 else vote.time) <= latest
    ]
    return Lie(since, until, bearing, case.forgeries, jumped)


def _since_last_support(votes: list[Vote]) -> list[Vote]:
    """The votes, less the accusations from before a witness last bore the vehicle out."""
    time = max((v.last_time for v in votes if v.centibans <= -ACCUSING_CENTIBANS), default=0)
    return [
        vote._replace(since=max(vote.since, time)) if vote.centibans > 0 else vote
        for vote in votes
        if vote.centibans <= 0 or vote.time > time
    ]


def _parting_s(vote: Vote) -> int:
    return vote.distance_dm // _PARTING_DM_S if vote.kind == HEARD_FAR else 0


def _is_abandoned(case: Case, lie: Lie, stepped_aside: bool) -> bool:
    """Whether it stopped reporting in the middle of the lie, and so never took it back.

    Its scanner must have been working, or leaving out all who heard it shows nothing. Without a
    jump to go by, the lie must have been seen to the end, in more than one report, and with no
    step that could be a receiver's coming right.
    """
    if not case.silent_since or case.last_named_anyone < lie.since - _SCANNER_WORKED_S:
        return False
    if not any(v.kind == HEARD_FAR and v.centibans >= ACCUSING_CENTIBANS for v in lie.votes):
        return False
    ran_to_the_end = lie.until >= case.silent_since - _LAST_FIXES_S and not stepped_aside
    return lie.began_with_jump or (ran_to_the_end and lie.spans_reports)


def _is_two_sided(evidence: Tally[int], echo: int, rules: VoteRules) -> bool:
    """Whether it was heard elsewhere, and there is also evidence from the place that it claims."""
    # Being heard there offsets naming far devices, unless the vehicle is known to echo liars.
    naming = evidence.named_far if echo else evidence.named_far - evidence.heard_near
    at_claim = echo + evidence.silence + naming * _CHANCE_PERCENT // 100
    needed = _LOST_BEACON_CENTIBANS if rules.edition == 2 else _AT_CLAIM_CENTIBANS
    return evidence.heard_far >= ACCUSING_CENTIBANS and at_claim >= needed
