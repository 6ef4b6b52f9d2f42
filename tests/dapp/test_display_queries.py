"""What the back-end tells the dashboard of the fleet and of the plan."""

import msgspec
from msgspec.structs import replace
from pytest import approx

from busproof import display_queries
from busproof.wire import admin
from busproof.wire.display_replies import UNKNOWN, FleetReply, ScheduleReply
from tests.harness import Backend, place
from tests.town import EIGHT, PACE_M_S, STRAIGHT, Town, drive, reported


def fleet_of(backend):
    return msgspec.convert(backend.inspect("fleet"), FleetReply)


def test_the_fleet_is_where_its_last_judged_fixes_put_it(monkeypatch):
    town = Town()
    town.pattern()
    town.trip("t", EIGHT)
    backend = town.open(buses=4)
    (phone,) = backend.enrol("phone", kind="phone")
    assert fleet_of(backend) == FleetReply(0, None, [], 0)
    fixes = drive(EIGHT + 420, *STRAIGHT)[:90]
    backend.play(
        [
            *reported(fixes, trip="t"),
            *reported(fixes, bus=2),
            *reported(fixes[:6], bus=3),
            *reported(fixes, bus=4),
            *reported(fixes, bus=phone),
        ],
        until=EIGHT + 1500,
    )
    backend.command(admin.Revoke(devices=("bus4",)))
    fleet = fleet_of(backend)
    named, nameless = fleet.rows
    assert fleet.time == named.seen == EIGHT + 1260
    assert (named.lat_e5, named.lon_e5) == place(*fixes[-1][1:])
    assert (named.device, named.line, named.trip) == (1, 0, 0)
    assert named.elapsed_s - named.along_m / PACE_M_S == approx(420, abs=2)
    assert (nameless.device, nameless.line, nameless.along_m) == (2, UNKNOWN, UNKNOWN)
    monkeypatch.setattr(display_queries, "FLEET_ROWS_MAX", 1)
    assert (fleet_of(backend).rows, fleet_of(backend).omitted) == ([named], 1)


def test_the_pages_of_a_schedule_hold_every_day_and_every_owed_trip(monkeypatch):
    monkeypatch.setattr(display_queries, "_PAGE_NUMBERS_MAX", 100)
    town = Town(days=3)
    town.pattern()
    for number in range(9):
        town.trip(f"t{number}", EIGHT + 600 * number)
    town.table.trips[4] = replace(town.table.trips[4], owed=False)
    backend, pages, row = town.open(), [], 0
    while row is not None:
        page = backend.inspect(f"schedule/1/{row}")
        pages.append(msgspec.convert(page, ScheduleReply, str_keys=True))
        row = pages[-1].next
    assert len(pages) > 2
    assert [day for page in pages for day in page.days] == town.table.days
    found = [(at, t, page.timings[t.timing]) for page in pages for at, t in page.trips.items()]
    planned = enumerate(town.table.trips)
    assert found == [(at, t, town.table.timings[t.timing]) for at, t in planned if t.owed]
    assert backend.inspect("schedule/2/0")["code"] == "not_found"
    assert Backend().inspect("schedule/1/x")["code"] == "malformed"
