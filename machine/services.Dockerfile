# The `busproof` command, for the services in docker-compose.yml.
FROM python:3.13-trixie AS build
WORKDIR /source
COPY . .
RUN pip wheel --no-cache-dir --wheel-dir /wheels .

FROM python:3.13-slim-trixie
RUN --mount=from=build,source=/wheels,target=/wheels \
    pip install --no-cache-dir --no-index --find-links /wheels busproof \
    && useradd --create-home --user-group busproof \
    && install -d -o busproof -g busproof /data
USER busproof
WORKDIR /data
ENTRYPOINT ["busproof"]
