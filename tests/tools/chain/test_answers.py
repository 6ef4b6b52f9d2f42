import pytest

from busproof_client.node import NodeInput
from busproof_tools.chain.answers import is_answered


@pytest.mark.parametrize("kind", range(1, 13))
def test_no_report_is_awaited_for_an_input_that_gets_none_when_it_is_accepted_whole(kind):
    def item(status):
        return NodeInput(0, status, "", 0, 0, bytes([1, kind]), [], reports_may_follow=True)

    assert is_answered(item("ACCEPTED")) == (kind not in (3, 4))
    assert not is_answered(item("REJECTED"))
