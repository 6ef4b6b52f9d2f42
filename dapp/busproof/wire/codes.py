"""Stable reason codes. A published code keeps its spelling and its meaning."""

from enum import StrEnum


class Code(StrEnum):
    """Why an input, or one report in it, was refused."""

    MALFORMED = "malformed"
    OVERSIZED = "oversized"
    TRUNCATED = "truncated"
    UNSUPPORTED_VERSION = "unsupported_version"
    UNAUTHORISED = "unauthorised"
    LIMIT_REACHED = "limit_reached"
    NOT_FOUND = "not_found"
    CONFLICT = "conflict"
    IN_THE_PAST = "in_the_past"
    INVALID_RULES = "invalid_rules"
    INVALID_TIMETABLE = "invalid_timetable"
    UNKNOWN_DEVICE = "unknown_device"
    REVOKED = "revoked"
    SIGNATURE_REQUIRED = "signature_required"
    BAD_SIGNATURE = "bad_signature"
    DUPLICATE = "duplicate"
    LATE = "late"
    FUTURE = "future"
    CLOCK_ROLLOVER = "clock_rollover"
    NOT_INDEPENDENT = "not_independent"
    INTERNAL_FAULT = "internal_fault"


class Rejection(Exception):
    """An input that is refused whole. It is raised only before anything has changed."""

    def __init__(self, code: Code, detail: str) -> None:
        super().__init__(f"{code}: {detail}")
        self.code = code
        self.detail = detail


class TableFull(Exception):
    """Judging met a bound on memory. Whoever catches this forgets the work under way."""
