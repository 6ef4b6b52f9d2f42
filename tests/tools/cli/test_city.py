"""The city's and the operator's commands, on anvil with the real back-end."""

import io
import subprocess
import sys

import pytest

from busproof.wire import admin, notices, replies, reports
from busproof_tools.chain.keys import DEV_GATEWAY, DEV_OPERATOR, DEV_TICKER, dev_account
from busproof_tools.cli.main import main
from tests.chain_fixtures import PATIENCE_S, free_port, running_stack, wait_for
from tests.harness import MIDNIGHT, key_for, place
from tests.tools.feeds.timetables.gtfs_feeds import write_feed

GATEWAY, TICKER, OPERATOR = (dev_account(n) for n in (DEV_GATEWAY, DEV_TICKER, DEV_OPERATOR))
WINDOW = ("--start", "2026-03-10T06:00-03:00", "--end", "2026-03-10T12:00Z")


@pytest.fixture(scope="module")
def stack():
    with running_stack("anvil", MIDNIGHT - 3600, claim_every_s=None) as stack:
        operators = (admin.Operator("A", address=OPERATOR.address),)
        stack.send(admin.Enrol(operators, gateways=(admin.Gateway(GATEWAY.address, ("A",)),)))
        yield stack


@pytest.fixture
def run(stack, monkeypatch, capsys):
    """Run a command, require its exit status, and return all that it printed."""

    def run(*arguments, status=0, key=None, typed=""):
        with monkeypatch.context() as patch, pytest.raises(SystemExit) as ended:
            for name, value in stack.environment.items():
                patch.setenv(name, value)
            patch.setenv("BUSPROOF_PRIVATE_KEY", key.key.hex() if key else "")
            patch.setattr(sys, "argv", ["busproof", *map(str, arguments)])
            patch.setattr(sys, "stdin", io.StringIO(typed))
            main()
        printed = "".join(capsys.readouterr())
        assert ended.value.code == status, printed
        return printed

    return run


def published(stack, kind):
    decoded = (notices.decode(notice.payload) for notice in stack.client.notices())
    return [notice for notice in decoded if isinstance(notice, kind)]


def enrolled(stack, device_id):
    return stack.client.inspect(f"vehicle/{device_id}", replies.VehicleReply).enrolled


def registry(stack):
    return stack.client.inspect("registry", replies.RegistryReply)


def test_rules(run, stack):
    printed = run("city", "rules", "paper", "--effective-from", "2027-01-01T00:00Z")
    (notice,) = published(stack, notices.RulesNotice)
    assert f"version {notice.version}" in printed and notice.effective_from == 1_798_761_600


def test_enrol_and_revoke_one_of_each(run, stack):
    key, other = bytes(key_for("stop").verify_key).hex(), dev_account(6).address
    run("city", "enrol", "operator", "B", "--name", "Viação", "--line", "1", "--line", "2")
    printed = run("city", "enrol", "vehicle", "bus\x1b[2J", "--operator", "B")
    run("city", "enrol", "witness", "stop", "--at", "-22.9,-43.1", "--public-key", key)
    run("city", "enrol", "phone", "rider", "--operator", "B")
    run("city", "enrol", "gateway", other, "--operator", "B")
    run("city", "enrol", "zone", "depot", "--at", "-22.9, -43.1", "--radius-m", 150)
    run("city", "enrol", "ticker", other)
    assert f"bus [2J is device {enrolled(stack, 'bus%1B[2J').number}." in printed
    assert enrolled(stack, "stop").device == admin.Device(
        "stop", "fixed", None, key, -22_90000, -43_10000
    )
    assert enrolled(stack, "rider").device.kind == "phone"
    before = registry(stack)
    assert admin.Operator("B", "Viação", None, ("1", "2")) in before.operators
    assert admin.Gateway(other.lower(), ("B",)) in before.gateways
    assert other.lower() in run("city", "status")

    run("city", "revoke", "--device", "stop", "--gateway", other, "--zone", "depot")
    run("city", "revoke", "--ticker", other)
    after = registry(stack)
    assert enrolled(stack, "stop").revoked and len(after.zones) == len(before.zones) - 1
    assert other.lower() not in run("city", "status")


