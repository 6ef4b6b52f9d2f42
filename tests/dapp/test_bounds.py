"""What happens at each bound on memory, with the bound lowered until a small town meets it."""

import pytest

from busproof import term
from busproof.city import timetables
from busproof.epochs import admission, load
from busproof.statements import evidence, statements, witnessing
from busproof.tracking import corridors, drives, trackers
from busproof.wire import admin, notices, timetable
from busproof.wire.remarks import Mark, Remark, encode_remarks
from busproof.wire.reports import Fix, Report, encode_batches, encode_report
from busproof.wire.statement_notices import Statement
from tests.dapp.epochs.test_sealed import FIRST, FORGED, RIVAL, TRUE, Bus
from tests.dapp.statements.contracts import lost_m, rules, run, statement, summed, town_of
from tests.harness import GATEWAY, Backend, place
from tests.town import EIGHT, STRAIGHT, drive, played, reported

LATER = EIGHT + 3 * 3600


def lower(monkeypatch, **most):
    monkeypatch.setattr(load, "MINUTE_MAX", load.MINUTE_MAX._replace(**most))


def unassessed(backend):
    return [each.time for each in backend.notices(notices.EpochNotice) if not each.assessed]


def days_left_out(backend):
    return sum(n.not_assessed.get("day_too_large", 0) for n in backend.notices(notices.EpochNotice))


def vouch(backend, minute, *buses):
    fixes = [Fix(0, *place(0)), Fix(30, *place(9))]
    records = [encode_report(Report(bus, minute, fixes, heard={9: 1})) for bus in buses]
    (payload,) = encode_batches(minute, records, signed=False)
    return backend.send(payload, GATEWAY, max(backend.now, minute * 60 + 65))


@pytest.mark.parametrize("most", [{"reports": 2}, {"fixes": 4}, {"sightings": 2}])
def test_a_minute_that_overflows_is_dropped_whole_and_the_next_is_judged(monkeypatch, most):
    lower(monkeypatch, **most)
    backend = Backend()
    backend.enrol("a", "b", "c", "d")
    assert vouch(backend, FIRST, 1, 2).accepted and vouch(backend, FIRST, 3).accepted
    assert vouch(backend, FIRST, 4).code == "limit_reached"
    assert vouch(backend, FIRST + 1, 1, 2).accepted
    backend.wait(600)
    judged = [(each.assessed, each.reports) for each in backend.notices(notices.EpochNotice)]
    assert judged == [(False, 0), (True, 2)]


def test_remarks_and_the_open_minutes_together_are_bounded_too(monkeypatch):
    lower(monkeypatch, remarks=1, reports=2)
    monkeypatch.setattr(admission, "FULL_MINUTES_MAX", 1)
    backend = Backend()
    backend.enrol("a", "b")
    (said,) = encode_remarks(FIRST, [Remark(bus, Mark.OUT_OF_SERVICE) for bus in (1, 2)])
    backend.send(said, GATEWAY, FIRST * 60 + 65)
    vouch(backend, FIRST + 1, 1, 2)
    vouch(backend, FIRST + 2, 1)
    backend.wait(600)
    assert unassessed(backend) == [FIRST * 60, FIRST * 60 + 120]


@pytest.mark.parametrize("contract", [None, rules(excuse_unticked=False)], ids=["fines", "pay"])
def test_a_trip_whose_reports_overflowed_costs_nothing(monkeypatch, contract):
    unsent = summed(town_of().open(contract))
    assert lost_m(unsent) if contract else unsent.fines("missed_trip")
    lower(monkeypatch, reports=0)
    backend = summed(town_of().open(contract), run())
    assert len(unassessed(backend)) == len(run()) and not backend.fines()
    assert not contract or lost_m(backend) == 0


def test_sealed_reports_count_only_once_they_are_proven(monkeypatch):
    bus = Bus()
    lower(monkeypatch, fixes=TRUE)
    junk = bytearray(bus.record(1, 12))
    junk[6] ^= 1
    assert bus.seal(1, bytes(junk), sender=RIVAL).accepted
    bus.seal(1)
    bus.seal(2, bus.record(2, TRUE + 1))
    bus.disclose(2)
    assert bus.judged() == {0: TRUE, 1: TRUE}
    assert unassessed(bus.backend) == [(FIRST + 2) * 60]


