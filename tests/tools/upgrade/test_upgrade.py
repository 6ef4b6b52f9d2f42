"""A live city moves, with its gateway, dashboard and bonds, on the real contracts."""

import io
import re
import subprocess
import sys
import tarfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest
import requests

from busproof.wire import admin, notices, reports, timetable
from busproof.wire.replies import FineReply, Status
from busproof.wire.settlement import operator_key
from busproof.wire.succession import SEALED
from busproof_client.node import NodeClient
from busproof_tools.chain.addresses import DEV_DAPP, INPUT_BOX
from busproof_tools.chain.connection import Chain
from busproof_tools.chain.desk import Desk
from busproof_tools.chain.keys import dev_account
from busproof_tools.chain.rollup import Rollup
from busproof_tools.dashboard.node_source import NodeSource
from busproof_tools.dashboard.serving import node_dashboard
from busproof_tools.escrow.contract import Escrow
from busproof_tools.gateway.limits import Tokens
from busproof_tools.gateway.service import open_gateway
from busproof_tools.gateway.settings import Settings
from busproof_tools.gateway.web import serve_gateway
from busproof_tools.node.embedded import NodeSettings, serve_node
from busproof_tools.upgrade import moving
from busproof_tools.upgrade.predecessor import Predecessor
from busproof_web import settings as web
from tests.chain_fixtures import PATIENCE_S, Stack, running_chain, wait_for
from tests.harness import key_for, place
from tests.tools.story import CITY, DAY, GATEWAY, OPERATOR, RULES, START, busproof, pass_days
from tests.town import EIGHT, Town, drive, reported

FIRST_RELEASE = "b860347"
BUSES = ("bus1", "bus2", "bus3", "bus4")
MOVE = EIGHT + DAY + 4 * 3600
TREASURY, A = dev_account(8), operator_key("A")
WEI_PER_FINE = 100_00 * 10**10


@pytest.fixture(scope="module")
def first_release(tmp_path_factory):
    """The command that runs its back-end."""
    git = ["git", "-C", Path(__file__).parents[3], "archive", FIRST_RELEASE, "dapp"]
    if (done := subprocess.run(git, capture_output=True)).returncode:
        pytest.skip(f"the history lacks {FIRST_RELEASE}")
    with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
        archive.extractall(folder := tmp_path_factory.mktemp("first"), filter="data")
    start = "import runpy, sys; sys.path.insert(0, sys.argv[1]); runpy.run_module('busproof')"
    return sys.executable, "-c", start, str(folder / "dapp")


@contextmanager
def two_applications(**old_settings):
    with running_chain("anvil", START) as rpc_url, ExitStack() as stack:
        yield [
            Stack(rpc_url, stack.enter_context(serve_node(rpc_url, NodeSettings(**settings))))
            for settings in (
                {"rollups": "1.5", "claim_every_s": None, **old_settings},
                {"rollups": "2", "claim_every_s": None, "name": "second"},
            )
        ]


def four_detours(stack):
    town = Town(days=9)
    for bus in BUSES:
        town.trip(bus, EIGHT, town.pattern([(0, 0), (3000, 0)], (0, 3000), bus), timepoints=[0])
    devices = tuple(
        admin.Device(bus, operator="A", key=bytes(key_for(bus).verify_key).hex())
        for bus in (*BUSES, "sold")
    )
    operator, gateway = (
        admin.Operator("A", address=OPERATOR.address),
        admin.Gateway(GATEWAY.address),
    )
    for payload in (
        admin.SetRules(RULES),
        admin.Enrol((operator,), devices, (gateway,)),
        admin.Revoke(("sold",)),
        admin.Waive("fair", EIGHT + 5 * DAY, EIGHT + 6 * DAY, "A fair"),
        *timetable.encode(Town().table, "UTC"),
        *timetable.encode(town.table, "UTC"),
    ):
        assert stack.send(payload).accepted
    corners = (0, 0), (1000, 0), (1000, 600), (1800, 600), (1800, 0), (3000, 0)
    for report in reported(drive(EIGHT, *corners, 60, pace_m_s=10)):
        stack.set_time(report.minute * 60 + 65)
        assert stack.send(batch_of(stack, report, *BUSES), GATEWAY).accepted
    stack.set_time(EIGHT + 3 * 3600)
    stack.send(admin.Tick())
    decoded = (notices.decode(notice.payload) for notice in stack.client.notices())
    return [notice for notice in decoded if isinstance(notice, notices.Fine)]


