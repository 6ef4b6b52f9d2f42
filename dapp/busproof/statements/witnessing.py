"""What is remembered of each minute until its late reports are in: who reported, and was heard."""

from collections import deque
from dataclasses import dataclass, field

import numpy as np

from busproof.arithmetic import geo
from busproof.arithmetic.columns import Flags, Ints, first_of_each, ints, matches
from busproof.city.registry import FIXED, VEHICLE, Registry
from busproof.epochs.epoch import Epoch
from busproof.tracking.drives import Drives
from busproof.tracking.streets import Streets
from busproof.wire.reports import HEARD_MAX

_HEARD_WITHIN_MINUTES = 10  # Radios lose beacons, so any fixed witness so near in time will do.
_WELL_IN_RANGE_PERCENT = 50  # Of `radio_range_m`. A street further off gives a bus too few beacons.
_SILENT_HEARD_MAX = 500  # Of one minute's vehicles that were heard and sent no position.
_MINUTES_MAX = 12_000  # Over eight days: the longest service day, and its late reports.
_BITS_BYTES_MAX = 64_000_000  # Of who listened and was heard. Past it, the oldest minutes' go.
_MINUTE_DM = 15_000  # How far a bus gets within a report, at 90 km/h.
_FORGET_EVERY_S = 3600  # It takes a pass over every minute.
_NEAREST_FIRST = sorted(range(-_HEARD_WITHIN_MINUTES, _HEARD_WITHIN_MINUTES + 1), key=abs)


@dataclass
class _Minute:
    """The first two have a bit for each device."""

    listening: bytes = b""  # The fixed witnesses that sent a whole list of what they heard.
    heard: bytes = b""  # By any of those.
    silent: bytes = b""  # Rows of a vehicle with no position, and that of a witness that heard it.
    reporting: list[int] = field(default_factory=list)  # By operator, the vehicles with a fix.


