import pytest

from busproof.wire import admin
from busproof.wire.types import Area
from busproof_tools.errors import UnusableInput
from busproof_tools.feeds.registry import read_devices, read_gateways, read_operators, read_zones
from tests.harness import Backend

ADDRESS, KEY = "0x" + "ab" * 20, "cd" * 32


def saved(tmp_path, text, encoding="utf-8"):
    (tmp_path / "list.csv").write_text(text, encoding)
    return tmp_path / "list.csv"


def test_spreadsheet_exports_make_an_enrolment_that_the_back_end_accepts(tmp_path):
    text = f"Operators 2026\n\nOperator ID;Name;Address;Lines\nC;Viação;{ADDRESS};1 2\n"
    operators = read_operators(saved(tmp_path, text, "cp1252"))
    text = f"Vehicle ID;Kind;Operator;Key;Lat;Lon\n007;;C;;;\nW;Fixed;;0x{KEY};-22,9;-43,1\n"
    devices = read_devices(saved(tmp_path, text, "utf-16"))
    gateways = read_gateways(saved(tmp_path, f'address,operators\n{ADDRESS},"C, A"\n'))
    zones = read_zones(saved(tmp_path, "id,latitude,longitude,radius_m\nG,-22.9,-43.1,150.0\n"))
    assert operators == (admin.Operator("C", "Viação", ADDRESS, ("1", "2")),)
    assert devices == (
        admin.Device("007", operator="C"),
        admin.Device("W", "fixed", None, KEY, -22_90000, -43_10000),
    )
    assert gateways == (admin.Gateway(ADDRESS, ("C", "A")),)
    assert zones == (admin.Zone("G", Area(-22_90000, -43_10000, 150)),)
    assert Backend().command(admin.Enrol(operators, devices, gateways, zones)).accepted


def test_a_vehicles_radio_and_a_tunnel(tmp_path):
    devices = read_devices(saved(tmp_path, "id,operator,Radio\n1,A,Yes\n2,A,FALSE\n3,A,\n"))
    assert [device.radio for device in devices] == [True, False, False]
    (zone,) = read_zones(saved(tmp_path, "id,kind,lat,lon,radius\nT,Tunnel,1,2,900\n"))
    assert zone.kind == "tunnel"


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (read_devices, "id,operator\n1,A\n2,\n", "row 3: vehicle 2 needs an operator"),
        (read_devices, "id,operator\n1,A\n1,B\n", "row 3: 1 is listed before"),
        (read_devices, "id,operator,key\n1,A,abc\n", "row 2: key must be"),
        (read_devices, "id,operator,keys\n1,A,abc\n", "did you mean key"),
        (read_devices, "id,operator,kind\n1,A,fixed\n", "fixed witness has a latitude"),
        (read_devices, "id,operator,radio\n1,A,maybe\n", "row 2: radio is 'maybe'"),
        (read_devices, "plate,operator\n1,A\n", "no column id"),
        (read_operators, "id,address\nA,1.2E+47\n", "address must be 0x"),
        (read_operators, f"id,address\nA,0x{'aB' * 20}\n", "checksum"),
        (read_zones, "id,lat,lon,radius\nG,1,2,9000\n", "row 2: radius_m: Expected `int` <= 2000"),
        (read_zones, "id,lat,lon,radius\nG,1,5,2,5,90\n", "row 2: 6 cells under 4 columns"),
    ],
)
def test_a_bad_row_refuses_the_file(tmp_path, read, text, message):
    with pytest.raises(UnusableInput, match=message):
        read(saved(tmp_path, text))
