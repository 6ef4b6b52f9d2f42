"""The pages of days, lines and trips, on what the real back-end made of hand-made days."""

import html
import re
from collections import Counter
from datetime import date

import pytest

from busproof.wire import notices
from busproof_web import passages, selection
from busproof_web.line_day import line_day
from tests.frontend.sources import BackendSource
from tests.town import EIGHT, STRAIGHT, Town, drive, played, reported


def links(site, path, prefix="/trip?"):
    found = re.findall(f'href="({re.escape(prefix)}[^"]*)"', site.client.get(path).text)
    return list(dict.fromkeys(map(html.unescape, found)))


@pytest.fixture(scope="module")
def morning():
    """Of the trips out, one is on time, one late, one missed, and one is yet to come."""
    town = Town()
    town.pattern()
    back = town.pattern(STRAIGHT[::-1], direction=1)
    for name, minutes in (("kept", 0), ("slow", 30), ("gone", 70), ("night", 840)):
        town.trip(name, EIGHT + 60 * minutes, timepoints=[0, 2, 4])
    town.trip("dawn", EIGHT - 3 * 3600, back)
    town.trip("back", EIGHT + 840 * 60, back)
    backend = town.open()
    backend.play(
        [
            *reported(drive(EIGHT, *STRAIGHT), trip="kept"),
            *reported(drive(EIGHT + 1800 + 420, *STRAIGHT), trip="slow", bus=2),
            *reported([(EIGHT + 7500, 0, 90_000)], bus=3),
        ],
        until=EIGHT + 7800,
    )
    return backend


def test_every_scheduled_trip_has_a_page_whether_it_was_fined_run_or_neither(rig, morning):
    site = rig(BackendSource(morning))
    assert "Scheduled trips 6 Runs seen 2" in site.text("/trips")
    (line,) = links(site, "/trips", "/trips?line")
    listed = "08:00 bus1 On time 08:30 bus2 7 min late 09:10 - Missed trip 22:00 - Not judged yet"
    assert listed in site.text(line)
    kept, slow, gone, night = (site.text(path) for path in sorted(links(site, line), key=start_of))
    assert "It has no fine" in kept and re.search(r"Stop 2 08:10 08:09:5\d 08:10:0\d On time", kept)
    assert "Late $50.00 Open to appeal" in slow and "By the trip that the bus named" in slow
    assert "Missed trip $200.00" in gone and "Stop 4 09:30" in gone
    assert "Not judged yet" in night and "Stop 4 22:20" in night
    assert "Times were judged on 2 of 3 scheduled trips" in site.text("/")
    assert "05:00 - Before the record 22:00 - Not judged yet" in site.text(f"{line}&way=2")
    for fine in morning.fines():
        (trip,) = links(site, f"/fines/{fine.id}")
        assert f"Trip {fine.trip}" in site.text(trip)
    (run,) = links(site, "/trips?vehicle=bus2")
    assert site.text(run) == slow


def start_of(path):
    return path.rpartition("start=")[2]


def test_the_chart_puts_a_late_run_that_much_to_the_right_of_its_plan(rig, morning):
    page = rig(BackendSource(morning)).client.get("/trip?line=L&id=slow").text
    plan, run = (
        list(map(int, re.search(f'class="{look}" points="(.*?)"', page)[1].split()))
        for look in ("plan own", "run own late")
    )
    assert (plan[1], plan[-1], run[1], run[-1]) == (0, 1000, 0, 1000)
    assert [run[0] - plan[0], run[-2] - plan[-2]] == pytest.approx([420, 420], abs=10)


def test_with_a_back_end_that_gives_no_plan_the_trips_run_or_fined_are_shown(rig, morning):
    site = rig(BackendSource(morning, old=True))
    page = site.text("/trips?line=L")
    assert "08:00 bus1 On time 08:30 bus2 7 min late 09:10 - Missed trip By hour" in page
    assert "Excess wait -" in page and "The timetable of this day is not known" in page
    assert "Stop 2 08:40" in site.text("/trip?line=L&id=slow")
    assert "Stop 4 -" in site.text("/trip?line=L&id=gone")
    assert "does not tell where the buses are" in site.text("/live")


