"""Let the demo's visitors play the city and the operators, with the published development keys."""

import threading
from collections.abc import Iterable

from busproof_tools.chain.keys import dev_account
from busproof_tools.chain.rollup import Rollup
from busproof_tools.errors import UnusableInput
from busproof_web.settings import CannotSend


class StandIn:
    def __init__(self, rollup: Rollup, roles: Iterable[int]) -> None:
        if not rollup.chain.is_development:
            raise UnusableInput("visitors can play a role only on the development chain")
        self._rollup = rollup
        self._accounts = {account.address.lower(): account for account in map(dev_account, roles)}
        self._turn = threading.Lock()  # Two at once would take the same nonce.

    def __call__(self, signer: str, payload: bytes) -> int:
        account = self._accounts.get(signer.lower())
        if account is None:
            raise CannotSend(f"the demo has no key for {signer}")
        with self._turn:
            try:
                return self._rollup.send_input(account, payload)
            except (UnusableInput, OSError) as error:
                raise CannotSend(str(error)) from error
