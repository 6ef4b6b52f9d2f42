"""`busproof demo`."""

from typing import Annotated

import typer

from busproof_tools.cli import options

app = typer.Typer()


@app.command()
def demo(
    port: Annotated[int, options.port_option("For the dashboard.")] = 8000,
    no_browser: Annotated[
        bool, typer.Option("--no-browser", help="Only print the dashboard's address.")
    ] = False,
    to_end: Annotated[
        bool,
        typer.Option("--exit", help="Play half an hour, print the fines and statements, and exit."),
    ] = False,
    rollups: Annotated[
        options.Rollups,
        options.option("1.5|2", "The version of Cartesi Rollups. 2 needs cargo the first time."),
    ] = options.Rollups.V1,
) -> None:
    """Show the whole system: chain, node, gateway and dashboard, with a simulated fleet."""
    from busproof_tools.serving import listen, until_stopped

    with until_stopped():
        listen("127.0.0.1", port).close()
        print("Starting a chain with Cartesi's contracts, a node and a gateway...", flush=True)
        from busproof_tools.demo import show

        if to_end:
            show.run_to_end(port, rollups.value)
        else:
            show.run_for_ever(port, rollups.value, browser=not no_browser)
