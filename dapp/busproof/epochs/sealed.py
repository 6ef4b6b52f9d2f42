"""One minute's format 2 reports: those that wait for their key, and those that are proven."""

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from busproof.arithmetic.columns import Flags, Ints, among, flags, ints
from busproof.epochs.beacons import NO_BEACONS, UNTAGGED, Beacons
from busproof.wire import batch
from busproof.wire.seals import is_sealed

# Counted in minutes in which the chain took an input, so that an outage loses nothing. They start
# when the key is due. Two later reports can bring it; after those, the gateway sends the signature.
_WAIT_FOR_KEY_MINUTES = 2
WAIT_FOR_PROOF_MINUTES = 5


@dataclass
class Delivery:
    """What one input brings, by device. Here and below, records are without their signatures."""

    records: dict[int, bytes] = field(default_factory=dict)
    keys: dict[int, bytes] = field(default_factory=dict)  # Those that came outside any record.
    gateway: str | None = None  # Who sent the records, if their seals are all that they bear.

    def __bool__(self) -> bool:
        return bool(self.records or self.keys)

    @property
    def is_signed(self) -> bool:
        return self.gateway is None


@dataclass
class Sealed:
    # Each gateway has its own room, so that one's junk cannot crowd out another's reports.
    waiting: dict[str, dict[int, bytes]] = field(default_factory=dict)
    proven: dict[int, bytes] = field(default_factory=dict)
    keys: dict[int, bytes] = field(default_factory=dict)
    # These first came when the minute's keys could be public, so the tags in them prove nothing.
    untimely: set[int] = field(default_factory=set)

    def add(self, delivery: Delivery, *, is_timely: bool) -> None:
        if delivery.gateway:
            self.waiting.setdefault(delivery.gateway, {}).update(delivery.records)
            return
        if not is_timely:
            self.untimely.update(n for n, r in delivery.records.items() if not self._holds(n, r))
        self.proven.update(delivery.records)
        self.dismiss(delivery.records)

    def unlock(self, deployment: bytes, minute: int, device: int, key: bytes) -> bool:
        """Whether the key proves a record. One that fails stays: it may get its signature."""
        self.keys[device] = key
        for room in self.waiting.values():
            if (record := room.get(device)) and is_sealed(deployment, minute, device, key, record):
                self.proven[device] = record
                self.dismiss((device,))
                return True
        return False

    def dismiss(self, devices: Collection[int]) -> None:
        for room in self.waiting.values():
            for device in devices:
                room.pop(device, None)

    def holds(self, frames: batch.Frames, devices: Ints) -> Flags:
        """Which of these signed records wait here, byte for byte."""
        rows = enumerate(devices.tolist())
        return flags([self._holds(device, frames.unsigned(row)) for row, device in rows])

    def _holds(self, device: int, record: bytes) -> bool:
        return any(room.get(device) == record for room in self.waiting.values())

    def unproven(self) -> set[int]:
        return set().union(*self.waiting.values())

    def patience_minutes(self) -> int:
        """How long judging should wait for what is still missing."""
        if any(self.waiting.values()):
            return WAIT_FOR_PROOF_MINUTES
        return 0 if self.proven.keys() <= self.keys.keys() else _WAIT_FOR_KEY_MINUTES

    def merged_with(
        self, others: list[batch.Reports], deployment: bytes, minute: int
    ) -> tuple[batch.Reports, Beacons]:
        """The proven, well-formed reports, then the others; with the sightings that stand."""
        if not self.proven:
            return batch.join(others), NO_BEACONS
        devices = sorted(self.proven)
        frames = batch.framed(minute, [self.proven[device] for device in devices], sealed=True)
        reports, well_formed = batch.decode(frames)
        tags = batch.tags_of(frames, reports)
        tags[among(ints(sorted(self.untimely)), reports.device)[reports.heard_report]] = UNTAGGED
        if others or not well_formed.all():
            untagged = np.full(sum(len(part.heard_report) for part in others), UNTAGGED)
            tags = np.concatenate((tags[well_formed[reports.heard_report]], untagged))
            reports = batch.join([reports.select(well_formed), *others])
        beacons = Beacons(deployment, minute, {device: self.keys.get(device) for device in devices})
        return beacons.sift(reports, tags), beacons
