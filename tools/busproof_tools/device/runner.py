"""Run a device: one thread reads each stream, one talks to the gateway, and the caller's works."""

import logging
import queue
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import takewhile
from pathlib import Path

import msgspec
from nacl.signing import SigningKey

from busproof.wire.codes import Rejection
from busproof_tools.device import streams
from busproof_tools.device.keys import public_key
from busproof_tools.device.outbox import Outbox
from busproof_tools.device.phone import Phone
from busproof_tools.device.radio import Beacon, Message
from busproof_tools.device.sealer import Sealer
from busproof_tools.device.unit import Unit
from busproof_tools.errors import UnusableInput
from busproof_tools.feeds.positions import Position, Tally
from busproof_tools.gateway import api
from busproof_tools.gateway.loops import Loop, running
from busproof_tools.terminal import warn_of_public_phone

_log = logging.getLogger(__name__)
_EVENTS_MAX = 4096
_TICK_S = 0.2

# None: the radio was lost. An exception, StopIteration among them: there are no more positions.
_Event = Position | Message | Exception | None


@dataclass(frozen=True)
class Wiring:
    """A path may be a file, a pipe, a serial device, or `-`."""

    nmea: Path | None = None
    radio: Path | None = None
    radio_out: Path | None = None
    baud: int = 9600
    radio_baud: int = 9600
    trip_id: str = ""
    line_id: str = ""
    duty: Path | None = None
    interval_s: int = 10
    format: int = 1
    send_every_s: float = 1
    challenges_every_s: float = 20


def identify(
    key: SigningKey, outbox: Outbox, uplink: api.Uplink, stop: threading.Event
) -> api.DeviceReply | None:
    """Who this key is, by the gateway's word or else as it last was. None if stopped first."""
    name, logged = public_key(key), False
    while not stop.is_set():
        try:
            identity = uplink.device(name)
        except Rejection as rejection:
            raise UnusableInput(f"the city has not enrolled the key {name}") from rejection
        except api.Unavailable as error:
            if known := outbox.identity(name):
                return msgspec.json.decode(known, type=api.DeviceReply)
            if not logged:
                _log.warning("%s. The first start needs it to learn this device's number.", error)
            logged = True
            stop.wait(1)
            continue
        if identity.enrolled.revoked:
            raise UnusableInput(f"the city has revoked {identity.enrolled.device.id}")
        outbox.keep_identity(name, msgspec.json.encode(identity))
        return identity
    return None


def run_device(
    key: SigningKey, outbox: Outbox, uplink: api.Uplink, wiring: Wiring, stop: threading.Event
) -> Tally:
    """Until the positions end or `stop` is set. Reports may still be waiting in the outbox."""
    tally = Tally()
    for path in filter(None, (wiring.nmea, wiring.radio, wiring.radio_out)):
        streams.require(path)
    if (identity := identify(key, outbox, uplink, stop)) is None:
        return tally
    device = identity.enrolled.device
    if device.kind == "phone":
        warn_of_public_phone()
    if wiring.nmea:
        positions = streams.nmea_positions(wiring.nmea, wiring.baud, tally)
    elif device.kind == "fixed":
        positions = streams.clock_positions()
    else:
        raise UnusableInput(f"{device.id} is not a fixed witness, so it needs --nmea")
    _log.info("This is %s, device %d.", device.id, identity.enrolled.number)
    unit = _unit(identity, key, outbox, wiring)
    events: queue.Queue[_Event] = queue.Queue(_EVENTS_MAX)
    if wiring.radio and not wiring.radio.is_file():
        _pump(streams.radio_messages(wiring.radio, wiring.radio_baud), events, is_vital=False)
    _pump(positions, events, is_vital=True)

    def send() -> None:
        outbox.deliver(uplink)
        unit.prover.answer(uplink)

    loops = [Loop("upload", send, wiring.send_every_s)]
    if device.kind == "vehicle" and wiring.radio:
        refresh = partial(unit.prover.refresh, uplink)
        loops.append(Loop("look for challenges", refresh, wiring.challenges_every_s))
    with running(*loops):
        try:
            _work(unit, events, stop)
        finally:
            unit.finish_minute()
    tally.dropped += unit.recorder.left_out
    return tally


