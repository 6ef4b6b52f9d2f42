"""The escrow on the real Cartesi contracts."""

import re
from dataclasses import replace

import pytest
from eth_hash.auto import keccak
from msgspec import structs

from busproof.wire import admin, settlement
from busproof.wire.rules import AppealRules
from busproof.wire.settlement import Settlement, operator_key
from busproof_client.v2 import OutputProof
from busproof_tools.chain import addresses
from busproof_tools.chain.connection import Chain
from busproof_tools.chain.creation import deploy_contract
from busproof_tools.chain.deploy import deploy_development
from busproof_tools.chain.keys import DEV_AUTHORITY, DEV_GUARDIAN, dev_account
from busproof_tools.chain.rollup import Rollup
from busproof_tools.chain.v1 import authority as v1
from busproof_tools.chain.v1 import outputs
from busproof_tools.chain.v2 import authority as v2
from busproof_tools.chain.v2.factory import Plan, deploy_application
from busproof_tools.chain.v2.outputs import OutputTree
from busproof_tools.escrow import contract
from busproof_tools.escrow.contract import Escrow, Refused, Terms
from tests.chain_fixtures import VERSIONS, running_chain, running_stack
from tests.tools.story import CITY, DAY, OPERATOR, RULES, START, busproof, pass_days, play

AUTHORITY, ANYONE = dev_account(DEV_AUTHORITY), dev_account(7)
TREASURY = "0x" + "77" * 20
A, B = operator_key("A"), operator_key("B")
DELAY = 12 * DAY
FIRST_DAY = 20_000


def balance(chain, address=TREASURY):
    return int(chain.rpc("eth_getBalance", address, "latest"), 16)


class Commands:
    """`busproof escrow` on a running stack, with an escrow in which a cent is 10**10 wei."""

    def __init__(self, stack, monkeypatch):
        for name, value in stack.environment.items():
            monkeypatch.setenv(name, value)
        self.deployed = self.ok("deploy", "--treasury", TREASURY, "--rate", "0.000001")
        self.address = re.search("Escrow +(0x\\w+)", self.deployed)[1]
        monkeypatch.setenv("BUSPROOF_ESCROW", self.address)

    def ok(self, *arguments):
        status, text = busproof("escrow", *arguments)
        assert status == 0, text
        return text

    def refused(self, *arguments):
        status, text = busproof("escrow", *arguments)
        assert status == 2, text
        return text


@pytest.mark.parametrize(("kind", "rollups"), [("embedded", "1.5"), ("anvil", "2")])
def test_from_a_bus_report_through_an_upheld_appeal_to_the_treasury(kind, rollups, monkeypatch):
    with running_stack(kind, START, rollups=rollups, claim_every_s=None) as stack:
        fine = play(stack)
        escrow = Commands(stack, monkeypatch)
        assert "12 d before a withdrawal" in escrow.deployed
        escrow.ok("deposit", "250", "--operator", "A")
        assert stack.send(admin.Appeal(fine.id, "the road was closed"), OPERATOR).accepted
        assert stack.send(admin.Ruling(fine.id, "uphold", "it was open")).accepted
        pass_days(stack, 1)
        assert "100.00 USD due, 0.00 USD pending: waits for its claim" in escrow.ok("settle")
        assert balance(stack.chain) == 0

        stack.node.claim()
        assert "Settlements submitted: 1." in escrow.ok("settle", "--days", 1)
        assert "Settlements submitted: 0." in escrow.ok("settle")
        assert balance(stack.chain) == fine.amount_cents * 10**10 == 10**14
        assert re.search("A +150.00 USD +0.00 USD +0.00 USD", escrow.ok("status"))

        assert "150.00 USD, from 2026-03-15" in escrow.ok("withdraw", "150", "--operator", "A")
        assert "not ready yet" in escrow.refused("withdraw", "--operator", "A")
        pass_days(stack, 13)
        assert "Withdrew 150.00 USD" in escrow.ok("withdraw", "--operator", "A")
        assert balance(stack.chain, escrow.address) == 0
        assert busproof("verify").status == 0
        history = busproof("explain", fine.id).text.partition("History")[2]
        assert re.search("road was closed.*it was open.*settlement for 2026-03-02", history, re.S)


@pytest.fixture(params=VERSIONS)
def stack(request):
    with running_stack("anvil", START, rollups=request.param, claim_every_s=None) as running:
        yield running


