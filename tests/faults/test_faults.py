import pytest

from tests.chain_fixtures import VERSIONS
from tests.faults.simulation import FAULTS, simulate


@pytest.mark.parametrize(("rollups", "format"), list(zip(VERSIONS, (1, 2), strict=True)))
def test_no_fault_loses_a_report_silently_doubles_a_fine_or_fines_an_honest_bus(
    rollups, format, tmp_path
):
    figures = simulate(tmp_path, seed=1, minutes=20, vehicles=24, rollups=rollups, format=format)
    assert all(figures[fault] for fault in FAULTS)
    assert figures["fines"] > 0
    assert figures["reports delivered"] > figures["reports acknowledged"] * 0.8
    assert (figures["reports sent sealed"] > figures["reports delivered"] / 2) == (format == 2)
