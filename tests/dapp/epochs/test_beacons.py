"""A sighting counts against a bus in format 2 only if that bus sent the beacon."""

import random
from functools import partial

import pytest

from busproof.arithmetic.columns import ints
from busproof.epochs.beacons import UNTAGGED, Beacons
from busproof.wire import batch, reports
from busproof.wire.position_notices import TrustNotice
from busproof.wire.reports import HEARD_MAX, Fix, Report
from busproof.wire.seals import KeyChain, key_column
from busproof_tools.sim.sealing import tags_heard
from tests.dapp.trust.town import Town, backend, fined
from tests.harness import GATEWAY, GENESIS, MIDNIGHT, key_for
from tests.sealing import play_sealed, sealing_of

FIRST = MIDNIGHT // 60
MINUTES = range(FIRST, FIRST + 6)


def played(town, format, change=lambda made, _: made, bad_tags=(), old=(), **rules):
    """`change` edits the reports. Those named in `old` stay in format 1."""
    back, chance = backend(**rules), random.Random(0)

    def play(made):
        made, numbers = change(made, back.numbers), back.numbers
        names = {number: name for name, number in numbers.items()}
        sealing, wrong = sealing_of(back, MINUTES), {numbers[name] for name in bad_tags}
        is_old = [format == 1 or names[r.device] in old for r in made]

        def seal(minute_reports):
            for minute in {r.minute for r in minute_reports}:
                signed = [
                    reports.sign_report(r, GENESIS.deployment, key_for(names[r.device]))
                    for r, flag in zip(made, is_old, strict=True)
                    if flag and r.minute == minute
                ]
                for payload in reports.encode_batches(minute, signed, signed=True):
                    assert back.send(payload, GATEWAY).accepted
                sent = {
                    n: chance.randbytes(180) if n in wrong else chain.tags(minute)
                    for n, chain in sealing.chains.items()
                }
            return [sealing.chains[r.device].seal(r, tags_heard(r, sent)) for r in minute_reports]

        if format == 1:
            return type(back).play(back, made)
        new = [r for r, flag in zip(made, is_old, strict=True) if not flag]
        return play_sealed(back, new, sealing, seal)

    back.play, back.enrol = play, partial(back.enrol, keyed=format == 2)
    return town.play(back)


def verdicts(back):
    return [(n.time, n.verdicts, n.gates) for n in back.notices(TrustNotice)]


def lonely_victim():
    """A bus far out of town, whose number a forger broadcasts all over the town."""
    town = Town(1, buses=24, blocks=4)
    town.buses[0].path = [(5000 + second * 6, 0) for second in range(town.seconds)]

    def forge(made, numbers):
        """The forger's radio is where the buses around bus1 hear it."""
        victim, forger = numbers["bus0"], numbers["bus1"]
        return [
            r._replace(heard={**r.heard, victim: r.heard[forger]}) if forger in r.heard else r
            for r in made
        ]

    return town, forge


def test_a_forger_frames_a_bus_in_format_1_and_not_in_format_2():
    town, forge = lonely_victim()
    assert fined(played(town, 1, forge)) == {"bus0"}
    town, forge = lonely_victim()
    attacked, left_alone = played(town, 2, forge, bad_tags=["bus0"]), played(lonely_victim()[0], 2)
    assert not fined(attacked) and verdicts(attacked) == verdicts(left_alone)


def test_a_forger_gains_nothing_from_witnesses_that_are_still_in_format_1():
    town, forge = lonely_victim()
    assert not fined(played(town, 2, forge, old=[bus.name for bus in town.buses[1:]]))


def test_a_beacon_that_is_relayed_within_its_second_still_frames():
    """The limit that docs/security.md states."""
    town, forge = lonely_victim()
    assert fined(played(town, 2, forge)) == {"bus0"}


def test_a_liar_with_bad_tags_is_a_liar_with_its_radio_off():
    def lying(mute):
        town = Town(2, buses=24, blocks=4)
        # Near enough to its claim that some witnesses would bear it out.
        town.buses[0].claim = [(east + 170, north) for east, north in town.buses[0].path]

        def silence(made, numbers):
            unheard = numbers["bus0"] * mute
            return [
                r._replace(heard={n: m for n, m in r.heard.items() if n != unheard}) for r in made
            ]

        return town, silence

    (town, same), (muted, silence), (plain, _) = lying(False), lying(True), lying(False)
    with_bad_tags = verdicts(played(town, 2, same, bad_tags=["bus0"]))
    assert with_bad_tags == verdicts(played(muted, 2, silence)) != verdicts(played(plain, 2))


def test_a_mixed_fleet_catches_liars_of_both_formats_and_fines_nobody_else():
    town = Town(3, buses=60, blocks=4)
    lying = town.lie(town.buses[:6])
    old = [bus.name for bus in town.buses[::3]]
    assert fined(played(town, 2, old=old)) == lying


@pytest.mark.parametrize("has_bad_tags", [False, True])
def test_under_the_papers_rules_a_witness_without_tags_abstains(has_bad_tags):
    """Eight buses stand together. Those that hear bad tags vote that they heard nothing."""
    town = Town(4, buses=8)
    town.play = partial(town.play, loss=0, error_m=0)
    for bus in town.buses:
        bus.path = [(50, 50)] * town.seconds
    others = {"bad_tags": ["bus0"]} if has_bad_tags else {"old": [b.name for b in town.buses[1:]]}
    assert fined(played(town, 2, rule_set="paper", **others)) == (
        {"bus0"} if has_bad_tags else set()
    )


def test_what_each_kind_of_sighting_becomes():
    chain = KeyChain(GENESIS.deployment, 2, FIRST, 1, bytes(16))
    beacons = Beacons(
        GENESIS.deployment, FIRST, ints([2, 3]), ints([2]), key_column(chain.key(FIRST))
    )
    right = chain.tag(MIDNIGHT + 10) ^ chain.tag(MIDNIGHT + 59)
    assert beacons.is_genuine(2, MIDNIGHT + 10, chain.tag(MIDNIGHT + 10))
    assert not beacons.is_genuine(2, MIDNIGHT + 11, chain.tag(MIDNIGHT + 10))
    unknown = (2, MIDNIGHT + 60), (2, MIDNIGHT - 1), (3, MIDNIGHT), (9, MIDNIGHT)
    assert {beacons.tag(*each) for each in unknown} == {None}

    def sifted(heard, tag):
        fixes = [Fix(0, 1, 1), Fix(10, 1, 1), Fix(20, 0, 0), Fix(59, 1, 1)]
        record = reports.encode_report(Report(1, FIRST, fixes, heard=heard))
        columns = batch.decode(batch.framed(FIRST, [record], sealed=False))[0]
        left = beacons.sift(columns, columns.heard_device * 0 + tag)
        masks = dict(zip(left.heard_device.tolist(), left.heard_mask.tolist(), strict=True))
        return left.heard_count.item(), masks

    assert sifted({2: 0b1110, 3: 1, 9: 1}, right) == (2, {2: 0b1110, 9: 1})
    assert sifted({2: 0b1011}, right) == (0, {})  # One fix more than the tag bears out.
    assert sifted({2: 1, 3: 1, 9: 1}, UNTAGGED) == (3, {2: 0, 3: 0, 9: 1})
    count, masks = sifted(dict.fromkeys(range(2, HEARD_MAX + 2), 1), 0)
    assert (count, len(masks)) == (HEARD_MAX, HEARD_MAX - 2)  # It may still have been cut short.
