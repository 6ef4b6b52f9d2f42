"""The ring signature by itself."""

import pytest
from nacl import bindings as sodium

from busproof.wire import rings
from tests.harness import key_for

KEYS = [key_for(str(number)) for number in range(4)]
RING = [bytes(key.verify_key) for key in KEYS]
ORDER = 2**252 + 27742317777372353535851937790883648493
OF_ORDER_TWO = (2**255 - 20).to_bytes(32, "little")


def sign(signer=0, message=b"message", event=b"event", ring=RING, fresh=b"1"):
    return rings.sign(message, event, ring, KEYS[signer], fresh * 32)


def test_every_member_can_sign_under_a_link_of_its_own():
    signatures = [sign(signer) for signer in range(len(KEYS))]
    assert all(rings.is_signed(b"message", b"event", RING, each) for each in signatures)
    assert len({each[:32] for each in signatures}) == len(KEYS)


def test_the_link_goes_by_the_key_and_the_event_alone():
    same = [sign(), sign(message=b"other"), sign(ring=RING[2::-1]), sign(fresh=b"2")]
    assert len({each[:32] for each in same}) == 1 and len(set(same)) == 4
    assert sign(event=b"other")[:32] != sign()[:32]


@pytest.mark.parametrize("word", range(2 + len(RING)))
def test_no_word_can_be_changed(word):
    signature, at = sign(), word * 32
    number = int.from_bytes(signature[at : at + 32], "little")
    for changed in (number ^ 1, 0, (number + ORDER) % 2**256):
        altered = signature[:at] + changed.to_bytes(32, "little") + signature[at + 32 :]
        assert not rings.is_signed(b"message", b"event", RING, altered)


def test_it_holds_for_its_message_event_and_ring_alone():
    assert not rings.is_signed(b"other", b"event", RING, sign())
    assert not rings.is_signed(b"message", b"other", RING, sign())
    assert not rings.is_signed(b"message", b"event", RING[::-1], sign())
    assert not rings.is_signed(b"message", b"event", [], sign()[:64])


def test_a_link_cannot_be_shifted_by_a_point_of_small_order():
    shifted = sodium.crypto_core_ed25519_add(sign()[:32], OF_ORDER_TWO)
    assert not rings.is_key(shifted)
    assert not rings.is_signed(b"message", b"event", RING, shifted + sign()[32:])