def test_a_cancelled_fine_moves_no_money(stack, monkeypatch):
    fine, escrow = play(stack), Commands(stack, monkeypatch)
    escrow.ok("deposit", "250", "--operator", "A")
    pass_days(stack, 1)
    stack.node.claim()
    assert re.search("A +250.00 USD +100.00 USD +0.00 USD", escrow.ok("settle"))
    assert stack.send(admin.Ruling(fine.id, "cancel", "our mistake")).accepted
    pass_days(stack, 9)
    stack.node.claim()
    assert re.search("A +250.00 USD +0.00 USD +0.00 USD", escrow.ok("settle"))
    assert balance(stack.chain) == 0


def test_a_new_address_neither_frees_the_old_bond_nor_charges_a_strangers(stack, monkeypatch):
    play(stack)
    escrow = Commands(stack, monkeypatch)
    escrow.ok("deposit", "250", "--operator", "A")
    Escrow(stack.chain, escrow.address).deposit(ANYONE, B, 10**15)
    stack.send(admin.Enrol(operators=(admin.Operator("A", address=ANYONE.address),)))
    pass_days(stack, 4)
    stack.node.claim()
    text = escrow.ok("settle")
    assert re.search("A +150.00 USD.*\nB +1,000.00 USD", text)
    assert balance(stack.chain) == 10**14


def test_commands_refuse_what_would_lose_money(stack, monkeypatch):
    stack.send(admin.SetRules(RULES))
    stack.send(admin.Enrol(operators=(admin.Operator("A"),)))
    escrow, deploy = Commands(stack, monkeypatch), ("deploy", "--treasury", TREASURY, "--rate")
    assert "at least 12" in escrow.refused(*deploy, 1, "--delay-days", 11)
    assert "whole number" in escrow.refused(*deploy, "0.00000000000000001")
    assert "not an ERC-20" in escrow.refused(*deploy, 1, "--token", TREASURY)
    assert "no contract at" in escrow.refused(*deploy, 1, "--dapp", TREASURY)
    assert "not enrolled" in escrow.refused("deposit", 5, "--operator", "a")
    assert "thousands" in escrow.refused("deposit", "5.000", "--operator", "A")
    assert "decimal point" in escrow.refused("deposit", "5,00", "--operator", "A")
    assert "too little" in escrow.refused("deposit", 10**17, "--operator", "A")
    for address in (TREASURY, stack.rollup.input_box.address):
        assert "no escrow at" in escrow.refused("status", "--escrow", address)
    assert "Warning" not in escrow.ok("status")
    later = structs.replace(RULES, currency="BRL", appeals=AppealRules())
    stack.send(admin.SetRules(later, START + DAY))
    assert escrow.ok("status").count("Warning") == 2


@pytest.fixture(scope="module", params=VERSIONS)
def development(request):
    with running_chain("anvil") as url:
        yield deploy_development(Chain(url), request.param)


def only_on(version):
    return pytest.mark.parametrize("development", [version], indirect=True)


def claim_on_1_5(rollup, number, payload):
    epoch = outputs.Epoch([outputs.input_roots(True, [payload])])
    v1.Authority(rollup.dapp).submit(AUTHORITY, epoch.hash(), number, number)
    return epoch.proof(number, 0, outputs.notice_tree([payload]), 0)


def claim_on_2(rollup, _, payload, accept=True):
    authority, tree, block = v2.Authority(rollup.dapp), OutputTree(), rollup.chain.final_block()
    tree.add(payload)
    authority.submit(AUTHORITY, block, tree.root(1))
    log = v2.ClaimLog(authority, 0)
    log.read_until(block + 1)
    if accept:
        authority.accept(ANYONE, log.claims[-1])
    return OutputProof(0, tree.siblings(0, 1))


class Bench:
    """An escrow in which a cent is one unit, and an authority that claims any notice."""

    def __init__(self, rollup, **terms):
        self.rollup, self.chain = rollup, rollup.chain
        usual = Terms(rollup.dapp.address, TREASURY, None, "USD", 1, FIRST_DAY, DELAY)
        self.escrow = contract.deploy(self.chain, CITY, replace(usual, **terms))
        self._claims = 0

    def claimed(self, payload=None, **fields):
        usual = Settlement(A, OPERATOR.address, FIRST_DAY + self._claims, "USD", 0, 1, bytes(32), 0)
        payload = payload or settlement.encode(structs.replace(usual, **fields))
        claim = {"1.5": claim_on_1_5, "2": claim_on_2}[self.rollup.contracts.version]
        self._claims += 1
        return payload, claim(self.rollup, self._claims - 1, payload)

    def settle(self, **fields):
        self.escrow.settle(ANYONE, *self.claimed(**fields))

    def wait(self, seconds):
        self.chain.rpc("evm_mine", self.chain.time() + seconds)


