"""Bytes and gas for each report, in the gateway's batches, through Cartesi's InputBox."""

import random
from collections.abc import Iterable, Iterator

from nacl.signing import SigningKey

from benchmarks.figures import Figure
from busproof.wire import admin, reports, seals
from busproof.wire.compact import encode_compact
from busproof_tools.chain.connection import Chain
from busproof_tools.chain.deploy import deploy_development
from busproof_tools.chain.keys import DEV_GATEWAY, dev_account
from busproof_tools.chain.rollup import Rollup
from busproof_tools.node.devchain import serve_dev_chain
from busproof_tools.sim.scenario import Scenario
from busproof_tools.sim.simulation import Simulation

_FLEET = 4500
_FIXES, _HEARD = 6, 7
_OWN_TRANSACTION_GAS = 56_600  # Of a 150-byte input.
_MINUTE = 29_540_160


def _report(chance: random.Random) -> reports.Report:
    """Every field is filled and none is zero by design, as a zero byte costs less gas."""
    lat_e5, lon_e5 = -22_90000 + chance.randrange(20_000), -43_30000 + chance.randrange(30_000)
    fixes = [
        reports.Fix(
            second=10 * n + 3,
            lat_e5=lat_e5 + n * chance.randrange(90),
            lon_e5=lon_e5 + n * chance.randrange(90),
            speed_cm_s=chance.randrange(25, 1500),
            heading_deg=chance.randrange(360),
            accuracy_m=chance.randrange(3, 20),
        )
        for n in range(_FIXES)
    ]
    device, *others = chance.sample(range(1, _FLEET + 1), 1 + _HEARD)
    heard = {other: chance.randrange(1, 1 << _FIXES) for other in others}
    return reports.Report(device, _MINUTE, fixes, f"trip {device}", f"line {device % 400}", heard)


def _gas_each(rollup: Rollup, records: list[bytes], *, signed: bool) -> float:
    return _gas(rollup, reports.encode_batches(_MINUTE, records, signed=signed)) / len(records)


def _gas(rollup: Rollup, payloads: Iterable[bytes]) -> int:
    account, gas = dev_account(DEV_GATEWAY), 0
    for payload in payloads:
        call = rollup.input_call(payload)
        gas += int(rollup.chain.transact(account, rollup.input_box.address, call)["gasUsed"], 16)
    return gas


def _format_2(rollup: Rollup, noisy: list[reports.Report]) -> Iterator[Figure]:
    """Random values compress badly, so the simulated city's second minute stands beside them."""
    chance, chain = random.Random(0), seals.KeyChain(bytes(16), 1, _MINUTE, 1, bytes(16))
    noisy = sorted(noisy, key=lambda report: report.device)
    tags = [{other: chance.getrandbits(24) for other in report.heard or ()} for report in noisy]
    sealed = [
        record[: -seals.KEY_BYTES] + chance.randbytes(seals.KEY_BYTES)
        for record in map(chain.seal, noisy, tags)
    ]
    for name, records in (
        ("sealed", sealed),
        ("compact vouched", [*map(reports.encode_report, noisy)]),
    ):
        size = sum(map(len, encode_compact(_MINUTE, records, sealed=records is sealed)))
        yield Figure(f"{name} report of the same random values", size / len(records), "bytes")
        city = Simulation(Scenario(vehicles=_FLEET, minutes=2, signed=records is sealed, format=2))
        _, minute = city.next_minute(), city.next_minute()
        gas = _gas(rollup, minute.batches) / len(minute.reports)
        yield Figure(f"{name} report of the simulated city", gas, "gas")
        # A key and a seal alone take half of what a saving of 30 times would leave a report.
        saving, least = _OWN_TRANSACTION_GAS / gas, None if records is sealed else 30
        yield Figure("saving on one transaction each", saving, "times", at_least=least)


def run() -> Iterator[Figure]:
    chance = random.Random(0)
    made = [_report(chance) for _ in range(_FLEET)]
    key = SigningKey(chance.randbytes(32))
    signed = [reports.sign_report(report, bytes(16), key) for report in made]
    vouched = [reports.encode_report(report) for report in made]
    shape = f"{_FIXES} fixes, {_HEARD} heard"
    yield Figure(f"signed report, {shape}", len(signed[0]), "bytes", at_most=160)
    yield Figure(f"vouched report, {shape}", len(vouched[0]), "bytes")
    with serve_dev_chain() as rpc_url:
        rollup = deploy_development(Chain(rpc_url))
        rollup.send_input(dev_account(DEV_GATEWAY), admin.encode(admin.Tick()))  # Costs more.
        for count in (1, 16, 40, 100, _FLEET):
            gas = _gas_each(rollup, signed[:count], signed=True)
            yield Figure(f"signed report, {count:,} a minute", gas, "gas")
        saving = _OWN_TRANSACTION_GAS / gas
        yield Figure("saving on one transaction each (56,600 gas)", saving, "times", at_least=8)
        gas = _gas_each(rollup, vouched, signed=False)
        yield Figure(f"vouched report, {_FLEET:,} a minute", gas, "gas")
        yield from _format_2(rollup, made)
