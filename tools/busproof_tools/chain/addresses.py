"""Where things are when nobody says otherwise."""

RPC_PORT = 8545
NODE_PORT = 8080
RPC_URL = f"http://127.0.0.1:{RPC_PORT}"
GRAPHQL_URL = f"http://127.0.0.1:{NODE_PORT}/graphql"
NOBODY = "0x" + "00" * 20
DEV_CHAIN_ID = 31337

# Rollups 1.5. The InputBox is the same on every chain that Cartesi has deployed it to.
INPUT_BOX = "0x59b22D57D4f067708AB0c00552767405926dc768"
INPUT_BOX_BLOCKS = {1: 17_784_733, 11_155_111: 3_963_384}  # Its deployment, by chain id.
DEV_DAPP = "0xab7528bb862fB57E8A2BCd567a2e929a0Be56a5e"
DEV_AUTHORITY = "0x58c93F83fb3304730C95aad2E360cdb88b782010"
DEV_HISTORY = "0x325272217ae6815b494bF38cED004c5Eb8a7CdA7"

# Rollups 2.0, with contracts 3.0.0-alpha.10.
INPUT_BOX_2 = "0xEbE9f4Dfc04ae10bBeE663859c3dc5A23f94eA3C"
FACTORY_2 = "0x9e6866A965dC5f99f95EF6B0d8399dad18eEf98b"
DEV_DAPP_2 = "0xD64AD663a92c00e10e125b7888D235172F6ecFb7"

DEV_DAPPS = {"1.5": DEV_DAPP, "2": DEV_DAPP_2}


def chosen_dapp(option: str) -> str | None:
    """None for the default of --dapp, which stands for either version's development DApp."""
    return None if option.lower() == DEV_DAPP.lower() else option
