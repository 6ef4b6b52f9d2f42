"""What the vote's second edition adds, each beside the innocent case that is nearest to it."""

import pytest

from busproof.wire import reports
from busproof.wire.position_rules import VoteRules
from tests.dapp.trust.town import backend, fined, reports_of
from tests.harness import GATEWAY, GENESIS, key_for, place


class Stage:
    """Devices say exactly what the test gives them to say, at a fix every 10 s."""

    def __init__(self, edition=2):
        self.back, self.rows = backend(vote=VoteRules(edition=edition)), {}
        self.keyed = []

    def add(self, name, operator, east_m, hears=lambda s: (), seconds=(0, 480), **fields):
        """`east_m` and `hears` go by the second. Each device creeps, so that no fix is frozen."""
        self.keyed += self.back.enrol(name, operator=operator, **fields) * ("keyed" in fields)
        north_m = len(self.rows)
        self.rows[name] = [(s, east_m(s) + s % 20, north_m, hears(s)) for s in range(*seconds, 10)]

    def crowd(self, prefix, count, east_m, hears):
        """Buses of three operators that stand together and hear each other."""
        names = [f"{prefix}{k}" for k in range(count)]
        for k, name in enumerate(names):
            others = [other for other in names if other != name]
            self.add(name, "BCD"[k % 3], lambda s: east_m, lambda s, o=others: [*o, *hears(s)])
        return names

    def fined(self):
        numbers, played = self.back.numbers, []
        for name, rows in self.rows.items():
            numbered = [(*row[:3], [numbers[other] for other in row[3]]) for row in rows]
            played += reports_of(numbers[name], numbered)
        by_name = {number: name for name, number in numbers.items()}
        for minute in sorted({report.minute for report in played}):
            own = [report for report in played if report.minute == minute]
            for report in [r for r in own if r.device in self.keyed]:
                key = key_for(by_name[report.device])
                record = reports.sign_report(report, GENESIS.deployment, key)
                (batch,) = reports.encode_batches(minute, [record], signed=True)
                assert self.back.send(batch, GATEWAY, minute * 60 + 65).accepted
            self.back.play([report for report in own if report.device not in self.keyed])
        self.back.wait(200)
        return fined(self.back)


def teleport(edition=2, ends_s=190, back_s=999, names_until_s=100):
    stage = Stage(edition)
    crowd = stage.crowd("w", 6, 0, lambda s: ["bus"] * (s < ends_s))
    stage.add(
        "bus",
        "A",
        lambda s: 5000 * (100 <= s < back_s),
        lambda s: crowd * (s < names_until_s),
        (0, ends_s),
    )
    return stage


def test_a_teleport_is_fined_though_the_bus_falls_silent_soon_after():
    stage = teleport()
    assert stage.fined() == {"bus"}
    (fine,) = stage.back.fines()
    assert fine.end - fine.start == 80 and fine.evidence.track
    assert not teleport(edition=1).fined()


@pytest.mark.parametrize(
    "innocent",
    [{"names_until_s": 999}, {"names_until_s": 0}, {"back_s": 180}, {"back_s": 210, "ends_s": 480}],
    ids=["names its neighbours", "always deaf", "back at its last fix", "back in time"],
)
def test_a_receiver_that_errs_by_5_km_is_not(innocent):
    assert not teleport(**innocent).fined()


def forger(edition, decoys_are_lying):
    """One witness hears the bus far away, which is too little. The bus names three other buses."""
    stage = Stage(edition)
    stage.crowd("w", 6, 2000, lambda s: "xyz" * decoys_are_lying)
    for name in "xyz":
        stage.add(name, "A", lambda s: 0)
    stage.add("lone", "B", lambda s: -3000, lambda s: ["bus", "friend"])
    stage.add("friend", "C", lambda s: -3000, lambda s: ["lone"])
    stage.add("bus", "A", lambda s: 0, lambda s: "xyz")
    return stage


def test_naming_buses_where_they_were_not_is_evidence_that_the_fine_shows():
    stage = forger(2, decoys_are_lying=True)
    assert "bus" in stage.fined()
    (evidence,) = [fine.evidence for fine in stage.back.fines() if fine.vehicle == "bus"]
    assert {forgery.named for forgery in evidence.forgeries} == {"x", "y", "z"}
    assert evidence.echo_decibans == 30
    assert "bus" not in forger(1, decoys_are_lying=True).fined()
    assert not forger(2, decoys_are_lying=False).fined()


def plot(edition, ally="B", **fields):
    """Six buses say that they hear two others 2 km off. One is alone, and one has company."""
    stage, allies = Stage(edition), ["a0", "a1", "a2"]
    stage.crowd("far", 6, 2000, lambda s: ["bus", "alone"] * (s >= 60))
    for name in allies:
        others = [other for other in allies if other != name]
        stage.add(name, ally, lambda s: 0, lambda s, o=others: ["bus", *o], **fields)
    stage.add("bus", "A", lambda s: 0, lambda s: allies)
    stage.add("alone", "A", lambda s: -2000)
    return stage


def test_one_victim_with_an_alibi_unmasks_a_plot_against_all():
    assert plot(1).fined() == {"alone"}
    assert not plot(2).fined()


@pytest.mark.parametrize("allies", [{"ally": "A"}, {"kind": "phone"}])
def test_its_own_operator_and_phones_give_no_alibi(allies):
    assert "alone" in plot(2, **allies).fined()


def test_no_alibi_silences_the_city():
    stage, (lat_e5, lon_e5) = plot(2), place(2000)
    fields = {"kind": "fixed", "lat_e5": lat_e5, "lon_e5": lon_e5, "keyed": True}
    for k in range(4):
        stage.add(f"stop{k}", None, lambda s: 2000, lambda s: ["bus", "alone"], **fields)
    assert "alone" in stage.fined()


def lone_victim(edition, witness_hears, seconds):
    """Four buses accuse it for a while. The one bus beside it hears it, or loses its beacons."""
    stage = Stage(edition)
    stage.crowd("far", 4, 2000, lambda s: ["bus"] * (60 <= s < 60 + seconds))
    stage.add("beside", "B", lambda s: 0, lambda s: ["bus"] * (witness_hears or not 60 <= s < 120))
    stage.add("bus", "A", lambda s: 0, lambda s: ["beside"])
    return stage.fined()


def test_one_lost_beacon_does_not_shorten_the_lie_that_accusers_must_show():
    assert lone_victim(1, witness_hears=False, seconds=50) == {"bus"}
    assert not lone_victim(2, witness_hears=False, seconds=50)


def test_the_one_witness_that_bears_a_victim_out_counts_during_the_slander_and_after():
    assert not lone_victim(2, witness_hears=True, seconds=300)
