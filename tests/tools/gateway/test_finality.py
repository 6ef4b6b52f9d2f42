"""The manual's set-up: a node that waits for finality claims, and one that does not is asked."""

from contextlib import ExitStack

import pytest

from busproof.wire import admin, attestations, reports
from busproof.wire.position_rules import GateRules, PositionRules
from busproof.wire.rules import Rules
from busproof_tools.dashboard.serving import node_dashboard
from busproof_tools.gateway.client import GatewayClient
from busproof_tools.node.embedded import NodeSettings, serve_node
from busproof_web.settings import Settings
from tests.chain_fixtures import Stack, running_chain, wait_for
from tests.harness import MIDNIGHT, key_for, place
from tests.tools.device.test_end_to_end import answer, challenges
from tests.tools.gateway.rig import City, call, keyed
from tests.tools.story import busproof

BLOCK_S, FINALITY_BLOCKS = 12, 65  # Thirteen minutes.
# With this threshold any doubt at all brings a challenge, which lasts the usual five minutes.
RULES = Rules(positions=PositionRules(gate=GateRules(proceed_permille=1000, step_up_permille=0)))


@pytest.fixture
def nodes():
    with ExitStack() as stack:
        url = stack.enter_context(running_chain("anvil", MIDNIGHT))
        settings = {"rollups": "2", "claim_every_s": None}
        live, final = (
            Stack(url, stack.enter_context(serve_node(url, NodeSettings(**settings, **lag))))
            for lag in ({}, {"confirmations": FINALITY_BLOCKS})
        )
        live.chain.rpc("anvil_setBlockTimestampInterval", BLOCK_S)
        yield live, final


def test_challenges_enrolments_and_the_live_view_do_not_wait_for_finality(nodes, tmp_path):
    live, final = nodes
    lat_e5, lon_e5 = place(40)
    stop = keyed("stop", None, kind="fixed", lat_e5=lat_e5, lon_e5=lon_e5)
    city = City(live, RULES, [keyed("rival", "B"), stop])
    live.chain.rpc("anvil_mine", FINALITY_BLOCKS)
    final.node.sync()

    def pass_minutes(minutes, *gateways):
        for _ in range(minutes):
            live.chain.rpc("anvil_mine", 60 // BLOCK_S - 1)
            live.send(admin.Tick())
            final.node.sync()
            for gateway in gateways:
                gateway.step()

    with (
        city.gateway(tmp_path / "live") as gateway,
        city.gateway(tmp_path / "final", graphql_url=final.graphql_url) as misled,
        node_dashboard(live.graphql_url, Settings(poll_s=0.1)) as dashboard,
    ):
        places = "--rpc", live.rpc_url, "--node", live.graphql_url
        key = bytes(key_for("new").verify_key).hex()
        enrolment = "city", "enrol", "vehicle", "new", "--operator", "A", "--public-key", key
        status, text = busproof(*enrolment, *places)
        assert status == 0, text
        gateway.step()
        number, minute = len(city.numbers) + 1, live.chain.time() // 60 - 1
        fixes = [reports.Fix(s, *place(s), accuracy_m=200) for s in range(0, 60, 10)]
        report = reports.Report(number, minute, fixes, "T", heard={})
        record = reports.sign_report(report, city.deployment, key_for("new"))
        uplink = GatewayClient(gateway.url)
        assert uplink.submit_reports(
            next(reports.encode_batches(minute, [record], signed=True))
        ).stored
        assert city.settle(gateway)["reports_delivered"] == 1

        pass_minutes(4, gateway, misled)
        (issued,) = uplink.challenges(number).challenges
        payload = attestations.sign_answer(
            answer(city, issued, live.chain.time() - BLOCK_S), city.deployment, key_for("new")
        )
        assert uplink.submit_answer(payload).stored == 1
        assert city.settle(gateway)["answers_delivered"] == 1
        assert challenges(city, "new", "cleared")
        wait_for(lambda: call(f"{dashboard}/vehicle?id=new").ok)

        # All that while, the node that claims has not even seen the enrolment.
        assert final.client.input_count() == 2
        assert [loop.trouble for loop in gateway.loops] == [None, None]
        assert "behind the chain, so challenges come too late" in misled.loops[0].trouble

    live.chain.rpc("anvil_mine", FINALITY_BLOCKS)
    final.node.claim()
    live.node.front.claims.follow()
    served = list(live.client.notices(proofs=True))
    assert [n.payload for n in served] == [n.payload for n in final.client.notices()]
    assert all(live.rollup.validate_notice(n.payload, n.proof) for n in served)
