"""`--checkpoints` on input logs: the same results with less judging, and no trust in a bad file."""

import gzip
import hashlib
import io
import json
import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest
from msgspec.structs import replace

from busproof.app import App
from busproof.wire import admin, log
from busproof_tools.checkpoints import files
from busproof_tools.checkpoints import folder as folders
from busproof_tools.checkpoints.printing import print_notices
from tests.tools.story import CITY, DAY, OPERATOR, RULES, busproof, write_log
from tests.town import EIGHT

TICK = admin.encode(admin.Tick())
DATES = [f"2026-03-0{day}" for day in range(3, 8)]


def five_days(fine):
    yield EIGHT + 4 * 3600, CITY, admin.encode(admin.SetRules(replace(RULES, checkpoints=True)))
    yield EIGHT + DAY, OPERATOR, b"refused, and the day's first"
    yield EIGHT + DAY, OPERATOR, admin.encode(admin.Appeal(fine.id, "Road works"))
    yield EIGHT + 2 * DAY, CITY, admin.encode(admin.Ruling(fine.id, "uphold", "There were none"))
    for half_days in range(5, 11):
        yield EIGHT + half_days * DAY // 2, CITY, TICK


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    home = tmp_path_factory.mktemp("made")
    fine, lines = write_log(home / "inputs.jsonl", five_days)
    (home / "notices.jsonl").write_bytes(b"".join(lines))
    done = busproof("replay", home / "inputs.jsonl", "--checkpoints", home / "kept")
    assert done == (0, b"".join(lines).decode())
    return home, fine


@pytest.fixture
def run(made, tmp_path, monkeypatch):
    """A copy of it all. `judged` lists the inputs that a back-end has been given since."""
    home, judged, advance = shutil.copytree(made[0], tmp_path / "run"), [], App.advance
    monkeypatch.setattr(App, "advance", lambda app, i: judged.append(i.index) or advance(app, i))
    inputs, notices, kept = (home / name for name in ("inputs.jsonl", "notices.jsonl", "kept"))
    return SimpleNamespace(
        fine=made[1],
        inputs=inputs,
        notices=notices,
        kept=kept,
        judged=judged,
        states=sorted(kept.glob("*.checkpoint")),
        replay=lambda: busproof("replay", inputs, "--checkpoints", kept),
        verify=lambda *more, folder=kept: busproof(
            "verify", "--inputs", inputs, "--notices", notices, "--checkpoints", folder, *more
        ),
    )


def notices_in(done):
    return [line for line in done.text.splitlines() if line.startswith("{")]


def restate(path, **fields):
    """Rewrite a header as a forger would, with a check that holds."""
    line, _, body = path.read_bytes().split(b"\n", 2)
    line = json.dumps(json.loads(line) | fields).encode() + b"\n"
    path.write_bytes(line + files.hash_of(line).encode() + b"\n" + body)


def downloaded(run, *states):
    (folder := run.kept.with_name("downloads")).mkdir()
    return folder, [folder / shutil.copy(state, folder) for state in states]


def test_each_day_gets_a_checkpoint_with_the_hash_that_was_published(run):
    assert [path.name[:10] for path in run.states] == [*DATES, DATES[-1]]
    published = [json.loads(line) for line in run.notices.read_bytes().splitlines()]
    bodies = (gzip.decompress(path.read_bytes().split(b"\n", 2)[2]) for path in run.states[:-1])
    assert [hashlib.blake2b(body, digest_size=32).hexdigest() for body in bodies] == [
        notice["hash"] for notice in published if notice["type"] == "checkpoint"
    ]


def test_a_replay_judges_only_what_is_new_and_prints_every_notice(run):
    *_, last = log.read(run.inputs.read_bytes().splitlines())[1]
    with run.inputs.open("ab") as file:
        file.write(log.input_line(replace(last, index=last.index + 1, timestamp=EIGHT + 6 * DAY)))
    done = run.replay()
    assert run.judged == [last.index + 1]
    assert f"starting from {run.states[-1]}" in done.text
    assert notices_in(done) == notices_in(busproof("replay", run.inputs))
    assert not run.states[-1].exists() and all(path.exists() for path in run.states[:-1])


