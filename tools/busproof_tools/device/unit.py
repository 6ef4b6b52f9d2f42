"""What a device does with each position and each line from its radio."""

from collections.abc import Callable, Iterator
from time import monotonic

from nacl.signing import SigningKey

from busproof.wire import reports, seals
from busproof.wire.attestations import attest
from busproof_tools.device.outbox import Outbox
from busproof_tools.device.prover import Prover
from busproof_tools.device.radio import TAG_BYTES, Ask, Attest, Beacon, Message
from busproof_tools.device.recorder import Recorder
from busproof_tools.device.sealer import Sealer
from busproof_tools.feeds.positions import Position
from busproof_tools.gateway.api import DeviceReply

_POSITION_AGE_S_MAX = 3  # A witness attests only to where it is now.
_MINUTE_END_WAIT_S = 3  # For a receiver that has gone quiet.
_ATTESTED_PER_SECOND_MAX = 16


class Unit:
    """Its time is the receiver's. `duty` gives the trip and the line; `say` goes to the radio.

    With a `sealer` it reports in format 2.
    """

    def __init__(
        self,
        identity: DeviceReply,
        key: SigningKey,
        outbox: Outbox,
        *,
        interval_s: int,
        duty: Callable[[], tuple[str, str]],
        say: Callable[[Message], None],
        recorded: Iterator[Beacon] | None = None,
        sealer: Sealer | None = None,
    ) -> None:
        self.prover = Prover(identity, key)
        self._enrolled, self._key, self._outbox = identity.enrolled, key, outbox
        self._deployment = bytes.fromhex(identity.deployment)
        self._beacon = Beacon(identity.enrolled.number, tag=self._deployment[:TAG_BYTES])
        self.recorder = Recorder(identity.enrolled.number, self._beacon.tag, interval_s)
        self._duty, self._say, self._sealer = duty, say, sealer
        self._recorded = recorded or iter(())
        self._next_recorded = next(self._recorded, None)
        self._latest: Position | None = None
        self._latest_at = 0.0
        self._attested: set[int] = set()

    def take_position(self, position: Position) -> None:
        if self._latest and position.time == self._latest.time:
            return
        device = self._enrolled.device
        has_time = position.lat_e5 is not None or device.kind == "fixed"
        proof = self._sealer.follow(position.time, has_fix=has_time) if self._sealer else None
        if self.recorder.minute != position.time // 60:
            self.finish_minute()
        if device.kind == "fixed":
            position = Position("", position.time, device.lat_e5, device.lon_e5)
        trip_id, line_id = self._duty()
        position = position._replace(trip_id=trip_id, line_id=line_id)
        self._latest, self._latest_at = position, monotonic()
        self._attested.clear()
        self._say(self._beacon)  # In format 2 as well, for the witnesses that know no other.
        if proof is not None:
            self._say(self._beacon._replace(time=position.time, proof=proof))
        if self.recorder.add(position) and (ask := self.prover.ask(position)):
            self._say(ask)

    def take_message(self, message: Message) -> None:
        if self._latest is None:
            return
        if isinstance(message, Beacon):
            self.recorder.hear(message, self._latest.time + self._age_s())
        elif isinstance(message, Ask):
            self._attest(message, self._latest)
        else:
            self.prover.hear(message)

    def _attest(self, ask: Ask, here: Position) -> None:
        if (
            not (here.lat_e5 or here.lon_e5)
            or self._age_s() > _POSITION_AGE_S_MAX
            or ask.device in (self._enrolled.number, *self._attested)
            or len(self._attested) >= _ATTESTED_PER_SECOND_MAX
        ):
            return
        self._attested.add(ask.device)
        attestation = attest(
            self._deployment,
            self._key,
            witness=self._enrolled.number,
            device=ask.device,
            nonce=ask.nonce,
            time=here.time,
            lat_e5=here.lat_e5 or 0,
            lon_e5=here.lon_e5 or 0,
        )
        self._say(Attest(ask.device, ask.nonce, attestation))

    def pass_time(self) -> None:
        if self._latest and self._latest.time % 60 + self._age_s() >= 60 + _MINUTE_END_WAIT_S:
            if self._sealer and self.recorder.minute is not None:
                self._sealer.follow(self._latest.time + self._age_s(), has_fix=False)
            self.finish_minute()

    def _age_s(self) -> int:
        return int(monotonic() - self._latest_at)

    def finish_minute(self) -> None:
        if (minute := self.recorder.minute) is None:
            return
        end = minute * 60 + 60
        while self._next_recorded and (self._next_recorded.time or 0) <= end:
            self.recorder.hear(self._next_recorded, self._next_recorded.time or end)
            self._next_recorded = next(self._recorded, None)
        if report := self.recorder.finish():
            self._outbox.put(minute, self._batch_of(report))

    def _batch_of(self, report: reports.Report) -> bytes:
        minute, deployment = report.minute, self._deployment
        sealed = self._sealer.seal(*self.recorder.with_proofs(report)) if self._sealer else None
        if sealed:
            record = seals.sign_sealed(sealed, minute, deployment, self._key)
        else:
            record = reports.sign_report(report, deployment, self._key)
        return next(reports.encode_batches(minute, [record], signed=True, sealed=bool(sealed)))
