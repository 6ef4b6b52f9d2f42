"""Put a DApp of either version on a development chain."""

from busproof_tools.chain import addresses
from busproof_tools.chain.connection import Chain, ChainError
from busproof_tools.chain.rollup import Rollup
from busproof_tools.chain.v1 import development as v1
from busproof_tools.chain.v2 import development as v2

_DEPLOY = {"1.5": v1.deploy_development, "2": v2.deploy_development}


def deploy_development(chain: Chain, version: str = "1.5") -> Rollup:
    """The development DApp, deployed now unless it is there already."""
    if not chain.is_development:
        raise ChainError(f"chain {chain.id} is not a development chain; give --dapp")
    _DEPLOY[version](chain)
    return Rollup(chain, addresses.DEV_DAPPS[version])
