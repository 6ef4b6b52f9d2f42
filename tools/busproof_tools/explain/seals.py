"""Find what proves each report in format 2: its minute's key, and the signed key behind that."""

from collections import defaultdict, deque
from functools import partial

from busproof.wire import seals
from busproof_tools.explain.dossier import Anchor, Origin, Report, Seal, Sighting, Signature

UNAUTHENTICATED = "unauthenticated"
_ANCHORS_KEPT = 8  # For each device. More would take as many restarts within minutes.


class SealProofs:
    """Reports are completed in place, as their keys come minutes after them."""

    def __init__(self, deployment: bytes) -> None:
        self._deployment, self._descend = deployment, partial(seals.descend, deployment)
        self._anchors: dict[int, deque[Anchor]] = defaultdict(lambda: deque(maxlen=_ANCHORS_KEPT))
        self._pending: dict[int, list[Report]] = {}  # By device.
        self._exposed: dict[int, int] = {}  # By device: the last minute whose key came out early.
        self._sightings: dict[tuple[int, int], list[Sighting]] = defaultdict(list)

    @property
    def is_waiting(self) -> bool:
        return bool(self._pending)

    def expect(self, device: int, report: Report, heard: list[int]) -> None:
        """An admitted report. `heard` has the number of the device in each of its sightings."""
        self._pending.setdefault(device, []).append(report)
        report.refused = None if report.signature else UNAUTHENTICATED
        for other, sighting in zip(heard, report.heard or (), strict=True):
            self._sightings[other, report.minute_start // 60].append(sighting)

    def add_signature(self, device: int, minute: int, body: bytes, signature: Signature) -> bool:
        """Whether it belongs to a sealed report that came before, and so proves that."""
        for report in self._pending.get(device, ()):
            if (report.minute_start, report.body) == (minute * 60, body.hex()):
                report.signature, report.refused = signature, None
                return True
        return False

    def add_anchor(self, device: int, anchor: Anchor) -> None:
        self._anchors[device].appendleft(anchor)

    def disclose(self, device: int, minute: int, key: bytes, origin: Origin) -> None:
        if origin.block_time < seals.sealed_until(minute):
            self._exposed[device] = minute
        for report in self._pending.get(device, ()):
            own = report.minute_start // 60
            is_secret = own > self._exposed.get(device, 0)
            if report.seal or not (is_secret and 0 <= minute - own <= seals.STEPS_MAX):
                continue
            own_key, record = self._descend(device, key, minute, own), bytes.fromhex(report.body)
            if not seals.is_sealed(self._deployment, own, device, own_key, record):
                continue
            if anchor := self._anchor_of(device, own_key, own):
                report.seal = Seal(device, own_key.hex(), seals.sealed_until(own), origin, anchor)
                self._accept(device, report, own_key)

    def judged(self, minute_start: int) -> None:
        """What comes for this minute or an earlier one from now on is too late."""
        for device, reports in list(self._pending.items()):
            reports[:] = [report for report in reports if report.minute_start > minute_start]
            if not reports:
                del self._pending[device]

    def _accept(self, device: int, report: Report, key: bytes) -> None:
        minute = report.minute_start // 60
        twins = (r for r in self._pending[device] if r.minute_start == report.minute_start)
        is_second = any(twin is not report and not twin.refused for twin in twins)
        report.refused = "duplicate" if is_second else None
        tags = seals.beacon_tags(self._deployment, minute, device, key)
        for sighting in self._sightings.pop((device, minute), ()):
            right = 0
            for time in sighting.times:
                right ^= seals.tag_at(tags, time % 60)
            sighting.genuine = sighting.tag == right.to_bytes(seals.TAG_BYTES, "little").hex()

    def _anchor_of(self, device: int, key: bytes, minute: int) -> Anchor | None:
        for anchor in self._anchors[device]:
            earlier = anchor.minute_start // 60 - seals.DISCLOSURE_MINUTES
            signed_key = seals.key_in(bytes.fromhex(anchor.body))
            if earlier < minute and self._descend(device, key, minute, earlier) == signed_key:
                return anchor
        return None
