"""The formats' codes in plain words. A code that is not listed here is shown as it is spelt."""

from collections.abc import Callable, Mapping

from flask_babel import gettext

from busproof.wire.reasons import LINE_DAY_NOT_ASSESSED, NOT_ASSESSED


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
witness = _lookup({"vehicle": _("Bus"), "fixed": _("Fixed witness"), "phone": _("Phone")})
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
    "reason": reason,
    "day_reason": day_reason,
}
