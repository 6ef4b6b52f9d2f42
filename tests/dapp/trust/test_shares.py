"""A fixed witness earns by the minutes that it alone confirmed."""

from busproof.wire.position_notices import WitnessDayNotice
from tests.dapp.trust.town import backend, reports_of
from tests.harness import MIDNIGHT, place

STOPS_M = {"lone": 250, "twin": 850, "other twin": 860, "unheard": 1450, "garage": 9000}


def day(**rules):
    """A bus passes four witnesses, and the first one again. Another is parked by the fifth."""
    back = backend(**rules)
    bus, parked = back.enrol("bus", "parked")
    for name, east_m in STOPS_M.items():
        lat_e5, lon_e5 = place(east_m)
        back.enrol(name, operator="B", kind="fixed", lat_e5=lat_e5, lon_e5=lon_e5)
    seconds, played = range(0, 360, 5), []
    paths = {bus: lambda s: 10 * s if s < 180 else 3550 - 10 * s, parked: lambda s: 9000 + s % 9}

    def near(s, number, name):
        return abs(paths[number](s) - STOPS_M[name]) <= 50

    for number, path in paths.items():
        audible = [name for name in STOPS_M if name != "unheard"]
        rows = [
            (s, path(s), 0, [back.numbers[name] for name in audible if near(s, number, name)])
            for s in seconds
        ]
        played += reports_of(number, rows)
    for name in STOPS_M:
        rows = [(s, 1, 1, [number for number in paths if near(s, number, name)]) for s in seconds]
        played += reports_of(back.numbers[name], rows)
    back.play(played)
    back.wait(86_400)
    back.play(reports_of(bus, [(87_000, 0, 0, [])]))
    back.wait(200)
    return back.notices(WitnessDayNotice)


def test_only_a_witness_that_is_alone_and_heard_earns():
    (notice,) = day()
    assert (notice.start, notice.minutes) == (MIDNIGHT, 2)
    shares = {each.witness: (each.minutes, each.share_ppm) for each in notice.witnesses}
    assert shares == dict.fromkeys(STOPS_M, (0, 0)) | {"lone": (2, 1_000_000)}


def test_rules_that_do_not_ask_get_no_notice():
    assert not day(witness_shares=False)
