"""The node's endpoints, held to the behaviour of rollups-node 2.0, and the client against them."""

import re
from contextlib import contextmanager

import pytest
import requests
from werkzeug import Request, Response

from busproof.wire import admin, replies
from busproof_client.link import Link
from busproof_client.node import NodeClient, NodeError, NodeUnreachable
from busproof_client.v2 import JsonRpcApi
from busproof_tools.chain.answers import await_result
from busproof_tools.chain.keys import dev_account
from busproof_tools.node.backend import BackendFailed
from busproof_tools.node.v2.reader import INSPECTS_MAX
from busproof_tools.serving import serving
from tests.chain_fixtures import PATIENCE_S, running_stack, wait_for
from tests.tools.node.scripted_backend import COMMAND

SCRIPTED = {"command": COMMAND, "claim_every_s": None, "rollups": "2"}
INPUTS = ["notices 1100", "reject", "notices 5", "large 7"]

# The fields of each item in the node's OpenRPC document (rollups-node e99e85a9), by their form.
# That document marks none as required, so the sets of keys are compared too.
FORMS = {
    "number": "0x[0-9a-fA-F]{1,16}",
    "address": "0x[0-9a-fA-F]{40}",
    "hash": "0x[0-9a-fA-F]{64}",
    "bytes": "0x[0-9a-fA-F]*",
    "time": r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ",
}
TIMES = "created_at updated_at"
ITEMS = {
    "Input": {
        "number": "epoch_index index block_number log_index",
        "hash": "transaction_hash machine_hash? tx_buffer_data_block?",
        "bytes": "raw_data exception_data?",
        "time": TIMES,
        "other": "status decoded_data",
    },
    "Output": {
        "number": "epoch_index input_index index",
        "hash": "hash? execution_transaction_hash?",
        "bytes": "raw_data",
        "time": TIMES,
        "other": "decoded_data output_hashes_siblings",
    },
    "Report": {"number": "epoch_index input_index index", "bytes": "raw_data", "time": TIMES},
    "Application": {
        "number": """epoch_length claim_staging_period iinputbox_block processed_inputs
            foreclose_block accounts_drive_proved_block last_epoch_check_block
            last_input_check_block last_output_check_block last_tournament_check_block
            last_foreclose_check_block last_accounts_drive_proved_check_block
            last_withdrawal_check_block""",
        "address": "iapplication_address iconsensus_address iinputbox_address",
        "hash": """template_hash foreclose_transaction accounts_drive_proved_transaction
            accounts_drive_merkle_root""",
        "time": TIMES,
        "other": "name withdrawal_config consensus_type enabled status reason execution_parameters",
    },
}


def send(stack, *texts):
    for text in texts:
        stack.rollup.send_input(stack.city, text.encode())
    wait_for(lambda: stack.node.sync() or True, BackendFailed)


@pytest.fixture(scope="module")
def stack():
    with running_stack("anvil", **SCRIPTED) as stack:
        send(stack, *INPUTS[:3])
        stack.node.claim()
        send(stack, INPUTS[3])
        yield stack


def ask(stack, method, application="busproof", **params):
    call = {"jsonrpc": "2.0", "id": 7, "method": f"cartesi_{method}"}
    body = call | {"params": {"application": application, **params}}
    reply = requests.post(stack.graphql_url, json=body).json()
    assert (reply["jsonrpc"], reply["id"]) == ("2.0", 7)
    return reply["result"] if "result" in reply else reply["error"]["code"]


@pytest.mark.parametrize("name", ITEMS)
def test_items_have_the_fields_of_the_openrpc_document(stack, name):
    page = ask(stack, f"list{name}s", limit=2)
    assert page["pagination"].keys() == {"total_count", "limit", "offset"}
    index = {} if name == "Application" else {f"{name.lower()}_index": "0x0"}
    if name == "Report":
        assert page["data"] == []  # The only one was a rejected input's.
        with running_stack("anvil", rollups="2", claim_every_s=None) as real:
            real.send(b"junk")
            page, single = ask(real, "listReports"), ask(real, "getReport", **index)
    else:
        single = ask(stack, f"get{name}", **index)
    assert single == {"data": page["data"][0]}
    fields = {field: form for form, names in ITEMS[name].items() for field in names.split()}
    for item in page["data"]:
        assert item.keys() == {field.rstrip("?") for field in fields}
        for field, form in fields.items():
            value = item[field.rstrip("?")]
            if form in FORMS and not (value is None and field.endswith("?")):
                assert re.fullmatch(FORMS[form], value), field


