"""The escrow contract. Amounts are in units of its asset, unless they are named cents."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from eth_abi.exceptions import DecodingError
from eth_account.signers.local import LocalAccount
from eth_utils.address import to_checksum_address
from web3.contract import Contract

from busproof.wire.rules import Rules
from busproof.wire.settlement import DAY_S, Settlement
from busproof_client.api import Proof
from busproof_tools.chain.abi import call_data, selector
from busproof_tools.chain.addresses import NOBODY
from busproof_tools.chain.connection import Chain, ChainError, Reverted, checked_address
from busproof_tools.chain.creation import creation_code, deploy_contract
from busproof_tools.chain.rollup import Rollup
from busproof_tools.errors import UnusableInput

_CONTRACTS = {1: "Escrow", 2: "OutputEscrow"}  # By their VERSION. They differ only in `settle`.
_COIN_DECIMALS = 18
_ISSUING_S = 4 * DAY_S  # Three days until the last fine of a service day, and one to settle it.
_SUBMITTING_S = 2 * DAY_S  # For the claim to land, and someone to submit the notice.
_CLAIM_DELAY_S_MIN = DAY_S
_HOLDERS_MAX = 200
_CAUSES = {
    "BadTerms": "the DApp and the token must be contracts, and the treasury an address",
    "WrongAmount": "the amount is zero, or more than this address's bond",
    "NotASettlement": "this is not a settlement notice of a version that the escrow knows",
    "OtherCurrency": "the settlement is in another currency than the escrow",
    "BeforeFirstDay": "the settlement is from before the escrow's first day",
    "AlreadySettled": "this day is settled already",
    "NoRequest": "this address has asked for no withdrawal; give an amount to ask for one",
    "TooEarly": "the withdrawal is not ready yet; `busproof escrow status` says when",
    "RequestLapsed": "the request has lapsed; give an amount to ask again",
    "HeldForFines": "all of the bond is needed for debt and pending fines",
    "TransferFailed": "the transfer failed; check the sender's balance, and the receiver",
    "NotTheTreasury": "only the treasury's own key can name a successor",
    "NotTheSuccessor": "the treasury has not named that escrow as the successor",
    "InvalidClaimIndex": "the claim is not on the chain yet",
}
_ERRORS = {selector(f"{name}()"): name for name in _CAUSES}


class Refused(UnusableInput):
    """`error` is the name of the contract's error, if it is a known one."""

    def __init__(self, reverted: Reverted) -> None:
        self.error = _ERRORS.get(reverted.data[:4], "")
        super().__init__(f"the escrow refused: {_CAUSES.get(self.error, reverted)}")


@dataclass(frozen=True)
class Terms:
    """`token` None is the chain's own coin."""

    dapp: str
    treasury: str
    token: str | None
    currency: str
    units_per_cent: int
    first_day: int
    withdrawal_delay_s: int

    def arguments(self) -> tuple[Any, ...]:
        figures = self.units_per_cent, self.first_day, self.withdrawal_delay_s
        return self.dapp, self.treasury, self.token or NOBODY, self.currency.encode(), *figures


class Account(NamedTuple):
    bonded: int
    debt: int
    held: int
    pending_day: int


class Bond(NamedTuple):
    holder: str
    amount: int
    requested: int
    ready_at: int


def delay_needed_s(rules: Rules, rollup: Rollup) -> int:
    """The longest that can pass between an offence and the payment of its fine."""
    appeal_s = rules.appeals.appeal_period_s + rules.appeals.ruling_deadline_s
    claim_s = max(rollup.contracts.claim_delay_s(), _CLAIM_DELAY_S_MIN)
    return _ISSUING_S + appeal_s + claim_s + _SUBMITTING_S


def decimals_of(chain: Chain, token: str | None) -> int:
    if token is None:
        return _COIN_DECIMALS
    try:
        answer = chain.rpc("eth_call", {"to": token, "data": call_data("decimals()")}, "latest")
    except Reverted:
        answer = "0x"
    if len(answer) != 66 or int(answer, 16) > 36:
        raise ChainError(f"{token} is not an ERC-20 token that states its decimals")
    return int(answer, 16)


def deploy(chain: Chain, account: LocalAccount, terms: Terms) -> "Escrow":
    name = Rollup(chain, terms.dapp).contracts.escrow
    try:
        address = deploy_contract(chain, account, name, *terms.arguments())
    except Reverted as reverted:
        raise Refused(reverted) from reverted
    return Escrow(chain, address)


