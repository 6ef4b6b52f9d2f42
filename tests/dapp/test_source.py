import json
import shutil
import subprocess
from pathlib import Path

import busproof
from busproof.source import SOURCE, hash_of_source
from busproof.wire import log
from tests.harness import GENESIS, Backend

FOLDER = Path(busproof.__file__).parent


def test_status_and_new_logs_state_the_hash_that_the_manual_works_out():
    command = "find . -name '*.py' | LC_ALL=C sort | xargs sha256sum | sha256sum"
    by_hand = subprocess.check_output(command, shell=True, cwd=FOLDER, text=True).split()[0]
    assert Backend().inspect("status")["source"] == by_hand
    assert json.loads(log.header_line(GENESIS))["source"] == by_hand


def test_a_changed_copy_is_told_apart_and_a_windows_checkout_is_not(tmp_path):
    copy = shutil.copytree(FOLDER, tmp_path / "busproof")
    rules = copy / "wire" / "rules.py"
    rules.write_bytes(rules.read_bytes().replace(b"\n", b"\r\n"))
    assert hash_of_source(copy) == SOURCE
    rules.write_bytes(rules.read_bytes().replace(b"= 300", b"= 301"))
    assert hash_of_source(copy) != SOURCE
