import os
from pathlib import Path

import pytest
from hypothesis import settings

from tests.dapp.checkpoints.states import resumed, saved
from tests.harness import GENESIS, Backend

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared_data():
    """The public recordings and feeds, which may not be redistributed with the project."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip(f"the public test data is not at {folder}")
    return folder


@pytest.fixture(autouse=True)
def _state_fits_a_checkpoint():
    """Whatever state a test has brought a back-end into can be saved, and comes back the same."""
    yield
    if Backend.made:
        state = saved(Backend.made.pop().app)
        assert saved(resumed(GENESIS, state)) == state


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _fail_if_skipped_in_ci((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _fail_if_skipped_in_ci((yield))


def _fail_if_skipped_in_ci(report):
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
        report.longrepr = f"skipped, which CI does not allow: {report.longrepr}"
    return report
