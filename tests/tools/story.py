"""One bus that signs its way through a detour, and the means to run commands on the outcome."""

import sys
from contextlib import redirect_stderr, redirect_stdout
from io import BytesIO, TextIOWrapper
from typing import NamedTuple
from unittest.mock import patch

import pytest

from busproof.app import App
from busproof.wire import admin, notices, reports, timetable
from busproof.wire.envelope import Genesis
from busproof.wire.rules import AppealRules, Rules, TimetableRules
from busproof_tools.chain.keys import DEV_CITY, DEV_GATEWAY, DEV_OPERATOR, dev_account
from busproof_tools.cli.main import main
from busproof_tools.inputs import Sequencer
from tests.harness import key_for
from tests.town import EIGHT, Town, drive, reported

DAY = 86_400
START = EIGHT - 3600
RULES = Rules(appeals=AppealRules(2 * DAY, 3 * DAY), timetable=TimetableRules(judge_absence=False))
CITY, GATEWAY, OPERATOR = map(dev_account, (DEV_CITY, DEV_GATEWAY, DEV_OPERATOR))


class Done(NamedTuple):
    status: int
    text: str


def busproof(*arguments):
    """Run a command through the real entry point, with both its streams in one text."""
    out = TextIOWrapper(BytesIO(), "utf-8", write_through=True)
    with (
        patch.object(sys, "argv", ["busproof", *map(str, arguments)]),
        redirect_stdout(out),
        redirect_stderr(out),
        pytest.raises(SystemExit) as exit_,
    ):
        main()
    return Done(exit_.value.code, out.buffer.getvalue().decode())


def detour(deployment):
    """(time, account, payload) for each input of a morning that ends in one off_route fine."""
    town = Town()
    town.pattern([(0, 0), (3000, 0)], (0, 3000))
    town.trip("T", EIGHT, timepoints=[0])
    bus = admin.Device("bus1", operator="A", key=bytes(key_for("bus1").verify_key).hex())
    operators = admin.Operator("A", address=OPERATOR.address), admin.Operator("B")
    for command in (admin.SetRules(RULES), admin.Enrol(operators, (bus,))):
        yield None, CITY, admin.encode(command)
    for payload in timetable.encode(town.table, "America/Sao_Paulo"):
        yield None, CITY, payload
    corners = (0, 0), (1000, 0), (1000, 600), (1800, 600), (1800, 0), (3000, 0)
    for report in reported(drive(EIGHT, *corners, 60, pace_m_s=10), trip="T"):
        record = reports.sign_report(report, deployment, key_for("bus1"))
        (batch,) = reports.encode_batches(report.minute, [record], signed=True)
        yield report.minute * 60 + 65, GATEWAY, batch
    yield EIGHT + 3 * 3600, CITY, admin.encode(admin.Tick())


def play(stack):
    """Put the morning on the chain, and return its fine."""
    for time, account, payload in detour(stack.genesis.deployment):
        if time:
            stack.set_time(time)
        assert stack.send(payload, account).accepted
    return _the_fine(notice.payload for notice in stack.client.notices())


def pass_days(stack, days):
    stack.set_time(stack.chain.time() + days * DAY)
    assert stack.send(admin.Tick()).accepted


def write_log(path, later=lambda fine: ()):
    """The morning as an input log, then the inputs that `later` makes for its fine.

    Returns the fine, and the notices as the lines of notices.jsonl.
    """
    genesis = Genesis(CITY.address.lower())
    app, payloads = App(genesis), []
    with path.open("wb") as file:
        log = Sequencer(genesis, file)

        def add(steps):
            for time, account, payload in steps:
                payloads.extend(
                    app.advance(log.add(account.address, time or START, payload)).notices
                )

        add(detour(genesis.deployment))
        fine = _the_fine(payloads)
        add(later(fine))
    return fine, list(map(notices.as_line, payloads))


def _the_fine(payloads):
    (fine,) = (n for n in map(notices.decode, payloads) if isinstance(n, notices.Fine))
    return fine
