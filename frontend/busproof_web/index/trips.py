"""What the notices say became of each scheduled trip: `judged`, or why its times were not."""

from busproof.wire import notices
from busproof_web.index.runs import is_judged

LOW_SHARE = 0.5  # With fewer trips judged, a lack of fines says little.
JUDGED, UNTIMED, IN_DOUBT, MISSED = "judged", "untimed", "in_doubt", "missed"
_NOT_SEEN = (
    "partial_recording",
    "not_watched",
    "unassigned_vehicle",
    "claimed_not_seen",
    "no_operator",
)


def outcome_of(run: notices.Run) -> str | None:
    """None for a run of no scheduled trip."""
    if run.trip is None or all(time_s is None for time_s in run.scheduled_arrival_s):
        return None
    if is_judged(run):
        return JUDGED
    return IN_DOUBT if run.timepoints else UNTIMED


def not_seen(epoch: notices.EpochNotice) -> dict[str, int]:
    return {name: n for name, n in epoch.not_assessed.items() if name in _NOT_SEEN}
