"""Turn a stream of positions and sightings into one report a minute."""

from collections import Counter

from busproof.wire.reports import Report
from busproof_tools.device.radio import Beacon
from busproof_tools.feeds.positions import Position
from busproof_tools.feeds.positions.packing import pack

# A sighting belongs to a fix this near to it. Any wider, and a bus would seem to hear too far.
_SIGHTING_SLACK_S = 1
_RADIO_QUIET_S_MAX = 10
_SIGHTINGS_KEPT_S = 130
_HEARD_PER_SECOND_MAX = 512


class Recorder:
    """It keeps the first fix of each interval, so that all devices keep the same seconds."""

    def __init__(self, number: int, tag: bytes, interval_s: int) -> None:
        self.minute: int | None = None
        self.left_out: Counter[str] = Counter()
        self._number, self._tag, self._interval_s = number, tag, interval_s
        self._kept: dict[int, Position] = {}
        self._heard: dict[int, dict[int, int | None]] = {}  # By time and device: the proof.
        self._radio_failed = False

    def add(self, position: Position) -> bool:
        """Whether it is kept as a fix. Call `finish` first if it lies in another minute."""
        self.minute = position.time // 60
        slot = position.time % 60 // self._interval_s
        if slot in self._kept and _has_fix(self._kept[slot]):
            return False
        self._kept[slot] = position
        return _has_fix(position)

    def hear(self, beacon: Beacon, now: int) -> None:
        time = now if beacon.time is None else beacon.time
        # A proof that comes late may have been recorded somewhere else, and carried here.
        if abs(time - now) > (_SIGHTINGS_KEPT_S if beacon.proof is None else _SIGHTING_SLACK_S):
            return
        if time not in self._heard:
            recent = (t for t in self._heard if abs(t - now) <= _SIGHTINGS_KEPT_S)
            self._heard = {t: self._heard[t] for t in recent} | {time: {}}
        heard, is_ours = self._heard[time], beacon.tag == self._tag
        has_room = beacon.device in heard or len(heard) < _HEARD_PER_SECOND_MAX
        if beacon.device and is_ours and has_room and heard.get(beacon.device) is None:
            heard[beacon.device] = beacon.proof

    def lose_radio(self) -> None:
        self._radio_failed = True

    def finish(self) -> Report | None:
        """The open minute's report, if there is anything to say."""
        # "Heard nobody" counts against the neighbours, so only a radio that showed life says it.
        listened = not self._radio_failed and all(
            any(abs(time - position.time) <= _RADIO_QUIET_S_MAX for time in self._heard)
            for position in self._kept.values()
        )
        positions = [
            position._replace(heard=self._heard_around(position.time) if listened else None)
            for position in self._kept.values()
        ]
        self.minute, self._kept, self._radio_failed = None, {}, False
        numbers = {name: int(name) for position in positions for name in position.heard or ()}
        return pack(self._number, positions, numbers, self.left_out) if positions else None

    def with_proofs(self, report: Report) -> tuple[Report, dict[int, int]]:
        """For format 2. A device that gave proofs is heard only at the very seconds of those."""
        if not report.heard:
            return report, {}
        masks: dict[int, int] = {}
        proofs: dict[int, int] = {}
        for slot, fix in enumerate(report.fixes):
            for device, proof in self._heard.get(report.minute * 60 + fix.second, {}).items():
                if proof is not None and device in report.heard:
                    masks[device] = masks.get(device, 0) | 1 << slot
                    proofs[device] = proofs.get(device, 0) ^ proof
        return report._replace(heard={**report.heard, **masks}), proofs

    def _heard_around(self, time: int) -> tuple[str, ...]:
        seconds = range(time - _SIGHTING_SLACK_S, time + _SIGHTING_SLACK_S + 1)
        return tuple(str(device) for second in seconds for device in self._heard.get(second, ()))


def _has_fix(position: Position) -> bool:
    return bool(position.lat_e5 or position.lon_e5)
