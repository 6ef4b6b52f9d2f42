"""The graduated gate: PROCEED, STEP-UP or DENY, latched for the trip."""

import numpy as np

from busproof.arithmetic.columns import Flags, Ints, ints
from busproof.arithmetic.tables import ByDevice
from busproof.wire.batch import Reports
from busproof.wire.position_rules import GateRules

PROCEED, STEP_UP, DENY = range(3)
_SILENCE_S = 1800  # Ends a trip that has no other end.
_TRIP_MAX_S = 4 * 3600  # Longer than any trip.
# The next state of the latch: a row for its state, a column for what the minute's score asks for.
# A low score never worsens STEP-UP, so an honest bus keeps its chance to answer.
_LATCH = ints(
    (
        (PROCEED, STEP_UP, DENY),
        (STEP_UP, STEP_UP, STEP_UP),
        (DENY, DENY, DENY),
    )
)


class Gates(ByDevice):
    state: Ints
    _duty: Ints
    _trip_start: Ints
    _last_time: Ints
    _cleared_until: Ints

    def start_trips(self, reports: Reports, time: int) -> Ints:
        """Release the latch of the devices that start a trip in this minute, and return them."""
        device = reports.device
        duty = np.where(reports.trip_key > 0, reports.trip_key, -reports.line_key)
        new = (duty != self._duty[device]) & (duty != 0)
        new |= self._last_time[device] < time - _SILENCE_S
        new |= self._trip_start[device] <= time - _TRIP_MAX_S
        self._last_time[device] = time
        starting = device[new]
        self._duty[starting], self._trip_start[starting] = duty[new], time
        self.state[starting] = PROCEED
        return ints(starting)

    def decide(
        self, device: Ints, score: Ints, rejected: Flags, time: int, rules: GateRules
    ) -> Ints:
        doubtful = score < rules.proceed_permille
        hopeless = doubtful & ((score < rules.step_up_permille) | (rules.mode == "binary"))
        # Minutes are judged late, and one that an answer has since made up for asks for nothing.
        asked = (ints(doubtful) + hopeless) * (self._cleared_until[device] <= time)
        state = _LATCH[self.state[device], asked] if rules.latch else asked
        state[rejected] = DENY
        self.state[device] = state
        return state

    def clear(self, device: int, time: int) -> None:
        if self.state[device] == STEP_UP:
            self.state[device], self._cleared_until[device] = PROCEED, time

    def reopen(self, devices: Ints, state: Ints) -> None:
        self.state[devices] = np.maximum(self.state[devices], state)
        self._cleared_until[devices] = 0
