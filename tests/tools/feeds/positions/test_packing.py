from collections import Counter

from hypothesis import given
from hypothesis import strategies as st

from busproof.wire.reports import encode_report
from busproof_tools.feeds.positions import Position
from busproof_tools.feeds.positions.packing import pack

MINUTE = 29_000_000
NUMBERS = {f"V{number}": number for number in range(1, 101)}


def at(second, lat_e5=10_00000, **fields):
    return Position("V1", MINUTE * 60 + second, lat_e5, lat_e5 and 20_00000, **fields)


def packed(*positions):
    dropped = Counter()
    return pack(1, positions, NUMBERS, dropped), dropped


def seconds(report):
    return [fix.second for fix in report.fixes]


def test_thinning_spreads_the_fixes_and_keeps_each_sighting_with_its_own():
    report, dropped = packed(*(at(second, heard=(f"V{second + 2}",)) for second in range(60)))
    assert seconds(report) == list(range(0, 60, 5)) and dropped == {"thinned": 48}
    assert report.heard == {second + 2: 1 << slot for slot, second in enumerate(seconds(report))}


def test_a_burst_does_not_crowd_out_a_lone_fix():
    report, _ = packed(*map(at, range(20)), at(58))
    assert len(report.fixes) == 12 and seconds(report)[-1] == 58


def test_no_radio_differs_from_hearing_nobody():
    assert packed(at(0))[0].heard is None
    assert packed(at(0, heard=()))[0].heard == {}
    assert packed(at(0, heard=("V1", "stranger")))[0].heard == {}
    assert packed(at(0, heard=("V2",)), at(9))[0].heard is None


def test_a_long_list_is_cut_to_exactly_64():
    report, _ = packed(at(0, heard=("stranger", *NUMBERS)), at(9, heard=("V100",)))
    assert len(report.heard) == 64 and report.heard[100] == 0b11


def test_two_places_in_one_second_make_no_jump():
    report, dropped = packed(at(0), at(0, 10_00010), at(9), at(9, 10_05000), at(20))
    assert seconds(report) == [0, 20] and dropped == {"repeat": 1, "conflicting": 2}


def test_a_wild_first_fix_does_not_cost_the_others():
    report, dropped = packed(at(0, 50_00000), at(10), at(20))
    assert seconds(report) == [10, 20] and dropped == {"too_far": 1}


def test_a_bus_with_no_fix_still_claims_its_trip():
    report, dropped = packed(at(0, None, trip_id="T"), at(9, 0))
    assert (report.fixes, report.trip_id) == ([], "T")
    assert dropped == {"no_fix": 1, "zero_position": 1}
    assert packed(at(0, None))[0] is None


def test_a_repeat_does_not_bring_a_later_trip_to_an_old_fix():
    later = [at(0, trip_id="A", feed_time=feed_time) for feed_time in (700, 800)]
    assert packed(*later, at(0, trip_id="B", feed_time=5))[0].trip_id == "B"


_POSITIONS = st.builds(
    at,
    st.integers(0, 59),
    st.sampled_from([None, 0, 10_00000, 10_00020, 10_14000, 10_31000, 9_69000, -80_00000]),
    trip_id=st.sampled_from(["", "A", "B"]),
    heard=st.none() | st.lists(st.sampled_from(list(NUMBERS)), max_size=3).map(tuple),
)


@given(st.lists(_POSITIONS, min_size=1, max_size=50))
def test_all_is_counted_and_encodes_in_any_order(positions):
    report, dropped = packed(*positions)
    assert len(positions) == dropped.total() + (len(report.fixes) if report else 0)
    assert report is None or encode_report(report)
    assert packed(*reversed(positions)) == (report, dropped)
