"""Acknowledged reports reach the chain once, whatever happens to their transactions."""

import random
import time

import pytest

from busproof_tools.chain.keys import dev_account
from busproof_tools.gateway.api import Unavailable
from busproof_tools.gateway.client import GatewayClient
from tests.chain_fixtures import free_port, running_stack, wait_for
from tests.harness import MIDNIGHT
from tests.tools.gateway.rig import (
    GRACE_S,
    SIGNERS,
    TOKEN,
    City,
    call,
    command,
    counts,
    linked,
    metrics,
)

GWEI = 10**9


@pytest.fixture(scope="module")
def city():
    with running_stack("anvil", MIDNIGHT, claim_every_s=None) as stack:
        yield City(stack)


@pytest.fixture
def minute(city):
    return city.fresh_minute()


@pytest.fixture
def mine(city, minute):
    """Blocks come only when this is called."""

    def mine(base_fee_gwei=1):
        city.chain.rpc("anvil_setNextBlockBaseFeePerGas", hex(base_fee_gwei * GWEI))
        city.chain.rpc("evm_mine")

    mine()
    city.chain.rpc("evm_setAutomine", False)
    yield mine
    mine()
    city.chain.rpc("evm_setAutomine", True)


def send(city, gateway, minute, *devices):
    assert gateway.intake.submit_reports(city.signed(minute, *devices)).stored == len(devices)
    gateway.step()


def offered_gwei(city):
    pool = city.chain.rpc("txpool_content")["pending"].values()
    return [int(sent["maxFeePerGas"], 16) / GWEI for one in pool for sent in one.values()]


def test_a_stuck_transaction_offers_more_up_to_the_limit(city, tmp_path, minute, mine):
    with city.gateway(tmp_path, stuck_s=0, fee_max_gwei=40) as gateway:
        send(city, gateway, minute, 1, 2)
        (first,) = offered_gwei(city)
        for _ in range(20):
            gateway.step()
        (last,) = offered_gwei(city)
        assert first < 20 < 32 < last <= 40
        mine(base_fee_gwei=20)
        assert city.settle(gateway)["reports_delivered"] == 2
    assert city.devices_on_chain(minute) == [1, 2]


def test_a_dropped_transaction_is_sent_again(city, tmp_path, minute, mine):
    with city.gateway(tmp_path, stuck_s=1000) as gateway:
        send(city, gateway, minute, 1)
        send(city, gateway, minute, 2)
        city.chain.rpc("anvil_dropAllTransactions")
        gateway.step()
        mine()
        done = city.settle(gateway)
    assert (done["reports_delivered"], done["transactions:again"]) == (2, 2)
    assert city.devices_on_chain(minute) == [1, 2]


def test_a_lost_reply_and_a_restart_send_nothing_twice(city, tmp_path, minute):
    with linked(city.stack.rpc_url) as link, city.gateway(tmp_path, link.url) as gateway:
        link.deaf = True
        send(city, gateway, minute, 1)
        assert metrics(gateway.url).get("up:chain") is None
    with city.gateway(tmp_path, stuck_s=0) as gateway:
        assert city.settle(gateway)["reports_delivered"] == 1
    assert city.devices_on_chain(minute) == [1]


def test_a_nonce_that_another_program_takes_is_replaced(city, tmp_path, minute, mine):
    with city.gateway(tmp_path) as gateway:
        send(city, gateway, minute, 1)
        city.chain.rpc("anvil_dropAllTransactions")
        other = {"from": city.account.address, "to": dev_account(7).address, "value": "0x1"}
        city.chain.rpc("eth_sendTransaction", other)
        wait_for(lambda: mine() or gateway.step() or not gateway.waiting())
        assert counts(gateway)["reports_delivered"] == 1
    assert city.devices_on_chain(minute) == [1]


def test_a_report_is_delivered_only_at_depth_and_a_reorg_resends_it(city, tmp_path, minute, caplog):
    with city.gateway(tmp_path, confirmations=3) as gateway:
        send(city, gateway, minute, 1, 2)
        city.chain.rpc("anvil_mine", 2)
        for _ in range(3):
            city.stack.node.sync()
            gateway.step()
        assert counts(gateway)["reports_waiting:sending"] == 2
        city.chain.rpc("anvil_reorg", 3, [])
        assert city.devices_on_chain(minute) == []
        gateway.step()
        city.chain.rpc("anvil_mine", 3)
        assert city.settle(gateway)["reports_delivered"] == 2
    assert city.devices_on_chain(minute) == [1, 2]
    assert "A reorg undid 2 reports" in caplog.text


