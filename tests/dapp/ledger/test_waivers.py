import pytest

from busproof.ledger import ledger, waivers
from busproof.wire import admin, timetable
from busproof.wire.ledger_notices import WaiverNotice
from busproof.wire.notices import EpochNotice
from busproof.wire.types import Area
from tests.dapp.ledger.court import ADDRESS_A, DAY, HOUR, Court
from tests.harness import place
from tests.town import EIGHT, Town, drive, played, reported

# Line L runs 2 km east along the equator with no point in between, and line M 1 km north of it.
WORKS = (Area(*place(1000, 40), radius_m=50),)
BY_ROUTE = ["late", "early", "missed_trip", "headway_gap", "service_shortfall"]


def publish_lines(court, north_m=(0, 1000)):
    patterns = []
    for line, north in enumerate(north_m):
        (lat, west), (_, east) = place(0, north), place(2000, north)
        patterns.append(timetable.Pattern(line, "", True, 0, "", [lat, 0], [west, east - west], []))
    lines = [timetable.Line("L", "917"), timetable.Line("M", "918")]
    for payload in timetable.encode(timetable.Timetable(lines, patterns), "UTC"):
        assert court.send(payload).accepted
    court.wait(2 * HOUR)


@pytest.fixture
def court():
    court = Court()
    publish_lines(court)
    return court


@pytest.fixture(params=["before", "after"])
def is_waived(request, court):
    """Whether a finding goes unpaid. A waiver must act alike before and after the fine."""

    def judge(waiver, **finding):
        if request.param == "before":
            assert court.waive(**waiver).accepted
            waived = court.fine(**finding) is None
            assert court.judgement.not_assessed["waived"] == waived
            return waived
        fine = court.fine(**finding)
        assert court.waive(**waiver).accepted
        return court.history(fine) == [("cancelled", "waived")]

    return judge


@pytest.mark.parametrize(
    ("start", "end", "waived"),
    [(-900, -600, False), (-900, -599, True), (-300, 0, True), (-299, 0, False)],
)
def test_any_overlap_with_the_window_counts(court, is_waived, start, end, waived):
    assert is_waived({"start": court.now + start, "end": court.now + end}) == waived


@pytest.mark.parametrize(
    ("named", "line", "waived"),
    [("L", "L", True), ("917", "L", True), ("L", "M", False), ("L", None, False)],
)
def test_a_line_is_named_by_id_or_short_name(is_waived, named, line, waived):
    assert is_waived({"lines": (named,)}, line=line) == waived


@pytest.mark.parametrize(
    ("kinds", "kind", "waived"),
    [
        ((), "off_route", True),
        ((), "false_position", False),
        ((), "impossible_move", False),
        (("impossible_move",), "impossible_move", True),
        (("late",), "early", False),
    ],
)
def test_lying_is_waived_only_by_name(is_waived, kinds, kind, waived):
    assert is_waived({"kinds": kinds}, kind=kind) == waived


@pytest.mark.parametrize(("north_m", "waived"), [(85, True), (95, False)])
def test_a_detour_is_waived_if_it_enters_the_area(is_waived, north_m, waived):
    places = (place(0, 500), place(1000, north_m), place(2000, 500))
    assert is_waived({"areas": WORKS}, kind="off_route", places=places) == waived


def test_a_long_detour_keeps_its_ends(is_waived):
    places = (*(place(east_m, 900) for east_m in range(500)), place(1000, 40))
    assert is_waived({"areas": WORKS}, kind="off_route", places=places)


@pytest.mark.parametrize("kind", BY_ROUTE)
@pytest.mark.parametrize(("line", "waived"), [("L", True), ("M", False)])
def test_an_area_covers_the_service_of_the_lines_that_cross_it(is_waived, kind, line, waived):
    assert is_waived({"areas": WORKS}, kind=kind, line=line) == waived


def test_lines_and_areas_must_both_fit(is_waived):
    assert not is_waived({"areas": WORKS, "lines": ("M",)}, line="L")


