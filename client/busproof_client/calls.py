"""Rollups 2.0 wraps each input and each output as an ABI call."""

from busproof.wire.envelope import Input

NOTICE = bytes.fromhex("c258d6e5")  # Notice(bytes)
_ADVANCE = bytes.fromhex("415bf363")  # EvmAdvance(uint256,address,address,uint256 x 4,bytes)
_WORD = 32


def wrap_notice(payload: bytes) -> bytes:
    return _encode(NOTICE, [], payload)


def unwrap_notice(output: bytes) -> bytes:
    """Raises ValueError for another kind of output."""
    return _decode(NOTICE, 0, output)[1]


def wrap_input(item: Input, chain_id: int, dapp: str, prev_randao: int = 0) -> bytes:
    parties = [chain_id, int(dapp, 16), int(item.sender, 16)]
    block = [item.block_number, item.timestamp, prev_randao]
    return _encode(_ADVANCE, [*parties, *block, item.index], item.payload)


def unwrap_input(call: bytes) -> Input:
    """Raises ValueError."""
    (_, _, sender, block_number, timestamp, _, index), payload = _decode(_ADVANCE, 7, call)
    return Input(index, f"0x{sender:040x}", block_number, timestamp, payload)


def _encode(selector: bytes, numbers: list[int], payload: bytes) -> bytes:
    words = [*numbers, (len(numbers) + 1) * _WORD, len(payload)]
    head = b"".join(word.to_bytes(_WORD) for word in words)
    return selector + head + payload + bytes(-len(payload) % _WORD)


def _decode(selector: bytes, count: int, call: bytes) -> tuple[list[int], bytes]:
    start = len(selector) + (count + 2) * _WORD
    places = range(len(selector), start, _WORD)
    *numbers, _, size = (int.from_bytes(call[at : at + _WORD]) for at in places)
    payload = bytes(call[start : start + size])
    if _encode(selector, numbers, payload) != call:
        raise ValueError(f"not a call of 0x{selector.hex()}")
    return numbers, payload
