"""A statement, from a bus's reports through appeals to payment, on the real contracts."""

import re

from msgspec.structs import replace

from busproof.wire import admin, notices, replies, reports, timetable
from busproof.wire.contract_rules import Contract
from busproof.wire.envelope import INPUT_BYTES_MAX
from busproof.wire.late import as_late
from busproof.wire.statement_notices import Statement
from busproof_tools.appeals import in_inputs
from busproof_tools.feeds.rules import load_rules
from busproof_tools.verify.compare import first_difference
from tests.chain_fixtures import running_stack
from tests.contracts.test_escrow import Commands, balance
from tests.tools.story import GATEWAY, OPERATOR, RULES, START, busproof, pass_days
from tests.town import EIGHT, Town, drive, reported

TERMS = Contract(
    rate_cents_per_km=10_00,
    period="day",
    late_report_days=1,
    late_report_percent=50,
    allowance_permille=0,
    excuse_unticked=False,
)


def morning():
    """Five trips of 3 km. The first is reported in time, the second late, and the rest never."""
    town = Town()
    town.pattern([(0, 0), (3000, 0)], (0, 3000))
    for n in range(5):
        town.trip(f"T{n}", EIGHT + n * 3600, times_s=[0, 300])
    rules = replace(load_rules("contract"), contract=TERMS, appeals=RULES.appeals)
    operators = (admin.Operator("A", address=OPERATOR.address),)
    gateways = (admin.Gateway(GATEWAY.address, ("A",)),)
    yield None, None, admin.SetRules(rules)
    yield None, None, admin.Enrol(operators, (admin.Device("bus1", operator="A"),), gateways)
    yield from ((None, None, payload) for payload in timetable.encode(town.table, "UTC"))
    for start in EIGHT, EIGHT + 3600:
        for report in reported(drive(start - 60, (0, 0), 60, (3000, 0), 60, pace_m_s=10)):
            record = reports.encode_report(report)
            (batch,) = reports.encode_batches(report.minute, [record], signed=False)
            timely = report.minute * 60 + 65, GATEWAY, batch
            yield timely if start == EIGHT else (report.minute * 60 + 7200, GATEWAY, as_late(batch))


def run(*arguments, status=0):
    done = busproof(*arguments, "--reason", "As told")
    assert done.status == status, done.text
    return done.text


def test_a_statement_is_appealed_by_trip_and_amount_and_what_stands_is_paid(monkeypatch):
    with running_stack("anvil", START, claim_every_s=None) as stack:
        for time, account, payload in morning():
            if time:
                stack.set_time(time)
            assert stack.send(payload, account).accepted
        escrow = Commands(stack, monkeypatch)
        escrow.ok("deposit", "250", "--operator", "A")
        pass_days(stack, 2)
        while stack.client.inspect("epochs", replies.EpochsReply).backlog:
            stack.send(admin.Tick())
        decoded = (notices.decode(notice.payload) for notice in stack.client.notices())
        (statement,) = (notice for notice in decoded if isinstance(notice, Statement))
        name, trip_cents = statement.id, statement.planned_cents // 5
        assert statement.deduction_cents == 3 * trip_cents == 90_00
        assert statement.figures.reported_late_m == 3000

        assert "lost nothing" in run("appeal", name, "--trip", "T1", status=2)
        assert "has no trip T9" in run("appeal", name, "--trip", "T9", status=2)
        assert "conflict" in run("appeal", name, "--amount", "90.01", status=2)
        (by_amount,) = re.findall(r"Part (\w+) .* 20.50 USD", run("appeal", name, "--amount", 20.5))
        before = stack.rollup.input_count()
        told = run("appeal", name, "--trip", "T2", "--trip", "T3@2026-03-02", "--trip", "T4")
        parts = dict(re.findall(r"Part (\w+) is under appeal: ([\d.]+) USD", told))
        assert list(parts.values()) == ["30.00", "30.00", "9.50"]
        assert stack.rollup.input_count() == before + 1
        assert "appealed already" in run("appeal", name, "--trip", "T2", status=2)

        run("city", "ruling", name, "uphold", "--trip", "T2", "--amount", "12")
        assert "not under appeal" in run("city", "ruling", name, "cancel", "--trip", "T2", status=2)
        _, third, fourth = parts
        assert "All 2 are final" in run("city", "ruling", third, by_amount, "uphold")
        run("city", "ruling", fourth, "cancel")
        pass_days(stack, 3)
        stack.node.claim()
        assert re.search("A +187.50 USD +0.00 USD +0.00 USD", escrow.ok("settle"))
        assert balance(stack.chain) == (12_00 + 30_00 + 20_50) * 10**10

        assert busproof("verify").status == 0
        told = busproof("explain", third).text
        assert "62.50 USD stands, of which 62.50 USD is final" in told
        assert "for 12.00 USD upheld" in told and "62.50 USD in all" in told
        assert "by late reports" in busproof("explain", "T1").text

    due = notices.as_line(notices.encode(statement))
    other = notices.as_line(notices.encode(replace(statement, deduction_cents=1)))
    assert f"altered: statement {name} (A): deduction_cents is 1" in first_difference(
        [due], [other]
    )


def test_many_go_in_as_few_inputs_as_fit():
    ids = [f"{n:016x}" for n in range(1001)]
    commands = list(in_inputs(ids, lambda some: admin.Appeal(some, "why")))
    assert [len(command.fine) for command in commands] == [500, 500, 1]
    parts = [admin.Part(f"{n:é>120}", 1) for n in range(300)]
    commands = list(in_inputs(parts, lambda some: admin.Appeal(ids[0], "why" * 300, some)))
    assert [part for command in commands for part in command.parts] == parts
    assert len(commands) == 2 and 0 <= INPUT_BYTES_MAX - len(admin.encode(commands[0])) < 300
