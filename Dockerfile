# syntax=docker/dockerfile:1
# The Cartesi Machine's root drive, for `cartesi build`. See docs/deployment.md.
# cartesi.toml picks the stage for Rollups 2.0. CLI 1.5 builds the last one.
FROM --platform=linux/riscv64 debian:trixie-20251020-slim AS backend

COPY machine/packages.txt /tmp/packages.txt

ARG DEBIAN_FRONTEND=noninteractive
RUN apt-get update \
    && xargs -a /tmp/packages.txt apt-get install -y --no-install-recommends \
    && rm -rf /tmp/* /var/lib/apt/lists/* /var/log/* /var/cache/*

WORKDIR /opt/cartesi/dapp
COPY dapp/busproof busproof

# Imports cost several times as much without .pyc files. These stay valid whatever becomes of the
# files' times when the drive is made.
RUN python3 -m compileall -q -f --invalidation-mode unchecked-hash \
    /usr/lib/python3.13 /usr/lib/python3/dist-packages busproof

# The genesis, which becomes part of the machine's hash. The default city is the first account of
# a development chain, whose key everybody knows.
ARG CITY=0xf39fd6e51aad88f6f4ce6ab8827279cfffb92266
ARG DEPLOYMENT=busproof
# The CLI cannot pass on a value with a space in it.
RUN echo "$CITY" | grep -Eqx '0x[0-9a-fA-F]{40}' \
    && echo "$DEPLOYMENT" | grep -Eqx '[A-Za-z0-9._-]{1,120}' \
    || { echo "CITY must be an address, and DEPLOYMENT letters, digits and ._- only" >&2; exit 1; }
ENV BUSPROOF_CITY=${CITY}
ENV BUSPROOF_DEPLOYMENT=${DEPLOYMENT}
ENV ROLLUP_HTTP_SERVER_URL=http://127.0.0.1:5004
ENV PATH=/opt/cartesi/bin:/usr/sbin:/usr/bin

ENTRYPOINT ["rollup-init"]
CMD ["python3", "-m", "busproof"]

FROM backend AS rollups-2
# These tools make the user `dapp` themselves.
ADD --checksum=sha256:204d4260defd68e11b957ae1f1b511b6c2c74345c918748be06f592733b72dcd \
    https://github.com/cartesi/machine-guest-tools/releases/download/v0.18.0/machine-guest-tools_riscv64.deb /tmp/guest-tools.deb
RUN dpkg -i /tmp/guest-tools.deb && rm -rf /tmp/* /var/log/*

FROM backend AS rollups-1.5
# The state is held in memory, and nothing is written to the drive. The CLI reads "Mb", not "Mi",
# in data_size.
LABEL io.cartesi.rollups.sdk_version=0.9.0
LABEL io.cartesi.rollups.ram_size=1024Mi
LABEL io.cartesi.rollups.data_size=10Mb

# Guest tools from 0.15 on are for Rollups 2.0.
ARG GUEST_TOOLS=0.14.1
ADD https://github.com/cartesi/machine-emulator-tools/releases/download/v${GUEST_TOOLS}/machine-emulator-tools-v${GUEST_TOOLS}.deb /tmp/guest-tools.deb
RUN dpkg -i /tmp/guest-tools.deb && rm -rf /tmp/* /var/log/* \
    && useradd --create-home --user-group dapp
