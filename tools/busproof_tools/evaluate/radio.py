"""One minute of a scene as the devices record it: GPS fixes, and the beacons that they hear."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from busproof.arithmetic import geo
from busproof.arithmetic.columns import Flags, Ints, ints
from busproof.wire.reports import HEARD_MAX, Fix, Report
from busproof_tools.evaluate.scene import Scene
from busproof_tools.evaluate.traffic import Traces
from busproof_tools.sim.plane import Places

START = 1_780_000_020  # The Unix time of the first simulated second, on a whole minute.
FAR_M = 200  # A claim further than this from the truth is false beyond doubt.
_FIX_EVERY_S = 10
_SPIKE_M = (100, 400)
_ORIGIN_E5 = (10_000, 10_00000)  # Near the equator, where both axes have the same scale.

_Value = TypeVar("_Value", bound=np.generic)


@dataclass(frozen=True)
class Radio:
    gps_error_m: int  # Standard deviation on each axis.
    spike_share: float
    loss_share: float
    aligned: bool  # Whether all devices start on a whole minute, and so share their seconds.


RADIOS = {"ideal": Radio(0, 0, 0, True), "field": Radio(8, 1 / 200, 0.2, False)}


def degrees_e5(place: Places) -> tuple[Ints, Ints]:
    scaled = place * 1000 / geo.MM_PER_E5
    north, east = np.rint(scaled.imag).astype(np.int64), np.rint(scaled.real).astype(np.int64)
    return north + _ORIGIN_E5[0], east + _ORIGIN_E5[1]


class Minute:
    """Its arrays have a row for each of `devices`, which are positions in the scene."""

    def __init__(self, scene: Scene, minute: int) -> None:
        self.scene, self.start_s = scene, minute * 60
        self._radio = radio = RADIOS[scene.setting.radio]
        self._random = np.random.default_rng([scene.seed, 2, minute])
        span = self.start_s, self.start_s + 60
        worlds = scene.truth, scene.claim, scene.planned
        self.devices = devices = np.flatnonzero(np.any([w.during(*span) for w in worlds], axis=0))
        self.numbers = scene.number[devices]
        self._times_s = np.arange(*span)
        phases = np.random.default_rng([scene.seed, 3]).integers(0, _FIX_EVERY_S, len(scene.liar))
        phase = phases[devices, None] * (not radio.aligned)
        self.seconds = phase + np.arange(0, 60, _FIX_EVERY_S)  # A column for each fix.

        rows = scene.claim.rows(devices, self._times_s)
        claimed, truth = self._places(scene.claim), self._places(scene.truth)
        self.has_fix = ~np.isnan(self._at_fixes(claimed))
        if radio.aligned:  # Then the first fixes of a minute are the paper's snapshot.
            self.has_fix &= self.has_fix[:, :1]
        self._speed_m_s = self._at_fixes(scene.claim.speed_m_s[rows])
        before = scene.claim.place[scene.claim.rows(devices, self._times_s - 1)]
        step = self._at_fixes(scene.claim.place[rows] - before)
        self._heading_deg = ints(np.degrees(np.arctan2(step.real, step.imag)) % 360)
        attacker, attack = scene.attacker[devices], scene.setting.attack
        wanders = scene.is_vehicle[devices] & ~(attacker & (attack.claim == "frozen"))
        # What each device gives as its position, second by second; NaN when it reports none.
        self.stated = claimed + self._gps_errors(claimed.shape) * wanders[:, None]
        really = scene.truth.place[scene.truth.rows(devices, self._times_s)]
        self.false = np.abs(claimed - really) > FAR_M  # Second by second.
        self.far = self._at_fixes(self.false).any(axis=1)

        truth[attacker & (not attack.beacons)] = np.nan
        # By listener, fix and sender: the beacons that truly arrive.
        self.reached = self._hearing(truth, np.ones_like(attacker))
        self._heard = self.reached.copy()
        # By listener and sender: whether a tag that the sender never made is among those heard.
        false_tags = np.broadcast_to(attacker & attack.bad_tags, (len(devices),) * 2)
        if attack.sightings == "beacons":
            framed = np.where(scene.victim[devices, None], truth * 0 + scene.decoy, np.nan)
            forged = self._hearing(truth, np.ones_like(attacker), framed)
            self._heard |= forged
            false_tags = np.asarray(forged.any(axis=1))
        elif attack.sightings == "slander":
            framed = np.where(scene.victim[devices, None], truth * 0 + scene.decoy, truth)
            self._heard[attacker] = self._hearing(framed, attacker)
        elif attack.sightings != "none":
            world = self._places(scene.planned) if attack.sightings == "planned" else claimed
            self._heard[attacker] = self._hearing(world, attacker)
        self._silent = attacker & (attack.sightings == "none")
        self._false_tags = false_tags

    def falsely_tagged(self) -> set[tuple[int, int]]:
        """The numbers of each witness and device heard between which a tag is a guess."""
        return set(map(tuple, self.numbers[np.argwhere(self._false_tags)].tolist()))

    def reports(self) -> Iterator[Report]:
        lat_e5, lon_e5 = degrees_e5(np.nan_to_num(self._at_fixes(self.stated)))
        speed_cm_s = np.rint(self._speed_m_s * 100).astype(np.int64)
        fixes = np.stack((self.seconds, lat_e5, lon_e5, speed_cm_s, self._heading_deg), axis=2)
        bits = self.has_fix << np.maximum(np.cumsum(self.has_fix, axis=1) - 1, 0)
        masks = np.einsum("lfs,lf->ls", self._heard.view(np.uint8), bits.astype(np.uint8))
        for row in np.flatnonzero(self.has_fix.any(axis=1)):
            senders = np.flatnonzero(masks[row])
            if len(senders) > HEARD_MAX:
                times_heard = np.bitwise_count(masks[row, senders])
                senders = senders[np.argsort(times_heard, kind="stable")[-HEARD_MAX:]]
            numbers = self.numbers[senders].tolist()
            heard = dict(zip(numbers, masks[row, senders].tolist(), strict=True))
            device = int(self.devices[row])
            yield Report(
                int(self.numbers[row]),
                (START + self.start_s) // 60,
                [Fix(*fix) for fix in fixes[row, self.has_fix[row]].tolist()],
                trip_id=f"T{device}" if self.scene.is_vehicle[device] else "",
                heard=None if self._silent[row] else heard,
            )

    def _places(self, traces: Traces) -> Places:
        place = traces.place[traces.rows(self.devices, self._times_s)]
        return np.where(traces.present(self.devices, self._times_s), place, np.nan)

    def _at_fixes(self, by_second: NDArray[_Value]) -> NDArray[_Value]:
        return np.take_along_axis(by_second, self.seconds, 1)

    def _gps_errors(self, shape: tuple[int, ...]) -> Places:
        random, radio = self._random, self._radio
        errors = (random.normal(size=shape) + 1j * random.normal(size=shape)) * radio.gps_error_m
        spikes = random.random(shape) < radio.spike_share
        count = int(spikes.sum())
        errors[spikes] = random.uniform(*_SPIKE_M, count) * np.exp(
            2j * np.pi * random.random(count)
        )
        return np.asarray(errors, np.complex128)

    def _in_range(self, places: Places, listeners: Flags, senders: Places) -> Flags:
        own = self._at_fixes(places)[listeners, :, None].astype(np.complex64)
        apart = np.ascontiguousarray(senders.T, np.complex64)[self.seconds[listeners]] - own
        near: Flags = np.abs(apart) <= self.scene.setting.range_m
        near[np.arange(len(near)), :, np.flatnonzero(listeners)] = False
        return near

    def _hearing(self, places: Places, listeners: Flags, senders: Places | None = None) -> Flags:
        near = self._in_range(places, listeners, places if senders is None else senders)
        near[near] = self._random.random(np.count_nonzero(near)) >= self._radio.loss_share
        return near
