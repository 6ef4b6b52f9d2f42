"""Inputs on their way to whoever signs them. No key passes through here."""

from typing import Any

from busproof.wire.replies import RegistryReply, Status
from busproof_web.site import visit
from busproof_web.source import Unavailable

_ADD_INPUT = bytes.fromhex("1789cd63")  # The selector of addInput(address,bytes).


def city_account() -> str | None:
    current = visit()
    current.site.follower.ask(current.reader, "status")
    status = current.reader.reply("status", Status)
    return status.city if status else None


def operator_account(operator: str) -> str | None:
    current = visit()
    current.site.follower.ask(current.reader, "registry")
    registry = current.reader.reply("registry", RegistryReply)
    enrolled = registry.operators if registry else []
    return next((entry.address for entry in enrolled if entry.id == operator), None)


def order_of(payloads: list[bytes], signer: str | None) -> dict[str, Any] | None:
    """What publish.js sends, or None if it is not known where to, or from whom."""
    settings = visit().site.settings
    if not ((chain := settings.chain) and chain.chain_id and chain.input_box and signer):
        return None
    try:
        input_box = settings.input_box() or chain.input_box
    except Unavailable:  # Another version's InputBox would take the gas, and pass nothing on.
        return None
    return {
        "chainId": chain.chain_id,
        "inputBox": input_box,
        "signer": signer,
        "calls": [
            _call_data((settings.moved(None) or chain).dapp, payload) for payload in payloads
        ],
    }


def _call_data(dapp: str, payload: bytes) -> str:
    words = (int(dapp, 16), 64, len(payload))  # The address, and the bytes' offset and length.
    head = b"".join(word.to_bytes(32, "big") for word in words)
    return "0x" + (_ADD_INPUT + head + payload + bytes(-len(payload) % 32)).hex()
