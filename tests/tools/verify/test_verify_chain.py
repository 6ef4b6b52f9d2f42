"""Each test starts its own node, honest or not, on one chain that is put back afterwards."""

import json
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest
from msgspec.structs import replace

from busproof.wire import admin
from busproof_client.node import NodeClient, NodeError, NoticePage
from busproof_tools.chain.connection import Chain, ChainError
from busproof_tools.chain.keys import DEV_AUTHORITY, dev_account
from busproof_tools.chain.rollup import Rollup, connect
from busproof_tools.chain.v1 import outputs
from busproof_tools.chain.v1.authority import Authority
from busproof_tools.errors import UnusableInput
from busproof_tools.node.embedded import NodeSettings, serve_node
from busproof_tools.verify import published
from busproof_tools.verify.live import Verifier
from tests.chain_fixtures import VERSIONS, Stack, free_port, running_chain, wait_for
from tests.tools.chain.hosted import hosted
from tests.tools.story import CITY, START, busproof, play

AUTHORITY, STRANGER = dev_account(DEV_AUTHORITY), dev_account(7)
TICK = admin.encode(admin.Tick())
MACHINE = b"\x07" * 32
# A 1.5 claim hides its roots in one hash. For 2.0's, see test_guardian.py.
on_1_5 = pytest.mark.parametrize("morning", ["1.5"], indirect=True)


@contextmanager
def node_on(rpc_url, *cheat, **settings):
    if cheat:
        settings["command"] = (sys.executable, str(Path(__file__).with_name("cheat.py")), *cheat)
    with serve_node(rpc_url, NodeSettings(claim_every_s=None, **settings)) as node:
        node.sync()
        yield Stack(rpc_url, node)


@pytest.fixture(scope="module", params=VERSIONS)
def morning(request):
    with running_chain("anvil", START) as rpc_url:
        with node_on(rpc_url, rollups=request.param) as stack:
            fine = play(stack)
        yield rpc_url, fine


@pytest.fixture
def fine(morning):
    return morning[1]


@pytest.fixture
def rpc_url(morning, monkeypatch):
    monkeypatch.setattr(published, "_SETTLE_S", 0)
    chain = connect(morning[0]).chain
    snapshot = chain.rpc("evm_snapshot")
    yield morning[0]
    chain.rpc("evm_revert", snapshot)


@pytest.fixture
def honest(rpc_url):
    with node_on(rpc_url) as stack:
        yield stack


def verify(stack, *options):
    places = "--rpc", stack.rpc_url, "--dapp", stack.rollup.dapp.address
    return busproof("verify", *places, "--graphql", stack.graphql_url, *options)


def true_epoch(stack):
    count = stack.rollup.input_count()
    by_input = ([n.payload for n in stack.client.notices_of(index)] for index in range(count))
    return outputs.Epoch([outputs.input_roots(True, notices) for notices in by_input]), count - 1


class Lagging(NodeClient):
    """A node that has processed only its first inputs."""

    processed = 8

    def input(self, index):
        item = super().input(index)
        return item if index < self.processed else replace(item, status="UNPROCESSED")

    def notice_page(self, offset=0, limit=1000, *, proofs=False):
        shown = [n for n in super().notice_page().notices if n.input_index < self.processed]
        return NoticePage(len(shown), shown[offset : offset + limit])

    def notice(self, input_index, index):
        return replace(super().notice(input_index, index), proof=None)


def with_proof(stack, epoch, **roots):
    """A node whose proofs hold a machine's state, as the real one's do."""

    class Proving(NodeClient):
        def notice(self, input_index, index):
            proof = epoch.proof(0, input_index, outputs.notice_tree([]), index)
            proof = replace(proof, machine_state_hash=MACHINE, **roots)
            return replace(super().notice(input_index, index), proof=proof)

    return Verifier(stack.rollup, Proving(stack.graphql_url))


