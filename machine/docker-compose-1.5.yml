# The local stack on Rollups 1.5, whose node has a ceiling: see docs/deployment.md.
# Run CLI 1.5's `cartesi build` first. Every key here is a well-known one.
name: busproof

x-busproof: &busproof
  build:
    context: ..
    dockerfile: machine/services.Dockerfile
  restart: on-failure
  depends_on:
    node:
      condition: service_healthy

x-chain: &chain
  BUSPROOF_RPC: http://anvil:8545
  BUSPROOF_GRAPHQL: http://node:10000/graphql

services:
  anvil:
    image: cartesi/sdk:0.10.0
    command: [devnet, --block-time, "5", --silent]
    environment:
      ANVIL_IP_ADDR: 0.0.0.0
    ports: ["127.0.0.1:8545:8545"]
    healthcheck:
      test: [CMD, eth_isready]
      interval: 5s
      retries: 24

  # Makes the Authority, the History and the DApp, at the addresses given to the node below.
  deployer:
    image: cartesi/sdk:0.10.0
    depends_on:
      anvil:
        condition: service_healthy
    environment:
      ETH_RPC_URL: http://anvil:8545
      DAPP: &dapp "0xab7528bb862fB57E8A2BCd567a2e929a0Be56a5e"
      FACTORY: "0x9E32e06Fd23675b2DF8eA8e6b0A25c3DF6a60AbC"
      OWNER: "0xf39Fd6e51aad88F6F4ce6aB8827279cffFb92266"
      ZERO: "0x0000000000000000000000000000000000000000000000000000000000000000"
    command:
      - /bin/bash
      - -ec
      - >-
        [ "$$(cast code $$DAPP)" != 0x ] ||
        cast send --unlocked --from $$OWNER $$FACTORY
        'deployContracts(address,address,bytes32,bytes32)' $$OWNER $$OWNER $$ZERO $$ZERO

  # The chain lasts only as long as its container, so this keeps no volume either.
  database:
    image: postgres:15-alpine
    environment:
      POSTGRES_PASSWORD: password
    tmpfs: [/var/lib/postgresql/data]
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, postgres]
      interval: 5s
      retries: 24

  node:
    image: cartesi/rollups-node:1.5.1
    depends_on:
      database:
        condition: service_healthy
      deployer:
        condition: service_completed_successfully
    volumes: ["../.cartesi/image:/mnt/image:ro"]
    command:
      - /bin/bash
      - -ec
      - >-
        mkdir -p $$CARTESI_SNAPSHOT_DIR;
        cp -r /mnt/image/. $$CARTESI_SNAPSHOT_DIR;
        exec cartesi-rollups-node
    environment:
      CARTESI_HTTP_ADDRESS: 0.0.0.0
      CARTESI_HTTP_PORT: "10000"
      CARTESI_EPOCH_LENGTH: "720"
      CARTESI_SNAPSHOT_DIR: /usr/share/cartesi/snapshot
      CARTESI_BLOCKCHAIN_ID: "31337"
      CARTESI_BLOCKCHAIN_HTTP_ENDPOINT: http://anvil:8545
      CARTESI_BLOCKCHAIN_WS_ENDPOINT: ws://anvil:8545
      CARTESI_BLOCKCHAIN_FINALITY_OFFSET: "0"
      CARTESI_BLOCKCHAIN_BLOCK_TIMEOUT: "60"
      CARTESI_CONTRACTS_APPLICATION_ADDRESS: *dapp
      CARTESI_CONTRACTS_AUTHORITY_ADDRESS: "0x58c93F83fb3304730C95aad2E360cdb88b782010"
      CARTESI_CONTRACTS_HISTORY_ADDRESS: "0x325272217ae6815b494bF38cED004c5Eb8a7CdA7"
      CARTESI_CONTRACTS_INPUT_BOX_ADDRESS: "0x59b22D57D4f067708AB0c00552767405926dc768"
      CARTESI_CONTRACTS_INPUT_BOX_DEPLOYMENT_BLOCK_NUMBER: "22"
      # The DApp above is deployed with a machine hash of zero.
      CARTESI_FEATURE_DISABLE_MACHINE_HASH_CHECK: "true"
      CARTESI_AUTH_MNEMONIC: test test test test test test test test test test test junk
      CARTESI_POSTGRES_ENDPOINT: postgres://postgres:password@database:5432/postgres
      SM_DEADLINE_MACHINE: "600000" # Milliseconds to load the machine, whose memory is large.
      # One message holds every input so far, and another all the outputs of the open epoch.
      # The node stops for good when either passes its limit, which is 100 MiB by default.
      SS_MAX_DECODING_MESSAGE_SIZE: "2147483647"
      MAX_DECODING_MESSAGE_SIZE: "2147483647"
    ports: ["127.0.0.1:8080:10000"]
    healthcheck:
      test: [CMD, curl, --fail, "http://localhost:10000/healthz"]
      interval: 10s
      retries: 30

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
              --dapp, *dapp, --chain-id, "31337",
              --public-rpc, "http://127.0.0.1:8545",
              --public-graphql, "http://127.0.0.1:8080/graphql"]
    environment: *chain
    volumes: ["dashboard:/data"]
    ports: ["127.0.0.1:8000:8000"]

volumes:
  gateway:
  dashboard:
