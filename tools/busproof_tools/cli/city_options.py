"""What the city's commands share: their chain options, and readers for their values."""

import functools
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any

from busproof_tools.chain import addresses
from busproof_tools.cli import options
from busproof_tools.cli.options import option
from busproof_tools.errors import UnusableInput

if TYPE_CHECKING:
    from busproof_tools.chain.desk import Desk

Timeout = Annotated[float, option("SECONDS", "How long to wait for an answer.", "Chain", min=0)]
_Command = Callable[..., None]


def _shared(
    rpc: options.Rpc = addresses.RPC_URL,
    dapp: options.Dapp = addresses.DEV_DAPP,
    input_box: options.InputBox = addresses.INPUT_BOX,
    graphql: options.Graphql = addresses.GRAPHQL_URL,
    keystore: options.Keystore = None,
    timeout: Timeout = 600,
) -> None:
    """Only its signature is used."""


def with_desk(*, as_operator: bool = False, sends: bool = True) -> Callable[[_Command], _Command]:
    """Put the chain options in place of a command's first parameter, which gets their Desk."""
    shared = inspect.signature(_shared).parameters
    offered = [p for p in shared.values() if sends or p.name not in ("keystore", "timeout")]

    def decorate(command: _Command) -> _Command:
        @functools.wraps(command)
        def run(**values: Any) -> None:
            from busproof_tools.chain.desk import Desk
            from busproof_tools.chain.keys import DEV_CITY, DEV_OPERATOR

            chain: list[Any] = [values.pop(name, shared[name].default) for name in shared]
            chain.append(DEV_OPERATOR if as_operator else DEV_CITY)
            command(Desk(*chain), **values)

        parameters = [*list(inspect.signature(command).parameters.values())[1:], *offered]
        vars(run)["__signature__"] = inspect.Signature(parameters)
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return run

    return decorate


def send_as_city(desk: "Desk", command: Any) -> dict[str, Any]:
    """The data of the result."""
    from busproof_tools.chain.desk import checked_payload

    checked_payload(command)
    desk.require_city()
    return desk.send(command).data


def confirm(question: str, yes: bool) -> None:
    try:
        agreed = yes or input(f"{question} [y/N] ").strip().lower() in ("y", "yes")
    except EOFError:
        print()
        agreed = False
    if not agreed:
        raise UnusableInput("nothing was sent; answer y, or give --yes")


def address(text: str, what: str) -> str:
    from busproof_tools.chain.connection import checked_address

    return checked_address(text, what).lower()


def position(text: str, option: str) -> tuple[int, int]:
    from busproof_tools.feeds.text.values import position_e5

    parts = [part.strip() for part in text.split(",")]
    try:
        if len(parts) != 2:
            raise ValueError("give degrees with decimal points, as in -22.9068,-43.1729")
        return position_e5(*parts)
    except ValueError as error:
        raise UnusableInput(f"{option} {text[:60]!r}: {error}") from error