class Minutes:
    def __init__(self) -> None:
        self._minutes: dict[int, _Minute] = {}
        self._forgotten_until = 0
        self._with_bits: deque[tuple[int, int]] = deque()  # Minutes, and the bytes of their bits.
        self._bits_bytes = 0
        self._bits_lost_until = 0  # A minute.

    def record(self, epoch: Epoch, demands_witnesses: bool) -> None:
        reports, registry = epoch.reports, epoch.registry
        minute = self._minutes.setdefault(epoch.minute, _Minute())
        first_fix = np.flatnonzero(first_of_each(reports.fix_report))
        placed = reports.device[reports.fix_report[first_fix]]
        self.count(epoch.minute, registry.operator[placed[registry.kind[placed] == VEHICLE]])

        known = reports.heard_device < len(registry)
        by, device = reports.heard_report[known], reports.heard_device[known]
        fixed = registry.kind[reports.device] == FIXED
        if demands_witnesses:
            whole = (reports.heard_count >= 0) & (reports.heard_count < HEARD_MAX)
            minute.listening = _bits(reports.device[fixed & whole])
            minute.heard = _bits(device[fixed[by]])
            self._with_bits.append((epoch.minute, len(minute.listening) + len(minute.heard)))
            self._bits_bytes += self._with_bits[-1][1]
        self._keep_within_bounds()

        fix_of = np.full(len(registry), -1, np.int64)
        fix_of[placed] = first_fix
        rows = np.flatnonzero((fix_of[device] < 0) & (registry.kind[device] == VEHICLE))
        rows = rows[fix_of[reports.device[by[rows]]] >= 0]
        rows = rows[np.argsort(~fixed[by[rows]], kind="stable")]  # The fixed witnesses first.
        rows = rows[np.sort(np.unique(device[rows], return_index=True)[1])][:_SILENT_HEARD_MAX]
        witness, is_fixed = reports.device[by[rows]], fixed[by[rows]]
        lat_e5 = np.where(is_fixed, registry.lat_e5[witness], reports.fix_lat_e5[fix_of[witness]])
        lon_e5 = np.where(is_fixed, registry.lon_e5[witness], reports.fix_lon_e5[fix_of[witness]])
        minute.silent = np.stack((device[rows], lat_e5, lon_e5), axis=1).astype("<i4").tobytes()

    def _keep_within_bounds(self) -> None:
        while len(self._minutes) > _MINUTES_MAX:
            oldest = min(self._minutes)
            del self._minutes[oldest]
            self._bits_lost_until = max(self._bits_lost_until, oldest + 1)
        while self._bits_bytes > _BITS_BYTES_MAX or len(self._with_bits) > _MINUTES_MAX:
            oldest, size_bytes = self._with_bits.popleft()
            self._bits_bytes -= size_bytes
            self._bits_lost_until = max(self._bits_lost_until, oldest + 1)
            if minute := self._minutes.get(oldest):
                minute.listening = minute.heard = b""

    def count(self, minute: int, operators: Ints) -> None:
        """One more vehicle of each of these operators has a fix in the minute."""
        reporting = self._minutes.setdefault(minute, _Minute()).reporting
        counts = np.bincount(operators, minlength=len(reporting))
        counts[: len(reporting)] += ints(reporting)
        reporting[:] = counts.tolist()

    def reporting(self, operator: int, minutes: range) -> Ints:
        counts = (self._minutes.get(minute, _NOTHING).reporting for minute in minutes)
        return ints([each[operator] if operator < len(each) else 0 for each in counts])

    def contradicts(self, minute: int, device: int, place: tuple[int, int], reach_dm: int) -> bool:
        """Whether a witness heard this silent vehicle far from where it now says that it was."""
        if not (silent := self._minutes.get(minute, _NOTHING).silent):
            return False
        table = np.frombuffer(silent, "<i4").reshape(-1, 3)
        return any(
            geo.apart_dm(place, (lat_e5, lon_e5)) > reach_dm + _MINUTE_DM
            for _, lat_e5, lon_e5 in table[table[:, 0] == device].tolist()
        )

    def unheard(self, drives: Drives, streets: Streets, registry: Registry, range_m: int) -> Flags:
        """Which drives, by buses with a radio, passed a working fixed witness and nobody heard."""
        fixed = np.flatnonzero((registry.kind == FIXED) & (registry.active > 0))
        within_m = range_m * _WELL_IN_RANGE_PERCENT // 100
        beside = streets.corridors.locate(registry.lat_e5[fixed], registry.lon_e5[fixed], within_m)
        beside = beside.take(np.argsort(beside.link, kind="stable"))
        row, entry = matches(beside.link, drives.link)
        # It may have crawled, so the witness must have listened for twice the link's time.
        first = (drives.left_by[row] - 2 * streets.run_s[drives.link[row]]) // 60
        passes = row, drives.device[row], fixed[beside.fix[entry]], first, drives.left_by[row] // 60
        unheard = np.zeros(len(drives), np.bool_)
        for at, bus, witness, since, until in np.stack(passes, axis=1).tolist():
            if registry.devices[bus].radio and not self._was_heard(bus, until):
                unheard[at] |= self._was_listening(witness, range(since, until + 1))
        return unheard

    def _was_heard(self, bus: int, minute: int) -> bool:
        if minute - _HEARD_WITHIN_MINUTES < self._bits_lost_until:
            return True  # It may have been.
        near = (self._minutes.get(minute + step, _NOTHING) for step in _NEAREST_FIRST)
        return any(_has(each.heard, bus) for each in near)

    def _was_listening(self, witness: int, minutes: range) -> bool:
        return all(_has(self._minutes.get(m, _NOTHING).listening, witness) for m in minutes)

    def forget_before(self, time: int) -> None:
        if time >= self._forgotten_until + _FORGET_EVERY_S:
            self._forgotten_until = time
            self._minutes = {m: each for m, each in self._minutes.items() if m >= time // 60}


_NOTHING = _Minute()


def _bits(devices: Ints) -> bytes:
    return np.packbits(np.bincount(devices) > 0, bitorder="little").tobytes()


def _has(bits: bytes, device: int) -> bool:
    return device // 8 < len(bits) and bool(bits[device // 8] >> device % 8 & 1)
