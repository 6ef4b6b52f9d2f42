"""The real back-end, with findings handed to its ledger directly."""

from busproof.offences.finding import Finding, Judgement
from busproof.wire import admin, notices, settlement
from busproof.wire.ledger_notices import StatusNotice
from busproof.wire.rules import AppealRules, Rules
from tests.harness import MIDNIGHT, Backend

HOUR, DAY = 3600, 86_400
ADDRESS_A, ADDRESS_B = "0x" + "aa" * 20, "0x" + "bb" * 20
RULES = Rules(appeals=AppealRules(appeal_period_s=2 * DAY, ruling_deadline_s=3 * DAY))


class Court(Backend):
    def __init__(self, rules=RULES):
        super().__init__(MIDNIGHT + 12 * HOUR, rules)
        self.ledger = self.app._state.ledger
        self.judgement = Judgement()
        self._count = 0

    def finding(self, kind="missed_trip", **fields):
        self._count += 1
        evidence = notices.MissedTrip(0, self.now)
        if kind == "service_shortfall":
            evidence = notices.Shortfall(1000, 500, 60)
        usual = {"start": self.now - 600, "end": self.now - 300, "operator": "A", "line": "L"}
        usual |= {"trip": f"trip {self._count}", "rules_time": self.now, "evidence": evidence}
        return Finding(kind, **usual | fields)

    def fine(self, kind="missed_trip", **fields):
        return self.ledger.issue(self.finding(kind, **fields), self.judgement)

    def appeal(self, fine, sender=ADDRESS_A, at=None):
        return self.command(admin.Appeal(fine.id, "road closed"), sender, at)

    def rule(self, fine, decision, **options):
        return self.command(admin.Ruling(fine.id, decision, "looked into"), **options)

    def waive(self, name="works", **fields):
        usual = {"start": self.now - HOUR, "end": self.now + HOUR, "reason": "road works"}
        return self.command(admin.Waive(name, **usual | fields))

    def changes(self):
        return [change for notice in self.notices(StatusNotice) for change in notice.changes]

    def history(self, fine):
        return [(c.status, c.cause) for c in self.changes() if c.fine == fine.id]

    def settlements(self):
        return [settlement.decode(p) for p in self.payloads if not p.startswith(b"{")]

    def charges(self):
        return [s for s in self.settlements() if s.fines]