class Escrow:
    """An operator is named by `settlement.operator_key`. Every change may raise Refused."""

    def __init__(self, chain: Chain, address: str) -> None:
        self.chain = chain
        self.contract: Contract = chain.contract("Escrow", checked_address(address, "--escrow"))
        self.address = self.contract.address
        try:
            version = self._read("VERSION") if chain.has_code(self.address) else 0
            if version > max(_CONTRACTS):
                raise ChainError(f"the escrow has version {version}, which needs a newer busproof")
            if not version:
                raise Reverted("no contract")
            self.contract = chain.contract(_CONTRACTS[version], self.address)
            dapp, treasury, token = (
                to_checksum_address(self._read(name)) for name in ("dapp", "treasury", "token")
            )
        except (Reverted, DecodingError) as error:
            raise ChainError(f"{chain.name} has no escrow at {self.address}") from error
        currency = self._read("currency").decode("ascii", "replace")
        figures = map(self._read, ("unitsPerCent", "firstDay", "withdrawalDelay"))
        self.terms = Terms(dapp, treasury, None if token == NOBODY else token, currency, *figures)
        self.rollup = Rollup(chain, dapp)
        self.window_s: int = self._read("WITHDRAWAL_WINDOW")

    def account(self, operator: bytes) -> Account:
        bonded, debt, _, pending_day, _ = self._read("accounts", operator)
        return Account(bonded, debt, self._read("held", operator), pending_day)

    def bond(self, operator: bytes, holder: str) -> Bond:
        holder = to_checksum_address(holder)
        return Bond(holder, *self._read("bonds", operator, holder))

    def bonds(self, operator: bytes) -> list[Bond]:
        """Those that hold anything. Anyone can post one, so only the first 200 are read."""
        places = range(min(self._read("holderCount", operator), _HOLDERS_MAX))
        found = (self.bond(operator, self._read("holderAt", operator, place)) for place in places)
        return [bond for bond in found if bond.amount]

    def is_settled(self, settlement: Settlement) -> bool:
        return bool(self._read("settled", settlement.operator_key, settlement.day))

    def deposit(self, sender: LocalAccount, operator: bytes, amount: int) -> None:
        token = self.terms.token
        if token is None:
            balance = int(self.chain.rpc("eth_getBalance", sender.address, "latest"), 16)
        else:
            balance = self._ask_token("balanceOf(address)", sender.address)
        if balance < amount:
            raise UnusableInput(f"{sender.address} holds too little of the escrow's asset")
        if token is not None:
            allowed = self._ask_token("allowance(address,address)", sender.address, self.address)
            if allowed < amount:
                # Some tokens change an allowance only from or to zero.
                for value in (0, amount) if allowed else (amount,):
                    approve = call_data("approve(address,uint256)", self.address, value)
                    self.chain.transact(sender, token, approve)
        self._send(sender, "deposit", operator, amount, value_wei=0 if token else amount)

    def settle(self, sender: LocalAccount, notice: bytes, proof: Proof) -> None:
        self._send(sender, "settle", notice, proof.as_abi())

    def collect(self, sender: LocalAccount, operator: bytes, holder: str) -> None:
        self._send(sender, "collect", operator, holder)

    def request_withdrawal(self, sender: LocalAccount, operator: bytes, amount: int) -> None:
        self._send(sender, "requestWithdrawal", operator, amount)

    def withdraw(self, sender: LocalAccount, operator: bytes) -> None:
        self._send(sender, "withdraw", operator)

    def successor(self) -> str | None:
        try:
            named = self._read("successor")
        except (Reverted, DecodingError) as error:
            raise UnusableInput(
                "this escrow is of release 0.1.0, and can have no successor: withdraw from it, and"
                " deposit in the new one"
            ) from error
        return None if named == NOBODY else to_checksum_address(named)

    def is_genuine(self) -> bool:
        """Whether it holds the very code that this release deploys for its terms."""
        code = creation_code(self.chain, self.rollup.contracts.escrow, self.terms.arguments(), {})
        expected = self.chain.rpc("eth_call", {"data": code}, "latest")
        return bool(self.chain.rpc("eth_getCode", self.address, "latest") == expected)

    def name_successor(self, sender: LocalAccount, successor: "Escrow") -> None:
        self._send(sender, "nameSuccessor", successor.address)

    def move(self, sender: LocalAccount, operator: bytes, successor: "Escrow") -> None:
        self._send(sender, "move", operator, successor.address)

    def _read(self, function: str, *arguments: Any) -> Any:
        return self.chain.call(self.contract, function, *arguments)

    def _ask_token(self, signature: str, *arguments: Any) -> int:
        request = {"to": self.terms.token, "data": call_data(signature, *arguments)}
        return int(self.chain.rpc("eth_call", request, "latest"), 16)

    def _send(self, sender: LocalAccount, function: str, *values: Any, value_wei: int = 0) -> None:
        data = self.contract.encode_abi(function, values)
        try:
            self.chain.transact(sender, self.address, data, value_wei)
        except Reverted as reverted:
            raise Refused(reverted) from reverted
