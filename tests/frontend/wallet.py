"""A browser wallet for the tests."""

_SHIM = """window.ethereum = {
  async request(call) {
    const { result, error } = await window.walletRequest(call);
    if (error) throw error;
    return result;
  },
};"""


class Wallet:
    """Stands in for the browser extension: it signs, and passes the rest on to the chain."""

    def __init__(self, stack, page):
        self.chain, self.account, self.chain_id = stack.chain, stack.city, stack.chain.id
        self.sent, self.refuse_at = 0, None
        page.expose_function("walletRequest", self._request)
        page.add_init_script(_SHIM)

    def _request(self, call):
        match call["method"], call["params"]:
            case "eth_requestAccounts", _:
                return {"result": [self.account.address]}
            case "eth_chainId", _:
                return {"result": hex(self.chain_id)}
            case "eth_sendTransaction", [transaction]:
                if self.sent == self.refuse_at:
                    self.refuse_at = None
                    return {"error": {"code": 4001, "message": "User rejected the request."}}
                self.sent += 1
                receipt = self.chain.transact(self.account, transaction["to"], transaction["data"])
                return {"result": receipt["transactionHash"]}
            case method, params:
                return {"result": self.chain.rpc(method, *params)}
