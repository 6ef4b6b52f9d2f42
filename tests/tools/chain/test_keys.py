import json
from types import SimpleNamespace

import pytest
from eth_account import Account

from busproof_tools.chain.connection import Chain, checked_address
from busproof_tools.chain.keys import DEV_CITY, DEV_GATEWAY, load_account
from busproof_tools.errors import UnusableInput
from tests.chain_fixtures import free_port

KEY = "5e" * 32
ADDRESS = Account.from_key(KEY).address
DEVELOPMENT = SimpleNamespace(id=31337, is_development=True)
PUBLIC = SimpleNamespace(id=1, is_development=False)


@pytest.fixture(autouse=True)
def _no_keys(monkeypatch):
    for name in ("BUSPROOF_PRIVATE_KEY", "BUSPROOF_KEYSTORE_PASSWORD"):
        monkeypatch.delenv(name, raising=False)


@pytest.fixture
def keystore(tmp_path):
    path = tmp_path / "key.json"
    path.write_text(json.dumps(Account.encrypt(KEY, "open sesame", "pbkdf2", iterations=2)))
    return path


def test_well_known_keys_serve_on_a_development_chain_only():
    gateway = load_account(DEVELOPMENT, None, DEV_GATEWAY)
    assert gateway.address == "0x70997970C51812dc3A010C7d01b50e0d17dc79C8"
    with pytest.raises(UnusableInput, match="not a development chain"):
        load_account(PUBLIC, None, DEV_CITY)


@pytest.mark.parametrize("spelling", [KEY, f"0x{KEY}\n", f" {KEY.upper()}"])
def test_a_key_from_the_environment(monkeypatch, spelling):
    monkeypatch.setenv("BUSPROOF_PRIVATE_KEY", spelling)
    assert load_account(PUBLIC, None, DEV_CITY).address == ADDRESS


@pytest.mark.parametrize("spelling", [KEY + "5e", KEY[:-1], KEY[:-1] + "x", "ff" * 32, "00" * 32])
def test_a_bad_key_is_refused_without_being_shown(monkeypatch, spelling):
    monkeypatch.setenv("BUSPROOF_PRIVATE_KEY", spelling)
    with pytest.raises(
        UnusableInput, match=r"^BUSPROOF_PRIVATE_KEY is not a key \(64 hex digits\)$"
    ):
        load_account(DEVELOPMENT, None, DEV_CITY)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_keystore_comes_before_the_environment(monkeypatch, keystore, encoding):
    keystore.write_text(keystore.read_text(), encoding)
    monkeypatch.setenv("BUSPROOF_PRIVATE_KEY", "11" * 32)
    monkeypatch.setenv("BUSPROOF_KEYSTORE_PASSWORD", "open sesame")
    assert load_account(PUBLIC, keystore, DEV_CITY).address == ADDRESS


def test_keystore_failures_name_their_cause(monkeypatch, keystore):
    with pytest.raises(UnusableInput, match="set BUSPROOF_KEYSTORE_PASSWORD"):
        load_account(PUBLIC, keystore, DEV_CITY)
    monkeypatch.setenv("BUSPROOF_KEYSTORE_PASSWORD", "open barley")
    for content, cause in [
        (keystore.read_text(), "wrong password"),
        ('{"version": 3, "crypto": {}}', "damaged"),
        (KEY, "not a keystore"),
    ]:
        keystore.write_text(content)
        with pytest.raises(UnusableInput, match=cause):
            load_account(PUBLIC, keystore, DEV_CITY)


def test_a_mistyped_address_is_refused():
    assert checked_address(ADDRESS.lower(), "--dapp") == ADDRESS
    with pytest.raises(UnusableInput, match="checksum"):
        checked_address(ADDRESS[:-1] + ("0" if ADDRESS[-1] != "0" else "1"), "--dapp")
    with pytest.raises(UnusableInput, match="not an address") as caught:
        checked_address("0x" + KEY, "--dapp")
    assert KEY not in str(caught.value)


def test_a_providers_access_key_stays_out_of_errors():
    port = free_port()
    with pytest.raises(UnusableInput) as caught:
        Chain(f"http://user:secret@127.0.0.1:{port}/v3/secret?key=secret").time()
    assert str(caught.value) == f"the chain at http://127.0.0.1:{port} cannot be reached"
