"""Reading a long chain through an endpoint that limits rates, ranges and batches."""

from itertools import chain as joined
from itertools import repeat
from types import SimpleNamespace

import pytest

from busproof_tools.chain import provider as provider_module
from busproof_tools.chain.connection import Chain, ChainError, ChainUnreachable, Throttled
from busproof_tools.chain.deploy import deploy_development
from busproof_tools.chain.keys import dev_account
from busproof_tools.chain.rollup import Rollup, connect
from tests.chain_fixtures import VERSIONS, running_anvil
from tests.tools.chain.hosted import hosted

INPUTS = 40


@pytest.fixture(scope="module", params=VERSIONS)
def url(request):
    with running_anvil("--number", "20000000") as url:
        rollup = deploy_development(Chain(url), request.param)
        for number in range(INPUTS):
            rollup.send_input(dev_account(0), b"%d" % number)
        yield url


@pytest.fixture
def pauses_s(monkeypatch):
    pauses_s = []
    monkeypatch.setattr(provider_module, "time", SimpleNamespace(sleep=pauses_s.append))
    return pauses_s


def test_inputs_are_read_without_the_years_before_them_or_a_call_for_each(url, pauses_s):
    with hosted(url) as provider:
        assert list(connect(provider.url).inputs()) == list(connect(url).inputs())
    assert provider.refused["rate"] == len(pauses_s) > 0 and provider.refused["range"]
    assert provider.served["eth_getLogs"] < INPUTS / 2
    assert provider.served["eth_getBlockByHash"] + provider.served["batches"] < INPUTS / 2


def test_pauses_grow_and_patience_ends(url, pauses_s):
    with hosted(url) as provider:
        rollup = connect(provider.url)
        provider.turns = repeat("http")
        pauses_s.clear()
        with pytest.raises(Throttled, match="keeps refusing requests as too many"):
            list(rollup.contracts.input_events.between(0, 1000))
    assert pauses_s[0] <= 0.25 and max(pauses_s) >= 8 and 100 < sum(pauses_s) <= 120


def test_a_servers_fault_repeats_a_reading_but_never_a_transaction(url, pauses_s):
    with hosted(url) as provider:
        chain = Chain(provider.url)
        provider.turns = joined(["fault", "fault", None, "fault"], repeat(None))
        assert chain.id == 31337
        with pytest.raises(ChainUnreachable, match="HTTP 502"):
            chain.rpc("eth_sendRawTransaction", "0x")


def test_rollups_2_is_refused_on_arbitrum(url):
    class Arbitrum(Chain):
        id = 42_161

    rollup = Rollup(Arbitrum(url))
    if connect(url).contracts.version == "1.5":
        assert rollup.holds(next(connect(url).inputs()))
    else:
        with pytest.raises(ChainError, match="is Arbitrum"):
            rollup.require_contracts()