def test_a_fleet_from_csv_takes_several_inputs(run, stack, tmp_path):
    rows = "".join(f"fleet-{number};C\r\n" for number in range(2500))
    files = {
        "operators": "id,name\nC,Central\n",
        "devices": f"id;operator\r\n{rows}",
        "gateways": f"address,operators\n{dev_account(7).address},C\n",
        "zones": "id,latitude,longitude,radius_m\nyard,-22.9,-43.1,200\n",
        "tickers": f"address\n{dev_account(8).address}\n",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text, "utf-8-sig")
    printed = run("city", "enrol", "csv", *(f"--{name}={tmp_path / name}" for name in files))
    assert printed.count("accepted") == 2
    assert "operators: 1, devices: 2,500, gateways: 1, zones: 1, tickers: 1" in printed
    assert f"fleet-2499 is device {enrolled(stack, 'fleet-2499').number}." in printed


def test_a_timetable_shows_its_cost_and_waits_for_a_yes(run, stack, tmp_path):
    feed, count = write_feed(tmp_path / "feed"), stack.rollup.input_count()
    for typed in ("n\n", ""):
        asked = run("city", "timetable", feed, typed=typed, status=2)
        assert "nothing was sent" in asked and stack.rollup.input_count() == count

    height = stack.chain.final_block()
    printed = run("city", "timetable", feed, "--first-day", "2026-03-10", typed="y\n")
    blocks = range(height + 1, stack.chain.final_block() + 1)
    headers = (stack.chain.rpc("eth_getBlockByNumber", hex(number), False) for number in blocks)
    used = sum(int(header["gasUsed"], 16) for header in headers)
    shown = int(printed.partition(" gas,")[0].split()[-1].replace(",", ""))
    assert used <= shown <= used * 1.05
    assert "1 lines, 1 trips and 6 service days, in America/New_York" in printed
    assert f"version {published(stack, notices.TimetableNotice)[0].version}" in printed


def test_a_waiver(run, stack):
    scope = ("--line", "R", "--area", "-22.9,-43.1,300", "--kind", "off_route")
    run("city", "waive", "parade", *WINDOW, "--reason", "Carnival", *scope)
    (waiver,) = stack.client.inspect("waivers", replies.WaiversReply).waivers
    assert (waiver.start, waiver.end) == (1_773_133_200, 1_773_144_000)
    assert (waiver.lines, waiver.kinds, waiver.areas[0].radius_m) == (("R",), ("off_route",), 300)


def test_an_appeal_and_its_ruling(run, stack):
    devices = tuple(admin.Device(name, operator="A") for name in ("jumper", "leaper"))
    numbers = stack.send(admin.Enrol(devices=devices)).data["devices"].values()
    first = stack.chain.time() // 60 + 1
    for minute in range(12):
        jump_m = 20_000 * (minute >= 6)
        fixes = tuple(
            reports.Fix(second, *place(5 * (60 * minute + second), jump_m))
            for second in range(0, 60, 10)
        )
        made = [reports.Report(number, first + minute, fixes) for number in numbers]
        records = [reports.encode_report(report) for report in made]
        stack.set_time((first + minute) * 60 + 65)
        (payload,) = reports.encode_batches(first + minute, records, signed=False)
        assert stack.send(payload, GATEWAY).accepted
    stack.set_time((first + 30) * 60)
    run("city", "tick")
    upheld, cancelled = (fine.id for fine in published(stack, notices.Fine))

    assert "conflict" in run("city", "ruling", upheld, "uphold", "--reason", "Early", status=2)
    assert "unauthorised" in run("appeal", upheld, "--reason", "Not mine", key=GATEWAY, status=2)
    assert "under appeal" in run("appeal", upheld, "--reason", "A faulty receiver")
    assert "final" in run("city", "ruling", upheld, "uphold", "--reason", "It was sound")
    assert "cancelled" in run("city", "ruling", cancelled, "cancel", "--reason", "Our test")
    changes = [c for notice in published(stack, notices.StatusNotice) for c in notice.changes]
    assert [(change.fine, change.status, change.reason) for change in changes] == [
        (upheld, "appealed", "A faulty receiver"),
        (upheld, "final", "It was sound"),
        (cancelled, "cancelled", "Our test"),
    ]


