"""A small GTFS feed on the equator, whose tables a test replaces one by one."""

from busproof.wire import timetable as wire
from busproof_tools.feeds.timetables import load_timetable
from tests.harness import Backend, place

WEEK = "service_id,monday,tuesday,wednesday,thursday,friday,saturday,sunday,start_date,end_date\n"
CALLS = "trip_id,arrival_time,departure_time,stop_id,stop_sequence"
TRIPS = "route_id,service_id,trip_id,shape_id\n"
WINDOWS = "trip_id,start_time,end_time,headway_secs,exact_times\n"


def degrees(point):
    return ",".join(f"{value / 1e5:.5f}" for value in place(*point))


def stops(**points):
    rows = (f"{name},Praça {name},{degrees(point)}\n" for name, point in points.items())
    return "stop_id,stop_name,stop_lat,stop_lon\n" + "".join(rows)


def shape(*points):
    rows = (f"S,{degrees(point)},{number}\n" for number, point in enumerate(points))
    return "shape_id,shape_pt_lat,shape_pt_lon,shape_pt_sequence\n" + "".join(rows)


def calls(names, times=None, trip="T"):
    times = times or [f"08:{minute:02}:00" for minute in range(0, 5 * len(names), 5)]
    pairs = enumerate(zip(names, times, strict=True), 1)
    return "".join(f"{trip},{time},{time},{name},{number}\n" for number, (name, time) in pairs)


def stop_times(*trips):
    return CALLS + "\n" + "".join(trips)


TABLES = {
    "agency": "agency_id,agency_name,agency_timezone\nA,Viação,America/New_York\n",
    "routes": "route_id,route_short_name,route_long_name,route_type\nR,1,São João,3\n",
    "calendar": WEEK + "W,1,1,1,1,1,1,1,20260302,20260315\n",
    "trips": TRIPS + "R,W,T,S\n",
    "stops": stops(a=(0, 0), b=(1000, 0), c=(2000, 0)),
    "stop_times": stop_times(calls("abc")),
    "shapes": shape((0, 0), (500, 1), (2000, 0)),
}


def write_feed(folder, save=str.encode, **tables):
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in (TABLES | tables).items():
        if text is not None:
            (folder / f"{name}.txt").write_bytes(save(text))
    return folder


def load(folder, **tables):
    loaded = load_timetable(write_feed(folder, **tables))
    publish(loaded)
    return loaded


def publish(loaded):
    backend = Backend()
    for payload in wire.encode(loaded.timetable, loaded.timezone):
        result = backend.send(payload)
        assert result.accepted, result
