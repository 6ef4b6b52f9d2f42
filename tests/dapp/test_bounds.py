"""What happens at each bound on memory, with the bound lowered until a small town meets it."""

import pytest

from busproof import term
from busproof.statements import witnessing
from busproof.tracking import trackers
from busproof.wire import admin, notices
from busproof.wire.reports import Fix, Report
from tests.dapp.statements.contracts import lost_m, rules, run, summed, town_of
from tests.harness import place
from tests.town import EIGHT, STRAIGHT, drive, played, reported

LATER = EIGHT + 3 * 3600


def unassessed(backend):
    return [each.time for each in backend.notices(notices.EpochNotice) if not each.assessed]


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
