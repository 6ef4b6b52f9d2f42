"""The embedded node: it follows a chain, feeds the back-end, claims, and serves the outputs."""

import logging
import sys
import threading
import time
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from busproof import __version__
from busproof.wire.envelope import Genesis
from busproof_tools.chain import addresses
from busproof_tools.chain.connection import Chain, ChainError, checked_address
from busproof_tools.chain.deploy import deploy_development
from busproof_tools.chain.keys import DEV_CITY, dev_account
from busproof_tools.chain.rollup import InputGap, Rollup, meant_dapp
from busproof_tools.errors import UnusableInput
from busproof_tools.node.machine import Machine
from busproof_tools.node.store import Checkpoint, Store
from busproof_tools.node.v1 import api as v1
from busproof_tools.node.v2 import api as v2
from busproof_tools.node.version import Conduct, Front
from busproof_tools.serving import serving

_DEVELOPMENT_POLL_S = 0.25
_POLL_S = 2
_DEVELOPMENT_CLAIMS_POLL_S = 5
_CLAIMS_POLL_S = 60  # Each look costs a call for every staged claim.
_RETRY_S_MAX = 5
_HTTP_THREADS = 16
_BODY_BYTES_MAX = 2_097_152
_VERSIONS: dict[str, tuple[Callable[[Rollup], Conduct], Callable[..., Front]]] = {
    "1.5": (v1.conduct, v1.Front),
    "2": (v2.conduct, v2.Front),
}
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class NodeSettings:
    host: str = "127.0.0.1"
    port: int = 0  # Any free one.
    dapp: str = addresses.DEV_DAPP  # This one is deployed if a development chain lacks it.
    input_box: str = addresses.INPUT_BOX
    rollups: str | None = None  # None: the DApp's version, or 1.5 if it is yet to be deployed.
    from_block: int | None = None
    city: str | None = None  # None: a development chain's.
    name: str = Genesis("").name
    database: Path | None = None  # None: a temporary one.
    checkpoints: Path | None = None  # With a folder, `command` is not used.
    confirmations: int | None = None  # None: what suits the chain.
    claim_every_s: float | None = 5  # None: only when `Node.claim` is called.
    command: Sequence[str] = (sys.executable, "-m", "busproof")
    deadline_s: float = 180  # For the back-end to start, and to answer one request.


@contextmanager
def serve_node(rpc_url: str, settings: NodeSettings) -> Iterator["Node"]:
    """Run a node in background threads. It is yielded once the back-end has started."""
    with ExitStack() as stack:
        store = stack.enter_context(closing(Store(settings.database)))
        node = Node(_rollup(Chain(rpc_url), settings), store, settings)
        stack.callback(node.close)
        node.open()
        application = node.front.application()
        limits = {"threads": _HTTP_THREADS, "max_request_body_size": _BODY_BYTES_MAX}
        url = stack.enter_context(serving(application, settings.host, settings.port, **limits))
        stack.callback(node.close)  # Before the server too, so that no request waits for it.
        stack.callback(node.machine.save)
        node.url = url + node.front.path
        node.start()
        yield node


