"""Format 2 for a whole fleet: its key chains, and what an honest gateway makes of its reports."""

import hashlib
import random
from collections.abc import Iterator, Sequence, Set

from nacl.signing import SigningKey

from busproof.wire import seals
from busproof.wire.compact import encode_compact
from busproof.wire.reports import Report, encode_batches
from busproof.wire.seals import DISCLOSURE_MINUTES, KEY_BYTES, STEPS_MAX, KeyChain


class Sealing:
    """Device n has `keys[n - 1]`. A device that stops reporting stays on until its keys are out."""

    def __init__(self, deployment: bytes, keys: Sequence[SigningKey], minutes: range) -> None:
        self._deployment, self._keys, self.minutes = deployment, keys, minutes
        self.chains = {
            number: KeyChain(deployment, number, minutes.start, len(minutes), _seed(key, minutes))
            for number, key in enumerate(keys, 1)
        }
        self._chance = random.Random(0)
        self._known: dict[int, int] = {}  # By device, the last minute whose key the chain has.
        self._owed: dict[int, list[int]] = {}  # By minute, the devices that reported.

    def seal(
        self, reports: Sequence[Report], guessed: Set[tuple[int, int]] = frozenset()
    ) -> list[bytes]:
        """One minute's records, unsigned. `guessed` has the witness and device of each false tag.

        All others are right, even in a sighting that is made up. That is the worst case: a liar
        with an ear at the place that it claims.
        """
        heard = {other for report in reports for other in report.heard or ()} & self.chains.keys()
        sent = {other: self.chains[other].tags(reports[0].minute) for other in heard}
        records = []
        for report in reports:
            tags = tags_heard(report, sent)
            for other in (other for other in tags if (report.device, other) in guessed):
                tags[other] = self._chance.getrandbits(8 * seals.TAG_BYTES)
            records.append(self.chains[report.device].seal(report, tags))
        return records

    def sign(self, minute: int, device: int, record: bytes) -> bytes:
        return seals.sign_sealed(record, minute, self._deployment, self._keys[device - 1])

    def inputs(self, minute: int, records: dict[int, bytes]) -> list[bytes]:
        """What is sent as this minute ends. Call it for each minute, with its records by device."""
        disclosed = minute - DISCLOSURE_MINUTES
        signed, sealed = [], []
        for device, record in sorted(records.items()):
            if disclosed - self._known.get(device, 0) > STEPS_MAX:
                signed.append(self.sign(minute, device, record))
            else:
                sealed.append(record)
            self._known[device] = disclosed
        self._owed[minute] = list(records)
        return [
            *encode_batches(minute, signed, signed=True, sealed=True),
            *encode_compact(minute, sealed, sealed=True),
            *self._bare_keys(disclosed),
        ]

    def _bare_keys(self, minute: int) -> Iterator[bytes]:
        silent = [device for device in self._owed.pop(minute, ()) if self._known[device] < minute]
        self._known.update(dict.fromkeys(silent, minute))
        return seals.encode_keys(minute, {n: self.chains[n].key(minute) for n in silent})


def tags_heard(report: Report, sent: dict[int, bytes]) -> dict[int, int]:
    """The tags for this report's sightings, where each device sent these beacons."""
    tags = {}
    for other, mask in (report.heard or {}).items():
        tag = 0
        for slot, fix in enumerate(report.fixes):
            if mask >> slot & 1 and (fix.lat_e5 or fix.lon_e5):
                tag ^= seals.tag_at(sent.get(other, b""), fix.second)
        tags[other] = tag
    return tags


def _seed(key: SigningKey, minutes: range) -> bytes:
    """Equal scenarios give equal bytes. A real device draws its seed at random."""
    return hashlib.sha256(bytes(key) + str(minutes).encode()).digest()[:KEY_BYTES]
