"""One minute's format 2 reports: those that wait for their key, and those that are proven."""

from dataclasses import dataclass

import numpy as np

from busproof.arithmetic.columns import (
    Flags,
    Ints,
    among,
    first_of_each,
    grown,
    ints,
    paired,
    spread,
)
from busproof.city.registry import Registry
from busproof.epochs.beacons import NO_BEACONS, UNTAGGED, Beacons
from busproof.epochs.device_set import DeviceSet
from busproof.epochs.load import Load, of_records
from busproof.epochs.shelf import Shelf
from busproof.wire import batch
from busproof.wire.seals import are_sealed

# Counted in minutes in which the chain took an input, so that an outage loses nothing. They start
# when the key is due. Two later reports can bring it; after those, the gateway sends the signature.
_WAIT_FOR_KEY_MINUTES = 2
WAIT_FOR_PROOF_MINUTES = 5


@dataclass(frozen=True)
class Delivery:
    """What one input brings: for each of these devices a key, and perhaps the record that has it.

    Here and below, records are without their signatures.
    """

    devices: Ints
    keys: Ints
    records: batch.Frames | None = None
    gateway: str | None = None  # Who sent the records, if their seals are all that they bear.

    def __len__(self) -> int:
        return len(self.devices)


class Sealed:
    def __init__(self, deployment: bytes, registry: Registry, minute: int) -> None:
        self._deployment, self._registry, self._minute = deployment, registry, minute
        self._shelf = Shelf()
        # Each gateway has its own room, so that one's junk cannot crowd out another's reports.
        self._rooms: dict[str, int] = {}
        # Each record that came with a seal alone: its device and room paired, rising; its place.
        self._slots, self._places = ints([]), ints([])
        self.waiting = DeviceSet()  # Those with such a record, and none that is authenticated.
        self._proven = ints([])  # By device: the place of its proven record, or 0.
        self._keys = np.zeros((0, 2), np.int64)  # By device.
        self._keyed = DeviceSet()
        # These first came when the minute's keys could be public: the tags in them prove nothing.
        self._untimely = DeviceSet()

    def has_sent(self, gateway: str, devices: Ints) -> Flags:
        return among(self._slots, paired(devices, ints(self._rooms.get(gateway, len(self._rooms)))))

    def add_sealed(self, gateway: str, devices: Ints, records: batch.Frames) -> None:
        room = self._rooms.setdefault(gateway, len(self._rooms))
        slots = np.concatenate((self._slots, paired(devices, ints(room))))
        order = slots.argsort(kind="stable")
        self._slots = slots[order]
        self._places = np.concatenate((self._places, self._shelf.add(records)))[order]
        self.waiting.add(devices)

    def add_signed(self, devices: Ints, records: batch.Frames, *, is_timely: bool) -> None:
        if not is_timely:
            self._untimely.add(devices[~self.holds(records, devices)])
        self._prove(devices, self._shelf.add(records))

    def unlock(self, devices: Ints, keys: Ints) -> tuple[Ints, Load]:
        """The rows whose key proves a record. One that fails stays: it may get its signature."""
        self._keyed.add(devices)
        self._keys = grown(self._keys, len(self._registry))
        self._keys[devices] = keys
        rows, places = self._waiting_for(devices)
        records = self._shelf.read(self._minute, places)
        sealers = devices[rows], keys.take(rows, 0)
        passed = are_sealed(self._deployment, self._minute, *sealers, records.payload, records.at)
        proven = passed.nonzero()[0]
        proven = proven[first_of_each(rows[proven])]
        self._prove(devices[rows[proven]], places[proven])
        return rows[proven], of_records(records, proven)

    def holds(self, frames: batch.Frames, devices: Ints) -> Flags:
        """Which of these records wait here, byte for byte."""
        rows, places = self._waiting_for(devices)
        waiting = self._shelf.read(self._minute, places).unsigned_records()
        records, held = frames.unsigned_records(), np.zeros(len(devices), np.bool_)
        pairs = zip(rows.tolist(), waiting, strict=True)
        held[ints([row for row, record in pairs if record == records[row]])] = True
        return held

    def _waiting_for(self, devices: Ints) -> tuple[Ints, Ints]:
        """Each record that waits for one of these: that row, and its place. Rooms are in order."""
        lowest = ints(0)
        first = self._slots.searchsorted(paired(devices, lowest))
        end = self._slots.searchsorted(paired(devices + 1, lowest))
        rows, rank = spread((end - first) * self.waiting.has(devices))
        return rows, self._places[first[rows] + rank]

    def _prove(self, devices: Ints, places: Ints) -> None:
        self._proven = grown(self._proven, len(self._registry))
        self._proven[devices] = places
        self.waiting.discard(devices)

    def patience_minutes(self) -> int:
        """How long judging should wait for what is still missing."""
        if self.waiting:
            return WAIT_FOR_PROOF_MINUTES
        return 0 if self._keyed.has(self._proven.nonzero()[0]).all() else _WAIT_FOR_KEY_MINUTES

    def merged_with(self, others: list[batch.Reports]) -> tuple[batch.Reports, Beacons]:
        """The proven, well-formed reports, then the others; with the sightings that stand."""
        devices = self._proven.nonzero()[0]
        if not len(devices):
            return batch.join(others), NO_BEACONS
        reports, tags = self._decode(devices, others)
        keyed = devices[self._keyed.has(devices)]
        keys = self._keys.take(keyed, 0)
        beacons = Beacons(self._deployment, self._minute, devices, keyed, keys)
        return beacons.sift(reports, tags), beacons

    def _decode(self, devices: Ints, others: list[batch.Reports]) -> tuple[batch.Reports, Ints]:
        """With the tag of each sighting."""
        frames = self._shelf.read(self._minute, self._proven[devices])
        reports, well_formed = batch.decode(frames)
        tags = batch.tags_of(frames, reports)
        if self._untimely:
            tags[self._untimely.has(devices)[reports.heard_report]] = UNTAGGED
        if others or not well_formed.all():
            untagged = np.full(sum(len(part.heard_report) for part in others), UNTAGGED)
            tags = np.concatenate((tags[well_formed[reports.heard_report]], untagged))
            reports = batch.join([reports.select(well_formed), *others])
        return reports, tags
