"""The `field` vote in a town where the truth is known: liars are fined, and nobody else."""

import itertools
import math

import pytest
from msgspec.structs import astuple

from busproof.wire import admin
from busproof.wire.position_notices import ChallengeNotice, TrustNotice
from busproof.wire.position_rules import CredibilityRules
from busproof.wire.reports import HEARD_MAX
from busproof.wire.types import Area
from tests.dapp.trust.town import Town, backend, fined, listed, reports_of
from tests.harness import MIDNIGHT, place


@pytest.mark.parametrize(
    ("seed", "liars", "conditions"),
    [
        (1, 6, {}),
        (2, 18, {}),
        (3, 12, {"loss": 0.5, "error_m": 12}),
        (4, 12, {"loss": 0, "error_m": 0}),
        (5, 12, {"every_s": 20}),
    ],
)
def test_liars_are_fined_and_nobody_else(seed, liars, conditions):
    town = Town(seed)
    lying = town.lie(town.buses[:liars])
    caught = fined(town.play(**conditions))
    assert caught <= lying
    assert len(caught) >= 0.9 * liars


def test_a_cartel_cannot_vouch_for_itself():
    town = Town(6)
    lying = town.lie([bus for bus in town.buses if bus.operator == "A"])
    assert fined(town.play()) == lying


def test_liars_are_fined_where_all_have_one_operator():
    town = Town(7)
    for bus in town.buses:
        bus.operator = "A"
    lying = town.lie(town.buses[:6])
    assert fined(town.play()) == lying


def test_liars_are_fined_without_credibility_too():
    town = Town(8)
    lying = town.lie(town.buses[:6])
    assert fined(town.play(backend(credibility=CredibilityRules(enabled=False)))) == lying


@pytest.mark.parametrize("fault", [{"deaf": True}, {"mute": True}, {"deaf": True, "mute": True}])
def test_a_broken_radio_is_not_fined_even_among_liars(fault):
    town = Town(9)
    lying = town.lie(town.buses[:9])
    for bus in town.buses[-12:]:
        vars(bus).update(fault)
    assert fined(town.play()) <= lying


@pytest.mark.parametrize("buses", [15, 60])
@pytest.mark.parametrize(
    "conditions",
    [{"loss": 0.85}, {"error_m": 30}, {"range_m": 40}, {"range_m": 200}, {"range_m": 350}],
)
def test_radios_and_receivers_unlike_the_rules_fine_nobody(buses, conditions):
    assert not fined(Town(10, buses).play(**conditions))


