import gzip
import json

import pytest
from msgspec.structs import replace

from busproof import __version__
from busproof.wire import admin, notices, reports, settlement
from busproof_tools.verify.outcome import Replay
from tests.harness import GENESIS, STRANGER, Backend, key_for
from tests.tools.story import CITY, DAY, GATEWAY, busproof, write_log


class Files:
    def __init__(self, folder):
        self.inputs, self.notices = folder / "inputs.jsonl", folder / "notices.jsonl"
        tick = admin.encode(admin.Tick())
        self.fine, self.lines = write_log(self.inputs, lambda f: [(f.issued + 4 * DAY, CITY, tick)])
        self.at = next(n for n, line in enumerate(self.lines) if b'"type":"fine"' in line)

    def verify(self, *options):
        self.notices.write_bytes(b"".join(self.lines))
        return busproof("verify", "--inputs", self.inputs, "--notices", self.notices, *options)

    def edit_inputs(self, old, new):
        text = self.inputs.read_text()
        assert old in text
        self.inputs.write_text(text.replace(old, new, 1))


@pytest.fixture
def files(tmp_path):
    return Files(tmp_path)


def test_a_true_copy_passes(files):
    status, text = files.verify()
    assert (status, f"Verified: {len(files.lines)} notices" in text) == (0, True)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (b'"operator":"A"', b'"operator":"B"', 'operator is "B", not "A"'),
        (b'"limit_m":100', b'"limit_m":100.0', "evidence.limit_m is 100.0, not 100"),
        (b'"id":"', b'"id":"0', "id is"),
        (b'"v":1', b'"v":2', "v is 2, not 1"),
        (b'"amount_cents"', b'"amount_cents":1,"amount_cents"', "cannot be read"),
        (b'"track":', b'"track":' + b"[" * 200_000, "cannot be read"),
        (b'"operator":"A"', b'"operator":"\\u001b[2J"', "operator is"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_an_altered_fine_is_named_with_its_field(files, old, new, words):
    files.lines[files.at] = files.lines[files.at].replace(old, new)
    status, text = files.verify()
    assert status == 1
    assert f"altered: fine {files.fine.id}" in text
    assert words in text and f"line {files.at + 1}," in text and "\x1b" not in text


def test_an_altered_settlement_is_named_with_its_field(files):
    true = settlement.decode(bytes.fromhex(json.loads(files.lines[-1])["abi"][2:]))
    files.lines[-1] = notices.as_line(settlement.encode(replace(true, amount_cents=1)))
    assert "amount_cents is 1, not 10000" in files.verify().text


@pytest.mark.parametrize("place", ["first", "before", "after", "last"])
@pytest.mark.parametrize("prefix", ["", "f"])
def test_an_invented_or_repeated_fine_is_named(files, place, prefix):
    invented = files.lines[files.at].replace(b'"id":"', b'"id":"' + prefix.encode())
    at = {"first": 0, "before": files.at, "after": files.at + 1, "last": len(files.lines)}[place]
    files.lines.insert(at, invented)
    status, text = files.verify()
    assert (status, f"invented: fine {prefix}{files.fine.id}" in text) == (1, True)


def test_a_withheld_fine_is_named(files):
    del files.lines[files.at]
    status, text = files.verify()
    assert (status, f"withheld: fine {files.fine.id}" in text) == (1, True)


@pytest.mark.parametrize(("kept", "words"), [(0, "the rules notice"), (-1, "the settlement of")])
def test_a_list_that_ends_early_withholds_the_rest(files, kept, words):
    del files.lines[kept:]
    status, text = files.verify()
    assert (status, f"withheld: {words}" in text) == (1, True)


def test_notices_out_of_order_are_told_apart(files):
    files.lines[:2] = files.lines[1::-1]
    assert "altered order: the timetable notice stands where the rules" in files.verify().text


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: ("\n" + text.replace("\n", " \n\n")).encode(),
        lambda text: text.rstrip().encode(),
        lambda text: gzip.compress(text.encode()),
        lambda text: "\n".join(
            json.dumps(json.loads(line), sort_keys=True) for line in text.splitlines()
        ).encode(),
    ],
)
def test_the_way_a_file_was_saved_is_not_fraud(files, save):
    files.inputs.write_bytes(save(files.inputs.read_text()))
    files.lines = [save(b"".join(files.lines).decode())]
    assert files.verify().status == 0


@pytest.mark.parametrize("name", ["Ипподром".encode("cp1251"), "Ipê ".encode() + b"Ip\xea"])
def test_a_legacy_code_page_is_refused_and_not_guessed_at(files, name):
    files.lines[files.at] = files.lines[files.at].replace(b"bus1", name)
    status, text = files.verify()
    assert (status, "save it as UTF-8" in text) == (2, True)


def test_the_largest_input_that_a_stranger_can_send_does_not_stop_a_check(files):
    huge = bytes(2_097_088)
    _, files.lines = write_log(files.inputs, lambda fine: [(fine.issued, GATEWAY, huge)])
    assert files.verify().status == 0


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (f'"release":"{__version__}"', '"release":"9.0.0"', "made by release 9.0.0"),
        ('"name":"busproof"', '"name":"other"', "no report's signature holds"),
        (CITY.address.lower(), "0x" + "11" * 20, "every input is refused"),
    ],
)
def test_another_release_or_genesis_is_not_called_fraud(files, old, new, words):
    files.edit_inputs(old, new)
    del files.lines[files.at]
    status, text = files.verify()
    assert (status, words in text, "DIFFERENCE" in text) == (2, True, False)
    assert files.verify("--insist").status == 1


def test_a_strangers_bad_signature_casts_no_doubt_where_no_device_has_a_key():
    backend = Backend()
    (number,) = backend.enrol("bus")
    report = reports.Report(number, backend.now // 60, [])
    record = reports.sign_report(report, GENESIS.deployment, key_for("stranger"))
    (batch,) = reports.encode_batches(report.minute, [record], signed=True)
    assert backend.send(batch, STRANGER).code == "bad_signature"
    replay = Replay(GENESIS)
    for item in backend.inputs:
        replay.advance(item)
    assert replay.genesis_mismatches() == []


def test_a_log_is_held_to_the_genesis_that_the_user_knows(files):
    assert files.verify("--city", CITY.address, "--deployment", "busproof").status == 0
    status, text = files.verify("--city", GATEWAY.address)
    assert (status, "another genesis" in text) == (2, True)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"index":3,', '"index":4,', "input 4 stands where input 3 was due"),
        ('"version":1', '"version":2', "needs a newer busproof"),
        ('"payload":"0x', '"payload":"0xz', "line 2: the payload is not hex"),
    ],
)
def test_a_damaged_log_is_unusable(files, old, new, words):
    files.edit_inputs(old, new)
    status, text = files.verify()
    assert (status, words in text, "inputs.jsonl" in text) == (2, True, True)


def test_files_that_are_swapped_or_missing_are_unusable(files):
    files.verify()
    for arguments, words in (
        (("--inputs", files.notices, "--notices", files.inputs), "not an input log's header"),
        (("--inputs", files.inputs, "--notices", files.inputs), "not a notice"),
        (("--inputs", files.inputs, "--notices", "absent"), "no such file"),
        (("--inputs", files.inputs), "go together"),
    ):
        status, text = busproof("verify", *arguments)
        assert (status, words in text) == (2, True)
