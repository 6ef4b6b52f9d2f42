"""The gate's signals, after Ootani (2026) and retuned for buses. All are in thousandths."""

import numpy as np

from busproof.arithmetic.columns import Ints, clamp, ints
from busproof.trust.tracks import TAIL_FIXES, Tracks
from busproof.wire.position_notices import SIGNALS
from busproof.wire.position_rules import GateRules

ABSENT = -1
WITNESSES, CREDIBILITY, COURSE = map(SIGNALS.index, ("witnesses", "credibility", "course"))
_WEIGHTS = {  # In the order of SIGNALS.
    "all": ints((15, 5, 15, 10, 45, 10, 0))[:, None],
    "two": ints((0, 0, 3, 0, 4, 0, 0))[:, None],
}
_BY_JUMPS = ints((1000, 600, 300, 0, 0))
# By stated accuracy in metres. No receiver is exact, and the last entry stands for "not stated".
_BY_ACCURACY = ints([300, *[1000] * 50, *[700] * 100, *[400] * 104, ABSENT])
_COURSE_PERCENT = 20  # Of the score, at most: too little to hold up a trip by itself.
_NOISE_DM = 500  # Of one poor fix.


def of_tracks(tracks: Tracks) -> Ints:
    """One row for each signal and one column for each report. Those from witnesses are absent."""
    signals = np.full((len(SIGNALS), len(tracks)), ABSENT)
    last_hops = tracks.index(tracks.count + np.arange(-1, TAIL_FIXES - 1)[:, None])
    hop_s = ints(tracks.hop_s.take(last_hops))
    known = hop_s[-1] > 0
    # Full marks up to top speed, half at twice that, and none from three times.
    signals[0] = np.where(known, clamp(1500 - (tracks.peak_permille >> 1), 0, 1000), ABSENT)
    signals[1] = _BY_ACCURACY[tracks.accuracy_m[-1]]
    signals[2] = np.where(known, _BY_JUMPS[tracks.jump.take(last_hops).sum(axis=0)], ABSENT)
    # Scatter is what steady travel leaves unexplained, against what braking and turning can add.
    hop_dm = ints(tracks.offset_dm.reshape(2, -1).take(last_hops, axis=1))
    steady_dm = hop_dm.sum(axis=1)[:, None] * hop_s // np.maximum(hop_s.sum(axis=0), 1)
    scatter_dm = np.abs(hop_dm - steady_dm).sum(axis=1).max(axis=0)
    allowed_dm = TAIL_FIXES * _NOISE_DM + (hop_s.sum(axis=0) * tracks.speed_max_dm_s >> 1)
    scatter = clamp(1400 - scatter_dm * 400 // allowed_dm, 200, 1000)
    signals[3] = np.where(hop_s[-2] > 0, scatter, ABSENT)
    return signals


def of_witnesses(centibans: Ints) -> Ints:
    """From the minute's evidence against the claim: full marks for none, and 0 from 15 decibans."""
    return clamp(1000 - centibans * 20 // 3, 0, 1000)


def score(signals: Ints, rules: GateRules) -> Ints:
    """The weighted mean of the signals that are there; 1000 where there is none.

    `course` can only lower it, as a liar can make its speeds and headings agree with any track.
    """
    weights = _WEIGHTS[rules.signals] * (signals != ABSENT)
    shortfall = ((1000 - signals) * weights).sum(axis=0) // np.maximum(weights.sum(axis=0), 1)
    if rules.course and rules.signals == "all":
        off_course = np.where(signals[COURSE] == ABSENT, 0, 1000 - signals[COURSE])
        shortfall += (1000 - shortfall) * off_course * _COURSE_PERCENT // 100_000
    return ints(1000 - shortfall)