@pytest.fixture
def rollup(development):
    snapshot = development.chain.rpc("evm_snapshot")
    yield development
    development.chain.rpc("evm_revert", snapshot)


@pytest.fixture
def bench(rollup):
    bench = Bench(rollup)
    bench.escrow.deposit(OPERATOR, A, 1000)
    return bench


def refusal(action, *arguments, **fields):
    with pytest.raises(Refused) as refused:
        action(*arguments, **fields)
    return refused.value.error


def test_a_replayed_notice_moves_no_money(bench):
    notice, proof = bench.claimed(amount_cents=300)
    bench.escrow.settle(ANYONE, notice, proof)
    assert refusal(bench.escrow.settle, ANYONE, notice, proof) == "AlreadySettled"
    assert refusal(bench.settle, amount_cents=301, day=FIRST_DAY) == "AlreadySettled"
    assert (balance(bench.chain), bench.escrow.account(A).bonded) == (300, 700)


@only_on("1.5")
def test_another_dapps_notice_moves_no_money(rollup):
    libraries = {}
    for name in ("CartesiMathV2", "MerkleV2", "Bitmask"):
        libraries[name] = deploy_contract(rollup.chain, CITY, name, libraries=libraries)
    arguments = addresses.DEV_AUTHORITY, CITY.address, bytes(32)
    ours = deploy_contract(rollup.chain, CITY, "CartesiDApp", *arguments, libraries=libraries)
    bench = Bench(rollup, dapp=ours)
    bench.escrow.deposit(OPERATOR, A, 1000)
    notice, proof = bench.claimed(amount_cents=300)
    assert rollup.validate_notice(notice, proof)
    assert refusal(bench.escrow.settle, ANYONE, notice, proof) == "InvalidClaimIndex"
    v1.Authority(Rollup(rollup.chain, ours).dapp).submit(AUTHORITY, keccak(b"its own epoch"), 0, 0)
    assert refusal(bench.escrow.settle, ANYONE, notice, proof) == ""
    assert balance(bench.chain) == 0


@only_on("2")
def test_another_applications_notice_or_a_staged_one_moves_no_money(rollup):
    plan = Plan(bytes(32), AUTHORITY.address, addresses.NOBODY, 1, 0)
    ours = Rollup(rollup.chain, deploy_application(rollup.chain, CITY, plan))
    bench = Bench(rollup, dapp=ours.dapp.address)
    bench.escrow.deposit(OPERATOR, A, 1000)
    notice, proof = bench.claimed(amount_cents=300)
    assert rollup.validate_notice(notice, proof)
    assert refusal(bench.escrow.settle, ANYONE, notice, proof) == ""
    assert claim_on_2(ours, 0, notice, accept=False) == proof
    assert refusal(bench.escrow.settle, ANYONE, notice, proof) == ""
    assert balance(bench.chain) == 0
    claim_on_2(ours, 1, notice)
    bench.escrow.settle(ANYONE, notice, proof)
    assert balance(bench.chain) == 300


@only_on("2")
def test_after_foreclosure_a_bond_pays_what_was_accepted_and_then_leaves(bench):
    escrow = bench.escrow
    escrow.request_withdrawal(OPERATOR, A, 1000)
    bench.wait(DELAY)
    bench.settle(pending_cents=1000)
    accepted = bench.claimed(amount_cents=300, pending_cents=700)
    bench.rollup.dapp.send(dev_account(DEV_GUARDIAN), "foreclose()")
    assert refusal(escrow.withdraw, OPERATOR, A) == "HeldForFines"
    escrow.settle(ANYONE, *accepted)
    escrow.request_withdrawal(OPERATOR, A, 700)
    bench.wait(DELAY + 60)
    escrow.withdraw(OPERATOR, A)
    assert (balance(bench.chain), balance(bench.chain, escrow.address)) == (300, 0)


