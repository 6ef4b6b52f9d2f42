"""Turn findings into fines."""

import hashlib

import msgspec

from busproof.checks.model import Finding, Judgement
from busproof.clock import Clock
from busproof.registry import Registry
from busproof.rulebook import Rulebook
from busproof.wire import admin
from busproof.wire.codes import Code, Rejection
from busproof.wire.notice_base import Notice
from busproof.wire.notices import Fine, Shortfall
from busproof.wire.replies import FineReply
from busproof.wire.rules import Tariff

_EVIDENCE_LEAD_S = 600


class Ledger:
    def __init__(
        self, deployment: bytes, registry: Registry, rulebook: Rulebook, clock: Clock
    ) -> None:
        self._deployment = deployment
        self._registry = registry
        self._rulebook = rulebook
        self._clock = clock

    def issue(self, finding: Finding, judgement: Judgement) -> Fine | None:
        """The fine for a finding, or None if there is to be none."""
        version = self._rulebook.at(finding.rules_time)
        amount_cents = _amount_cents(finding, version.rules.tariff)
        device = self._registry.devices[finding.device]
        operator = finding.operator or device.operator
        if not amount_cents or operator is None:
            return None
        subject = (finding.kind, device.id, finding.line, finding.trip, finding.start, finding.end)
        now = self._clock.now
        return Fine(
            id=hashlib.sha256(self._deployment + msgspec.json.encode(subject)).hexdigest()[:16],
            kind=finding.kind,
            operator=operator,
            vehicle=device.id or None,
            line=finding.line,
            trip=finding.trip,
            service_date=finding.service_date,
            start=finding.start,
            end=finding.end,
            amount_cents=amount_cents,
            currency=version.rules.currency,
            rules_version=version.version,
            timetable_version=finding.timetable_version,
            issued=now,
            appeal_until=now + version.rules.appeals.appeal_period_s,
            inputs=(
                self._clock.first_input_since(finding.start - _EVIDENCE_LEAD_S),
                self._clock.input_index,
            ),
            evidence=finding.evidence,
        )

    def advance(self, now: int) -> list[bytes]:
        """The encoded notices for deadlines and settlements that are due."""
        return []

    def check(
        self, command: admin.Waive | admin.Appeal | admin.Ruling, sender: str, now: int
    ) -> None:
        """Raise Rejection unless `apply` will succeed, even after `advance(now)`."""
        raise Rejection(Code.NOT_FOUND, "no such fine")

    def apply(self, command: admin.Waive | admin.Appeal | admin.Ruling, now: int) -> list[Notice]:
        return []

    def waivers(self) -> list[admin.Waive]:
        return []

    def describe(self, fine_id: str) -> FineReply:
        raise Rejection(Code.NOT_FOUND, "no such fine")


def _amount_cents(finding: Finding, tariff: Tariff) -> int:
    if isinstance(finding.evidence, Shortfall):
        below_percent = finding.evidence.below_percent
        bands = tariff.service_shortfall
        return next(band.amount_cents for band in bands if band.below_percent == below_percent)
    return int(getattr(tariff, f"{finding.kind}_cents"))
