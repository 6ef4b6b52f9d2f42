"""The ways of lying that the experiment tries."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Attack:
    """`claim` is the position that an attacker reports, and `sightings` whom it says it heard:

    - `planned`: its neighbours in the traffic without faults, as in the paper;
    - `forged`: those whose own claims are in range of its claim;
    - `none`: it says that it has no radio;
    - `slander`: the truth, except that it hears its victims only around one busy junction;
    - `beacons`: the truth. A radio at that junction broadcasts the victims' numbers.
    """

    name: str
    claim: Literal["promised", "offset", "drift", "teleport", "replay", "frozen", "true"]
    sightings: Literal["planned", "forged", "none", "slander", "beacons"] = "forged"
    metres: int = 0  # For a drift, in each second.
    beacons: bool = True
    one_operator: bool = False
    victims: int = 0  # At a time.
    format: int = 1  # Of everybody's reports.
    bad_tags: bool = False


PAPER = Attack("promised trip, planned neighbours", "promised", "planned")
FORGED = Attack("promised trip, forged sightings", "promised")
CARTEL = Attack("cartel", "promised", one_operator=True)
MASS_SLANDER = Attack("slander of ten buses, across operators", "true", "slander", victims=10)
ATTACKS = (
    PAPER,
    FORGED,
    Attack("constant offset, 300 m", "offset", metres=300),
    Attack("constant offset, 60 m", "offset", metres=60),
    Attack("slow drift, 1 m/s", "drift", metres=1),
    Attack("teleport, 5 km", "teleport", metres=5000),
    Attack("replayed trace", "replay"),
    Attack("frozen position", "frozen"),
    Attack("radio off, declared", "promised", "none", beacons=False),
    Attack("radio off, forged sightings", "promised", beacons=False),
    CARTEL,
    Attack("slander of one bus, by one operator", "true", "slander", one_operator=True, victims=1),
    Attack("slander of one bus, across operators", "true", "slander", victims=1),
    MASS_SLANDER,
    Attack("forged beacons in a thin fleet, format 1", "true", "beacons", victims=10),
    Attack("forged beacons in a thin fleet, format 2", "true", "beacons", victims=10, format=2),
    Attack("promised trip, forged sightings, format 2", "promised", format=2),
    Attack("bad tags, forged sightings, format 2", "promised", format=2, bad_tags=True),
    Attack("radio off, forged sightings, format 2", "promised", beacons=False, format=2),
)
