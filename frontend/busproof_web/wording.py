"""The formats' codes in plain words. A code that is not listed here is shown as it is spelt."""

from collections.abc import Callable, Mapping

from flask_babel import gettext

from busproof.wire.reasons import LINE_DAY_NOT_ASSESSED, NOT_ASSESSED
from busproof.wire.statement_notices import GROUNDS, Ground


def _(message: str) -> str:
    """Marks a message for the catalogue. It is translated when it is looked up."""
    return message


def _lookup(words: Mapping[str, str], *, explains: bool = False) -> Callable[[str], str]:
    def word(code: str) -> str:
        unknown = "" if explains else code.replace("_", " ")
        text = str(gettext(words[code])) if code in words else unknown
        return text[:1].upper() + text[1:]

    return word


kind = _lookup(
    {
        "off_route": _("Off route"),
        "late": _("Late"),
        "early": _("Early"),
        "missed_trip": _("Missed trip"),
        "headway_gap": _("Gap in service"),
        "service_shortfall": _("Service shortfall"),
        "false_position": _("False position"),
        "impossible_move": _("Impossible move"),
    }
)
status = _lookup(
    {
        "open": _("Open to appeal"),
        "appealed": _("Under appeal"),
        "final": _("Final"),
        "cancelled": _("Cancelled"),
    }
)
cause = _lookup(
    {
        "appealed": _("The operator appealed"),
        "upheld": _("The city upheld the fine"),
        "cancelled": _("The city cancelled the fine"),
        "unanswered": _("Cancelled, because the city did not answer the appeal in time"),
        "not_appealed": _("Final, because nobody appealed in time"),
        "waived": _("Cancelled by a waiver"),
    }
)
verdict = _lookup(
    {
        "confirmed": _("Witnessed"),
        "plausible": _("Plausible"),
        "unrated": _("Not assessed"),
        "rejected": _("Rejected"),
    }
)
verdict_meaning = _lookup(
    {
        "confirmed": _("Other devices heard the bus where it said it was."),
        "plausible": _("Too few witnesses, but the bus could have made the move."),
        "unrated": _("Too little evidence to say either way."),
        "rejected": _("The evidence contradicts the position that the bus gave."),
    },
    explains=True,
)
gate = _lookup({"proceed": _("Trusted"), "step_up": _("Asked for proof"), "deny": _("Not trusted")})
gate_meaning = _lookup(
    {
        "proceed": _("Its reports on this trip show nothing unusual."),
        "step_up": _(
            "Something in its reports is unusual. Until independent witnesses attest that they"
            " are near it, this trip is unverified. That alone is never fined."
        ),
        "deny": _(
            "Its reports are too unusual to be believed for the rest of this trip. That alone is"
            " never fined."
        ),
    },
    explains=True,
)
signal = _lookup(
    {
        "movement": _("Believable speed"),
        "accuracy": _("Believable GPS accuracy"),
        "temporal": _("No jumps"),
        "scatter": _("Steady track"),
        "witnesses": _("Witnesses agree"),
        "credibility": _("Good record"),
        "course": _("Speed and heading agree"),
    }
)
signal_meaning = _lookup(
    {
        "movement": _("Whether a bus can go as fast as its positions imply."),
        "accuracy": _("Whether the precision that it claims is that of a real receiver."),
        "temporal": _("Whether its last few positions follow one another in time and place."),
        "scatter": _("Whether its positions wander no more than its accuracy explains."),
        "witnesses": _("Whether the devices around it heard it where it said it was."),
        "credibility": _("Its credibility, from how it has behaved so far."),
        "course": _("Whether it moves as far, and in the direction, that it says it does."),
    },
    explains=True,
)
challenge = _lookup(
    {
        "open": _("Waiting for an answer"),
        "cleared": _("Cleared by witnesses"),
        "unanswered": _("Not answered; the trip is unverified"),
    }
)
witness = _lookup(
    {
        "vehicle": _("Bus"),
        "fixed": _("Fixed witness"),
        "phone": _("Phone"),
        "passenger": _("Private passenger"),
    }
)
deduction_cause = _lookup(
    {
        "appealed": _("The operator appealed"),
        "upheld": _("The city upheld the deduction"),
        "cancelled": _("The city cancelled the deduction"),
        "unanswered": _("Cancelled, as the city did not answer the appeal in time"),
        "not_appealed": _("Final, as nobody appealed in time"),
    }
)
_LATENESS = {
    "on_time": _("On time"),
    "late": _("Late"),
    "very_late": _("Very late"),
    "early": _("Early"),
}
lateness = _lookup(_LATENESS | {"untimed": _("Lateness not known"), "silent": _("Silent")})
outcome = _lookup(
    _LATENESS
    | {
        "untimed": _("Times not judged"),
        "unscheduled": _("No fixed times"),
        "rejected": _("Position rejected"),
        "missed_trip": _("Missed trip"),
        "by_headway": _("Planned by headway"),
        "not_seen": _("Not seen"),
        "to_come": _("Not judged yet"),
        "bygone": _("Before the record"),
        "unrecorded": _("Past the recording"),
    }
)
_ESTIMATED = _(
    "At its worst stop with a promised time, by the best estimate. A fine needs a position that"
    " proves it."
)
outcome_meaning = _lookup(
    dict.fromkeys(("late", "very_late", "early"), _ESTIMATED)
    | {
        "on_time": _("Within the limits at every promised time at which it was seen."),
        "untimed": _("A bus ran it, but no time was promised, or its id or clock was in doubt."),
        "unscheduled": _("The line runs by headway, or this run fitted no scheduled trip."),
        "rejected": _("The evidence contradicts the position that the bus gave."),
        "missed_trip": _("No bus ran it, and no other bus on the line could have."),
        "by_headway": _("The line promises a bus every so often, and this stands for one of them."),
        "not_seen": _("No run was matched to it. That alone does not show that it was missed."),
        "to_come": _("It has yet to end, or its reports have yet to be judged."),
        "bygone": _("It was due before the first report."),
        "unrecorded": _("The recording ends too soon to tell."),
    },
    explains=True,
)
health = _lookup(
    {"working": _("Working"), "deaf": _("Heard nothing for an hour"), "silent": _("Silent")}
)
stretch = _lookup(
    {
        "proven": _("Proven"),
        "late": _("Proven, late"),
        "early": _("Proven, early"),
        "excused": _("Excused"),
        "unproven": _("Unproven"),
    }
)
ground = _lookup({name: words for name, (_kind, words) in GROUNDS.items()})


def ground_kind(name: Ground) -> str:
    return stretch(name if name in ("late", "early") else GROUNDS[name][0])


reason = _lookup(NOT_ASSESSED)
day_reason = _lookup(LINE_DAY_NOT_ASSESSED)

LOOKUPS = {
    "kind": kind,
    "status": status,
    "cause": cause,
    "verdict": verdict,
    "verdict_meaning": verdict_meaning,
    "gate": gate,
    "gate_meaning": gate_meaning,
    "signal": signal,
    "signal_meaning": signal_meaning,
    "challenge": challenge,
    "witness": witness,
    "deduction_cause": deduction_cause,
    "lateness": lateness,
    "outcome": outcome,
    "outcome_meaning": outcome_meaning,
    "health": health,
    "ground": ground,
    "ground_kind": ground_kind,
    "reason": reason,
    "day_reason": day_reason,
}
