"""The sender's key: from a keystore file or the environment, and never from an argument."""

import getpass
import json
import os
import re
import sys
from functools import cache
from pathlib import Path

from eth_account import Account
from eth_account.hdaccount import key_from_seed, seed_from_mnemonic
from eth_account.signers.local import LocalAccount
from eth_keys.constants import SECPK1_N

from busproof_tools.chain.abi import Deployed
from busproof_tools.chain.connection import Chain
from busproof_tools.errors import UnusableInput

# The roles of the ten funded accounts of a development chain. The others are free.
DEV_CITY, DEV_GATEWAY, DEV_TICKER, DEV_OPERATOR, DEV_GUARDIAN, DEV_AUTHORITY = 0, 1, 2, 3, 8, 9
DEV_ACCOUNTS = 10

_DEV_MNEMONIC = "test " * 11 + "junk"  # Public: anvil's and Hardhat's default.
_KEYSTORE_BYTES_MAX = 65_536


@cache
def dev_account(number: int) -> LocalAccount:
    """A well-known account. Anybody can spend what it holds."""
    key = key_from_seed(seed_from_mnemonic(_DEV_MNEMONIC, ""), f"m/44'/60'/0'/0/{number}")
    account: LocalAccount = Account.from_key(key)
    return account


def dev_owner(contract: Deployed) -> LocalAccount | None:
    """The contract's owner, if that is a well-known account of a development chain."""
    owner = contract.chain.is_development and contract.find("owner()", "address")
    accounts = map(dev_account, range(DEV_ACCOUNTS) if owner else ())
    return next((account for account in accounts if account.address.lower() == owner), None)


def load_account(chain: Chain, keystore: Path | None, dev_role: int) -> LocalAccount:
    """The keystore's key, else BUSPROOF_PRIVATE_KEY, else a development chain's for this role."""
    if keystore:
        return _decrypt(keystore)
    if key := os.environ.get("BUSPROOF_PRIVATE_KEY", "").strip():
        # Checked here, as the library pads a key that has lost a digit, and quotes a bad one.
        if not (re.fullmatch("(0x)?[0-9a-fA-F]{64}", key) and 0 < int(key, 16) < SECPK1_N):
            raise UnusableInput("BUSPROOF_PRIVATE_KEY is not a key (64 hex digits)")
        account: LocalAccount = Account.from_key(key)
        return account
    if not chain.is_development:
        raise UnusableInput(
            f"chain {chain.id} is not a development chain, so it needs a key:"
            " give --keystore FILE or set BUSPROOF_PRIVATE_KEY"
        )
    return dev_account(dev_role)


def _decrypt(path: Path) -> LocalAccount:
    with path.open("rb") as file:
        text = file.read(_KEYSTORE_BYTES_MAX)
    try:
        stored = json.loads(text)
    except (ValueError, RecursionError):
        stored = None
    if not isinstance(stored, dict) or not {"crypto", "Crypto"} & stored.keys():
        raise UnusableInput(f"{path}: not a keystore file, as geth or `cast wallet` writes them")
    password = os.environ.get("BUSPROOF_KEYSTORE_PASSWORD")
    if password is None:
        if not sys.stdin.isatty():
            raise UnusableInput(f"{path}: set BUSPROOF_KEYSTORE_PASSWORD to its password")
        password = getpass.getpass(f"Password for {path}: ")
    try:
        account: LocalAccount = Account.from_key(Account.decrypt(stored, password))
    except Exception as error:  # A damaged file fails in many ways inside the library.
        cause = "wrong password" if "MAC mismatch" in str(error) else "the keystore is damaged"
        raise UnusableInput(f"{path}: {cause}") from None
    return account
