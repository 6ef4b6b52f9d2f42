"""One minute's format 2 reports: those that wait for their key, and those that are proven."""

from dataclasses import dataclass, field

import numpy as np

from busproof.arithmetic.columns import Ints, among, ints
from busproof.epochs.beacons import UNTAGGED, Beacons
from busproof.wire import batch
from busproof.wire.seals import is_sealed

# Counted in minutes in which the chain took an input, so that an outage loses nothing. They start
# when the key is due. Two later reports can bring it; after those, the gateway sends the signature.
_WAIT_FOR_KEY_MINUTES = 2
_WAIT_FOR_PROOF_MINUTES = 5


@dataclass
class Sealed:
    """Records are without their signatures, and go by device."""

    # Each gateway has its own room, so that one's junk cannot crowd out another's reports.
    waiting: dict[str, dict[int, bytes]] = field(default_factory=dict)
    proven: dict[int, bytes] = field(default_factory=dict)
    keys: dict[int, bytes] = field(default_factory=dict)
    # These came when the minute's keys could be public, so the tags in them prove nothing.
    untimely: set[int] = field(default_factory=set)

    def holds(self, device: int, record: bytes) -> bool:
        return any(room.get(device) == record for room in self.waiting.values())

    def unlock(self, deployment: bytes, minute: int, device: int, key: bytes) -> None:
        """A record that fails stays, as it may be of an earlier chain, and get its signature."""
        self.keys[device] = key
        for room in self.waiting.values():
            if (record := room.get(device)) and is_sealed(deployment, minute, device, key, record):
                return self.prove(device, record)
        return None

    def prove(self, device: int, record: bytes) -> None:
        self.proven[device] = record
        self.dismiss(device)

    def dismiss(self, device: int) -> None:
        for room in self.waiting.values():
            room.pop(device, None)

    def unproven(self) -> set[int]:
        return set().union(*self.waiting.values())

    def patience_minutes(self) -> int:
        """How long judging should wait for what is still missing."""
        if any(self.waiting.values()):
            return _WAIT_FOR_PROOF_MINUTES
        return 0 if self.proven.keys() <= self.keys.keys() else _WAIT_FOR_KEY_MINUTES

    def beacons(self, deployment: bytes, minute: int) -> Beacons:
        return Beacons(deployment, minute, {n: self.keys.get(n) for n in sorted(self.proven)})

    def reports(self, minute: int) -> tuple[batch.Reports, Ints]:
        """The proven ones that are well formed, by device number; and each sighting's tag."""
        frames = batch.framed(minute, [self.proven[n] for n in sorted(self.proven)], sealed=True)
        reports, well_formed = batch.decode(frames)
        tags = batch.tags_of(frames, reports)
        if self.untimely:
            untimely = among(ints(sorted(self.untimely)), reports.device)
            tags = np.where(untimely[reports.heard_report], UNTAGGED, tags)
        return reports.select(well_formed), tags[well_formed[reports.heard_report]]
