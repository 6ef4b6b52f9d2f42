"""What the devices make of a minute: noisy fixes, sightings, and answers to challenges."""

from dataclasses import dataclass

import numpy as np

from busproof.arithmetic.columns import Flags, Ints, ints
from busproof.wire import attestations
from busproof.wire.position_notices import Challenge
from busproof.wire.reports import Fix, Report
from busproof_tools.sim import radio
from busproof_tools.sim.legs import Motion
from busproof_tools.sim.network import Network
from busproof_tools.sim.plane import Places, Plane
from busproof_tools.sim.roster import Roster
from busproof_tools.sim.scenario import Scenario

_FIX_EVERY_S = 10
_GPS_ERROR_M = 6.0  # Standard deviation on each axis.
_SPIKE_CHANCE, _SPIKE_M = 1 / 300, (100, 400)


@dataclass(frozen=True)
class _Scene:
    """One minute. A row for each device; a column for each second, or for each fix."""

    minute: int
    true: Places
    able: Flags  # To attest, or to answer: it was honest and on the air throughout.
    lat_e5: Ints
    lon_e5: Ints


class Equipment:
    def __init__(
        self,
        scenario: Scenario,
        network: Network,
        roster: Roster,
        plane: Plane,
        without_radio: set[int],
        rng: np.random.Generator,
    ) -> None:
        self._scenario, self._network, self._roster = scenario, network, roster
        self._plane, self._rng = plane, rng
        # No two clocks need agree on when to take a fix.
        phases = rng.integers(_FIX_EVERY_S, size=(len(roster.devices), 1))
        self._second = phases + np.arange(0, 60, _FIX_EVERY_S)
        self._has_radio = ~np.isin(np.arange(len(roster.devices)), list(without_radio))
        self._range_m = scenario.rules.positions.radio_range_m
        self._scene: _Scene | None = None

    def reports(self, minute: int, motion: Motion) -> list[Report]:
        """A report from each device that was on for all of the minute."""
        resting = np.repeat(self._roster.resting[:, None], 61, axis=1)
        true, claimed = np.vstack((motion.true, resting)), np.vstack((motion.claimed, resting))
        on = np.vstack((motion.on, np.ones(resting.shape, np.bool_)))
        on_air = on & self._has_radio[:, None]
        at_fix = np.take_along_axis(claimed, self._second, 1)
        velocity = np.take_along_axis(claimed, self._second + 1, 1) - at_fix
        # A liar listens, on paper, from where it claims to be. The others hear where it is.
        listener, heard, masks = radio.sightings(
            at_fix, self._second, true[:, :60], on_air[:, :60], self._range_m, self._rng
        )
        lat_e5, lon_e5 = self._plane.degrees(at_fix + self._errors())
        able = (on_air & (true == claimed)).all(axis=1)
        self._scene = _Scene(minute, true, able, lat_e5, lon_e5)

        speed_cm_s = ints(np.minimum(np.abs(velocity), 35) * 100)
        heading_deg = ints(90 - np.angle(velocity, deg=True)) % 360
        accuracy_m = self._rng.integers(6, 15, at_fix.shape)
        columns = self._second, lat_e5, lon_e5, speed_cm_s, heading_deg, accuracy_m
        fixes = np.stack(columns, axis=2).tolist()
        bounds = np.searchsorted(listener, np.arange(len(true) + 1)).tolist()
        pairs = list(zip((heard + 1).tolist(), masks.tolist(), strict=True))
        duties = self._duties(motion.trip)
        return [
            Report(
                row + 1,
                minute,
                list(map(Fix._make, fixes[row])),
                *(duties[row] if row < len(duties) else ("", "")),
                heard=dict(pairs[bounds[row] : bounds[row + 1]]) if self._has_radio[row] else None,
            )
            for row in np.flatnonzero(on[:, :60].all(axis=1)).tolist()
        ]

    def answer(self, challenge: Challenge) -> bytes | None:
        """The answer of an honest vehicle that met enough independent witnesses last minute."""
        scene, row, roster = self._scene, challenge.device - 1, self._roster
        if not (scene and roster.keys and scene.able[row]):
            return None
        deployment, nonce = self._scenario.genesis.deployment, bytes.fromhex(challenge.nonce)
        for fix, second in enumerate(self._second[row].tolist()):
            time = scene.minute * 60 + second
            near = np.abs(scene.true[:, second] - scene.true[row, second]) <= self._range_m
            witnesses = [
                other
                for other in np.flatnonzero(near & scene.able).tolist()
                if roster.devices[other].operator != roster.devices[row].operator
                and self._rng.random() >= radio.LOSS
            ][: attestations.ATTESTATIONS_MAX]
            enough = len(witnesses) >= self._scenario.rules.positions.gate.attestations_min
            if not (enough and challenge.issued <= time <= challenge.deadline):
                continue
            places = zip(
                witnesses, *self._plane.degrees(scene.true[witnesses, second]), strict=True
            )
            signed = [
                attestations.attest(
                    deployment,
                    roster.keys[other],
                    witness=other + 1,
                    device=challenge.device,
                    nonce=nonce,
                    time=time,
                    lat_e5=int(lat_e5),
                    lon_e5=int(lon_e5),
                )
                for other, lat_e5, lon_e5 in places
            ]
            own = int(scene.lat_e5[row, fix]), int(scene.lon_e5[row, fix])
            answer = attestations.Answer(challenge.device, nonce, time, *own, signed)
            return attestations.sign_answer(answer, deployment, roster.keys[row])
        return None

    def _errors(self) -> Places:
        rng, shape = self._rng, self._second.shape
        errors = rng.normal(0, _GPS_ERROR_M, shape) + 1j * rng.normal(0, _GPS_ERROR_M, shape)
        spikes = rng.uniform(*_SPIKE_M, shape) * np.exp(2j * np.pi * rng.random(shape))
        errors += spikes * (rng.random(shape) < _SPIKE_CHANCE)
        errors[self._scenario.vehicles :] = 0  # A fixed witness knows where it stands.
        return np.asarray(errors, np.complex128)

    def _duties(self, trips: Ints) -> list[tuple[str, str]]:
        """For each vehicle in service, the trip and the line that it names."""
        timetable, line_only = self._network.timetable, self._network.line_only
        return [
            (
                timetable.trips[trip].id if trip >= 0 and line not in line_only else "",
                timetable.lines[line].id if trip >= 0 or line in line_only else "",
            )
            for trip, line in zip(trips.tolist(), self._roster.lines, strict=True)
        ]
