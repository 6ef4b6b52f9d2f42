"""Send the reports that missed their minute as late ones, where the rules take them.

The back-end uses a vehicle's late reports only in rising order of minute. So each waits a while
for older ones, and none overtakes an older one of its vehicle.
"""

import logging
import time

from busproof.wire import batch
from busproof.wire.codes import Code
from busproof.wire.envelope import prefix
from busproof.wire.late import is_late
from busproof.wire.replies import Result
from busproof_tools.gateway.batcher import make_late_inputs
from busproof_tools.gateway.clock import ChainClock
from busproof_tools.gateway.directory import Directory
from busproof_tools.gateway.settings import Settings
from busproof_tools.gateway.store import Form, Parcel, Store

_log = logging.getLogger(__name__)
_UNDER_WAY_MAX = 64  # Timely reports queue behind these inputs, and each refusal costs their gas.
_ROUNDS_PER_GATHERING = 8
_GATHERINGS_PER_REFUSAL = 8
_TIMELY = tuple(map(prefix, batch.KINDS))


class LateReports:
    def __init__(
        self, store: Store, directory: Directory, clock: ChainClock, settings: Settings
    ) -> None:
        self._store, self._directory, self._clock = store, directory, clock
        self._gather_s = settings.late_gather_s
        self._rests_until = 0.0

    def step(self) -> None:
        store, copy, now = self._store, self._directory.copy, self._clock.floor
        if not copy.has_late_reports or time.monotonic() < self._rests_until:
            return
        self._rest(self._gather_s / _ROUNDS_PER_GATHERING)
        unfinished = store.unfinished()
        room = _UNDER_WAY_MAX - sum(is_late(start) for start, _ in unfinished)
        # An input that is still on its way may yet come back, with older reports than these.
        doubtful = [deadline for start, deadline in unfinished if start in _TIMELY]
        held: set[int] = set()
        for minute in sorted(
            {minute for minute, _ in store.waiting_fixes() + store.waiting_reports()}
        ):
            if room <= 0 or copy.closes_at(minute) > min(doubtful, default=now):
                return
            if copy.takes_late(minute, now):
                with store.transaction():
                    held |= store.lately_stored(minute, time.time(), self._gather_s)
                    room -= make_late_inputs(store, copy, minute, held)

    def take_back(self, parcel: Parcel) -> bool:
        """Have the reports of an input that failed wait again. False if they are of no use now."""
        if not (
            self._directory.is_known and (parcel.payload[:2] in _TIMELY or is_late(parcel.payload))
        ):
            return False
        frames = batch.split(parcel.payload)
        copy = self._directory.copy
        if not copy.takes_late(
            frames.minute, max(self._clock.floor, copy.closes_at(frames.minute))
        ):
            return False
        numbered = zip(frames.devices(), map(frames.record, range(len(frames))), strict=True)
        with self._store.transaction():
            self._store.put_back(frames.minute, Form.of(frames), numbered, time.time())
            self._store.finish(parcel)
        _log.warning("To be sent again, as late: %s.", parcel)
        return True

    def take_refused(self, parcel: Parcel, result: Result) -> bool:
        """As `take_back`, if the back-end refused the whole input for a cause that passes."""
        if result.accepted or result.dropped:
            return False
        if not is_late(parcel.payload):
            return result.code == Code.LATE and self.take_back(parcel)
        if result.code not in (Code.LIMIT_REACHED, Code.FUTURE):
            return False
        self._rest(self._gather_s * _GATHERINGS_PER_REFUSAL)
        return self.take_back(parcel)

    def _rest(self, seconds: float) -> None:
        self._rests_until = max(self._rests_until, time.monotonic() + seconds)