def test_a_waiver_follows_the_routes_of_a_new_timetable(court):
    court.waive(areas=WORKS, end=court.now + DAY)
    publish_lines(court, north_m=(1000, 0))
    assert court.fine(line="M", timetable_version=2) is None
    assert court.fine(line="L", timetable_version=2)
    assert court.fine(line="L", timetable_version=1) is None


def test_a_later_waiver_cancels_appealed_fines_but_no_final_one(court):
    start = court.now - HOUR
    final, appealed = court.fine(), court.fine()
    court.appeal(appealed)
    court.now = final.appeal_until + 1
    court.waive(start=start)
    assert court.history(final) == [("final", "not_appealed")]
    assert court.history(appealed)[-1] == ("cancelled", "waived")
    assert court.changes()[-1].reason == "works"
    assert court.notices(WaiverNotice)[0].waiver.reason == "road works"


def test_a_waiver_at_the_last_second_saves_more_fines_than_one_input_can_cancel(court, monkeypatch):
    monkeypatch.setattr(ledger, "FINES_PER_INPUT", 4)
    start = court.now - HOUR
    fines, other = [court.fine() for _ in range(20)], court.fine(line="M")
    court.now = other.appeal_until
    court.waive(start=start, lines=("L",))
    waiting = next(fine for fine in fines if not court.history(fine))
    assert court.appeal(waiting).code == "not_found"
    for _ in range(8):
        court.wait(DAY)
    assert all(court.history(fine) == [("cancelled", "waived")] for fine in fines)
    assert [charge.fines for charge in court.charges()] == [1]


def test_a_waiver_does_not_reach_fines_that_are_final_but_not_yet_published(court, monkeypatch):
    monkeypatch.setattr(ledger, "FINES_PER_INPUT", 4)
    start = court.now - HOUR
    fines = [court.fine() for _ in range(10)]
    court.now += 3 * DAY
    court.waive(start=start)
    for _ in range(4):
        court.wait(60)
    assert all(court.history(fine) == [("final", "not_appealed")] for fine in fines)


def test_publishing_an_id_again_ends_the_earlier_waiver_but_keeps_its_past(court):
    court.waive(end=court.now + 300 * DAY)
    court.waive("plan", start=court.now + DAY, end=court.now + 2 * DAY)
    court.wait(HOUR)
    court.waive(lines=("M",))
    court.waive("plan", lines=("M",))
    assert court.fine() is None
    court.wait(DAY)
    assert court.fine()
    assert [w["id"] for w in court.inspect("waivers")["waivers"]] == ["works", "works", "plan"]


def test_a_bad_waiver_is_refused(court):
    assert court.waive(end=court.now - HOUR).code == "malformed"
    assert court.command(admin.Waive("w", 0, 1, "why"), ADDRESS_A).code == "unauthorised"
    assert court.inspect("waivers")["waivers"] == []


@pytest.mark.parametrize(
    ("areas", "count"), [((), waivers.WAIVERS_MAX), (WORKS * 32, waivers.AREAS_MAX // 32)]
)
def test_old_waivers_make_room_for_new_ones(court, areas, count):
    assert all(court.waive(str(number), areas=areas).accepted for number in range(count))
    assert court.waive(areas=areas).code == "limit_reached"
    court.wait(8 * DAY)
    assert court.waive(areas=areas).accepted


@pytest.mark.parametrize(("north_m", "fines"), [(600, 0), (3000, 1)])
def test_a_bus_on_an_authorised_detour_is_not_fined(north_m, fines):
    town = Town()
    town.pattern()
    town.trip("T", EIGHT, timepoints=[0])
    backend = town.open()
    area = Area(*place(2500, north_m), radius_m=100)
    backend.command(admin.Waive("works", EIGHT, EIGHT + HOUR, "road works", areas=(area,)))
    detour = drive(EIGHT, (0, 0), (2000, 0), (2000, 600), (3000, 600), (3000, 0), (6000, 0))
    played(backend, reported(detour, trip="T"))
    waived = sum(epoch.not_assessed.get("waived", 0) for epoch in backend.notices(EpochNotice))
    assert (len(backend.fines("off_route")), waived) == (fines, 1 - fines)