@only_on("2")
def test_the_withdrawal_delay_allows_for_staging_and_for_tournaments(rollup):
    chain, day_blocks = rollup.chain, DAY // 2
    assert contract.delay_needed_s(RULES, rollup) == DELAY
    plan = Plan(bytes(32), AUTHORITY.address, addresses.NOBODY, day_blocks, 7 * day_blocks)
    slow = Rollup(chain, deploy_application(chain, CITY, plan))
    assert contract.delay_needed_s(RULES, slow) == DELAY + 7 * DAY
    # PRT's contracts cannot be had. Like them, this one does not state an epoch's length.
    chain.rpc("anvil_setCode", v2.Authority(slow.dapp).contract.address, "0x5f5ffd")
    assert contract.delay_needed_s(RULES, Rollup(chain, slow.dapp.address)) > DELAY + 27 * DAY


def test_only_a_proven_settlement_of_this_currency_and_time_is_paid(bench):
    notice, proof = bench.claimed(amount_cents=300)
    raised = settlement.encode(structs.replace(settlement.decode(notice), amount_cents=900))
    assert refusal(bench.escrow.settle, ANYONE, raised, proof) == ""
    for other in (b"{" + notice[1:], notice[:63] + b"\2" + notice[64:], notice + b"\0", b"{}"):
        assert refusal(bench.settle, payload=other) == "NotASettlement"
    assert refusal(bench.settle, amount_cents=1, currency="BRL") == "OtherCurrency"
    assert refusal(bench.settle, amount_cents=1, day=FIRST_DAY - 1) == "BeforeFirstDay"
    assert balance(bench.chain) == 0


def test_a_shortfall_stays_as_debt_and_later_deposits_pay_it(bench):
    bench.settle(amount_cents=1500)
    assert (balance(bench.chain), bench.escrow.account(A)[:2]) == (1000, (0, 500))
    bench.escrow.deposit(OPERATOR, A, 200)
    bench.escrow.deposit(ANYONE, A, 400)
    assert (balance(bench.chain), bench.escrow.account(A)[:2]) == (1500, (100, 0))


def test_a_bond_pays_its_operators_debt_before_it_leaves(bench):
    bench.escrow.request_withdrawal(OPERATOR, A, 1000)
    bench.settle(amount_cents=300, address=None)
    assert bench.escrow.account(A)[:2] == (1000, 300)
    bench.wait(DELAY)
    bench.escrow.withdraw(OPERATOR, A)
    assert (balance(bench.chain), balance(bench.chain, bench.escrow.address)) == (300, 0)


def test_a_withdrawal_waits_and_cannot_be_kept_armed(bench):
    escrow = bench.escrow
    assert refusal(escrow.withdraw, OPERATOR, A) == "NoRequest"
    assert refusal(escrow.request_withdrawal, ANYONE, A, 1) == "WrongAmount"
    escrow.request_withdrawal(OPERATOR, A, 400)
    bench.wait(DELAY - 3600)
    assert refusal(escrow.withdraw, OPERATOR, A) == "TooEarly"
    bench.wait(3600 + escrow.window_s + 60)
    assert refusal(escrow.withdraw, OPERATOR, A) == "RequestLapsed"
    escrow.request_withdrawal(OPERATOR, A, 400)
    assert refusal(escrow.withdraw, OPERATOR, A) == "TooEarly"
    bench.wait(DELAY)
    escrow.withdraw(OPERATOR, A)
    assert refusal(escrow.withdraw, OPERATOR, A) == "NoRequest"
    assert escrow.account(A).bonded == 600


def test_fines_run_up_after_the_request_hold_the_bond_back(bench):
    escrow = bench.escrow
    escrow.request_withdrawal(OPERATOR, A, 1000)
    bench.wait(DELAY)
    older = bench.claimed(pending_cents=0)
    bench.settle(pending_cents=700)
    escrow.settle(OPERATOR, *older)
    escrow.withdraw(OPERATOR, A)
    assert refusal(escrow.withdraw, OPERATOR, A) == "HeldForFines"
    bench.settle(amount_cents=700)
    assert (balance(bench.chain), escrow.account(A)[:3]) == (700, (0, 0, 0))


def test_a_dapp_that_stops_does_not_lock_a_bond_for_ever(bench):
    bench.settle(pending_cents=5000)
    bench.escrow.request_withdrawal(OPERATOR, A, 1000)
    bench.wait(DELAY + 60)
    bench.escrow.withdraw(OPERATOR, A)
    assert balance(bench.chain, bench.escrow.address) == 0


