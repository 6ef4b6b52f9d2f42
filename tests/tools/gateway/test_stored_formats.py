"""The files of the gateway and the device, as the first release wrote them."""

import shutil
import sqlite3
import threading
from contextlib import closing
from pathlib import Path

import pytest

from busproof.wire import batch
from busproof.wire.remarks import Mark, Remark, decode_remarks
from busproof_tools.device.keys import read_key
from busproof_tools.device.outbox import Outbox
from busproof_tools.device.runner import identify
from busproof_tools.errors import UnusableInput
from busproof_tools.feeds.positions import Position
from busproof_tools.gateway.batcher import make_inputs
from busproof_tools.gateway.client import GatewayClient
from busproof_tools.gateway.clock import ChainClock
from busproof_tools.gateway.directory import Directory
from busproof_tools.gateway.fixes import to_stored
from busproof_tools.gateway.seals import SealedReports
from busproof_tools.gateway.settings import Settings
from busproof_tools.gateway.store import Store
from tests.harness import key_for
from tests.tools.gateway.rig import linked

GOLDEN = Path(__file__).parents[2] / "golden"
SENDER = "0x70997970C51812dc3A010C7d01b50e0d17dc79C8"
MINUTE = 29_540_175


def restored(folder, sample, more=""):
    path = folder / "sample.sqlite"
    with closing(sqlite3.connect(path)) as connection:
        connection.executescript((GOLDEN / sample).read_text() + more)
    return path


def test_a_gateways_database_goes_on_from_every_stage(tmp_path):
    with closing(Store(restored(tmp_path, "gateway-v1/gateway.sql"))) as store:
        assert store.counts()["reports_delivered", ""] == 1
        assert ChainClock(store, read_times=None).is_known
        (sending,) = store.parcels("sending", 10)
        (attempt,) = store.attempts(sending)
        assert (attempt.nonce, attempt.cancels) == (sending.nonce, False)
        assert sending.payload in attempt.raw

        copy = Directory(store, None, SENDER, 60, None).copy
        assert (copy.vouches_for, copy.grace_s(MINUTE)) == ({"A"}, 600)
        make_inputs(store, copy, MINUTE * 60 + 400, Settings())
        parcels = store.parcels("sending", 10)
    made = [batch.decode(batch.split(parcel.payload))[0] for parcel in parcels]
    assert [part.device.tolist() for part in made] == [[2], [4], [3]]
    assert (made[1].fix_lat_e5[0], made[1].heard_device[0]) == (-22_90000, 5)


def test_a_queue_of_version_2_goes_on_with_its_remarks(tmp_path):
    with closing(Store(restored(tmp_path, "gateway-v2/gateway.sql"))) as store:
        make_inputs(store, Directory(store, None, SENDER, 60, None).copy, 1 << 31, Settings())
        parcels = store.parcels("sending", 10)
    assert [parcel.cargo for parcel in parcels] == ["remarks", "reports"] * 2
    assert [decode_remarks(parcel.payload)[1] for parcel in parcels[::2]] == [
        [Remark(41, Mark.OUT_OF_SERVICE)],
        [Remark(41, Mark.DETOUR, 8 * 3600)],
    ]


def test_a_queue_of_version_3_goes_on_with_its_key_chains(tmp_path):
    """Of one device, a signed report and a sealed one have gone in, and a third waits."""
    with closing(Store(restored(tmp_path, "gateway-v3/gateway.sql"))) as store:
        directory = Directory(store, None, SENDER, 60, None)
        sealed, ((minute, _),) = SealedReports(store, directory), store.waiting_reports()
        make_inputs(
            store, directory.copy, minute * 60 + 65, Settings(gather_s=0), sealed.make_inputs
        )
        sealed.send_signatures(minute * 60 + 300)
        parcels = store.parcels("sending", 10)
    made = [(p.cargo, p.payload[1], batch.split(p.payload).minute - minute) for p in parcels]
    assert made == [("reports", 9, 0), ("signatures", 10, -1)]


def test_a_first_releases_back_end_is_sent_no_remark_and_no_cancelled_trip(tmp_path):
    with closing(Store(restored(tmp_path, "gateway-v1/gateway.sql"))) as store:
        cancelled = Position("v", MINUTE * 60 + 60, 1, 1, trip_id="T", marks=Mark.OUT_OF_SERVICE)
        store.add_fix(cancelled.time, 4, to_stored(cancelled), 0)
        copy = Directory(store, None, SENDER, 60, None).copy
        make_inputs(store, copy, MINUTE * 60 + 400, Settings())
        parcels = store.parcels("sending", 10)
    assert {parcel.cargo for parcel in parcels} == {"reports"}
    assert batch.decode(batch.split(parcels[-1].payload))[0].trip_key.tolist() == [0]


def test_a_devices_key_and_outbox(tmp_path):
    path = shutil.copy(GOLDEN / "device-key-v1" / "sample.key", tmp_path)
    Path(path).chmod(0o600)
    key = read_key(Path(path))
    assert key == key_for("s1")
    with (
        closing(Outbox(restored(tmp_path, "device-outbox-v1/outbox.sql"))) as outbox,
        linked("") as link,
    ):
        link.cut = True
        identity = identify(key, outbox, GatewayClient(link.url), threading.Event())
        assert (identity.enrolled.number, identity.enrolled.device.id) == (1, "s1")
        assert batch.split(outbox.value("SELECT payload FROM reports")).minute == MINUTE


def test_a_newer_foreign_or_damaged_database_is_named_and_left_alone(tmp_path):
    path = restored(tmp_path, "gateway-v1/gateway.sql", "PRAGMA user_version = 4;")
    before = path.read_bytes()
    with pytest.raises(UnusableInput, match="version 4 is newer"):
        Store(path)
    with pytest.raises(UnusableInput, match="made for something else"):
        Outbox(path)
    assert path.read_bytes() == before
    path.write_bytes(b"text " * 100)
    with pytest.raises(UnusableInput, match="not a database"):
        Store(path)