def test_a_gateway_that_fills_its_room_leaves_the_others_theirs(monkeypatch):
    bus = Bus()
    monkeypatch.setattr(admission, "_SEALED_BYTES_MAX", 2 * 250)  # One report for each gateway.
    assert bus.seal(1, bus.record(1, FORGED), sender=RIVAL).accepted
    refused = bus.seal(2, sender=RIVAL)
    # With no rows named, a gateway takes the reports back and sends them with their signatures.
    assert (refused.accepted, refused.code, refused.dropped) == (False, "limit_reached", [])
    assert bus.seal(2).accepted
    assert bus.seal(3).code == "limit_reached" and bus.sign(3).accepted
    bus.disclose(3)
    assert {2: TRUE, 3: TRUE}.items() <= bus.judged().items()


def test_too_large_a_timetable_is_refused_and_a_smaller_one_is_taken(monkeypatch):
    monkeypatch.setattr(timetables, "_STORED_BYTES_MAX", 5000)
    backend = Backend()
    large = town_of(*range(EIGHT, LATER, 300)).table
    results = map(backend.send, timetable.encode(large, "UTC"))
    assert next(result for result in results if not result.accepted).code == "limit_reached"
    town_of().publish(backend)


@pytest.mark.parametrize(
    "bound",
    [(term, "_SAMPLES_BYTES_MAX"), (trackers, "_TRACKERS_MAX"), (trackers, "_PLACED_MAX")],
    ids=lambda bound: bound[1],
)
def test_full_trackers_forget_their_trips_and_fine_nobody(monkeypatch, bound):
    monkeypatch.setattr(*bound, 0)
    backend = town_of().open()
    backend.faults_expected = True
    backend.now = EIGHT - 1800
    backend.play([], until=EIGHT + 600)
    played(backend, reported(drive(EIGHT + 600, *STRAIGHT), "T0", "L"), until=LATER)
    assert unassessed(backend) and not backend.fines()


@pytest.mark.parametrize(
    "bound",
    [
        (drives, "_ROWS_MAX"),
        (drives, "_VEHICLE_PAIRS_MAX"),
        (corridors, "_TRIED_MAX"),
        (evidence, "_HELD_DRIVES_MAX"),
        (evidence, "_UNREAD_FIXES_MAX"),
    ],
    ids=lambda bound: bound[1],
)
def test_drives_that_cannot_be_kept_are_excused(monkeypatch, bound):
    monkeypatch.setattr(*bound, 0)
    backend = summed(town_of().open(rules(excuse_unticked=False)), run())
    assert statement(backend).figures.proven_m == lost_m(backend) == 0


@pytest.mark.parametrize("bound", ["_DEPARTURES_MAX", "_PLANS_BYTES_MAX"])
def test_too_large_a_day_is_left_out_and_says_so(monkeypatch, bound):
    monkeypatch.setattr(statements, bound, 119)
    backend = summed(town_of(every=[(EIGHT, EIGHT + 3600, 30)]).open(rules()))
    assert days_left_out(backend) == 1 and not backend.notices(Statement)


@pytest.mark.parametrize("bound", ["_TERMS_KEPT_MAX", "_TERMS_BYTES_MAX"])
def test_an_old_timetable_that_cannot_wait_draws_no_deduction(monkeypatch, bound):
    monkeypatch.setattr(statements, bound, 1)
    backend = town_of().open(rules())
    backend.now = EIGHT - 1800
    backend.play([], until=EIGHT + 3600)
    town_of().publish(backend)
    played(backend, until=LATER)
    assert days_left_out(backend) == 1 and not backend.notices(Statement)


@pytest.mark.parametrize("bound", [None, "_BITS_BYTES_MAX", "_MINUTES_MAX"])
def test_a_bus_is_not_called_unheard_once_the_record_of_hearing_has_gone(monkeypatch, bound):
    if bound:
        monkeypatch.setattr(witnessing, bound, 5)
    backend = town_of().open(rules(witnesses=True), buses=0)
    backend.enrol("bus", radio=True)
    lat_e5, lon_e5 = place(3000)
    post = admin.Device("post", "fixed", operator="B", lat_e5=lat_e5, lon_e5=lon_e5)
    assert backend.command(admin.Enrol(devices=(post,))).accepted
    deaf = [Report(2, report.minute, [Fix(0, lat_e5, lon_e5)], heard={}) for report in run()]
    assert (lost_m(summed(backend, run(), deaf)) > 0) == (bound is None)