def test_a_reorg_past_the_depth_shows_when_the_result_is_read(city, tmp_path, minute):
    with (
        linked(city.stack.graphql_url) as link,
        city.gateway(tmp_path, graphql_url=link.url) as gateway,
    ):
        link.cut = True
        send(city, gateway, minute, 1)
        gateway.step()
        assert counts(gateway)["reports_waiting:confirmed"] == 1
        city.chain.rpc("anvil_reorg", 1, [])
        send(city, gateway, minute, 2)
        city.stack.node.sync()
        link.cut = False
        assert city.settle(gateway)["reports_delivered"] == 2
    assert city.devices_on_chain(minute) == [1, 2]


def test_an_outage_within_the_grace_period_loses_nothing(city, tmp_path, minute):
    with linked(city.stack.rpc_url) as link:
        with city.gateway(tmp_path, link.url) as gateway:
            link.cut = True
            send(city, gateway, minute, 1)
        with city.gateway(tmp_path, link.url) as gateway:
            send(city, gateway, minute, 2)
            city.stack.set_time(minute * 60 + GRACE_S - 120)
            link.cut = False
            assert city.settle(gateway)["reports_delivered"] == 2
    assert city.devices_on_chain(minute) == [1, 2]


def test_reports_that_expire_in_a_longer_outage_are_logged_and_counted(
    city, tmp_path, minute, mine, caplog
):
    with linked(city.stack.rpc_url) as link, city.gateway(tmp_path, link.url) as gateway:
        send(city, gateway, minute, 1, 2)
        city.chain.rpc("anvil_dropAllTransactions")
        link.cut = True
        send(city, gateway, minute, 3)
        later = city.fresh_minute()
        link.cut = False
        gateway.step()
        send(city, gateway, later, 4)
        mine()
        city.settle(gateway)
        shown = metrics(gateway.url)
    assert (shown["reports_expired"], shown["reports_delivered"]) == (3, 1)
    assert shown["transactions:cancel"] == 1
    assert "Expired before the chain took them: 2 reports for 2026-03-02T" in caplog.text
    assert (city.devices_on_chain(minute), city.devices_on_chain(later)) == ([], [4])


def test_an_empty_account_is_named_and_sends_once_it_is_funded(city, tmp_path, minute, caplog):
    account = dev_account(20)
    with city.gateway(tmp_path, account=account) as gateway:
        send(city, gateway, minute, 1)
        assert "funds" in caplog.text
        city.chain.rpc("anvil_setBalance", account.address, hex(10**18))
        assert city.settle(gateway)["reports_delivered"] == 1


def test_sigkill_and_rpc_cuts_at_random_moments_lose_and_double_nothing(city, tmp_path, minute):
    chance, port = random.Random(1), free_port()
    url = f"http://127.0.0.1:{port}"
    client = GatewayClient(url)
    unsent = [(m, n) for n in range(1, SIGNERS + 1) for m in (minute, minute - 1)]
    # Past half their grace period, reports are sent at once: more transactions to be killed in.
    city.stack.set_time(minute * 60 + 60 + GRACE_S // 2)

    def post_for(seconds):
        until = time.monotonic() + seconds
        while unsent and time.monotonic() < until:
            link.cut, link.deaf = chance.random() < 0.2, chance.random() < 0.4
            assert not client.submit_reports(city.signed(*unsent[-1])).refused
            if chance.random() < 0.7:  # Or the receipt was lost, and it is posted again.
                unsent.pop()
            time.sleep(chance.uniform(0, 0.3))

    with linked(city.stack.rpc_url) as link:
        environment = city.stack.environment | {
            "BUSPROOF_RPC": link.url,
            "BUSPROOF_PRIVATE_KEY": city.account.key.hex(),
            "BUSPROOF_TOKENS": f"A={TOKEN}",
        }
        start = ("gateway", "--data", tmp_path, "--port", port)
        for is_last in [False] * 4 + [True]:
            with command(*start, environment=environment) as process:
                try:
                    wait_for(lambda: client.device("1"), Unavailable)
                    post_for(chance.uniform(0.8, 3))
                    if is_last:
                        link.cut = link.deaf = False
                        for entry in unsent:
                            assert not client.submit_reports(city.signed(*entry)).refused
                        wait_for(lambda: call(f"{url}/healthz").json()["waiting"] == 0)
                        shown = metrics(url)
                        process.terminate()
                        assert process.wait() == 0
                finally:
                    process.kill()
    assert shown["reports_stored"] == shown["reports_delivered"] == 2 * SIGNERS
    for sent in (minute, minute - 1):
        assert city.devices_on_chain(sent) == list(range(1, SIGNERS + 1))
