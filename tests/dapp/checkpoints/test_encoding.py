"""What can be saved, what is said of what cannot, and what hostile bytes can do."""

import io
import sqlite3
from collections import Counter, defaultdict, deque
from contextlib import suppress
from functools import cache

import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from busproof.app import App
from busproof.checkpoints import loading, records, saving
from busproof.checkpoints.records import LENGTH, MAGIC, BadCheckpoint, Kind, Unsaveable
from busproof.epochs.epoch import Budget
from busproof.wire.codes import Code
from busproof.wire.envelope import Genesis
from busproof.wire.notice_base import Point
from busproof.wire.rules import Rules
from tests.dapp.checkpoints.states import resumed, saved
from tests.dapp.offences.test_absence import first_trip, two_trips
from tests.harness import CITY, GENESIS


def encoded(value):
    file = io.BytesIO()
    saving.save(Budget(value), file.write)
    return file.getvalue()


def again(value):
    return loading.load(io.BytesIO(encoded(value)).read, Budget(0)).left


def record(*fields):
    body = msgspec.msgpack.encode(fields)
    return LENGTH.pack(len(body)) + body


@pytest.mark.parametrize(
    "value",
    [
        [None, True, 1, -(1 << 63), 1 << 200, -(1 << 90), "ônibus", b"\0", (), [[]]],
        {"b": 1, "a": {2: (3, 4)}},
        defaultdict(list, {1: [2]}),
        Counter("abb"),
        deque([1, 2], maxlen=2),
        frozenset({3}),
        bytearray(b"abc"),
        [np.int64(-3), np.bool_(True), np.uint8(7)],
        [Point(1, 2, 3), Code.LATE, msgspec.UNSET, Rules()],
        np.arange(12, dtype=np.int32).reshape(3, 4).T,
        np.zeros((0, 3), np.bool_),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_value_comes_back_with_its_types(value):
    assert repr(again(value)) == repr(value)


def test_long_values_come_back_whole():
    value = [bytes(records.RECORD_BYTES_MAX + 1), *[bytes(9000)] * 600, *range(2000)]
    assert again(value) == value
    assert (again(table := np.arange(600_000).reshape(3, -1).T) == table).all()


def test_what_two_owners_share_stays_shared_and_equal_things_stay_apart():
    shared, column = Budget([]), np.arange(3)
    shared.left.append(shared)
    one, two, equal, first, second = again([shared, shared, [], column, column])
    assert one is two is one.left[0] and first is second and equal == []


def test_a_set_has_one_encoding_and_a_dict_keeps_its_order():
    assert list({8, 0}) != list({0, 8})
    assert encoded({8, 0}) == encoded({0, 8})
    assert encoded({8: 0, 0: 0}) != encoded({0: 0, 8: 0})


@pytest.mark.parametrize(
    ("value", "named"),
    [
        (lambda: 0, "a function"),
        (defaultdict(lambda: 0), "<lambda>"),
        ([0.5], "a float"),
        (np.zeros(1), "an array of float64"),
        (iter([]), "a list_iterator"),
        (io.BytesIO(), "a BytesIO"),
        ({1, "a"}, "a set whose members have no order"),
    ],
)
def test_new_state_that_cannot_be_saved_is_named_with_what_to_do(value, named):
    app = App(GENESIS)
    app._state.clock.novelty = value
    with pytest.raises(Unsaveable) as error:
        saved(app)
    assert str(error.value).startswith("State.clock > Clock.novelty holds")
    assert named in str(error.value) and "cached_property" in str(error.value)


def test_new_state_is_saved_without_being_declared():
    app = App(GENESIS)
    app._state.clock.novelty = {"seen": Budget(3)}
    assert resumed(GENESIS, saved(app))._state.clock.novelty == {"seen": Budget(3)}


def test_a_database_must_be_one_that_a_new_state_has():
    app = App(GENESIS)
    app._state.clock.novelty = sqlite3.connect(":memory:")
    with pytest.raises(BadCheckpoint, match="a database that a new state"):
        resumed(GENESIS, saved(app))


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (record(Kind.OBJECT, "subprocess.Popen"), "no class"),
        (record(Kind.OBJECT, "source.Path"), "no class"),  # Imported there, but not defined.
        (record(Kind.RECORD, "source.hash_of_source", 0), "no class"),
        (record(Kind.OBJECT, "epochs.clock.Clock", "tick"), "no such attribute"),
        (record(Kind.OBJECT, "wire.codes.Rejection"), "cannot be part"),
        (record(Kind.CONTAINER, "defaultdict", 0, "print"), "no class"),
        (record(Kind.CONTAINER, "list", 1 << 40, None), "over 20,000,000 values"),
        (record(Kind.CONTAINER, "list", 1, None) * 60, "nested too deeply"),
        (record(Kind.ARRAY, "|O", 1), "no known kind"),
        (record(Kind.ARRAY, "<i8", 1 << 20, 1 << 20), "bytes long"),
        (record(Kind.ARRAY, "<i8", -1), "no shape"),
        (record(Kind.BYTES, 1 << 29, False), "ends early"),
        (record(Kind.AGAIN, 5), "malformed"),
        (record(Kind.PLAIN, 0.5), "not a plain value"),
        (record(Kind.PLAIN, 1), "something else than a state"),
        (record(Kind.OBJECT, "state.State"), "another program"),
        (LENGTH.pack(1 << 31), "too long"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_hostile_bytes_are_refused(body, cause):
    with pytest.raises(BadCheckpoint, match=cause):
        resumed(GENESIS, MAGIC + body)


@cache
def mid_trip():
    backend = two_trips().open()
    backend.play(first_trip()[:10])
    return saved(backend.app)


def test_a_state_is_of_one_deployment_and_has_one_end():
    resumed(Genesis(CITY.upper().replace("X", "x")), mid_trip())
    with pytest.raises(BadCheckpoint, match="another deployment"):
        resumed(Genesis(CITY, "other"), mid_trip())
    with pytest.raises(BadCheckpoint, match="follow its end"):
        resumed(GENESIS, mid_trip() + b"\0")


@settings(max_examples=100)
@given(st.data())
def test_damage_gives_a_state_or_a_refusal_and_no_other_error(data):
    state = bytearray(mid_trip())
    arrays_end = state.index(b"city.rulebook.Rulebook")  # Most of the bytes are the clock's rings.
    at = data.draw(st.integers(arrays_end, len(state) - 1))
    state[at : at + data.draw(st.integers(0, 3))] = data.draw(st.binary(max_size=3))
    with suppress(BadCheckpoint):
        resumed(GENESIS, bytes(state))