def batch_of(stack, report, *buses):
    signed = (
        reports.sign_report(
            report._replace(device=number, trip_id=bus), stack.genesis.deployment, key_for(bus)
        )
        for number, bus in enumerate(buses, 1)
    )
    return next(reports.encode_batches(report.minute, signed, signed=True))


def standing(minute):
    return reports.Report(1, minute, [reports.Fix(0, *place(0))])


def run(stack, *words, status=0):
    dapp = (
        ()
        if words[0] == "escrow" and words[1] != "deploy"
        else ("--dapp", stack.rollup.dapp.address)
    )
    done = busproof(*words, "--rpc", stack.rpc_url, "--graphql", stack.graphql_url, *dapp)
    assert done.status == status, done.text
    return done.text


def announce(old, new, **options):
    target = "--new-dapp", new.rollup.dapp.address, "--new-node", new.graphql_url
    return run(old, "city", "upgrade", *target, "--at", MOVE, "--yes", **options)


def escrow_of(stack):
    text = run(stack, "escrow", "deploy", "--treasury", TREASURY.address, "--rate", "0.000001")
    return Escrow(stack.chain, re.search(r"Escrow +(0x\w+)", text)[1])


def test_a_live_city_moves_from_the_first_release_to_rollups_2(
    first_release, tmp_path, monkeypatch
):
    with two_applications(command=first_release) as (old, new), ExitStack() as stack:
        assert old.client.inspect("status", Status).source == ""
        still_open, appealed, unsettled, settled = four_detours(old)
        old_escrow = escrow_of(old)
        old_escrow.deposit(OPERATOR, A, 10 * WEI_PER_FINE)
        for fine in (appealed, unsettled, settled):
            assert old.send(admin.Appeal(fine.id, "Road works"), OPERATOR).accepted
        assert old.send(admin.Ruling(settled.id, "uphold", "There were none")).accepted
        announce(old, new)
        assert "has announced a move" in run(old, "verify")
        assert "is announced for" in run(old, "city", "upgrade", "--yes", status=2)

        rollup, node = Rollup(Chain(old.rpc_url)), NodeClient(old.graphql_url, PATIENCE_S)
        parts = tmp_path, rollup, node, GATEWAY, Settings(gather_s=0, registry_poll_s=0)
        gateway = stack.enter_context(open_gateway(*parts, background=False))
        gateway_url = stack.enter_context(serve_gateway(gateway, Tokens({}), "127.0.0.1", 0))
        chain = web.Chain(old.rollup.dapp.address)
        pages = stack.enter_context(
            node_dashboard(old.graphql_url, web.Settings(chain, poll_s=0.2))
        )

        old.set_time(MOVE - 60)
        assert old.send(admin.Ruling(unsettled.id, "uphold", "There were none")).accepted
        old.set_time(MOVE + 600)
        with monkeypatch.context() as patch:  # The command is cut off between the two applications.
            send = moving._send_missing
            patch.setattr(
                moving, "_send_missing", lambda d, p: send(d, p[:4]) or (p[1:] and 1 // 0)
            )
            with pytest.raises(ZeroDivisionError):
                run(old, "city", "upgrade", "--yes")
        gateway.step()
        assert gateway._directory.copy.registry.active.tolist() == [0, 1, 1, 1, 1, 0]
        assert "has not opened yet" in run(old, "verify", status=2)
        assert "carried: 3" in run(old, "city", "upgrade", "--yes")
        assert "has moved already" in run(old, "city", "upgrade", "--yes")

        # The old application takes nothing more, and the new one no minute of the old one's.
        was, now = old.client.inspect("status", Status), new.client.inspect("status", Status)
        assert (was.city, now.city) == (SEALED, CITY.address.lower())
        facts = ("deployment", "devices", "rules_version", "timetable_version")
        assert all(getattr(was, fact) == getattr(now, fact) for fact in facts)
        minute = now.move.opened // 60
        old.set_time(minute * 60 + 65)
        for payload, sender in (
            (admin.Tick(), CITY),
            (admin.Appeal(still_open.id, "Again"), OPERATOR),
            (batch_of(old, standing(minute), "bus1"), GATEWAY),
        ):
            assert not old.send(payload, sender).accepted
        assert new.send(batch_of(old, standing(minute - 1), "bus1"), CITY).code == "late"
        assert new.send(admin.Carry()).code == "conflict"

        # The gateway follows, and a bus's old key and number hold.
        gateway.step()
        answer = requests.post(f"{gateway_url}/v1/reports", batch_of(old, standing(minute), "bus1"))
        assert answer.ok, answer.text
        wait_for(lambda: gateway.step() or gateway.counts().get(("reports_delivered", "")))
        assert new.client.inspect("epochs", dict)["open"][0]["reports"] == 1

        # The pause is added to the time to appeal, and commands follow from the old address.
        deadline = new.client.inspect(f"fine/{still_open.id}", FineReply).deadline
        assert 600 <= deadline - still_open.appeal_until <= now.move.opened - MOVE
        assert "has moved to" in run(
            old, "city", "ruling", appealed.id, "cancel", "--reason", "True"
        )

        # No bond answers to the new application until its holder takes it there.
        new_escrow = escrow_of(new)
        at_old, at_new = ("--escrow", old_escrow.address), ("--escrow", new_escrow.address)
        for _ in range(2):
            pass_days(new, 1)
        old.node.claim()
        new.node.claim()
        run(new, "escrow", "settle", *at_new)
        assert new_escrow.account(A)[:2] == (0, 2 * WEI_PER_FINE)
        assert "named no successor" in run(
            old, "escrow", "move", "--operator", "A", *at_old, status=2
        )
        with monkeypatch.context() as patch:
            patch.setenv("BUSPROOF_PRIVATE_KEY", TREASURY.key.hex())
            run(old, "escrow", "succeed", new_escrow.address, *at_old)
        assert old_escrow.account(A).bonded == 9 * WEI_PER_FINE
        run(old, "escrow", "move", "--operator", "A", *at_old)
        run(old, "escrow", "settle", *at_old)
        assert (old_escrow.account(A)[:2], new_escrow.account(A)[:2]) == (
            (0, 0),
            (7 * WEI_PER_FINE, 0),
        )

        def statuses():
            listed = requests.get(f"{pages}/api/fines").json()["fines"]
            return {fine["id"]: fine["status"] for fine in listed}

        ends = {fine.id: "final" for fine in (still_open, unsettled, settled)}
        wait_for(lambda: statuses() == ends | {appealed.id: "cancelled"})
        assert old.rollup.dapp.address in requests.get(f"{pages}/fines/{settled.id}").text
        total = sum(each.client.notice_page(0, 0).total for each in (old, new))
        restarted = NodeSource(old.graphql_url).notices(total - 1, 5)
        assert (restarted.total, len(restarted.entries)) == (total, 1)

        text = run(old, "verify")
        assert "was given just what it held" in text and text.count("Verified: ") == 2
        assert "from before sources had a hash" in text


def test_verify_catches_a_city_that_writes_a_fine_in_on_the_way(monkeypatch):
    with two_applications() as (old, new):
        four_detours(old)
        announce(old, new)
        run(old, "city", "upgrade", "--cancel")
        assert "no upgrade is announced" in run(old, "city", "upgrade", "--yes", status=2)
        announce(old, new)
        ticker = Desk(old.rpc_url, DEV_DAPP, INPUT_BOX, old.graphql_url, None, PATIENCE_S, 0)
        assert not ticker._await_move(0)  # A refusal before the time is a refusal.
        old.set_time(MOVE + 600)
        true = Predecessor.hand_over
        with monkeypatch.context() as patch:
            raised = (b'"USD",10000,', b'"USD",90000,')
            patch.setattr(Predecessor, "hand_over", lambda p: (x.replace(*raised) for x in true(p)))
            run(old, "city", "upgrade", "--yes")
        assert "false upgrade: what the old application held" in run(old, "verify", status=1)
        assert ticker._await_move(0) and ticker.rollup.dapp.address == new.rollup.dapp.address