@pytest.mark.parametrize(("absent", "excess_wait_s"), [(None, 51), (30, 171)])
def test_excess_wait_is_that_of_the_textbook_and_grows_with_an_unseen_bus(
    rig, absent, excess_wait_s
):
    """Headways of 12, 3, 15, 8, 14 and 8 minutes, for 10, make a wait of 702 / 120 minutes."""
    town = Town()
    town.pattern()
    town.trip("often", EIGHT, every=[(EIGHT, EIGHT + 3601, 600)])
    buses = [
        reported(drive(EIGHT + 60 * minute, *STRAIGHT), line="L", bus=number)
        for number, minute in enumerate((0, 12, 15, 30, 38, 52, 60), 1)
        if minute != absent
    ]
    site = rig(BackendSource(played(town.open(buses=7), *buses)))
    with site.app.test_request_context():
        whole = line_day("L", date(2026, 3, 2))
        records = passages.records_of(whole.ways[0], whole.limits, EIGHT - 8 * 3600, True)
    waits_s = [record.excess_wait_s for record in records.by_stop]
    assert waits_s[:-1] == pytest.approx([excess_wait_s] * 4, abs=1) and waits_s[-1] is None
    assert list(records.by_hour) == [EIGHT, EIGHT + 3600]
    page = site.text("/trips?line=L")
    shown = re.search(r"Excess wait ([0-9.]+) min", page)[1]
    assert float(shown) == pytest.approx(excess_wait_s / 60, abs=0.06)
    assert page.count("No fixed times") == len(buses)
    assert "fitted no scheduled trip" in site.text(links(site, "/trips?line=L")[0])


def test_stops_and_hours_add_up_to_the_back_ends_own_counts(city, city_site):
    runs = [run for notice in city.decoded(notices.RunsNotice) for run in notice.runs]
    judged, day = [run for run in runs if not run.position_rejected], date(2026, 3, 2)
    by_stop, by_hour = Counter(), Counter()
    with city_site.app.test_request_context():
        for line in {run.line for run in runs}:
            whole = line_day(line, day)
            for way in whole.ways:
                records = passages.records_of(way, whole.limits, selection.midnight(day), True)
                by_stop += sum((record.visits for record in records.by_stop), Counter())
                by_hour += sum((record.visits for record in records.by_hour.values()), Counter())
    counted = {
        how: sum(getattr(run, how) for run in judged) for how in ("on_time", "late", "early")
    }
    assert by_stop == by_hour and min(counted.values()) > 0
    by_stop["late"] += by_stop.pop("very_late", 0)
    assert by_stop == counted


@pytest.mark.parametrize(
    ("query", "status", "cause"),
    [
        ("trips?date=soon", 400, "“date” must be a date"),
        ("trips?line=L&way=3", 400, "“way” must be a number from 1 to 2"),
        ("trips?line=none", 404, "No operator, line or vehicle"),
        ("trip?line=L&id=kept&date=2026-03-03", 404, "No such trip"),
        ("trip?line=L&run=1&vehicle=bus1", 404, "No such trip"),
        ("trips?line=L&date=0001-01-01&hour=x", 200, "No trip is known"),
        ("trips?date=9999-12-31", 200, "No trip is known"),
    ],
)
def test_an_odd_address_gets_a_plain_answer(rig, morning, query, status, cause):
    assert cause in rig(BackendSource(morning)).text(f"/{query}", status)


def test_a_plan_that_the_node_once_refused_is_asked_for_again(rig, morning):
    assert "Scheduled trips -" in rig(BackendSource(morning, old=True)).text("/trips")
    assert "Scheduled trips 6" in rig(BackendSource(morning)).text("/trips")
