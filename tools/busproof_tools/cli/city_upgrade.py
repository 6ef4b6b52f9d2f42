"""`busproof city upgrade`."""

from typing import TYPE_CHECKING, Annotated

import typer

from busproof_tools.cli.city_options import address, confirm, with_desk
from busproof_tools.cli.options import option
from busproof_tools.errors import UnusableInput
from busproof_tools.terminal import say
from busproof_tools.times import format_time, parse_time

if TYPE_CHECKING:
    from busproof_tools.chain.desk import Desk

_ANNOUNCING = "To announce it"


@with_desk()
def upgrade(
    desk: "Desk",
    new_dapp: Annotated[
        str | None, option("ADDRESS", "The new application, still unused.", _ANNOUNCING)
    ] = None,
    new_node: Annotated[
        str | None, option("URL", "Its node, as gateways and disputers reach it.", _ANNOUNCING)
    ] = None,
    at: Annotated[
        str | None,
        option("TIME", "When: over a week ahead, and between two service days.", _ANNOUNCING),
    ] = None,
    wait: Annotated[
        bool, typer.Option("--wait", help="Read the old application now, and move when it is time.")
    ] = False,
    cancel: Annotated[bool, typer.Option("--cancel", help="Call the move off.")] = False,
    yes: Annotated[bool, typer.Option("--yes", help="Do not ask before sending.")] = False,
) -> None:
    """Move the city to a new application. Announce it first; at that time, run this again."""
    from busproof_tools.upgrade import moving

    desk.follows = False
    announcing = new_dapp, new_node, at
    if any(announcing) and (cancel or not all(announcing)):
        raise UnusableInput("--new-dapp, --new-node and --at go together, and without --cancel")
    if cancel:
        moving.call_off(desk)
        say("The move is called off.")
        return
    if new_dapp and new_node and at:
        planned = moving.plan(
            desk, address(new_dapp, "--new-dapp"), new_node, parse_time(at, "--at")
        )
        target, when = planned.target, format_time(planned.at)
        say(f"{target.dapp}: machine {target.machine_hash}, source {target.source}.")
        confirm(f"Announce that nothing is fined here from {when}, when the city moves?", yes)
        desk.send(planned.as_waiver())
        say("Announced. Run `busproof city upgrade --wait` some hours before that time.")
        if not wait:
            return
    announcement = moving.due(desk, wait)
    confirm(f"Move to {announcement.target.dapp}, and seal this application for good?", yes)
    moving.carry_out(desk, announcement)