def test_a_log_in_a_pipe_is_read_again_if_it_must_be(run):
    class Pipe(io.BytesIO):
        def seekable(self):
            return False

    run.states[-1].write_bytes(run.states[-1].read_bytes()[:-1])
    print_notices(Pipe(run.inputs.read_bytes()), run.kept, out := io.BytesIO())
    assert out.getvalue() == run.notices.read_bytes()


def test_explain_gives_the_same_evidence_without_judging(run):
    explain = "explain", run.fine.id, "--inputs", run.inputs, "--json"
    assert busproof(*explain, run.kept / "quick.json", "--checkpoints", run.kept).status == 0
    assert run.judged == []
    assert (
        busproof(*explain, run.kept / "first.json", "--checkpoints", run.kept / "new").status == 0
    )
    assert busproof(*explain, run.kept / "slow.json").status == 0
    quick, first, slow = (json.loads(p.read_text()) for p in run.kept.glob("*.json"))
    assert quick == first == slow
    assert quick["settlement"] and len(quick["reports"]) > 3


def test_verify_still_finds_a_lie_from_before_its_checkpoint(run):
    status, text = run.verify()
    assert (status, run.judged) == (0, []) and "from your replay" in text
    run.notices.write_bytes(run.notices.read_bytes().replace(b'cents":10000,"cu', b'cents":9,"cu'))
    status, text = run.verify()
    assert status == 1 and f"altered: fine {run.fine.id}" in text


def flip(path, at):
    content = bytearray(path.read_bytes())
    content[at] ^= 1
    path.write_bytes(content)


def bomb(path):
    line, check, _ = path.read_bytes().split(b"\n", 2)
    path.write_bytes(line + b"\n" + check + b"\n" + gzip.compress(bytes(1 << 20)) * 3)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda path: flip(path, 200), "header is damaged"),
        (lambda path: flip(path, -500), "is damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:-9]), "is damaged"),
        (lambda path: path.write_bytes(b""), "no file of busproof's"),
        (lambda path: path.unlink() or path.mkdir(), "not a file"),
        (bomb, "expands to over"),
        (lambda path: restate(path, hash="0" * 64), "another hash"),
        (lambda path: restate(path, version=2, release="9.0"), "version 2, of release 9.0"),
        (lambda path: restate(path, source="0" * 64), "another program made it"),
        (lambda path: restate(path, genesis={"city": "0x" + "11" * 20}), "another deployment"),
        (lambda path: flip(path.with_suffix(".journal"), -20), "is damaged"),
        (lambda path: path.with_suffix(".journal").unlink(), "no journals here lead to it"),
    ],
)
def test_a_bad_file_is_named_and_the_one_before_it_is_used(run, spoil, cause, monkeypatch):
    monkeypatch.setattr(files, "BYTES_MAX", 2 << 20)
    spoil(run.states[-1])
    done = run.replay()
    assert f"not using {run.states[-1].with_suffix('')}" in done.text and cause in done.text
    assert f"starting from {run.states[-2]}" in done.text
    if run.states[-1].is_file():
        assert (done.status, notices_in(done)) == (0, run.notices.read_text().splitlines())


def test_a_log_that_differs_anywhere_before_a_checkpoint_does_not_fit_it(run):
    run.inputs.write_bytes(run.inputs.read_bytes().replace(b"Road".hex().encode(), b"52656164"))
    done = run.replay()
    assert "and 4 more: other inputs led to it" in done.text
    assert f"starting from {run.states[0]}" in done.text
    assert notices_in(done) == notices_in(busproof("replay", run.inputs))


def test_a_shorter_log_uses_the_latest_checkpoint_within_it(run):
    run.inputs.write_bytes(b"".join(run.inputs.read_bytes().splitlines(keepends=True)[:-2]))
    done = run.replay()
    assert "beyond the last input" in done.text and len(run.judged) == 1
    assert notices_in(done) == notices_in(busproof("replay", run.inputs))
    assert all(path.exists() for path in run.states)


