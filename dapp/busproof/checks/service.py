"""The timetable checks, as the state machine sees them."""

from busproof.checks.model import Budget, Epoch, Judgement
from busproof.columns import Ints


class ServiceChecks:
    has_backlog = False

    def __init__(self, *parts: object) -> None: ...

    def follow(self, epoch: Epoch) -> None: ...

    def judge_until(self, time: int, budget: Budget, judgement: Judgement) -> None: ...

    def distrust(self, devices: Ints, minute: int) -> None: ...

    def duty_of(self, number: int) -> tuple[str | None, str | None]:
        return None, None
