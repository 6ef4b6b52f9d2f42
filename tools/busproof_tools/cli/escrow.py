"""`busproof escrow`: operators' bonds, and the payment of final fines and deductions from them."""

import re
from collections.abc import Iterator
from datetime import UTC, date, datetime, timedelta
from fractions import Fraction
from typing import TYPE_CHECKING, Annotated

import typer

from busproof.wire.settlement import DAY_S, operator_key
from busproof_tools.chain import addresses
from busproof_tools.cli import options
from busproof_tools.cli.options import option
from busproof_tools.errors import UnusableInput
from busproof_tools.explain.wording import Clock, duration, money, table
from busproof_tools.terminal import say

if TYPE_CHECKING:
    from busproof.wire.rules import Rules
    from busproof_client.node import NodeClient
    from busproof_tools.chain.rollup import Rollup
    from busproof_tools.escrow.contract import Escrow

app = typer.Typer()
_commands = typer.Typer(no_args_is_help=True, help="Operators' bonds, and payment from them.")
app.add_typer(_commands, name="escrow")

_DAY_ZERO = date(1970, 1, 1)
_CLOCK = Clock(UTC)
_FATES = {
    "settled": "submitted",
    "awaits_claim": "waits for its claim",
    "foreclosed": "no proof here; void unless its claim was accepted before the foreclosure",
    "other_currency": "needs an escrow in that currency",
}

_Escrow = Annotated[
    str, typer.Option("--escrow", envvar="BUSPROOF_ESCROW", metavar="ADDRESS", help="The escrow.")
]
_Operator = Annotated[str, option("ID", "The operator that the bond is for.")]