class Node:
    def __init__(self, rollup: Rollup, store: Store, settings: NodeSettings) -> None:
        self.rollup = rollup
        self.genesis = _genesis(rollup.chain, settings)
        self.url = ""
        self._store, self._settings = store, settings
        self._working = threading.RLock()
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="node", daemon=True)
        self._contracts_seen = False
        self._head: str | None = None  # The chain's head when it was last read to its end.
        self._claims_head: str | None = None
        self._check_database()
        self._find_contracts()
        conduct, front = _VERSIONS[rollup.contracts.version]
        launch = settings.command, self.genesis, settings.deadline_s
        self.machine = Machine(store, *launch, conduct(rollup), settings.checkpoints)
        self.front = front(store, rollup, self.machine)

    def open(self) -> None:
        """Make sure that nothing stale is left to serve, and that the back-end runs."""
        self._drop_orphans()
        self.front.claims.follow()
        self.machine.start()

    def start(self) -> None:
        self._thread.start()

    def close(self) -> None:
        self._stopping.set()
        self.machine.close()
        if self._thread.is_alive():
            self._thread.join(_RETRY_S_MAX)

    def sync(self) -> None:
        """Read and process all that is final now, without waiting for the next poll."""
        with self._working:
            rewinds = self._store.rewinds
            try:
                self._follow()
            finally:
                self.machine.catch_up()  # A dead child is replaced even while the chain is away.
            if self._store.rewinds != rewinds:
                self.front.claims.follow()

    def claim(self) -> None:
        """Claim now all that can be claimed, so that its outputs have proofs."""
        with self._working:
            self.sync()
            self.front.claims.submit()

    def _run(self) -> None:
        poll_s = _DEVELOPMENT_POLL_S if self.rollup.chain.is_development else _POLL_S
        claims_s = self._settings.claim_every_s or _DEVELOPMENT_CLAIMS_POLL_S
        claims_s = claims_s if self.rollup.chain.is_development else _CLAIMS_POLL_S
        claims_due, pause_s, problem = 0.0, 0.0, ""
        while not self._stopping.wait(pause_s):
            try:
                self.sync()
                if time.monotonic() >= claims_due:
                    claims_due = time.monotonic() + claims_s
                    self._attend_to_claims()
                if problem:
                    _log.warning("working again")
                pause_s, problem = poll_s, ""
            except Exception as error:
                if str(error) != problem and not self._stopping.is_set():
                    expected = isinstance(error, UnusableInput)
                    _log.error("%s; trying again", error, exc_info=not expected)
                pause_s, problem = min(max(pause_s * 2, poll_s), _RETRY_S_MAX), str(error)

    def _attend_to_claims(self) -> None:
        with self._working:
            if self._claims_head == self._head:
                return
            if self._settings.claim_every_s is None:
                self.front.claims.follow()
            else:
                self.front.claims.submit()
            self._claims_head = self._head

    def _follow(self) -> None:
        chain = self.rollup.chain
        head = chain.rpc("eth_getBlockByNumber", "latest", False)["hash"]
        if head == self._head:
            return
        self._head = None
        self._drop_orphans()
        self._find_contracts()
        final_block = chain.final_block(self._settings.confirmations)
        read = self._store.last_checkpoint()
        first = read.block_number + 1 if read else min(self.rollup.first_block(), final_block)
        try:
            for found in self.rollup.input_ranges(max(first, 0), final_block, _inputs(read)):
                if read and not self._is_on_chain(read):
                    raise ChainError(f"{chain.name} changed while it was being read")
                self._store.add_inputs(found)
                read = self._store.last_checkpoint()
                self.machine.catch_up()
        except InputGap:
            # The gap may lie in a range that was taken as read, so go back one each time.
            self.machine.rewind([None, None, *self._store.checkpoints()][-2])
            raise
        self._head = head

    def _drop_orphans(self) -> None:
        read = self._store.last_checkpoint()
        if read is None or self._is_on_chain(read):
            return
        checkpoints = self._store.checkpoints()
        kept = bisect_left(checkpoints, True, key=lambda point: not self._is_on_chain(point))
        common = checkpoints[kept - 1] if kept else None
        _log.warning(
            "the chain was reorganised or reset: reading it again from input %d of %d",
            *(_inputs(common), read.inputs),
        )
        self.machine.rewind(common)
        self._contracts_seen = False

    def _is_on_chain(self, checkpoint: Checkpoint) -> bool:
        return self.rollup.chain.block_hash(checkpoint.block_number) == checkpoint.hash

    def _find_contracts(self) -> None:
        if self._contracts_seen:
            return
        rollup, asked = self.rollup, self._settings.rollups
        for version, dapp in addresses.DEV_DAPPS.items():
            if (rollup.given_dapp, rollup.given_input_box) == (dapp, addresses.INPUT_BOX):
                deploy_development(rollup.chain, version)
        rollup.require_contracts()
        if asked not in (None, found := rollup.contracts.version):
            raise UnusableInput(f"{rollup.dapp.address} is a DApp of Rollups {found}, not {asked}")
        self._contracts_seen = True

    def _check_database(self) -> None:
        store, rollup = self._store, self.rollup
        source = f"{rollup.given_dapp} (chain {rollup.chain.id}, {rollup.given_input_box})"
        if store.setting("source") not in (None, source):
            raise UnusableInput(f"{store.name} follows {store.setting('source')}, not {source}")
        store.set_setting("source", source)
        backend = f"{__version__} {self.genesis.deployment.hex()}"
        if store.setting("backend") not in (None, backend):
            _log.warning("the release or the genesis has changed: computing all outputs again")
            store.forget_answers(0)
        store.set_setting("backend", backend)


def _rollup(chain: Chain, settings: NodeSettings) -> Rollup:
    dapp = meant_dapp(chain, settings.dapp)
    if settings.rollups and not addresses.chosen_dapp(settings.dapp):
        dapp = addresses.DEV_DAPPS[settings.rollups]
    return Rollup(chain, dapp, settings.input_box, settings.from_block)


def _inputs(checkpoint: Checkpoint | None) -> int:
    return checkpoint.inputs if checkpoint else 0


def _genesis(chain: Chain, settings: NodeSettings) -> Genesis:
    if settings.city is not None:
        return Genesis(checked_address(settings.city, "--city").lower(), settings.name)
    if not chain.is_development:
        raise UnusableInput(f"chain {chain.id} is not a development chain; give --city and --dapp")
    return Genesis(dev_account(DEV_CITY).address.lower(), settings.name)