def test_an_honest_node_and_its_claims_pass(honest):
    honest.node.claim()
    honest.send(b"junk", STRANGER)
    honest.send(TICK)
    honest.node.claim()
    status, text = verify(honest)
    total = honest.client.notice_page().total
    assert status == 0
    assert f"Verified: {total} notices and 2 claims match" in text
    assert "refused 1 of the inputs" in text


@pytest.mark.parametrize(
    ("how", "words"),
    [
        ("altered", "altered: fine {id} (off_route, A): amount_cents is 90000, not 10000"),
        ("invented", "invented: fine f{id}"),
        ("withheld", "withheld: fine {id}"),
    ],
)
def test_a_dishonest_node_is_caught_though_its_claim_agrees_with_it(rpc_url, fine, how, words):
    with node_on(rpc_url, how) as stack:
        stack.node.claim()
        status, text = verify(stack)
    assert status == 1
    assert words.format(id=fine.id) in text
    assert f"at input {fine.inputs[1]}," in text


def test_a_false_claim_is_caught_behind_true_notices(rpc_url):
    with node_on(rpc_url, "altered") as stack:
        stack.node.claim()
    with node_on(rpc_url) as stack:
        status, text = verify(stack)
    assert status == 1
    assert "false claim: claim 0" in text


@on_1_5
def test_a_claim_on_inputs_that_were_never_sent_is_false(honest):
    epoch, last = true_epoch(honest)
    Authority(honest.rollup.dapp).submit(AUTHORITY, epoch.hash(), 0, last + 1)
    status, text = verify(honest)
    assert (status, "inputs that do not exist" in text) == (1, True)


@on_1_5
def test_a_false_claim_cannot_hide_in_an_epoch_without_notices(honest):
    honest.node.claim()
    index = honest.rollup.send_input(STRANGER, b"junk")
    Authority(honest.rollup.dapp).submit(AUTHORITY, MACHINE, index, index)
    status, text = verify(honest)
    assert (status, "false claim: claim 1" in text) == (1, True)


@on_1_5
def test_a_real_machines_claim_is_opened_with_the_nodes_proof(honest):
    epoch, last = true_epoch(honest)
    Authority(honest.rollup.dapp).submit(AUTHORITY, epoch.hash(MACHINE), 0, last)
    index = honest.rollup.send_input(STRANGER, b"junk")
    Authority(honest.rollup.dapp).submit(AUTHORITY, MACHINE, index, index)
    verdict = with_proof(honest, epoch).run()
    assert verdict.difference is None
    assert "and 1 claims match" in verdict.summary
    assert any("cannot be checked" in note for note in verdict.notes)


@pytest.mark.parametrize(
    ("forged", "shown", "words"),
    [
        ("notices_epoch_root", True, "has the notices root 0x0707"),
        ("vouchers_epoch_root", True, "holds vouchers"),
        ("notices_epoch_root", False, "fits neither"),
    ],
)
@on_1_5
def test_a_real_machines_claim_with_a_forged_root_is_false(honest, forged, shown, words):
    epoch, last = true_epoch(honest)
    roots = {"vouchers_epoch_root": epoch.vouchers.root, "notices_epoch_root": epoch.notices.root}
    roots[forged] = MACHINE
    Authority(honest.rollup.dapp).submit(
        AUTHORITY, outputs.epoch_hash(*roots.values(), MACHINE), 0, last
    )
    assert words in with_proof(honest, epoch, **(roots if shown else {})).run().difference


@on_1_5
def test_a_lagging_node_is_no_fraud_and_is_checked_once_it_catches_up(honest):
    epoch, last = true_epoch(honest)
    node = Lagging(honest.graphql_url)
    verifier = Verifier(honest.rollup, node)
    verdict = verifier.run()
    assert (verdict.difference, verdict.unchecked) == (None, [])
    assert verdict.notes == [f"The node has yet to process the last {last - 7} inputs."]
    Authority(honest.rollup.dapp).submit(AUTHORITY, epoch.hash(MACHINE), 0, last)
    verdict = verifier.run()
    assert (verdict.difference, len(verdict.unchecked)) == (None, 1)
    node.processed = last + 1
    assert "backed by no proof" in verifier.run().difference