@pytest.mark.parametrize(
    ("paging", "indexes", "total"),
    [
        ({}, range(50), 1112),
        ({"from": "0x44b", "to": "0x44d"}, [1099, 1100, 1101], 3),
        ({"input_index": "0x2", "offset": 3}, [1103, 1104], 5),
        ({"to": "0x9", "descending": True, "limit": 2}, [9, 8], 10),
        ({"from": "0xffff"}, [], 0),
        ({"output_type": "0x237a816f"}, [], 0),
    ],
)
def test_pages(stack, paging, indexes, total):
    page = ask(stack, "listOutputs", **paging)
    assert [int(item["index"], 16) for item in page["data"]] == list(indexes)
    assert page["pagination"]["total_count"] == total


def test_errors(stack):
    assert ask(stack, "getInput", input_index="0x4") == -31001
    assert ask(stack, "getInput", "0x" + "11" * 20, input_index="0x0") == -31002
    assert ask(stack, "listOutputs", input_index="0x3") == -31003
    assert ask(stack, "listOutputs", input_index="0x3", limit=3) == -31003
    assert ask(stack, "getInput", input_index=0) == ask(stack, "getInput") == -32602
    assert ask(stack, "getWeather") == -32601
    for body, code in ((b"{", -32700), (b"[" * 100_000, -32700), (b"[]", -32040), (b"1", -32600)):
        assert requests.post(stack.graphql_url, body).json()["error"]["code"] == code
    assert requests.post(stack.graphql_url, bytes((1 << 20) + 1)).status_code == 413
    assert requests.get(stack.client.inspect_url).status_code == 405
    assert requests.post(stack.client.inspect_url + "0").status_code == 404


def test_the_client_gets_past_pages_that_are_too_large(stack):
    expected = [(0, n, b"%d" % n) for n in range(1100)] + [(2, n, b"%d" % n) for n in range(5)]
    expected += [(3, n, b"x" * 1_000_000) for n in range(7)]
    served, sent = list(stack.client.notices()), list(stack.rollup.inputs())
    assert [(n.input_index, n.index, n.payload) for n in served] == expected
    origins = {(n.input_index, n.timestamp, n.block_number) for n in served}
    assert origins == {(i.index, i.timestamp, i.block_number) for i in sent if i.index != 1}
    assert NodeClient(stack.graphql_url).notice_page(1102, 2).notices == served[1102:1104]
    assert stack.client.notices_of(2) == served[1100:1105]
    assert stack.client.notice_page(2000).total == 1112
    assert stack.client.notice(2, 5) is stack.client.input(4) is None


def test_the_client_takes_siblings_for_a_proof_only_once_their_claim_is_accepted(stack):
    assert len(ask(stack, "getOutput", output_index=hex(1105))["data"]["output_hashes_siblings"])
    assert stack.client.notice(3, 0).proof is None
    for place in ((0, 0), (0, 1099), (2, 4)):
        notice = stack.client.notice(*place)
        assert stack.rollup.validate_notice(notice.payload, notice.proof)
        assert not stack.rollup.validate_notice(notice.payload + b"0", notice.proof)


def test_a_rejected_input_loses_its_reports_and_nobody_waits_for_them(stack):
    assert (stack.client.input(1).status, stack.client.input(1).reports) == ("REJECTED", [])
    assert "no reason was kept" in await_result(stack.client, 1, b"reject", PATIENCE_S).detail


def test_the_back_ends_refusal_reaches_its_sender_all_the_same():
    with running_stack("anvil", rollups="2", claim_every_s=None) as stack:
        result = stack.send(admin.Tick(), dev_account(7))
        assert (result.accepted, result.code) == (False, "unauthorised")
        assert stack.client.inspect("status", replies.Status).block_time == 0


def test_a_node_at_capacity_answers_503_and_the_client_tries_again(stack, monkeypatch):
    places = stack.node.front._inspects
    for _ in range(INSPECTS_MAX):
        places.acquire()
    assert requests.post(stack.client.inspect_url, b"x").status_code == 503
    with pytest.raises(NodeUnreachable, match="HTTP 503"):
        NodeClient(stack.graphql_url, 0.5).inspect("1", int)
    post_once, asked = Link.post_once, []

    def free_at_the_third(link, url, **body):
        asked.append(url)
        if asked.count(stack.client.inspect_url) == 3:
            places.release(INSPECTS_MAX)
        return post_once(link, url, **body)

    monkeypatch.setattr(Link, "post_once", free_at_the_third)
    assert stack.client.inspect("12", int) == 12


def test_the_client_finds_the_api_the_application_and_the_port_for_inspects(stack):
    base = stack.graphql_url.removesuffix("/rpc")
    for url in (base, f"{base}/graphql", f"{base}/rpc/"):
        assert NodeClient(url).input_count() == 4
    assert stack.client.input_box() == stack.rollup.input_box.address.lower()
    with pytest.raises(NodeError, match=r"does not run 0x1111.*check --dapp"):
        NodeClient(base, dapp="0x" + "11" * 20).input_count()

    class Redirected(Link):
        def post_once(self, url, **body):
            return super().post_once(stack.graphql_url, **body)

    api = JsonRpcApi(Redirected(base, PATIENCE_S), "http://node:10011", "busproof")
    assert api.inspect_url == "http://node:10012/inspect/busproof"


@contextmanager
def rewritten(stack, old, new):
    @Request.application
    def proxy(request):
        answer = requests.post(stack.graphql_url, request.get_data())
        return Response(re.sub(old, new, answer.text))

    with serving(proxy, "127.0.0.1", 0) as url:
        yield NodeClient(f"{url}/rpc")


def test_the_client_needs_no_decoded_data_and_hides_no_other_output(stack):
    with rewritten(stack, r'"decoded_data":\{.*?\},', "") as client:
        assert client.notice(2, 1) == stack.client.notice(2, 1)
    with rewritten(stack, "0xc258d6e5", "0x237a816f") as client:
        assert client.notice(2, 1).payload[:4].hex() == "237a816f"
    with (
        rewritten(
            stack, r'"data":\[(\{"created.*"foreclose_block":"0x0"\})\]', r'"data":[\1,\1]'
        ) as client,
        pytest.raises(NodeError, match="several applications; give --dapp"),
    ):
        client.input_count()


@pytest.mark.parametrize("how", ["exit", "exception"])
def test_an_input_that_ends_the_machine_ends_the_application(how):
    with running_stack("anvil", **SCRIPTED) as stack:
        send(stack, "a", "refused", "b", how, "c")
        statuses = [stack.client.input(index).status for index in range(5)]
        assert statuses == ["ACCEPTED", "REJECTED", "ACCEPTED", "EXCEPTION", "UNPROCESSED"]
        assert [notice.payload for notice in stack.client.notices()] == [b"a", b"a b"]
        with pytest.raises(NodeError, match=r"no queries: .* for good .* GUEST_EXCEPTION"):
            stack.client.inspect("status", replies.Status)
        if how == "exit":
            with pytest.raises(NodeError, match=r"input 4 is on the chain, but .* for good"):
                await_result(stack.client, 4, b"c", PATIENCE_S)
        stack.node.claim()  # The epochs before it are still claimed.
        assert stack.rollup.validate_notice(b"a b", stack.client.notice(2, 0).proof)


def test_an_input_that_takes_too_long_holds_the_application_up():
    with running_stack("anvil", deadline_s=4, **SCRIPTED) as stack:
        stack.rollup.send_input(stack.city, b"hang")
        assert "FAILED (input 0" in wait_for(stack.client.halt).cause
        assert stack.client.input(0).status == "UNPROCESSED"
