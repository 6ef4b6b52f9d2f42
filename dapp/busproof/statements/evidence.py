"""The drives that are proven while one timetable is in force, from the fixes to the store."""

from collections import deque

import numpy as np

from busproof.arithmetic.columns import Flags, Ints
from busproof.arithmetic.tables import ByDevice
from busproof.city.network import Network
from busproof.city.registry import Registry
from busproof.epochs.clock import Clock
from busproof.epochs.epoch import Budget
from busproof.statements.store import LIVE, REJECTED, REPORTED_LATE, UNHEARD, Store
from busproof.statements.witnessing import Minutes
from busproof.tracking.drives import Drives, Driving, Fixes
from busproof.tracking.streets import Streets
from busproof.trust.episodes import Episodes
from busproof.wire.codes import TableFull
from busproof.wire.contract_rules import Contract

HELD_S = 1800  # A lie can be proven this long after it began, and then voids its drives.
_STORED_EVERY_S = 900  # In larger lots, fewer pages of memory are written.
_UNREAD_MINUTES_MAX = 30  # That wait for the streets to be built.
_UNREAD_FIXES_MAX = 2_000_000  # Likewise, of 40 bytes each.
_HELD_DRIVES_MAX = 3_000_000  # Of 16 bytes each.
_UNDER_WAY_S = 3600  # Longer than a drive is followed before it is held.
_FIXES_PER_UNIT = 25
_WORK_PER_MINUTE = 30
_DRIVES_PER_UNIT = 40


class Lies(ByDevice):
    """The span of each vehicle's latest lie, or of several that followed each other closely."""

    _since: Ints
    _until: Ints

    def __init__(self) -> None:
        super().__init__()
        self._episodes = Episodes()

    def record(
        self, device: Ints, rejected: Flags, confirmed: Flags, began: dict[int, int], time: int
    ) -> None:
        """`began` has the start of each lie that was proven in this minute, by device."""
        self._episodes.grow(len(self._since))
        self._episodes.record(device, rejected, confirmed, time)
        lying = device[self._episodes.is_open(device, time)]
        self._since[lying[self._until[lying] < time - 2 * HELD_S]] = time
        self._until[lying] = time + 60
        for number, start in began.items():
            self._since[number] = min(self._since[number], start)

    def taint(self, drives: Drives) -> Flags:
        since, until = self._since[drives.device], self._until[drives.device]
        return (drives.left_by >= since) & (np.minimum(drives.left_after, drives.left_by) <= until)


class Evidence:
    """`unread_until` ends any time whose fixes or drives could not be kept, which is excused."""

    def __init__(self, network: Network, clock: Clock) -> None:
        self._clock = clock
        self.streets = Streets(network)
        self.store = Store()
        self.unread_until = self._read_until = 0
        self._live, self._late = Driving(self.streets), Driving(self.streets)
        self._unread: deque[tuple[int, Fixes]] = deque()
        self._unread_late: deque[Fixes | None] = deque()  # None ends a lot.
        # With their last time, from which the others are counted, and their standing.
        self._held: list[tuple[int, Drives, int]] = []

    @property
    def has_unread(self) -> bool:
        return bool(self._unread or self._unread_late)

    @property
    def size_bytes(self) -> int:
        held = sum(len(drives) for _, drives, _ in self._held)
        driving = self._live.size + self._late.size
        return self.store.size_bytes + 16 * held + 40 * self._unread_fixes() + 48 * driving

    def _unread_fixes(self) -> int:
        return sum(len(fixes) for _, fixes in self._unread)

    def add_live(self, minute_end: int, fixes: Fixes) -> None:
        self._unread.append((minute_end, fixes))
        while len(self._unread) > _UNREAD_MINUTES_MAX or self._unread_fixes() > _UNREAD_FIXES_MAX:
            self.unread_until = self._unread.popleft()[0]

    def take_bridged(self) -> list[tuple[int, int, int]]:
        self._late.take_bridged()
        return self._live.take_bridged()

    def add_late(self, minutes: list[Fixes]) -> None:
        self._unread_late += [*minutes, None]

    def read(self, time: int, contract: Contract, registry: Registry, budget: Budget) -> bool:
        """Turn fixes into drives. True when all that came before this time are read."""
        if not self.streets.build(budget):
            return False
        self.streets.prepare(contract.corridor_m, registry.zones)
        while self._unread and budget.left > 0:
            minute_end, fixes = self._unread.popleft()
            budget.spend(_WORK_PER_MINUTE + len(fixes) // _FIXES_PER_UNIT)
            self._hold(self._live.finish(minute_end - 60, contract), LIVE)
            self._live = self._follow(self._live, fixes, contract)
            self._read_until = minute_end
        if not self._unread and self._read_until < time:
            self._read_until = time
            self._hold(self._live.finish(time, contract), LIVE)
        while self._unread_late and budget.left > 0:
            late = self._unread_late.popleft()
            budget.spend(_WORK_PER_MINUTE + len(late or ()) // _FIXES_PER_UNIT)
            start = None if late is None else int(late.time.min())
            self._hold(self._late.finish(start, contract), REPORTED_LATE)
            if late is not None:
                self._late = self._follow(self._late, late, contract)
        return not self.has_unread

    def _follow(self, driving: Driving, fixes: Fixes, contract: Contract) -> Driving:
        """When a table is full the drives under way are lost, so their time is not watched."""
        try:
            driving.follow(fixes, contract)
        except TableFull:
            time = int(fixes.time.max())
            self._disown(time - _UNDER_WAY_S, time + contract.bridge_s)
            return Driving(self.streets)
        return driving

    def _disown(self, start: int, end: int) -> None:
        for minute in range(start // 60, end // 60 + 1):
            self._clock.disown(minute)

    def has_a_lot_to_keep(self, time: int) -> bool:
        return any(last + HELD_S + _STORED_EVERY_S <= time for last, _, _ in self._held)

    def keep(
        self,
        time: int,
        lies: Lies,
        witnessed: Minutes | None,
        range_m: int,
        registry: Registry,
        budget: Budget,
    ) -> None:
        """Store the drives that have been held for long enough at this time."""
        if not (parts := [part for part in self._held if part[0] + HELD_S <= time]):
            return
        self._held = [part for part in self._held if part[0] + HELD_S > time]
        drives = Drives.none().join(*(part.widened().later_by(last) for last, part, _ in parts))
        budget.spend(_WORK_PER_MINUTE + len(drives) // _DRIVES_PER_UNIT)
        standing = np.concatenate([np.full(len(part), standing) for _, part, standing in parts])
        if witnessed:
            standing[witnessed.unheard(drives, self.streets, registry, range_m)] = UNHEARD
        standing[lies.taint(drives)] = REJECTED
        if self.store.has_room(len(drives)):
            self.store.add(drives, registry.operator[drives.device], standing)
        else:
            self.unread_until = max(self.unread_until, int(drives.left_by.max()))

    def _hold(self, drives: Drives, standing: int) -> None:
        if len(drives) + sum(len(held) for _, held, _ in self._held) > _HELD_DRIVES_MAX:
            self._disown(int(drives.left_by.min()) - _UNDER_WAY_S, int(drives.left_by.max()))
        elif len(drives):
            last = int(drives.left_by.max())
            self._held.append((last, drives.later_by(-last).narrowed(), standing))
