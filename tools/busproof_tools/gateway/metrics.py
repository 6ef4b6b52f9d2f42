"""The gateway's counts, as Prometheus reads them."""

from collections.abc import Iterator

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector, CollectorRegistry

from busproof_tools.gateway.service import Gateway

_PREFIX = "busproof_gateway_"
# Each ending's label and help.
_ENDINGS = {
    "stored": ("", "{} that were acknowledged, or made from acknowledged fixes."),
    "refused": ("code", "{} that were refused at the door since the start."),
    "waiting": ("stage", "{} that are stored and have no outcome yet."),
    "delivered": ("", "{} that are confirmed on chain and that the back-end accepted."),
    "dropped": ("code", "{} that reached the back-end and that it refused."),
    "expired": ("", "{} that did not reach the chain in time."),
}
_FAMILIES = {
    f"{what}_{ending}": (label, text.format(what.title()))
    for what, endings in (
        ("reports", tuple(_ENDINGS)),
        ("answers", tuple(_ENDINGS)),
        ("passengers", tuple(_ENDINGS)),
        ("remarks", ("waiting", "delivered", "dropped", "expired")),
        ("fixes", ("stored", "refused", "waiting")),
        ("requests", ("refused",)),
    )
    for ending, (label, text) in _ENDINGS.items()
    if ending in endings
} | {
    "reports_delivered_late": ("", "Those of the delivered reports that went as late ones."),
    "signatures_sent": ("", "Signatures that followed sealed reports whose keys did not come."),
    "fixes_left_out": ("reason", "Stored fixes that their report does not hold."),
    "transactions": ("reason", "Transactions that were sent."),
    "gas_used": ("", "Gas of the confirmed inputs."),
}


class _Counts(Collector):
    def __init__(self, gateway: Gateway) -> None:
        self._gateway = gateway

    def collect(self) -> Iterator[Metric]:
        counts = self._gateway.counts()
        for name, (label, text) in _FAMILIES.items():
            kind = GaugeMetricFamily if name.endswith("_waiting") else CounterMetricFamily
            family = kind(_PREFIX + name, text, labels=[label] if label else [])
            values = {reason: value for (known, reason), value in counts.items() if known == name}
            for reason, value in sorted(values.items() if label or values else [("", 0)]):
                family.add_metric([reason] if label else [], value)
            yield family
        up = GaugeMetricFamily(_PREFIX + "up", "Whether its latest round worked.", labels=["link"])
        for loop in self._gateway.loops:
            up.add_metric([loop.name], loop.trouble is None)
        yield up
        if (balance_wei := self._gateway.balance_wei) is not None:
            yield GaugeMetricFamily(_PREFIX + "balance_ether", "Left for gas.", balance_wei / 1e18)


def exposition(gateway: Gateway) -> bytes:
    registry = CollectorRegistry()
    registry.register(_Counts(gateway))
    return generate_latest(registry)
