# The production set-up on a development chain: the real Rollups 2.0 node, which waits for finality
# and claims, and a live node, which the gateway, the ticks and the dashboard ask.
# Run `cartesi build` first. Every key here is a well-known one; see docs/deployment.md.
name: busproof

x-busproof: &busproof
  build:
    context: .
    dockerfile: machine/services.Dockerfile
  restart: on-failure
  depends_on:
    live:
      condition: service_healthy

x-chain: &chain
  BUSPROOF_RPC: http://anvil:8545
  BUSPROOF_NODE: http://live:8080
  BUSPROOF_DAPP: &dapp "0x5dBE1b1964e50AbAE0930893c07396b023694F2d" # It follows from the deployer's terms.

x-cartesi: &cartesi
  image: cartesi/rollups-runtime:0.12.0-alpha.45 # Node 2.0.0-alpha.14
  init: true
  volumes:
    - ./.cartesi/image:/mnt/image:ro
    - snapshots:/var/lib/cartesi-rollups-node
  environment:
    DAPP: *dapp
    CARTESI_BLOCKCHAIN_ID: "31337"
    CARTESI_BLOCKCHAIN_HTTP_ENDPOINT: http://anvil:8545
    CARTESI_BLOCKCHAIN_DEFAULT_BLOCK: finalized
    CARTESI_CONTRACTS_INPUT_BOX_ADDRESS: "0xEbE9f4Dfc04ae10bBeE663859c3dc5A23f94eA3C"
    CARTESI_DATABASE_CONNECTION: postgres://postgres:password@database:5432/rollupsdb?sslmode=disable
    CARTESI_SNAPSHOTS_DIR: /var/lib/cartesi-rollups-node/snapshots
    CARTESI_AUTH_MNEMONIC: test test test test test test test test test test test junk
    CARTESI_AUTH_MNEMONIC_ACCOUNT_INDEX: "9" # Account 0 is the city's.
    # The application below is deployed with a machine hash of zero.
    CARTESI_FEATURE_MACHINE_HASH_CHECK_ENABLED: "false"

services:
  anvil:
    image: cartesi/sdk:0.12.0-alpha.45
    command: [devnet, --block-time, "2", --silent]
    environment:
      ANVIL_IP_ADDR: 0.0.0.0
    ports: ["127.0.0.1:8545:8545"]
    healthcheck:
      test: [CMD, eth_isready]
      interval: 5s
      retries: 24

  # The authority is account 9, and the guardian account 8.
  deployer:
    <<: *busproof
    depends_on:
      anvil:
        condition: service_healthy
    command: [deploy, --epoch-blocks, "300", --staging-blocks, "150",
              --authority, "0xa0Ee7A142d267C1f36714E4a8F75612F20a79720",
              --guardian, "0x23618e81E3f5cdF7f54C3d65f7FBc0aBf5B21E8f",
              --machine-hash, "0x0000000000000000000000000000000000000000000000000000000000000000"]
    environment: *chain

  database:
    image: cartesi/rollups-database:0.12.0-alpha.45
    environment:
      POSTGRES_PASSWORD: password
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, postgres]
      interval: 5s
      retries: 24

  # Without snapshots, a node that restarts replays every input from the first.
  registrar:
    <<: *cartesi
    depends_on:
      database:
        condition: service_healthy
      deployer:
        condition: service_completed_successfully
    command:
      - /bin/bash
      - -ec
      - >-
        mkdir -p $$CARTESI_SNAPSHOTS_DIR;
        cartesi-rollups-cli app status busproof ||
        cartesi-rollups-cli app register --name busproof --address $$DAPP --template-path /mnt/image;
        cartesi-rollups-cli app execution-parameters set busproof snapshot_policy EVERY_EPOCH

  node:
    <<: *cartesi
    depends_on:
      registrar:
        condition: service_completed_successfully
    command: [cartesi-rollups-node]
    ports: ["127.0.0.1:10011:10011", "127.0.0.1:10012:10012"]
    healthcheck:
      test: [CMD, curl, --fail, "http://localhost:10000/readyz"]
      interval: 10s
      retries: 30

  live:
    <<: *busproof
    depends_on:
      deployer:
        condition: service_completed_successfully
    command: [node, --read-only, --host, 0.0.0.0]
    environment: *chain
    ports: ["127.0.0.1:8080:8080"]
    healthcheck:
      test: [CMD, python, -c, "import requests; requests.get('http://localhost:8080/readyz').raise_for_status()"]
      interval: 5s
      retries: 24

  gateway:
    <<: *busproof
    command: [gateway, --host, 0.0.0.0, --port, "8100", --data, /data/gateway]
    environment:
      <<: *chain
      BUSPROOF_TOKENS: ${BUSPROOF_TOKENS:-}
    volumes: ["gateway:/data"]
    ports: ["127.0.0.1:8100:8100"]

  ticks:
    <<: *busproof
    command: [city, tick, --every, "60"]
    environment: *chain

  dashboard:
    <<: *busproof
    command: [dashboard, --host, 0.0.0.0, --port, "8000", --index, /data/index.sqlite,
              --chain-id, "31337",
              --public-rpc, "http://127.0.0.1:8545",
              --public-node, "http://127.0.0.1:8080"]
    environment: *chain
    volumes: ["dashboard:/data"]
    ports: ["127.0.0.1:8000:8000"]

volumes:
  snapshots:
  gateway:
  dashboard:
