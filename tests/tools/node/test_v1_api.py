"""The node's endpoints, held to the behaviour of rollups-node 1.5.1."""

import base64

import pytest
import requests

from busproof_client.node import NodeClient, NodeError, NodeUnreachable
from busproof_tools.chain.addresses import DEV_DAPP
from busproof_tools.chain.keys import dev_account
from tests.chain_fixtures import CHAINS, free_port, running_stack
from tests.tools.node.scripted_backend import COMMAND

PAYEE = "0x" + "77" * 20
INPUTS = ["notices 1100", "reject", "notices 5", f"voucher {PAYEE}"]
PAGE = "totalCount pageInfo { startCursor endCursor hasPreviousPage hasNextPage }"


@pytest.fixture(scope="module", params=CHAINS)
def stack(request):
    with running_stack(request.param, command=COMMAND, claim_every_s=None) as stack:
        for index, text in enumerate(INPUTS):
            stack.rollup.send_input(stack.city, text.encode())
            if index == 0:
                stack.node.sync()
                assert stack.client.notice(0, 0).proof is None
                stack.node.claim()
        stack.node.claim()
        yield stack


def ask(stack, query, **variables):
    response = requests.post(stack.graphql_url, json={"query": query, "variables": variables})
    assert response.status_code == 200
    return response.json()


def cursor(offset):
    return None if offset is None else base64.b64encode(str(offset).encode()).decode()


def test_the_client_pages_past_a_thousand_notices(stack):
    expected = [(0, n, b"%d" % n) for n in range(1100)] + [(2, n, b"%d" % n) for n in range(5)]
    assert [(n.input_index, n.index, n.payload) for n in stack.client.notices()] == expected
    assert [notice.index for notice in stack.client.notices_of(0)] == list(range(1100))
    assert len(list(stack.client.notices(1099))) == 6
    assert list(stack.client.notices(1105)) == stack.client.notices_of(9) == []


def test_an_offset_past_the_end_shows_a_reset(stack):
    assert stack.client.notice_page(2000).total == 1105
    with pytest.raises(NodeError, match="1105 notices, after 2000"):
        list(stack.client.notices(2000))


@pytest.mark.parametrize(
    ("paging", "first", "last", "earlier", "later"),
    [
        ("first: null", 0, 999, False, True),
        ("first: 5000", 0, 999, False, True),
        (f'after: "{cursor(999)}"', 1000, 1104, True, False),
        (f'first: 2, after: "{cursor(0)}"', 1, 2, True, True),
        (f'after: "{cursor(1104)}"', None, None, False, False),
        ("first: 0", None, None, False, False),
        ("last: 3", 1102, 1104, True, False),
        ("last: 5000", 105, 1104, True, False),
        (f'last: 5, before: "{cursor(2)}"', 0, 1, False, True),
    ],
)
def test_pages(stack, paging, first, last, earlier, later):
    page = ask(stack, f"{{ notices({paging}) {{ {PAGE} edges {{ cursor }} }} }}")["data"]["notices"]
    assert page["totalCount"] == 1105
    assert list(page["pageInfo"].values()) == [cursor(first), cursor(last), earlier, later]
    offsets = [] if first is None else range(first, last + 1)
    assert [edge["cursor"] for edge in page["edges"]] == [cursor(n) for n in offsets]


@pytest.mark.parametrize(
    ("query", "message"),
    [
        (f'notices(after: "{cursor(1105)}") {{ totalCount }}', "invalid pagination cursor after"),
        (f'inputs(before: "{cursor(-1)}") {{ totalCount }}', "invalid pagination cursor before"),
        ('notices(after: "!") { totalCount }', "failed to decode base64 cursor"),
        ('notices(after: "/w==") { totalCount }', "failed to decode UTF8 cursor"),
        (f'notices(after: "{cursor("x")}") {{ totalCount }}', "failed to parse cursor"),
        ("reports(last: -1) { totalCount }", "invalid pagination limit last"),
        ("vouchers(first: 1, last: 1) { totalCount }", "cannot mix forward pagination"),
        ("input(index: 4) { index }", "input not found"),
        ("notice(inputIndex: 1, noticeIndex: 0) { index }", "notice not found"),
        ("input(index: 2) { notice(index: -1) { index } }", "notice not found"),
        ("report(inputIndex: 0, reportIndex: 0) { index }", "report not found"),
        ("voucher(inputIndex: 3, voucherIndex: 1) { index }", "voucher not found"),
    ],
)
def test_errors_come_with_status_200_and_null_data(stack, query, message):
    reply = ask(stack, f"{{ {query} }}")
    assert reply["data"] is None and reply["errors"][0]["message"].startswith(message)


def test_bad_requests(stack):
    for query in ("{ notices { colour } }", "{ notices", "{" * 3000, "mutation { x }"):
        assert ask(stack, query).keys() == {"errors"}
    assert requests.post(stack.graphql_url, json={"quarry": 1}).status_code == 400


def test_a_query_cannot_multiply_rows_without_end(stack, monkeypatch):
    monkeypatch.setattr("busproof_tools.node.v1.reader._ROWS_MAX", 2500)
    query = "{ notices { edges { node { input { notices { edges { cursor } } } } } } }"
    assert "more than 2500 rows" in ask(stack, query)["errors"][0]["message"]


def test_inputs_filter_and_show_their_metadata(stack):
    query = """query ($where: InputFilter) { inputs(where: $where) { totalCount edges { cursor
        node { index status msgSender timestamp blockNumber payload notices { totalCount }
            reports { edges { node { payload } } } } } } }"""
    found = ask(stack, query, where={"indexGreaterThan": 0, "indexLowerThan": 2})["data"]["inputs"]
    sent = list(stack.rollup.inputs())[1]
    node = {
        "index": 1,
        "status": "REJECTED",
        "msgSender": stack.city.address.lower(),
        "timestamp": str(sent.timestamp),
        "blockNumber": str(sent.block_number),
        "payload": "0x" + b"reject".hex(),
        "notices": {"totalCount": 0},
        "reports": {"edges": [{"node": {"payload": "0x" + b"kept".hex()}}]},
    }
    assert found == {"totalCount": 1, "edges": [{"cursor": "MA==", "node": node}]}


@pytest.mark.parametrize(("input_index", "index"), [(0, 0), (0, 1099), (2, 4)])
def test_the_contract_accepts_a_served_notice_and_refuses_an_altered_one(stack, input_index, index):
    notice = stack.client.notice(input_index, index)
    assert stack.rollup.validate_notice(notice.payload, notice.proof)
    assert not stack.rollup.validate_notice(notice.payload + b"0", notice.proof)


def test_a_served_voucher_can_be_executed(stack):
    fields = """inputIndexWithinEpoch outputIndexWithinInput outputHashesRootHash
        vouchersEpochRootHash noticesEpochRootHash machineStateHash
        outputHashInOutputHashesSiblings outputHashesInEpochSiblings"""
    query = f"destination payload proof {{ context validity {{ {fields} }} }}"
    reply = ask(stack, f"{{ voucher(inputIndex: 3, voucherIndex: 0) {{ {query} }} }}")
    voucher, dapp = reply["data"]["voucher"], stack.chain.contract("CartesiDApp", DEV_DAPP)
    proof = tuple(voucher["proof"]["validity"].values()), voucher["proof"]["context"]
    call = dapp.encode_abi("executeVoucher", (voucher["destination"], voucher["payload"], proof))
    stack.chain.transact(dev_account(5), dapp.address, call)
    assert stack.chain.call(dapp, "wasVoucherExecuted", 3, 0)


def test_inspect(stack):
    url = stack.client.inspect_url

    def reply(text, status="Accepted"):
        reports = (text, "notices notices voucher", "400")  # A notice is refused in an inspect.
        return {
            "status": status,
            "exception_payload": None,
            "reports": [{"payload": "0x" + report.encode().hex()} for report in reports],
            "processed_input_count": 4,
        }

    assert requests.get(f"{url}/a%20b//S%C3%A3o?x=%20").json() == reply("a b//São?x=%20")
    assert requests.get(f"{url}/").json() == reply("")
    assert requests.post(url, data=b"reject").json() == reply("reject", "Rejected")
    assert requests.post(url, data=bytes(1_048_577)).status_code == 413
    assert requests.options(url).headers["Access-Control-Allow-Origin"] == "*"


def test_the_client_names_what_is_wrong_with_its_url(stack):
    assert NodeClient(stack.graphql_url.removesuffix("graphql")).input_count() == 4
    with pytest.raises(NodeError, match="HTTP 404"):
        NodeClient(stack.graphql_url + "/typo").input_count()
    with pytest.raises(NodeUnreachable, match="cannot be reached"):
        NodeClient(f"http://127.0.0.1:{free_port()}/graphql").input_count()
    with pytest.raises(NodeError, match="must look like"):
        NodeClient("localhost:8080")