def run_phone(
    key: SigningKey, uplink: api.PhoneUplink, wiring: Wiring, stop: threading.Event
) -> Counter[str]:
    """As a private passenger, until the positions end or `stop` is set. Returns the outcomes."""
    if not wiring.radio:
        raise UnusableInput("a private passenger only listens, so it needs --radio")
    for path in filter(None, (wiring.nmea, wiring.radio)):
        streams.require(path)
    positions = streams.clock_positions()
    if wiring.nmea:
        positions = streams.nmea_positions(wiring.nmea, wiring.baud, Tally())
    try:
        phone = Phone(key, uplink.passengers())
        _log.info("This phone hides among the %d of its ring.", len(phone.ring.keys))
        if wiring.radio.is_file():
            _play_back(phone, positions, streams.recorded_beacons(wiring.radio), uplink, stop)
        else:
            events: queue.Queue[_Event] = queue.Queue(_EVENTS_MAX)
            _pump(streams.radio_messages(wiring.radio, wiring.radio_baud), events, is_vital=False)
            _pump(positions, events, is_vital=True)
            with running(Loop("upload", partial(phone.send, uplink), wiring.send_every_s)):
                _work(phone, events, stop)
        phone.finish_second()
        phone.send(uplink)
    except api.Unavailable as error:
        raise UnusableInput(str(error)) from error
    return phone.outcomes


def _play_back(
    phone: Phone,
    positions: Iterator[Position],
    beacons: Iterator[Beacon],
    uplink: api.PhoneUplink,
    stop: threading.Event,
) -> None:
    beacon = next(beacons, None)
    for position in takewhile(lambda _: not stop.is_set(), positions):
        phone.take_position(position)
        phone.send(uplink)
        while beacon and (beacon.time or 0) <= position.time:
            phone.take_message(beacon)
            beacon = next(beacons, None)


def _unit(identity: api.DeviceReply, key: SigningKey, outbox: Outbox, wiring: Wiring) -> Unit:
    radio, out = wiring.radio, wiring.radio_out
    out = out or (radio if radio and radio.is_char_device() else None)
    duty: Callable[[], tuple[str, str]] = (
        partial(streams.read_duty, wiring.duty)
        if wiring.duty
        else lambda: (wiring.trip_id, wiring.line_id)
    )
    return Unit(
        identity,
        key,
        outbox,
        interval_s=wiring.interval_s,
        duty=duty,
        say=streams.Transmitter(out, wiring.radio_baud).say if out else lambda _: None,
        recorded=streams.recorded_beacons(radio) if radio and radio.is_file() else None,
        sealer=_sealer(identity, wiring) if wiring.format == 2 else None,
    )


def _sealer(identity: api.DeviceReply, wiring: Wiring) -> Sealer:
    deployment, number = bytes.fromhex(identity.deployment), identity.enrolled.number
    if wiring.nmea and wiring.nmea.is_file():  # A recording runs fast, and is safe if it is past.
        return Sealer(deployment, number, time.time, offset_s=0)
    if hasattr(time, "CLOCK_BOOTTIME"):  # It goes on while the host is suspended.
        return Sealer(deployment, number, partial(time.clock_gettime, time.CLOCK_BOOTTIME))
    return Sealer(deployment, number, time.monotonic)


def _pump(source: Iterator[_Event], events: queue.Queue[_Event], *, is_vital: bool) -> None:
    def pump() -> None:
        try:
            for event in source:
                events.put(event)
            if is_vital:
                events.put(StopIteration())
        except Exception as error:
            events.put(error)

    threading.Thread(target=pump, daemon=True).start()


def _work(unit: Unit | Phone, events: queue.Queue[_Event], stop: threading.Event) -> None:
    while not stop.is_set():
        with suppress(queue.Empty):
            match event := events.get(timeout=_TICK_S):
                case StopIteration():
                    return
                case Exception():
                    raise event
                case Position():
                    unit.take_position(event)
                case None:
                    if isinstance(unit, Unit):
                        unit.recorder.lose_radio()
                case _:
                    unit.take_message(event)
        if events.empty() and isinstance(unit, Unit):
            unit.pass_time()


def drain(
    outbox: Outbox, uplink: api.Uplink, unsent: Callable[[], int], stop: threading.Event
) -> None:
    """Send what is left, until a minute brings no progress. After `stop`, it tries once."""
    upload = Loop("upload", partial(outbox.deliver, uplink), _TICK_S)
    left, deadline = -1, 0.0
    while outbox.waiting() or unsent():
        upload.run_once()
        if outbox.waiting() != left:
            left, deadline = outbox.waiting(), time.monotonic() + 60
        if stop.wait(_TICK_S) or time.monotonic() > deadline:
            return