def test_a_node_that_restarts_during_the_check_is_no_fraud(honest):
    class Restarting(Lagging):
        processed = 99

        def notice_page(self, offset=0, limit=1000, *, proofs=False):
            if limit == 1000:
                self.processed = 8
            return super().notice_page(offset, limit)

    verdict = Verifier(honest.rollup, Restarting(honest.graphql_url)).run()
    assert (verdict.difference, "yet to process" in verdict.notes[0]) == (None, True)


def test_a_node_cannot_withhold_a_fine_by_calling_its_input_unprocessed(rpc_url, fine):
    class Shy(NodeClient):
        def input(self, index):
            return replace(super().input(index), status="UNPROCESSED")

    with node_on(rpc_url, "withheld") as stack:
        verdict = Verifier(stack.rollup, Shy(stack.graphql_url)).run()
    assert f"withheld: fine {fine.id}" in verdict.difference


@pytest.mark.parametrize("input_index", [0, 99])
def test_a_notice_added_after_the_others_is_invented(honest, input_index):
    class Padded(NodeClient):
        def notice_page(self, offset=0, limit=1000, *, proofs=False):
            shown = super().notice_page().notices
            shown.append(replace(shown[0], input_index=input_index))
            return NoticePage(len(shown), shown[offset : offset + limit])

    difference = Verifier(honest.rollup, Padded(honest.graphql_url)).run().difference
    assert difference.startswith("invented: the rules notice")


def test_another_release_is_said_plainly_but_is_no_cover(rpc_url, fine):
    with node_on(rpc_url, "altered", "9.0.0") as stack:
        status, text = verify(stack)
        assert (status, "DIFFERENCE" in text) == (2, False)
        assert all(words in text for words in ("release 9.0.0", fine.id, "--insist"))
        assert verify(stack, "--insist").status == 1


def test_a_node_that_states_another_genesis_is_not_believed(rpc_url):
    with node_on(rpc_url, city=STRANGER.address) as stack:
        status, text = verify(stack)
        assert (status, "another genesis" in text) == (2, True)
        assert verify(stack, "--city", CITY.address, "--insist").status == 1
    with node_on(rpc_url, name="other") as stack:
        status, text = verify(stack)
        assert (status, "no report's signature holds" in text) == (2, True)
        assert verify(stack, "--deployment", "busproof", "--insist").status == 1


def test_a_node_without_inspect_is_verified_by_the_genesis_on_the_chain(honest):
    class Mute(NodeClient):
        def inspect(self, query, reply):
            raise NodeError("no such page")

    verdict = Verifier(honest.rollup, Mute(honest.graphql_url)).run()
    assert (verdict.difference, verdict.mismatches) == (None, [])


def test_inputs_above_the_finality_depth_wait(honest):
    count = honest.rollup.input_count()
    honest.send(admin.SetRules(admin.Rules()))
    status, text = verify(honest, "--confirmations", 1)
    assert (status, f"replay of {count} inputs" in text) == (0, True)


@pytest.mark.parametrize("from_end", [1, 3])
def test_a_provider_that_drops_an_event_is_not_taken_for_fraud(honest, from_end):
    dropped = honest.rollup.input_count() - from_end

    class Lossy(Chain):
        def rpc(self, method, *params):
            found = super().rpc(method, *params)
            if method != "eth_getLogs":
                return found
            return [log for log in found if int(log["topics"][2], 16) != dropped]

    with pytest.raises(ChainError, match="gave"):
        Verifier(Rollup(Lossy(honest.rpc_url)), honest.client, city=CITY.address).run()


