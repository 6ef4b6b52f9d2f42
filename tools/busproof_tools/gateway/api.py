"""The bodies of the gateway's HTTP API, which its clients share."""

from typing import Protocol

from msgspec import UNSET, Struct, UnsetType

from busproof.wire.admin import Ring
from busproof.wire.position_notices import Challenge
from busproof.wire.replies import Enrolled, Reply

FIXES_BODY_BYTES_MAX = 1_000_000
FIXES_PER_POST_MAX = 5000
# Two codes that only a gateway gives. The others are the back-end's.
MINUTE_SENT = "minute_sent"
TRY_LATER = "try_later"


class Unavailable(Exception):
    """Nothing was stored, and the same request may succeed later."""


class Refused(Struct, frozen=True):
    row: int
    code: str
    detail: str = ""


class Receipt(Reply, frozen=True):
    """`stored` rows are on disk now, and `repeated` ones were there already."""

    stored: int = 0
    repeated: int = 0
    refused: list[Refused] = []


class Problem(Reply, frozen=True):
    code: str
    detail: str


class DeviceReply(Reply, frozen=True):
    """Where the gateway takes late reports, those of minutes before `late_before` are late."""

    deployment: str
    enrolled: Enrolled
    late_before: int | UnsetType = UNSET


class ChallengesReply(Reply, frozen=True):
    attestations_min: int
    challenges: list[Challenge]


class PassengersReply(Reply, frozen=True):
    deployment: str
    rings: list[Ring]


class Uplink(Protocol):
    """What a device needs of a gateway. Each call may raise Unavailable or a Rejection."""

    def device(self, number_or_key: str) -> DeviceReply: ...
    def challenges(self, device: int) -> ChallengesReply: ...
    def submit_reports(self, payload: bytes) -> Receipt: ...
    def submit_answer(self, payload: bytes) -> Receipt: ...


class PhoneUplink(Protocol):
    """What a private passenger's phone needs of a gateway."""

    def device(self, number_or_key: str) -> DeviceReply: ...
    def challenges(self, device: int) -> ChallengesReply: ...
    def passengers(self) -> PassengersReply: ...
    def submit_testimony(self, payload: bytes) -> Receipt: ...
