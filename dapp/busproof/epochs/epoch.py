"""What a closed minute holds, and how much work one input may do."""

from dataclasses import dataclass

from busproof.arithmetic.columns import Flags
from busproof.city.registry import Registry
from busproof.wire.batch import Reports
from busproof.wire.rules import Rules


@dataclass(frozen=True)
class Epoch:
    """One closed minute: at most one report for each device, and none from a revoked one.

    Sightings are as they were sent, so they may name the sender itself or an unknown number.
    """

    minute: int
    block_time: int  # Of the input that closes it.
    reports: Reports
    fix_sheltered: Flags  # The fix lies in a garage or terminal zone.
    rules: Rules
    registry: Registry


@dataclass
class Budget:
    """The work that an input may still do. A unit is about the cost of judging one report."""

    left: int

    def spend(self, units: int) -> None:
        self.left -= units
