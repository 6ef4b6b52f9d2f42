"""`busproof simulate`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from busproof.wire.position_rules import FIELD
from busproof.wire.rules import Rules
from busproof_tools.cli.options import option
from busproof_tools.errors import UnusableInput
from busproof_tools.sim.scenario import MINUTES_MAX, VEHICLES_MAX, Scenario
from busproof_tools.terminal import progress_bar

if TYPE_CHECKING:
    from busproof_tools.sim.simulation import Simulation

app = typer.Typer()


@app.command()
def simulate(
    vehicles: Annotated[int, option("N", "The size of the fleet.", min=1, max=VEHICLES_MAX)],
    minutes: Annotated[int, option("N", "How long it drives.", min=1, max=MINUTES_MAX)],
    out: Annotated[Path, option("DIR", "The folder for inputs.jsonl and truth.json.")],
    seed: Annotated[int, option("N", "Another seed gives another run.", min=0)] = 0,
    timetable: Annotated[
        Path | None,
        option(
            "GTFS",
            "A GTFS zip or folder; as many of its lines are run as the fleet can serve."
            " Without it, a city is generated to suit the fleet.",
        ),
    ] = None,
    format: Annotated[
        int, option("1|2", "The reports' format: 1, or the sealed and compact 2.", min=1, max=2)
    ] = 1,
    vouched: Annotated[
        bool, typer.Option("--vouched", help="No device has a key: the gateway vouches for all.")
    ] = False,
) -> None:
    """Simulate a fleet with scripted offenders, and write its reports as an input log."""
    from busproof_tools.feeds.timetables import load_timetable
    from busproof_tools.sim.simulation import Simulation

    loaded = load_timetable(timetable) if timetable else None
    scenario = Scenario(
        vehicles=vehicles,
        minutes=minutes,
        seed=seed,
        rules=Rules(positions=FIELD),
        format=format,
        signed=not vouched,
        timetable=loaded.timetable if loaded else None,
        timezone=loaded.timezone if loaded else "",
    )
    try:
        simulation = Simulation(scenario)
    except UnusableInput as error:
        raise UnusableInput(f"{timetable}: {error}") from error
    _write(simulation, minutes, out)
    _summarise(simulation, minutes, out)


def _write(simulation: "Simulation", minutes: int, out: Path) -> None:
    import msgspec

    out.mkdir(parents=True, exist_ok=True)
    # A run that is cut short must not leave a log that looks whole.
    partial = out / "inputs.jsonl.partial"
    try:
        with partial.open("wb") as file, progress_bar() as progress:
            task = progress.add_task("Simulating", total=minutes * 60)
            for item in simulation.inputs(file):
                progress.update(task, completed=max(item.timestamp - simulation.start, 0))
        partial.replace(out / "inputs.jsonl")
    finally:
        partial.unlink(missing_ok=True)
    truth = {"format": "busproof-truth", "version": 1, "offences": simulation.truth.offences}
    (out / "truth.json").write_bytes(msgspec.json.format(msgspec.json.encode(truth)) + b"\n")


def _summarise(simulation: "Simulation", minutes: int, out: Path) -> None:
    import shlex
    from collections import Counter
    from datetime import datetime
    from zoneinfo import ZoneInfo

    vehicles, in_service = simulation.scenario.vehicles, simulation.in_service
    start = datetime.fromtimestamp(simulation.start, ZoneInfo(simulation.timezone or "UTC"))
    kinds = Counter(offence.kind for offence in simulation.truth.offences)
    offences = ", ".join(f"{count} {kind}" for kind, count in sorted(kinds.items()))
    print(f"Simulated  {minutes:,} min from {start.isoformat()}")
    print(f"Vehicles   {in_service:,} in service, {vehicles - in_service:,} in garages")
    print(f"Lines      {len(simulation.timetable.lines):,}")
    print(f"Witnesses  {len(simulation.enrolment.devices) - vehicles:,} at stops")
    print(f"Offences   {offences or 'none'} (see {out / 'truth.json'})")
    print(f"Next       busproof replay {shlex.quote(str(out / 'inputs.jsonl'))}")
