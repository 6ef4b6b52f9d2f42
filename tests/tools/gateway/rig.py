"""A small city on a real chain, a gateway for it, and a link to the chain that can be cut."""

import os
import subprocess
import sys
from contextlib import contextmanager

import requests
from prometheus_client.parser import text_string_to_metric_families
from werkzeug import Request, Response

from busproof.wire import admin, batch, notices, reports
from busproof.wire.envelope import Kind, kind_of
from busproof.wire.rules import Rules
from busproof_client.node import NodeClient, http_session
from busproof_tools.chain.connection import Chain
from busproof_tools.chain.keys import DEV_GATEWAY, dev_account
from busproof_tools.chain.rollup import Rollup
from busproof_tools.gateway.limits import Tokens
from busproof_tools.gateway.service import open_gateway
from busproof_tools.gateway.settings import Settings
from busproof_tools.gateway.web import serve_gateway
from busproof_tools.serving import serving
from tests.chain_fixtures import PATIENCE_S, wait_for
from tests.harness import key_for, place

GRACE_S = 600  # The longest, so that a slow machine makes no report late.
TOKEN, TOKEN_B = "a-token-of-operator-A", "a-token-of-operator-B"
SIGNERS = 40  # They are the devices 1 to 40, named s1 to s40.
QUICK = {"gather_s": 0, "chain_poll_s": 0.1, "node_poll_s": 0.2}


def keyed(name, operator="A", **fields):
    key = bytes(key_for(name).verify_key).hex()
    return admin.Device(name, operator=operator, key=key, **fields)


class City:
    """The gateway vouches for operator A and not for B. Vehicles v1 to v3 and vb have no key."""

    def __init__(self, stack, rules=None, devices=()):
        self.stack, self.chain = stack, stack.chain
        self.account = dev_account(DEV_GATEWAY)
        self.deployment = stack.genesis.deployment
        enrolment = admin.Enrol(
            operators=(admin.Operator("A"), admin.Operator("B")),
            gateways=(admin.Gateway(self.account.address, ("A",)),),
            devices=(
                *(keyed(f"s{n + 1}") for n in range(SIGNERS)),
                *(admin.Device(name, operator="A") for name in ("v1", "v2", "v3")),
                admin.Device("vb", operator="B"),
                *devices,
            ),
        )
        self.numbers = stack.send(enrolment).data["devices"]
        assert stack.send(admin.SetRules(rules or Rules(grace_s=GRACE_S))).accepted

    def fresh_minute(self):
        """A minute that has just ended, and that no earlier test has used."""
        minute = self.chain.time() // 60 + 15
        self.stack.set_time(minute * 60 + 61)
        return minute

    def signed(self, minute, *devices, east_m=0):
        fixes = [reports.Fix(second, *place(east_m + second)) for second in range(0, 60, 10)]
        records = [
            reports.sign_report(reports.Report(n, minute, fixes), self.deployment, key_for(f"s{n}"))
            for n in devices
        ]
        return next(reports.encode_batches(minute, records, signed=True))

    @contextmanager
    def gateway(self, folder, rpc_url=None, graphql_url=None, account=None, **settings):
        """It moves only when stepped, unless `background` is given. `url` is its address."""
        background = settings.pop("background", False)
        rollup = Rollup(Chain(rpc_url or self.stack.rpc_url, PATIENCE_S))
        node = NodeClient(graphql_url or self.stack.graphql_url, PATIENCE_S)
        parts = folder, rollup, node, account or self.account, Settings(**QUICK | settings)
        with (
            open_gateway(*parts, background=background) as gateway,
            serve_gateway(gateway, Tokens([("A", TOKEN), ("B", TOKEN_B)])) as gateway.url,
        ):
            yield gateway

    def settle(self, gateway):
        """Step until all has an outcome, and return the counts that are not zero."""
        wait_for(lambda: gateway.step() or not gateway.waiting())
        return counts(gateway)

    def batches(self, minute):
        """The reports of each input on the chain that is a batch for this minute."""
        payloads = [item.payload for item in self.stack.rollup.inputs(0)]
        kinds = Kind.SIGNED_BATCH, Kind.VOUCHED_BATCH
        found = [batch.split(payload) for payload in payloads if kind_of(payload) in kinds]
        return [batch.decode(frames)[0] for frames in found if frames.minute == minute]

    def devices_on_chain(self, minute):
        return sorted(n for part in self.batches(minute) for n in part.device.tolist())

    def notices(self, kind):
        decoded = [notices.decode(entry.payload) for entry in self.stack.client.notices()]
        return [notice for notice in decoded if isinstance(notice, kind)]


def counts(gateway):
    return {":".join(filter(None, name)): n for name, n in gateway.counts().items() if n}


def call(url, body=None, token=None, **options):
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    headers |= options.pop("headers", {})
    method = "GET" if body is None and "json" not in options else "POST"
    with http_session(url) as session:
        return session.request(
            method, url, data=body, headers=headers, timeout=PATIENCE_S, **options
        )


def metrics(url):
    """As `counts`, from /metrics."""
    found = {}
    for family in text_string_to_metric_families(call(f"{url}/metrics").text):
        for sample in family.samples:
            name = family.name.removeprefix("busproof_gateway_")
            found[":".join([name, *sample.labels.values()])] = sample.value
    return {name: value for name, value in found.items() if value}


class Link:
    """A proxy. `cut` loses every request; `deaf` loses the replies to transactions."""

    def __init__(self, target):
        self.target, self.cut, self.deaf = target, False, False
        self.rewrite = lambda body: body

    def __call__(self, environ, start_response):
        request, reply = Request(environ), Response("no route", 502)
        body = request.get_data()
        if not self.cut:
            try:
                kind = {"Content-Type": request.content_type}
                answer = call(self.target + request.path, self.rewrite(body), headers=kind)
            except requests.ConnectionError:
                return reply(environ, start_response)
            if not (self.deaf and b"eth_sendRawTransaction" in body):
                reply = Response(answer.content, answer.status_code)
        return reply(environ, start_response)


@contextmanager
def linked(target):
    link = Link(target.removesuffix("/graphql"))
    with serving(link, "127.0.0.1", 0) as link.url:
        yield link


def command(*arguments, environment=None, **options):
    """Start `busproof` as a user would."""
    line = [sys.executable, "-m", "busproof_tools", *map(str, arguments)]
    return subprocess.Popen(line, env=os.environ | (environment or {}), **options)


def finished(*arguments, environment=None, stdin=None):
    """The exit status, standard output and standard error of a command."""
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with command(*arguments, environment=environment, text=True, **pipes) as process:
        try:
            out, err = process.communicate(stdin, PATIENCE_S)
        finally:
            process.kill()
    return process.returncode, out, err
