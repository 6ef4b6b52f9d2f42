"""A private passenger's phone. It only listens, sends no track, and keeps nothing on disk."""

import logging
import secrets
import threading
from collections import Counter, deque
from contextlib import suppress
from time import monotonic
from typing import NamedTuple

from nacl.signing import SigningKey

from busproof.wire import seals, testimony
from busproof.wire.codes import Code, Rejection
from busproof.wire.testimony import CELL_E5, NO_NONCE, SECONDS_HEARD, Testimony
from busproof_tools.device.radio import TAG_BYTES, Ask, Beacon, Message
from busproof_tools.errors import UnusableInput
from busproof_tools.feeds.positions import Position
from busproof_tools.gateway import api

_log = logging.getLogger(__name__)
# Two testimonies from one place at one time would be linked by that alone.
_VOTE_EVERY_S = 60
_SLACK_S = 1  # A beacon that comes later may have been carried here.
_ASKED_S = 30  # For so long after an ASK, the phone answers with the next beacons that it hears.
_DEVICES_MAX = 64  # In one second, and of those that ask.
_MOMENTS_MAX = 30
_REMEMBERED_MAX = 1024


class _Moment(NamedTuple):
    """The devices that were heard in each of some seconds on end, with their tags."""

    time: int
    cell: tuple[int, int] | None
    tags: dict[int, bytes]
    nonces: dict[int, bytes]


class Phone:
    """The radio's side (`take_...`) never waits for the network's side (`send`)."""

    def __init__(self, key: SigningKey, passengers: api.PassengersReply) -> None:
        self.outcomes: Counter[str] = Counter()  # "sent", or why not.
        self._key, self._deployment = key, bytes.fromhex(passengers.deployment)
        self._join(passengers)
        self._latest: Position | None = None
        self._latest_at = 0.0
        self._heard: dict[int, dict[int, bytes]] = {}  # By second and device.
        self._asked: dict[int, tuple[int, bytes]] = {}
        self._moments: deque[_Moment] = deque(maxlen=_MOMENTS_MAX)
        self._sending = threading.Lock()
        self._kinds: dict[int, str] = {}
        self._spoken: deque[bytes] = deque(maxlen=_REMEMBERED_MAX)  # Events.
        self._next_vote = 0

    def _join(self, passengers: api.PassengersReply) -> None:
        """It finds its ring among all of them, as asking by its key would name it."""
        own = bytes(self._key.verify_key)
        for ring in passengers.rings:
            if own in (keys := list(map(bytes.fromhex, ring.keys))):
                self.ring, self._keys = ring, keys
                return
        raise UnusableInput(f"the city has enrolled the key {own.hex()} in no ring of passengers")

    def take_position(self, position: Position) -> None:
        if self._latest and position.time == self._latest.time:
            return
        self.finish_second()
        self._latest, self._latest_at = position, monotonic()

    def take_message(self, message: Message) -> None:
        if self._latest is None:
            return
        now = self._latest.time + int(monotonic() - self._latest_at)
        if isinstance(message, Ask) and len(self._asked) < _DEVICES_MAX:
            self._asked[message.device] = now, message.nonce
        elif isinstance(message, Beacon) and message.tag == self._deployment[:TAG_BYTES]:
            device, time, _, proof = message
            if device and time and proof is not None and abs(time - now) <= _SLACK_S:
                heard = self._heard.setdefault(time, {})
                if len(heard) < _DEVICES_MAX:
                    heard.setdefault(device, proof.to_bytes(seals.TAG_BYTES, "little"))
                for old in [second for second in self._heard if abs(second - now) > _ASKED_S]:
                    del self._heard[old]

    def finish_second(self) -> None:
        if not (here := self._latest):
            return
        self._asked = {
            n: ask for n, ask in self._asked.items() if abs(here.time - ask[0]) <= _ASKED_S
        }
        first = here.time - SECONDS_HEARD + 1
        seconds = [self._heard.get(time, {}) for time in range(first, here.time + 1)]
        devices = [device for device in seconds[0] if all(device in each for each in seconds)]
        if devices and first // 60 == here.time // 60:
            cell = None
            if here.lat_e5 or here.lon_e5:
                cell = (here.lat_e5 or 0) // CELL_E5, (here.lon_e5 or 0) // CELL_E5
            tags = {device: b"".join(each[device] for each in seconds) for device in devices}
            nonces = {device: nonce for device, (_, nonce) in self._asked.items()}
            self._moments.append(_Moment(first, cell, tags, nonces))

    def send(self, uplink: api.PhoneUplink) -> None:
        """Raises Unavailable, and then the moment is lost: its tags are soon worth nothing."""
        with self._sending:
            while self._moments:
                for said in self._worth_saying(self._moments.popleft(), uplink):
                    self._submit(said, uplink)

    def _worth_saying(self, moment: _Moment, uplink: api.PhoneUplink) -> list[Testimony]:
        kinds = {device: self._kind_of(device, uplink) for device in moment.tags}
        buses = [device for device, kind in kinds.items() if kind == "vehicle"]
        anchors = [device for device, kind in kinds.items() if kind == "fixed"]
        if anchors:
            blank = Testimony(0, 0, 0, b"", NO_NONCE, anchors[0], moment.tags[anchors[0]])
        elif moment.cell:
            blank = Testimony(0, 0, 0, b"", cell_row=moment.cell[0], cell_column=moment.cell[1])
        else:
            return []
        blank = blank._replace(ring=self.ring.number, time=moment.time)
        votes = [blank._replace(device=bus, tags=moment.tags[bus]) for bus in buses]
        answers = [
            v._replace(nonce=moment.nonces[v.device]) for v in votes if v.device in moment.nonces
        ]
        if moment.time < self._next_vote:
            votes = []
        new = [said for said in answers + votes if said.event(self._deployment) not in self._spoken]
        return new[:1]

    def _kind_of(self, device: int, uplink: api.PhoneUplink) -> str:
        if device not in self._kinds:
            if len(self._kinds) >= _REMEMBERED_MAX:
                self._kinds.clear()
            kind = ""
            with suppress(Rejection):
                enrolled = uplink.device(str(device)).enrolled
                kind = "" if enrolled.revoked else enrolled.device.kind
            self._kinds[device] = kind
        return self._kinds[device]

    def _submit(self, said: Testimony, uplink: api.PhoneUplink) -> None:
        event = said.event(self._deployment)
        if said.nonce != NO_NONCE:  # Anyone with a radio can send an ASK.
            self._spoken.append(event)
            if said.nonce.hex() not in (c.nonce for c in uplink.challenges(said.device).challenges):
                return
        fresh = secrets.token_bytes(32)
        payload = testimony.sign(said, self._deployment, self._keys, self._key, fresh)
        try:
            code = next((entry.code for entry in uplink.submit_testimony(payload).refused), "sent")
        except Rejection as rejection:
            code = rejection.code
        self.outcomes[code] += 1
        self._next_vote = said.time + _VOTE_EVERY_S
        if code != "sent":
            _log.warning("A testimony was refused: %s.", code)
        if code in ("sent", Code.DUPLICATE):
            self._spoken.append(event)
        elif code in (Code.BAD_SIGNATURE, Code.UNKNOWN_DEVICE):  # Its ring may have changed.
            self._join(uplink.passengers())
