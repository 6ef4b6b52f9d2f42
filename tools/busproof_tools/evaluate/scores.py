"""The measures, as shares of a trial's counts."""

from collections import Counter
from typing import NamedTuple


class Score(NamedTuple):
    """`part` and `whole` name the counts that are summed, with spaces between them."""

    title: str
    part: str
    whole: str
    counted: bool = False  # Shown with its counts, as they may be small.

    def sums(self, counts: Counter[str]) -> tuple[int, int]:
        part, whole = (sum(counts[name] for name in names.split()) for names in self[1:3])
        return part, whole

    def percent(self, counts: Counter[str]) -> float:
        part, whole = self.sums(counts)
        return 100 * part / whole if whole else float("nan")

    def text(self, counts: Counter[str]) -> str:
        part, whole = self.sums(counts)
        if not whole:
            return "-"
        return f"{self.percent(counts):.1f}%" + (f" ({part}/{whole})" if self.counted else "")


def _rated(group: str) -> str:
    return f"{group}_confirmed {group}_plausible {group}_rejected"


def _all(group: str) -> str:
    return f"{_rated(group)} {group}_unrated"


ACCURACY = Score(
    "Accuracy",
    "honest_confirmed honest_plausible liar_rejected",
    f"{_rated('honest')} {_rated('liar')}",
)
HONEST_COVERAGE = Score("Coverage, honest", _rated("honest"), _all("honest"))
LIAR_COVERAGE = Score("Coverage, liars", _rated("liar"), _all("liar"))
CONFIRMED = Score("Honest minutes confirmed", "honest_confirmed", _all("honest"))
COVERED = Score("Scheduled km covered", "covered_permille", "km_permille")
LIARS_FINED = Score("All liars fined", "liars_fined", "liars", True)
CAUGHT = Score("Sustained liars fined", "sustained_fined", "sustained", True)
WRONGED = Score("Honest vehicles fined", "honest_fined", "honest", True)
VICTIMS_FINED = Score("Victims fined", "victims_fined", "victims", True)
FALSE_PROCEEDS = Score(
    "False minutes that proceed", "far_proceed", "far_proceed far_step_up far_deny"
)
TRIPS_REJECTED = Score("Lying trips rejected", "sustained_rejected", "sustained", True)
FALSE_BELIEVED = Score("False minutes believed", "far_confirmed far_plausible", _all("far"))
HONEST_HELD = Score("Honest minutes at step-up", "honest_step_up", _all("honest"))
HONEST_DENIED = Score("Honest minutes denied", "honest_deny", _all("honest"))
HONEST_CLEARED = Score(
    "Challenges cleared, honest", "honest_challenges_cleared", "honest_challenges_open", True
)
LIARS_CLEARED = Score(
    "Challenges cleared, liars", "liar_challenges_cleared", "liar_challenges_open", True
)
FALSELY_CLEARED = Score("Cleared from a false place", "far_cleared", "liar_challenges_open", True)
LIAR_REJECTED = Score("Liars' messages rejected", "liar_rejected", _rated("liar"))