@pytest.mark.parametrize("buses", [20, 60])
@pytest.mark.parametrize("step", [1, 4], ids=["of all operators", "of one operator"])
@pytest.mark.parametrize("seed", [11, 12])
def test_a_slandering_group_has_nobody_fined(seed, step, buses):
    town = Town(seed, buses)
    for bus in town.buses[1::step][: buses // 5]:
        bus.slanders = [town.buses[0]]
    assert not fined(town.play())


def test_a_plot_across_operators_fails_where_others_bear_the_victim_out():
    town = Town(16, buses=11)
    victim, far_away = town.buses[0], [(east + 3000, north) for east, north in town.route()]
    for bus in town.buses[1:4]:
        bus.path = victim.path
    town.buses[3].slanders = [victim]  # Beside it, so this one denies hearing it.
    for bus in town.buses[4:]:
        bus.path, bus.slanders = far_away, [victim]
    assert not fined(town.play())


@pytest.mark.parametrize(
    ("fault", "deaf"),
    [*itertools.product(["spikes", "excursion", "frozen"], [False, True]), ("drift", False)],
)
def test_a_faulty_receiver_is_not_fined(fault, deaf):
    town = Town(13)
    for k, bus in enumerate(town.buses[:8]):
        bus.deaf = deaf
        bus.claim, start = list(bus.path), 40 + 9 * k
        for second in range(start, start + 240):
            gone = second - start
            shift = {
                "spikes": 400 * (gone % 60 < 10),
                "excursion": 600 * (gone < 90),
                "drift": max(0, 450 - 8 * abs(gone - 55)),
            }.get(fault, 0)
            east, north = bus.path[start if fault == "frozen" else second]
            bus.claim[second] = east + shift, north
    assert not fined(town.play(error_m=0 if fault == "frozen" else 8))


@pytest.mark.parametrize("seed", range(24))
def test_a_drifting_receiver_is_known_by_the_neighbours_that_it_names(seed):
    town = Town(seed, buses=70, minutes=4)
    for k, bus in enumerate(town.buses[:8]):
        start, peak_m = town.rng.randrange(30, 130), town.rng.uniform(200, 700)
        shifts_m = [peak_m * max(0, 1 - abs(second - start - 45) / 45) for second in range(240)]
        bus.claim = [
            (east + shift_m * math.cos(k), north + shift_m * math.sin(k))
            for shift_m, (east, north) in zip(shifts_m, bus.path, strict=True)
        ]
    assert not fined(town.play())


@pytest.mark.parametrize("seed", range(8))
def test_a_misdated_report_after_an_outage_is_not_fined(seed):
    town = Town(seed, minutes=7)
    back = backend()
    play = back.play

    def misdated(played):
        victims = range(1, 9)
        kept = [r for r in played if r.minute - MIDNIGHT // 60 not in (1, 2)]
        kept = [r for r in kept if r.device not in victims or r.minute != MIDNIGHT // 60 + 3]
        wrong = [r for r in kept if r.device in victims and r.minute == MIDNIGHT // 60 + 4]
        play([r._replace(minute=r.minute - (r in wrong)) for r in kept])

    back.play = misdated
    assert not fined(town.play(back))


@pytest.mark.parametrize("radio", [{}, {"deaf": True}])
def test_an_offset_that_lasts_is_fined_once(radio):
    town = Town(14, minutes=12)
    liar = town.buses[0]
    liar.claim = [(east + 2000, north) for east, north in liar.path]
    vars(liar).update(radio)
    back = town.play()
    (fine,) = back.fines()
    assert (fine.kind, fine.vehicle) == ("false_position", liar.name)
    assert fine.end - fine.start >= (10 if liar.deaf else 120)
    assert listed(back, liar.name).count("rejected") >= 6
    assert listed(back, liar.name, "gates")[-1] == "deny"


def test_the_evidence_adds_up_and_shows_where_the_liar_was():
    town = Town(15, buses=90)
    town.lie(town.buses[:9])
    paths = {bus.name: bus.path for bus in town.buses}
    fines = town.play().fines()
    assert sum(bool(fine.evidence.region) for fine in fines) >= 3
    assert {0, 10} <= {fine.evidence.echo_decibans for fine in fines} <= {0, 5, 10, 20, 30}
    forgeries = [forgery for fine in fines for forgery in fine.evidence.forgeries or ()]
    for named, (time, *claim) in map(astuple, forgeries):
        assert math.dist(place(*paths[named][time - MIDNIGHT]), claim) * 1.112 > 100
    for fine in fines:
        evidence = fine.evidence
        assert evidence.decibans >= evidence.fine_decibans == 30
        assert len({vote.witness for vote in evidence.votes}) == len(evidence.votes) <= 40
        for vote in evidence.votes:
            apart_m = math.dist(vote.position[1:], vote.claim[1:]) * 1.112
            assert vote.distance_m == pytest.approx(apart_m, abs=3)
            if vote.named or (vote.heard and not vote.supports):
                assert vote.distance_m > evidence.radio_range_m
        lat, lon = place(*paths[fine.vehicle][evidence.claim.time - MIDNIGHT])
        corners = evidence.region
        for (a, b), (c, d) in zip(corners, corners[1:] + corners[:1], strict=True):
            assert (d - b) * (lat - a) - (c - a) * (lon - b) >= 0


def test_a_feed_without_sightings_is_never_voted_against():
    town = Town(16)
    for bus in town.buses:
        bus.radio = False
    back = town.play(backend())
    assert not back.fines() and not back.notices(ChallengeNotice)
    assert not any(notice.changes for notice in back.notices(TrustNotice))
    assert set(listed(back, "bus0")) == {"plausible"}


def test_switching_the_radio_off_holds_the_trip_but_is_no_fine():
    town = Town(17)
    liar = town.buses[0]
    liar.claim, liar.deaf, liar.mute = town.route(), True, True
    back = town.play()
    assert not back.fines()
    assert listed(back, liar.name, "gates")[-1] == "step_up"
    assert listed(back, liar.name)[-1] == "unrated"


def _stakeout(back, witnesses, *, minutes=4, stands_m=2000, claims_m=0):
    """A bus claims to creep along while these witnesses, which stand together, hear it."""
    (liar,) = back.enrol("liar")
    seconds = range(0, minutes * 60, 10)
    played = [*reports_of(liar, [(s, claims_m + s // 5, 0, []) for s in seconds])]
    for k, number in enumerate(witnesses):
        played += reports_of(number, [(s + k, stands_m + 9 * k, 0, [liar]) for s in seconds])
    back.play(played)
    back.wait(200)
    return fined(back)


def _fixed(back, count, east_m, operator=None):
    lat, lon = place(east_m)
    names = [f"stop{k}" for k in range(count)]
    return [
        back.enrol(name, operator=operator or "BCD"[k % 3], kind="fixed", lat_e5=lat, lon_e5=lon)[0]
        for k, name in enumerate(names)
    ]


def test_fixed_witnesses_stand_where_the_registry_says():
    back = backend()
    assert _stakeout(back, _fixed(back, 6, 2000), stands_m=0) == {"liar"}
    back = backend()
    assert not _stakeout(back, _fixed(back, 6, 20), stands_m=2000)
    assert set(listed(back, "liar")) == {"confirmed"}


def test_one_witness_has_one_voice_however_long_it_speaks():
    back = backend()
    assert not _stakeout(back, _fixed(back, 1, 2000), minutes=25)
    assert "rejected" not in listed(back, "liar")


def test_one_rival_alone_cannot_have_a_bus_fined():
    back = backend()
    assert not _stakeout(back, _fixed(back, 9, 2000, operator="B"))


def test_phones_vote_but_are_never_fined():
    back = backend()
    phones = [back.enrol(f"p{k}", operator="BCD"[k % 3], kind="phone")[0] for k in range(9)]
    assert _stakeout(back, phones) == {"liar"}

    town = Town(18)
    lying = town.lie(town.buses[:4])
    back = backend()
    back.enrol("bus0", kind="phone")
    enrol = back.enrol
    back.enrol = lambda *ids, **fields: enrol(*(name for name in ids if name != "bus0"), **fields)
    assert fined(town.play(back)) == lying - {"bus0"}


def test_nothing_is_fined_in_a_zone():
    back = backend()
    assert back.command(admin.Enrol(zones=(admin.Zone("yard", Area(*place(0), 300)),))).accepted
    assert not _stakeout(back, _fixed(back, 6, 2000))


@pytest.mark.parametrize(
    ("listed_count", "gate"), [(0, "step_up"), (HEARD_MAX, "proceed"), (None, "proceed")]
)
def test_only_a_whole_list_can_miss_a_bus(listed_count, gate):
    back = backend()
    (bus,) = back.enrol("bus")
    heard = None if listed_count is None else range(1000, 1000 + listed_count)
    seconds = range(0, 180, 10)
    played = [*reports_of(bus, [(s, s // 10, 0, []) for s in seconds])]
    for number in _fixed(back, 4, 20):
        played += reports_of(number, [(s, 20, 0, heard) for s in seconds])
    back.play(played)
    back.wait(200)
    assert listed(back, "bus", "gates")[-1] == gate
    assert not back.fines()


def test_a_sighting_after_the_last_fix_of_a_minute_waits_for_the_next():
    back = backend()
    (bus,) = back.enrol("bus")
    played = [*reports_of(bus, [(s, 15 * s, 0, []) for s in (30, 40, 60, 70)])]
    for number in _fixed(back, 2, 15 * 55):
        played += reports_of(number, [(55, 0, 0, [bus]), (65, 0, 0, [])])
    back.play(played)
    back.wait(200)
    assert listed(back, "bus") == ["plausible", "confirmed"]


def test_the_order_of_arrival_changes_nothing():
    def notices(step):
        town, back = Town(19), backend()
        town.lie(town.buses[:12])
        play = back.play
        back.play = lambda played: play(played[::step])
        town.play(back)
        return sorted(back.payloads)

    assert notices(1) == notices(-1)
