"""Where things are when nobody says otherwise: the same places as under Cartesi's own CLI."""

RPC_PORT = 8545
NODE_PORT = 8080
RPC_URL = f"http://127.0.0.1:{RPC_PORT}"
GRAPHQL_URL = f"http://127.0.0.1:{NODE_PORT}/graphql"

# The same on every chain that Cartesi has deployed Rollups 1.x to.
INPUT_BOX = "0x59b22D57D4f067708AB0c00552767405926dc768"
INPUT_BOX_BLOCKS = {1: 17_784_733, 11_155_111: 3_963_384}  # Its deployment, by chain id.

DEV_CHAIN_ID = 31337
DEV_DAPP = "0xab7528bb862fB57E8A2BCd567a2e929a0Be56a5e"
DEV_AUTHORITY = "0x58c93F83fb3304730C95aad2E360cdb88b782010"
DEV_HISTORY = "0x325272217ae6815b494bF38cED004c5Eb8a7CdA7"
