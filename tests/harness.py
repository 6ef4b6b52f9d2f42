"""Drive the real back-end in process, through the real encoders."""

import hashlib
from collections import defaultdict

import msgspec
from nacl.signing import SigningKey

from busproof.app import App
from busproof.wire import admin, notices, reports
from busproof.wire.envelope import Genesis, Input
from busproof.wire.remarks import encode_remarks
from busproof.wire.replies import Result

CITY = "0x" + "c1" * 20
GATEWAY = "0x" + "6a" * 20
STRANGER = "0x" + "55" * 20
GENESIS = Genesis(CITY)
MIDNIGHT = 1_772_409_600  # Monday 2026-03-02, UTC.
LAT_E5, LON_E5 = 0, 10_00000  # On the equator, where both axes have the same scale.


def place(east_m, north_m=0):
    """(lat_e5, lon_e5) of a point near the test city's centre."""
    return LAT_E5 + round(north_m / 1.112), LON_E5 + round(east_m / 1.112)


def key_for(device_id):
    return SigningKey(hashlib.sha256(device_id.encode()).digest())


class Backend:
    """A deployment with operators A and B, and one gateway that vouches for both."""

    made = []  # The last one that the running test has made, if any.

    def __init__(self, now=MIDNIGHT, rules=None):
        self.app = App(GENESIS)
        Backend.made[:] = [self]
        self.now = now
        self.inputs, self.payloads, self.numbers = [], [], {}
        operators = (
            admin.Operator("A", address="0x" + "aa" * 20),
            admin.Operator("B", address="0x" + "bb" * 20),
        )
        gateways = (admin.Gateway(GATEWAY, ("A", "B")),)
        assert self.command(admin.Enrol(operators=operators, gateways=gateways)).accepted
        if rules:
            assert self.command(admin.SetRules(rules)).accepted

    def send(self, payload, sender=CITY, at=None):
        """Send one input and return its result."""
        self.now = self.now if at is None else at
        item = Input(len(self.inputs), sender, len(self.inputs), self.now, payload)
        self.inputs.append(item)
        outcome = self.app.advance(item)
        self.payloads += outcome.notices
        results = [msgspec.json.decode(report, type=Result) for report in outcome.reports]
        self.faults = [result.detail for result in results if result.code == "internal_fault"]
        assert self.faults_expected or not self.faults
        return results[0] if results else Result(outcome.accepted)

    faults_expected = False

    def command(self, command, sender=CITY, at=None):
        return self.send(admin.encode(command), sender, at)

    def enrol(self, *ids, operator="A", keyed=False, **fields):
        devices = tuple(
            admin.Device(
                name,
                operator=operator,
                key=bytes(key_for(name).verify_key).hex() if keyed else None,
                **fields,
            )
            for name in ids
        )
        self.numbers |= self.command(admin.Enrol(devices=devices)).data["devices"]
        return [self.numbers[name] for name in ids]

    def play(self, played, until=None, ticks=True, remarks=None):
        """Vouch for each report just after its minute, with a tick in every minute.

        `remarks` gives a report's remark, or None.
        """
        played = list(played)
        said = defaultdict(list)
        for report in played if remarks else ():
            said[report.minute] += filter(None, [remarks(report)])
        by_minute = defaultdict(list)
        for report in played:
            by_minute[report.minute].append(reports.encode_report(report))
        last = max([*by_minute, (until or 0) // 60 - 1])
        for minute in range(min(by_minute, default=self.now // 60), last + 1):
            self.now = max(self.now, minute * 60 + 65)
            batches = reports.encode_batches(minute, by_minute[minute], signed=False)
            for payload in (*batches, *encode_remarks(minute, said[minute])):
                result = self.send(payload, GATEWAY)
                assert result.accepted and not result.dropped, result
            if ticks:
                self.command(admin.Tick())

    def wait(self, seconds):
        """Let time pass without ticks, then have all that is due judged."""
        self.command(admin.Tick(), at=self.now + seconds)
        while self.inspect("epochs")["backlog"]:
            self.command(admin.Tick())

    def inspect(self, query):
        return msgspec.json.decode(self.app.inspect(query.encode()).reports[0])

    def notices(self, kind):
        decoded = map(notices.decode, self.payloads)
        return [notice for notice in decoded if isinstance(notice, kind)]

    def fines(self, kind=None):
        return [fine for fine in self.notices(notices.Fine) if kind in (None, fine.kind)]
