"""Drive random trips in SUMO, as planned and with some vehicles slow or on another route."""

import os
import subprocess
import sys
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from busproof.arithmetic.columns import Flags, Ints, ints
from busproof_tools.errors import UnusableInput
from busproof_tools.feeds.text import MB, one_source
from busproof_tools.sim.plane import Floats, Places

_NETWORK = "network.net.xml"
_NETWORK_BYTES_MAX = 2000 * MB
_SLOW_FACTOR = "0.6"
_GRID = "--grid --grid.number 10 --grid.length 180 --default.lanenumber 2 --tls.guess"
# SUMO moves jammed and crashed vehicles ahead, which would make liars of honest ones.
_NO_JUMPS = "--time-to-teleport.remove --collision.action none --ignore-junction-blocker 30"
_TRACE = "--fcd-output trace.csv --fcd-output.attributes x,y,speed --fcd-output.skip-empty"


@dataclass(frozen=True)
class Traces:
    """Where each vehicle is in each second from `first_s` up to `end_s`."""

    first_s: Ints
    end_s: Ints
    offset: Ints
    place: Places
    speed_m_s: Floats

    def during(self, start_s: int, end_s: int) -> Flags:
        return (self.first_s < end_s) & (self.end_s > start_s)

    def present(self, vehicles: Ints, times_s: Ints) -> Flags:
        return (self.first_s[vehicles, None] <= times_s) & (times_s < self.end_s[vehicles, None])

    def rows(self, vehicles: Ints, times_s: Ints) -> Ints:
        """For each vehicle and time. Outside its trip, a vehicle stands at the nearer end."""
        last = np.maximum(self.end_s - self.first_s - 1, 0)[vehicles, None]
        age_s = np.clip(times_s - self.first_s[vehicles, None], 0, last)
        return ints(np.minimum(self.offset[vehicles, None] + age_s, len(self.place) - 1))


class Sumo:
    """The simulator on one network, working in a folder of its own."""

    def __init__(self, folder: Path, network: Path | None) -> None:
        self.folder = folder
        self.home = _sumo_home()
        self.name = str(network or "the generated network")
        if network is None:
            self.run("netgenerate", f"{_GRID} -o {_NETWORK}")
            return
        source = one_source(network, bytes_max=_NETWORK_BYTES_MAX)
        if "<net" not in source.head_text():
            raise source.error("not a SUMO network (.net.xml); netconvert makes one")
        with (folder / _NETWORK).open("wb") as file:
            file.writelines(source.chunks())

    def run(self, program: str, options: str) -> None:
        if program.endswith(".py"):
            command = [sys.executable, str(self.home / "tools" / program)]
        else:
            command = [str(self.home / "bin" / program), "--xml-validation", "never"]
        done = subprocess.run(
            [*command, *options.split()],
            cwd=self.folder,
            env=os.environ | {"SUMO_HOME": str(self.home)},
            capture_output=True,
            text=True,
            errors="replace",
            check=False,
        )
        if done.returncode:
            lines = done.stderr.strip().splitlines() or [f"exit status {done.returncode}"]
            cause = next((line for line in lines if line.startswith("Error")), lines[-1])
            raise UnusableInput(f"{self.name}: SUMO's {program} failed: {cause[:300]}")


class Traffic:
    """One seed's trips. A vehicle lies at a given share if its `rank` is below that share."""

    def __init__(self, sumo: Sumo, seed: int, duration_s: int, per_minute: int) -> None:
        self.seed, self.duration_s = seed, duration_s
        self._sumo = sumo
        options = f"-n {_NETWORK} -e {duration_s} -p {60 / per_minute} --seed {seed} -r routes.xml"
        sumo.run("randomTrips.py", options)
        self._trips = [
            (vehicle.attrib["depart"], route.attrib["edges"])
            for vehicle in ElementTree.parse(sumo.folder / "routes.xml").iter("vehicle")
            for route in vehicle.iter("route")
        ]
        if not self._trips:
            raise UnusableInput(f"{sumo.name}: SUMO finds no route for a car on it")
        self.count = len(self._trips)
        random = np.random.default_rng(seed)
        self.rank = (random.permutation(self.count) + 0.5) * 100 / self.count
        self._slow = random.random(self.count) < 0.5
        self._other_trip = random.permutation(self.count)
        self._driven: dict[int, Traces] = {}

    @cached_property
    def planned(self) -> Traces:
        return self.driven(0)

    def driven(self, liars_percent: int) -> Traces:
        """The traffic when each liar is slow, or else drives another route."""
        if liars_percent not in self._driven:
            self._write_routes(self.rank < liars_percent)
            options = f"-n {_NETWORK} -r driven.xml -e {self.duration_s} --seed {self.seed}"
            self._sumo.run("sumo", f"{options} {_NO_JUMPS} {_TRACE} --no-step-log --no-warnings")
            self._driven[liars_percent] = _read_traces(self._sumo.folder / "trace.csv", self.count)
        return self._driven[liars_percent]

    def _write_routes(self, liar: Flags) -> None:
        routes = ElementTree.Element("routes")
        for number, (depart, edges) in enumerate(self._trips):
            vehicle = ElementTree.SubElement(routes, "vehicle", id=str(number), depart=depart)
            if liar[number] and self._slow[number]:
                vehicle.set("speedFactor", _SLOW_FACTOR)
            elif liar[number]:
                edges = self._trips[self._other_trip[number]][1]
            ElementTree.SubElement(vehicle, "route", edges=edges)
        ElementTree.ElementTree(routes).write(self._sumo.folder / "driven.xml", "utf-8")


def _read_traces(path: Path, count: int) -> Traces:
    table = np.loadtxt(path, delimiter=";", skiprows=1, ndmin=2)
    time_s, vehicle, east_m, north_m, speed_m_s = table[np.argsort(table[:, 1], kind="stable")].T
    seconds = np.bincount(vehicle.astype(np.int64), minlength=count)
    offset = np.cumsum(seconds) - seconds
    first_s = np.where(seconds > 0, time_s[np.minimum(offset, len(time_s) - 1)], 0).astype(np.int64)
    return Traces(first_s, first_s + seconds, offset, east_m + 1j * north_m, speed_m_s.copy())


def _sumo_home() -> Path:
    try:
        import matplotlib  # noqa: F401  Its absence must show before the long run, not after.
        import sumo
    except ImportError as error:
        raise UnusableInput(
            "evaluate needs SUMO and matplotlib: install busproof with its evaluate extra, "
            "for example pip install '.[evaluate]' in the checkout"
        ) from error
    return Path(sumo.SUMO_HOME)