def test_handing_over_and_back(run, stack):
    heir = dev_account(5)
    run("city", "hand-over", heir.address, typed="\n", status=2)
    run("city", "hand-over", heir.address, "--yes")
    assert f"the city is {heir.address.lower()}" in run("city", "rules", "field", status=2)
    run("city", "hand-over", stack.city.address, key=heir, typed="yes\n")
    assert stack.genesis.city in run("city", "status")


def test_a_refusal_is_printed_with_its_code(run):
    printed = run("city", "enrol", "vehicle", "stray", "--operator", "Z", status=2)
    assert "refused (not_found): operator 'Z' is not enrolled" in printed
    assert "unauthorised" in run("city", "tick", "--every", 60, key=dev_account(4), status=2)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("rules field --effective-from 2020-01-01T00:00Z", "is past"),
        ("rules field --effective-from 2030-01-01T00:00", "with an offset"),
        ("rules field --effective-from 20300101", "with an offset"),
        ("rules field --dapp 0x" + "11" * 20, "check --dapp"),
        ("rules field --keystore missing.json", "missing.json: No such file"),
        ("enrol ticker 0x1234", "not an address"),
        ("enrol vehicle bus --operator A --public-key abc", "64 hex digits"),
        ("enrol zone z --at 91,0 --radius-m 5", "--at"),
        ("enrol zone z --at -22,9,-43,1 --radius-m 5", "decimal points"),
        ("enrol zone z --at 1,1 --radius-m 5000", "radius_m"),
        ("enrol operator " + "x" * 121, "length <= 120"),
        ("enrol csv", "nothing to enrol"),
        ("revoke", "nothing to revoke"),
        (f"waive w {' '.join(WINDOW)} --reason r --kind tardy", "is none of"),
        (f"waive w {' '.join(WINDOW)} --reason r --area 1,2", "--area"),
        (f"waive w {' '.join(WINDOW)} --reason r", "waive the whole city"),
    ],
)
def test_bad_values_cost_no_gas(run, stack, arguments, cause):
    count = stack.rollup.input_count()
    assert cause in run("city", *arguments.split(), status=2)
    assert stack.rollup.input_count() == count


def test_without_its_node_a_command_says_whether_it_sent(run, stack):
    away = ("--graphql", f"http://127.0.0.1:{free_port()}/graphql", "--timeout", 0)
    count = stack.rollup.input_count()
    assert "cannot be reached" in run("city", "rules", "field", *away, status=2)
    assert f"input {count} is on the chain, but" in run("city", "tick", *away, status=2)


def test_ticks_go_on_without_a_node_until_sigterm(stack):
    stack.send(admin.Enrol(tickers=(TICKER.address,)))
    count = stack.rollup.input_count()
    environment = stack.environment | {
        "BUSPROOF_PRIVATE_KEY": TICKER.key.hex(),
        "BUSPROOF_GRAPHQL": f"http://127.0.0.1:{free_port()}/graphql",
    }
    command = [sys.executable, "-m", "busproof_tools", "city", "tick", "--every", "1"]
    with subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True) as process:
        try:
            wait_for(lambda: stack.rollup.input_count() >= count + 3)
            process.terminate()
            assert "ticking on without answers" in process.communicate(timeout=PATIENCE_S)[1]
        finally:
            process.kill()
    assert process.returncode == 0
    stack.node.sync()
    assert stack.client.input(count + 2).status == "ACCEPTED"