@pytest.mark.parametrize("in_a_token", [False, True])
def test_a_bond_moves_only_where_the_treasury_and_its_holder_both_say(rollup, in_a_token):
    chain, terms = rollup.chain, {"treasury": CITY.address}
    if in_a_token:
        token = chain.contract("TestToken", deploy_contract(chain, CITY, "TestToken", 0))
        chain.transact(CITY, token.address, token.encode_abi("mint", (OPERATOR.address, 1000)))
        terms["token"] = token.address
    bench = Bench(rollup, **terms)
    old, new, other = bench.escrow, Bench(rollup, **terms).escrow, Bench(rollup, **terms).escrow
    assert new.is_genuine() and old.successor() is None
    old.deposit(OPERATOR, A, 1000)
    bench.settle(amount_cents=300, address=None)
    assert refusal(old.move, OPERATOR, A, new) == "NotTheSuccessor"
    assert refusal(old.name_successor, OPERATOR, new) == "NotTheTreasury"
    old.name_successor(CITY, other)
    assert refusal(old.move, OPERATOR, A, new) == "NotTheSuccessor"
    old.name_successor(CITY, new)
    assert refusal(old.move, CITY, A, new) == "WrongAmount"
    old.move(OPERATOR, A, new)
    assert (old.account(A)[:2], new.bond(A, OPERATOR.address).amount) == ((0, 0), 700)
    assert refusal(old.move, OPERATOR, A, new) == "WrongAmount"
    assert refusal(new.withdraw, OPERATOR, A) == "NoRequest"


class Reenterer:
    def __init__(self, chain):
        self.chain, self.address = chain, deploy_contract(chain, ANYONE, "Reenterer")
        self.contract = chain.contract("Reenterer", self.address)

    def send(self, function, *arguments, value=0):
        data = self.contract.encode_abi(function, arguments)
        self.chain.transact(ANYONE, self.address, data, value)

    def was_turned_away(self):
        answer = [self.chain.call(self.contract, name) for name in ("succeeded", "answer")]
        return answer == [False, keccak(b"Reentered()")[:4]]


def test_a_treasury_that_reenters_is_paid_once(rollup):
    treasury = Reenterer(rollup.chain)
    bench = Bench(rollup, treasury=treasury.address)
    bench.escrow.deposit(OPERATOR, A, 1000)
    notice, proof = bench.claimed(amount_cents=300)
    treasury.send("arm", bench.escrow.contract.encode_abi("settle", (notice, proof.as_abi())))
    bench.escrow.settle(ANYONE, notice, proof)
    assert treasury.was_turned_away()
    assert balance(bench.chain, treasury.address) == 300


def test_a_holder_that_reenters_withdraws_once(bench):
    thief, escrow = Reenterer(bench.chain), bench.escrow
    call = escrow.contract.encode_abi
    thief.send("forward", escrow.address, call("deposit", (B, 500)), value=500)
    thief.send("forward", escrow.address, call("requestWithdrawal", (B, 500)))
    bench.wait(DELAY)
    thief.send("arm", call("withdraw", (B,)))
    thief.send("forward", escrow.address, call("withdraw", (B,)))
    assert thief.was_turned_away()
    assert (balance(bench.chain, thief.address), balance(bench.chain, escrow.address)) == (
        500,
        1000,
    )


@pytest.mark.parametrize(("fee_percent", "bonded", "paid"), [(0, 700, 300), (10, 600, 270)])
def test_bonds_in_a_token(rollup, fee_percent, bonded, paid):
    chain = rollup.chain
    token = chain.contract("TestToken", deploy_contract(chain, CITY, "TestToken", fee_percent))
    chain.transact(CITY, token.address, token.encode_abi("mint", (OPERATOR.address, 10**8)))
    assert contract.decimals_of(chain, token.address) == 6
    bench = Bench(rollup, token=token.address, units_per_cent=10**4)
    escrow = bench.escrow
    assert refusal(escrow._send, OPERATOR, "deposit", A, 5) == "TransferFailed"
    assert refusal(escrow._send, OPERATOR, "deposit", A, 5, value_wei=5) == "WrongAmount"
    escrow.deposit(OPERATOR, A, 1000 * 10**4)
    bench.settle(amount_cents=300)
    assert chain.call(token, "balanceOf", TREASURY) == paid * 10**4
    assert escrow.account(A).bonded == chain.call(token, "balanceOf", escrow.address)
    assert escrow.account(A).bonded == bonded * 10**4