@_commands.command()
def deploy(
    treasury: Annotated[str, option("ADDRESS", "Where fines and deductions are paid to.")],
    rate: Annotated[
        str,
        option(
            "NUMBER", "Whole tokens, or ether, for 1.00 of the city's currency; 1 for a stablecoin."
        ),
    ],
    token: Annotated[
        str | None, option("ADDRESS", "The bonds' ERC-20 token.", show_default="ether")
    ] = None,
    delay_days: Annotated[
        int | None,
        option(
            "DAYS",
            "How long a withdrawal waits.",
            min=1,
            max=3650,
            show_default="the least that the city's rules allow",
        ),
    ] = None,
    first_day: Annotated[
        datetime | None,
        option(
            "YYYY-MM-DD",
            "Refuse settlements of earlier days (UTC), which an earlier escrow has paid.",
            formats=["%Y-%m-%d"],
        ),
    ] = None,
    rpc: options.Rpc = addresses.RPC_URL,
    dapp: options.Dapp = addresses.DEV_DAPP,
    graphql: options.Graphql = addresses.GRAPHQL_URL,
    keystore: options.Keystore = None,
) -> None:
    """Deploy an escrow in the currency of the city's rules. Its terms can never be changed."""
    from busproof_tools.chain import keys
    from busproof_tools.chain.connection import Chain, checked_address
    from busproof_tools.chain.rollup import Rollup
    from busproof_tools.escrow import contract

    chain = Chain(rpc)
    rollup = Rollup(chain, dapp)
    rules = _rules_ahead(_node(graphql, rollup))
    treasury = checked_address(treasury, "--treasury")
    token = checked_address(token, "--token") if token else None
    units_per_cent = _number(rate, "--rate") * 10 ** contract.decimals_of(chain, token) / 100
    if units_per_cent.denominator != 1 or not 0 < units_per_cent < 1 << 128:
        raise UnusableInput("--rate must make a cent a whole number of the asset's smallest unit")
    days_needed = -(-max(contract.delay_needed_s(version, rollup) for version in rules) // DAY_S)
    if delay_days and delay_days < days_needed:
        raise UnusableInput(
            f"--delay-days must be at least {days_needed}, or a bond could leave before its fines"
        )
    terms = contract.Terms(
        dapp=rollup.dapp.address,
        treasury=treasury,
        token=token,
        currency=rules[0].currency,
        units_per_cent=int(units_per_cent),
        first_day=max((first_day.date() - _DAY_ZERO).days, 0) if first_day else 0,
        withdrawal_delay_s=(delay_days or days_needed) * DAY_S,
    )
    say(*_terms(contract.deploy(chain, keys.load_account(chain, keystore, keys.DEV_CITY), terms)))


@_commands.command()
def deposit(
    amount: Annotated[
        str, typer.Argument(metavar="AMOUNT", help="In the city's currency, such as 5000.00.")
    ],
    operator: _Operator,
    address: _Escrow,
    rpc: options.Rpc = addresses.RPC_URL,
    graphql: options.Graphql = addresses.GRAPHQL_URL,
    keystore: options.Keystore = None,
) -> None:
    """Post a bond, or add to it. Any debt is paid from it at once."""
    from busproof_tools.chain import keys
    from busproof_tools.escrow.succession import require_running

    escrow = _open(rpc, address)
    units = _units(escrow, amount)
    if operator not in _operators(node := _node(graphql, escrow.rollup)).values():
        raise UnusableInput(f"operator {operator!r} is not enrolled")
    require_running(node)
    sender = keys.load_account(escrow.chain, keystore, keys.DEV_OPERATOR)
    escrow.deposit(sender, operator_key(operator), units)
    say(
        f"Deposited {_money(escrow, units)}.",
        *_accounts(escrow, {operator_key(operator): operator}),
    )


@_commands.command()
def settle(
    address: _Escrow,
    days: Annotated[
        int | None,
        option("DAYS", "Read only the notices of this many days.", min=1, show_default="all"),
    ] = None,
    rpc: options.Rpc = addresses.RPC_URL,
    graphql: options.Graphql = addresses.GRAPHQL_URL,
    keystore: options.Keystore = None,
) -> None:
    """Submit every settlement that is due, with its proof. Anyone may; run it daily."""
    from busproof_tools.chain import keys
    from busproof_tools.escrow.settling import settle_all

    escrow = _open(rpc, address)
    node = _node(graphql, escrow.rollup)
    sender, names = keys.load_account(escrow.chain, keystore, keys.DEV_CITY), _names(node)
    since, submitted = escrow.chain.time() - days * DAY_S if days else 0, 0
    for due, fate in settle_all(escrow, node, sender, since):
        submitted += fate == "settled"
        name = names.setdefault(due.operator_key, due.operator_key.hex())
        charged, pending = (money(c, due.currency) for c in (due.amount_cents, due.pending_cents))
        say(f"{_date(due.day)} {name}: {charged} due, {pending} pending: {_FATES[fate]}")
    say(f"Settlements submitted: {submitted}.", *_accounts(escrow, names))


@_commands.command()
def withdraw(
    operator: _Operator,
    address: _Escrow,
    amount: Annotated[
        str | None,
        typer.Argument(
            metavar="AMOUNT", help="What to ask for, in the city's currency; 0 cancels."
        ),
    ] = None,
    rpc: options.Rpc = addresses.RPC_URL,
    keystore: options.Keystore = None,
) -> None:
    """With an amount, ask to withdraw it. Without one, take what was asked for once it is ready."""
    from busproof_tools.chain import keys

    escrow, key = _open(rpc, address), operator_key(operator)
    sender = keys.load_account(escrow.chain, keystore, keys.DEV_OPERATOR)
    if amount is None:
        requested = escrow.bond(key, sender.address).requested
        escrow.withdraw(sender, key)
        say(f"Withdrew {_money(escrow, requested - escrow.bond(key, sender.address).requested)}.")
    else:
        escrow.request_withdrawal(sender, key, _units(escrow, amount))
    say(*_accounts(escrow, {operator_key(operator): operator}))


@_commands.command()
def succeed(
    successor: Annotated[
        str, typer.Argument(metavar="ADDRESS", help="The new application's escrow.")
    ],
    address: _Escrow,
    rpc: options.Rpc = addresses.RPC_URL,
    graphql: options.Graphql = addresses.GRAPHQL_URL,
    keystore: options.Keystore = None,
) -> None:
    """After an upgrade, with the treasury's key: let bonds move to the new escrow at once."""
    from busproof_tools.chain import keys
    from busproof_tools.escrow.settling import settle_all
    from busproof_tools.escrow.succession import checked_successor

    escrow = _open(rpc, address)
    node = _node(graphql, escrow.rollup)
    new = checked_successor(escrow, node, successor)
    sender = keys.load_account(escrow.chain, keystore, keys.DEV_CITY)
    if "awaits_claim" in [fate for _, fate in settle_all(escrow, node, sender, 0)]:
        raise UnusableInput("a settlement still awaits its claim, and bonds would escape it")
    escrow.name_successor(sender, new)
    say(f"Every settlement is in, and holders may now move their bonds to {new.address}.")


@_commands.command()
def move(
    operator: _Operator,
    address: _Escrow,
    rpc: options.Rpc = addresses.RPC_URL,
    graphql: options.Graphql = addresses.GRAPHQL_URL,
    keystore: options.Keystore = None,
) -> None:
    """After an upgrade: take your bond to the new escrow. Run `busproof verify` first."""
    from busproof_tools.chain import keys
    from busproof_tools.escrow.succession import checked_successor

    escrow, key = _open(rpc, address), operator_key(operator)
    if (named := escrow.successor()) is None:
        raise UnusableInput("the treasury has named no successor")
    new = checked_successor(escrow, _node(graphql, escrow.rollup), named)
    escrow.move(keys.load_account(escrow.chain, keystore, keys.DEV_OPERATOR), key, new)
    say("The bond is now in this escrow:", *_terms(new), *_accounts(new, {key: operator}))


@_commands.command()
def status(
    address: _Escrow,
    operator: Annotated[str | None, option("ID", "Show only this one, and ask no node.")] = None,
    rpc: options.Rpc = addresses.RPC_URL,
    graphql: options.Graphql = addresses.GRAPHQL_URL,
) -> None:
    """Show the terms, and each operator's bonds, debt and withdrawal requests."""
    from busproof_tools.escrow.contract import delay_needed_s

    escrow = _open(rpc, address)
    if operator:
        say(*_terms(escrow), *_accounts(escrow, {operator_key(operator): operator}))
        return
    node = _node(graphql, escrow.rollup)
    say(*_terms(escrow), *_accounts(escrow, _names(node)))
    if halt := node.halt():
        say(f"The node says that {halt.cause}.")
        return
    rules = _rules_ahead(node)
    if max(delay_needed_s(r, escrow.rollup) for r in rules) > escrow.terms.withdrawal_delay_s:
        say("Warning: the city's rules now let an appeal outlast the withdrawal delay.")
    if any(version.currency != escrow.terms.currency for version in rules):
        say("Warning: the city's rules name another currency, which needs an escrow of its own.")


def _open(rpc: str, address: str) -> "Escrow":
    from busproof_tools.chain.connection import Chain
    from busproof_tools.escrow.contract import Escrow

    return Escrow(Chain(rpc), address)


def _node(url: str, rollup: "Rollup") -> "NodeClient":
    from busproof_client.node import NodeClient

    return NodeClient(url, dapp=rollup.dapp.address)


def _operators(node: "NodeClient") -> dict[bytes, str]:
    from busproof.wire.replies import RegistryReply

    return {operator_key(o.id): o.id for o in node.inspect("registry", RegistryReply).operators}


def _names(node: "NodeClient") -> dict[bytes, str]:
    """A machine that has ended answers no query, but whoever owes anything is named in a notice."""
    from busproof.wire import notices

    if not node.halt():
        return _operators(node)
    published = (notices.decode(n.payload) for n in node.notices() if b'"operator"' in n.payload)
    named = filter(None, (getattr(notice, "operator", None) for notice in published))
    return {operator_key(operator): operator for operator in named}


def _rules_ahead(node: "NodeClient") -> list["Rules"]:
    """The rules in force, then those that are published for later."""
    from busproof.wire.notices import RulesNotice
    from busproof_client.node import QueryRefused

    found = [node.inspect("rules", RulesNotice)]
    for version in range(found[0].version + 1, found[0].version + 256):
        try:
            found.append(node.inspect(f"rules/{version}", RulesNotice))
        except QueryRefused:
            break
    return [notice.rules for notice in found]


def _number(text: str, what: str) -> Fraction:
    if not re.fullmatch(r"[0-9]{1,18}(\.[0-9]{1,36})?", text):
        raise UnusableInput(f"{what} must be digits with at most a decimal point, such as 1500.50")
    return Fraction(text)


def _units(escrow: "Escrow", amount: str) -> int:
    # Half the world writes five thousand as 5.000.
    if len(amount.partition(".")[2]) > 2:
        raise UnusableInput("the amount has at most two decimals and no thousands separator")
    return int(_number(amount, "the amount") * 100) * escrow.terms.units_per_cent


def _money(escrow: "Escrow", units: int) -> str:
    return money(units // escrow.terms.units_per_cent, escrow.terms.currency)


def _date(day: int) -> date:
    return _DAY_ZERO + timedelta(min(day, (date.max - _DAY_ZERO).days))


def _terms(escrow: "Escrow") -> Iterator[str]:
    terms = escrow.terms
    unit = f"units of token {terms.token}" if terms.token else "wei"
    yield f"Escrow     {escrow.address}"
    yield f"DApp       {terms.dapp}"
    yield f"Treasury   {terms.treasury}"
    yield f"Rate       0.01 {terms.currency} is {terms.units_per_cent:,} {unit}"
    yield f"Delay      {duration(terms.withdrawal_delay_s)} before a withdrawal"
    if terms.first_day:
        yield f"First day  {_date(terms.first_day)}"
    if escrow.rollup.contracts.is_foreclosed():
        yield "The DApp is foreclosed: accepted settlements are still paid; open fines are void."


def _accounts(escrow: "Escrow", operators: dict[bytes, str]) -> Iterator[str]:
    rows, bonds, now = [], [], escrow.chain.time()
    for key, operator in operators.items():
        account = escrow.account(key)
        amounts = account.bonded, account.held, account.debt
        rows.append((operator, *(_money(escrow, units) for units in amounts)))
        for bond in escrow.bonds(key):
            request, last = "", bond.ready_at + escrow.window_s
            if bond.requested and now <= last:
                span = f"from {_CLOCK.moment(bond.ready_at)} to {_CLOCK.moment(last)}"
                request = f"{_money(escrow, bond.requested)}, {span}"
            bonds.append((operator, bond.holder, _money(escrow, bond.amount), request))
    yield from ("", *table(("operator", "bonded", "pending fines", "debt"), rows))
    if bonds:
        yield from ("", *table(("operator", "holder", "bond", "withdrawal"), bonds))