def test_old_checkpoints_are_thinned_to_one_a_week(tmp_path, monkeypatch):
    monkeypatch.setattr(folders, "_DAILY_DAYS", 3)
    inputs, kept = tmp_path / "inputs.jsonl", tmp_path / "kept"
    write_log(inputs, lambda _: ((EIGHT + day * DAY, CITY, TICK) for day in range(1, 16)))
    first = busproof("replay", inputs, "--checkpoints", kept)
    days = [int(path.name[8:10]) for path in sorted(kept.glob("*.checkpoint"))]
    assert days == [3, 5, 12, 14, 15, 16, 17, 17]
    assert notices_in(busproof("replay", inputs, "--checkpoints", kept)) == notices_in(first)


def test_one_day_is_verified_from_somebody_elses_checkpoint(run):
    folder, _ = downloaded(run, run.states[1])
    status, text = run.verify("--from", DATES[1], "--to", DATES[1], folder=folder)
    assert status == 0 and "on the word of its published hash" in text
    assert len(run.judged) == 3  # The day's two inputs, and the one that publishes the next hash.
    status, text = run.verify(folder=folder)
    assert status == 0 and "only `verify --from` can check it" in text and run.judged[3] == 0


def test_a_false_hash_at_the_days_end_is_a_difference(run):
    folder, _ = downloaded(run, run.states[1])
    true = files.read_header(run.states[2]).hash.encode()
    run.notices.write_bytes(run.notices.read_bytes().replace(true, b"0" * 64))
    status, text = run.verify("--from", DATES[1], "--to", DATES[1], folder=folder)
    assert status == 1 and "altered: the checkpoint notice" in text


def test_a_checkpoint_that_is_not_the_published_one_proves_nothing(run):
    folder, (path,) = downloaded(run, run.states[1])
    day = files.read_header(path).opens_day
    shutil.copy(run.states[0], path)
    restate(path, opens_day=day)
    status, text = run.verify("--from", DATES[1], folder=folder)
    assert status == 2 and "its hash is not the published one" in text
    restate(path, hash=files.read_header(run.states[1]).hash)
    status, text = run.verify("--from", DATES[1], folder=folder)
    assert (status, run.judged) == (2, []) and "another hash than its header" in text


def test_a_header_cannot_make_inputs_be_skipped(run):
    folder, (path,) = downloaded(run, run.states[1])
    true = files.read_header(path).place
    restate(path, place={"inputs": true.inputs + 1, "digest": true.digest})
    assert run.verify("--from", DATES[1], folder=folder).status == 0
    assert run.judged[0] == true.inputs


def test_days_are_checked_side_by_side(run):
    folder, _ = downloaded(run, *run.states[:4:2])
    assert run.verify("--from", "2026-03-01", "--jobs", 1, folder=folder).status == 0
    assert set(run.judged) == set(range(len(run.inputs.read_bytes().splitlines()) - 1))
    run.notices.write_bytes(run.notices.read_bytes().replace(b"There were", b"There are"))
    status, text = run.verify("--from", DATES[0], "--to", DATES[3], "--jobs", 2, folder=folder)
    assert status == 1 and "altered: the fine_status notice" in text


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (("--from", "3 March"), "take a date"),
        (("--from", DATES[1], "--to", DATES[0]), "lies after"),
        (("--from", "2027-01-01", "--to", "2027-01-02"), "The inputs end before"),
    ],
)
def test_days_that_cannot_be_checked_are_no_pass(run, options, cause):
    status, text = run.verify(*options)
    assert status == 2 and cause in text


def test_a_folder_that_cannot_be_made_is_named(run):
    status, text = busproof("replay", run.inputs, "--checkpoints", run.inputs)
    assert status == 2 and f"--checkpoints {run.inputs}" in text


def test_the_files_of_version_1_are_still_read_and_never_resumed_by_another_program(
    run, monkeypatch
):
    monkeypatch.setattr(folders, "SOURCE", "f" * 64)
    samples = Path(__file__).parents[2] / "golden" / "checkpoint-v1"
    files.check_journal(samples / "sample.journal")
    steps = list(files.read_journal(samples / "sample.journal"))
    assert any(run.fine.id.encode() in notice for _, o in steps for notice in o.notices)
    assert files.read_header(samples / "sample.checkpoint").place.inputs == len(steps)
    folder = shutil.copytree(samples, run.kept / "old")
    done = busproof("replay", run.inputs, "--checkpoints", folder)
    assert "another program made it (release 0.1.0" in done.text and run.judged[0] == 0
    assert (folder / "sample.checkpoint").exists()
