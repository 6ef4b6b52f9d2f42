"""The device's key file."""

import os
from pathlib import Path

import msgspec
from nacl.signing import SigningKey

from busproof_tools.errors import UnusableInput

_FORMAT = "busproof-device-key"
_VERSION = 1
_BYTES_MAX = 4096


class _KeyFile(msgspec.Struct):
    format: str
    v: int
    public_key: str = ""
    secret_key: str = ""


def public_key(key: SigningKey) -> str:
    return bytes(key.verify_key).hex()


def create_key(path: Path) -> SigningKey:
    """Write a new key that only its owner can read. An existing file is never replaced."""
    key = SigningKey.generate()
    content = msgspec.json.encode(_KeyFile(_FORMAT, _VERSION, public_key(key), bytes(key).hex()))
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    except FileExistsError:
        raise UnusableInput(f"{path}: exists already, and a key is never overwritten") from None
    with os.fdopen(descriptor, "wb") as file:
        file.write(msgspec.json.format(content) + b"\n")
        file.flush()
        os.fsync(descriptor)
    return key


def read_key(path: Path) -> SigningKey:
    with path.open("rb") as file:
        content, mode = file.read(_BYTES_MAX), os.fstat(file.fileno()).st_mode
    try:
        stored = msgspec.json.decode(content, type=_KeyFile)
    except (msgspec.DecodeError, UnicodeDecodeError):
        stored = None
    if stored is None or stored.format != _FORMAT:
        raise UnusableInput(f"{path}: not a key file made by `busproof device keygen`")
    if stored.v > _VERSION:
        raise UnusableInput(f"{path}: format version {stored.v} is newer than this release's")
    if os.name == "posix" and mode & 0o077:
        raise UnusableInput(f"{path}: other users have access to this key; `chmod 600` it")
    try:
        key = SigningKey(bytes.fromhex(stored.secret_key))
    except ValueError:
        key = None
    if key is None or public_key(key) != stored.public_key:
        raise UnusableInput(f"{path}: the key is damaged: its two halves do not match")
    return key
