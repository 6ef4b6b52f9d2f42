"""What a GPS receiver says, written from the NMEA 0183 layout."""

from datetime import UTC, datetime
from functools import reduce
from operator import xor

from tests.harness import place


def sentence(body):
    return f"${body}*{reduce(xor, body.encode()):02X}\r\n"


def _angle(e5, digits, hemispheres):
    degrees, rest = divmod(abs(e5), 100_000)
    return f"{degrees:0{digits}}{rest * 60 / 100_000:08.5f},{hemispheres[e5 < 0]}"


def nmea(time, east_m, north_m=0, hdop=1.0):
    """One second's GGA and RMC. With `east_m` None, the receiver has no fix."""
    moment = datetime.fromtimestamp(time, UTC)
    clock, day = f"{moment:%H%M%S}.00", f"{moment:%d%m%y}"
    if east_m is None:
        return sentence(f"GPRMC,{clock},V,,,,,,,{day},,,N")
    lat_e5, lon_e5 = place(east_m, north_m)
    position = f"{_angle(lat_e5, 2, 'NS')},{_angle(lon_e5, 3, 'EW')}"
    return sentence(f"GPGGA,{clock},{position},1,08,{hdop},5.0,M,0.0,M,,") + sentence(
        f"GPRMC,{clock},A,{position},9.7,90.0,{day},,,A"
    )