def test_it_finishes_through_a_provider_that_limits_rates_and_ranges(honest, monkeypatch):
    monkeypatch.setattr("busproof_tools.chain.provider._PAUSE_S_FIRST", 0.001)
    monkeypatch.setattr("busproof_tools.chain.v1.contracts._SEARCH_FROM_BLOCKS", 0)
    honest.node.claim()
    honest.chain.rpc("anvil_mine", 60)
    honest.rollup.send_input(STRANGER, b"not final yet")
    with hosted(honest.rpc_url) as provider:
        status, text = verify(honest, "--rpc", provider.url, "--confirmations", 10)
    assert (status, "and 1 claims match" in text) == (0, True), text
    assert all(provider.refused[cause] for cause in ("rate", "range"))


def test_a_cache_spares_the_chain_and_survives_a_kill(honest, tmp_path, monkeypatch):
    cache = tmp_path / "inputs.jsonl"
    assert verify(honest, "--cache", cache).status == 0
    whole = cache.read_bytes()
    cache.write_bytes(whole[:-20])
    honest.send(TICK)
    starts, read = [], Rollup.input_ranges
    monkeypatch.setattr(Rollup, "input_ranges", lambda *args: starts.append(args[3]) or read(*args))
    count = honest.rollup.input_count()
    status, text = verify(honest, "--cache", cache)
    assert (status, f"replay of {count} inputs" in text) == (0, True)
    assert starts[-1] == count - 3
    assert cache.read_bytes().startswith(whole)
    assert cache.read_bytes().count(b"\n") == count + 1


def test_a_file_that_is_not_this_chains_cache_is_refused_and_kept(honest, tmp_path):
    cache = tmp_path / "inputs.jsonl"
    verify(honest, "--cache", cache)
    for content in (cache.read_bytes().replace(b'"timestamp":1', b'"timestamp":2'), b"notes"):
        cache.write_bytes(content)
        status, text = verify(honest, "--cache", cache)
        assert (status, "give --cache a new file" in text) == (2, True)
        assert cache.read_bytes() == content


def test_a_reorganisation_is_not_taken_for_fraud(honest):
    snapshot = honest.chain.rpc("evm_snapshot")
    honest.send(TICK)
    verifier = Verifier(honest.rollup, honest.client)
    assert verifier.run().difference is None
    honest.chain.rpc("evm_revert", snapshot)
    honest.send(b"junk")
    with pytest.raises(UnusableInput, match="reorganised"):
        verifier.run()


@on_1_5
def test_watching_follows_the_chain_until_a_claim_is_false(honest, tmp_path):
    honest.node.claim()
    count, log = honest.rollup.input_count(), tmp_path / "watch.log"
    command = [sys.executable, "-m", "busproof_tools", "verify", "--watch"]
    command += ["--rpc", honest.rpc_url, "--graphql", honest.graphql_url]
    with log.open("w") as out, subprocess.Popen(command, stdout=out) as watcher:
        try:
            wait_for(lambda: f"replay of {count} inputs" in log.read_text())
            honest.send(TICK)
            Authority(honest.rollup.dapp).submit(AUTHORITY, MACHINE, count, count)
            assert wait_for(watcher.poll) == 1
        finally:
            watcher.kill()
    assert "false claim: claim 1" in log.read_text()


def test_an_absent_node_is_named(rpc_url):
    url = f"http://127.0.0.1:{free_port()}"
    status, text = busproof("verify", "--rpc", rpc_url, "--graphql", url)
    assert (status, text) == (2, f"busproof: the node at {url} cannot be reached\n")


def test_a_fine_is_explained_from_the_chain_alone(rpc_url, fine):
    dapp = connect(rpc_url).dapp.address
    status, text = busproof("explain", fine.id, "--rpc", rpc_url, "--dapp", dapp, "--json", "-")
    evidence = json.loads(text)
    assert (status, evidence["fine"]["id"], evidence["chain"]["dapp"]) == (0, fine.id, dapp)
    assert {report["signature"]["valid"] for report in evidence["reports"]} == {True}
