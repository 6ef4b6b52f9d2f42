"""What can be checked of the images without a Docker engine."""

import json
import re
import shlex
import subprocess
import sys
import tomllib

import pytest
import typer
import yaml

from busproof_tools.chain import addresses
from busproof_tools.chain.keys import DEV_CITY, dev_account
from busproof_tools.cli.main import app
from machine import root
from tests.chain_fixtures import running_anvil
from tests.tools.story import busproof

COMPOSE = root.PROJECT / "docker-compose.yml"
COMPOSE_1_5 = root.PROJECT / "machine" / "docker-compose-1.5.yml"
SERVICES, SERVICES_1_5 = (yaml.safe_load(f.read_text())["services"] for f in (COMPOSE, COMPOSE_1_5))
CONFIG = tomllib.loads((root.PROJECT / "cartesi.toml").read_text())


def instructions(keyword):
    text = (root.PROJECT / "Dockerfile").read_text().replace("\\\n", " ")
    return re.findall(rf"^{keyword} (.+)$", text, re.M)


def settings(keyword):
    return dict(entry.partition("=")[::2] for entry in instructions(keyword))


def test_the_image_and_the_check_share_one_pinned_package_list():
    listed = root.PACKAGES.relative_to(root.PROJECT)
    assert f"{listed} /tmp/packages.txt" in instructions("COPY")
    installs = [
        step for run in instructions("RUN") for step in run.split("&&") if "install" in step
    ]
    assert [shlex.split(step) for step in installs] == [
        shlex.split("xargs -a /tmp/packages.txt apt-get install -y --no-install-recommends")
    ]
    assert all(
        re.fullmatch(r"[a-z0-9-]+=[0-9].+", line) for line in root.PACKAGES.read_text().split()
    )
    base = rf"--platform=linux/riscv64 debian:{root.SUITE}-\d{{8}}-slim AS backend"
    assert re.fullmatch(base, instructions("FROM")[0])


def test_each_cli_finds_its_stage_and_the_configuration_has_only_keys_that_cli_2_knows():
    drive = CONFIG["drives"]["root"]
    assert instructions("FROM")[1:] == [f"backend AS {drive['target']}", "backend AS rollups-1.5"]
    new, old = instructions("ADD")
    assert ("/v0.18.0/" in new, settings("ARG")["GUEST_TOOLS"]) == (True, "0.14.1")
    assert new.startswith("--checksum=sha256:") and "${GUEST_TOOLS}" in old
    assert (CONFIG.keys(), CONFIG["machine"].keys()) == (
        {"sdk", "machine", "drives"},
        {"ram_length"},
    )
    assert drive.keys() <= {"builder", "dockerfile", "target", "extra_size", "build_args"}
    assert drive["build_args"] == [
        f"{name}={settings('ARG')[name]}" for name in ("CITY", "DEPLOYMENT")
    ]
    assert re.fullmatch(r"\d+Mi", CONFIG["machine"]["ram_length"])
    tags = {s["image"].partition(":")[2] for s in SERVICES.values() if "image" in s}
    assert tags == {CONFIG["sdk"].partition(":")[2]}


def test_the_image_holds_only_the_back_end_and_starts_it():
    copied = [entry.split()[0] for entry in instructions("COPY")]
    assert copied == ["machine/packages.txt", "dapp/busproof"]
    admitted = re.findall(r"^!(.+)$", (root.PROJECT / ".dockerignore").read_text(), re.M)
    assert all(source.startswith(tuple(admitted)) for source in copied)
    assert instructions("WORKDIR") == [f"/{root.DAPP_FOLDER}"]
    assert json.loads(*instructions("ENTRYPOINT")) == ["rollup-init"]
    assert json.loads(*instructions("CMD")) == ["python3", "-m", "busproof"]


def test_the_labels_and_variables_are_in_the_forms_that_the_cli_reads():
    labels = settings("LABEL")
    assert labels["io.cartesi.rollups.sdk_version"] == "0.9.0"
    assert re.fullmatch(r"\d+Mi", labels["io.cartesi.rollups.ram_size"])
    assert re.fullmatch(r"\d+Mb", labels["io.cartesi.rollups.data_size"])
    assert not any(" " in value for value in settings("ENV").values())
    assert settings("ENV")["BUSPROOF_CITY"] == "${CITY}"
    assert settings("ARG")["CITY"] == dev_account(DEV_CITY).address.lower()


@pytest.mark.parametrize(
    ("city", "name", "status"),
    [("0x" + "Ab" * 20, "rio-2026", 0), ("0x12", "rio", 1), ("0x" + "ab" * 20, "rio 2026", 1)],
)
def test_the_build_refuses_a_bad_genesis(city, name, status):
    (step,) = (run for run in instructions("RUN") if "$CITY" in run)
    environment = {"CITY": city, "DEPLOYMENT": name, "PATH": "/usr/bin:/bin"}
    done = subprocess.run(["sh", "-c", step], env=environment, capture_output=True)
    assert done.returncode == status


def test_the_compose_file_follows_the_compose_schema(tmp_path):
    misspelt = tmp_path / "compose.yml"
    misspelt.write_text(COMPOSE.read_text().replace("healthcheck:", "health_check:"))
    command = [sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec"]
    good, bad = (
        subprocess.run([*command, *paths], capture_output=True, text=True)
        for paths in ([COMPOSE, COMPOSE_1_5], [misspelt])
    )
    assert good.returncode == 0, good.stdout + good.stderr
    assert "health_check" in bad.stdout


@pytest.mark.parametrize("services", [SERVICES, SERVICES_1_5])
def test_each_service_runs_a_command_that_exists_and_listens_on_loopback(services):
    ours = [service["command"] for service in services.values() if "build" in service]
    assert len(ours) >= 3
    for arguments in map(list, ours):
        command = typer.main.get_command(app)
        while hasattr(command, "commands"):
            command = command.commands[arguments.pop(0)]
        assert not command.make_context("service", arguments).args
    published = [port for service in services.values() for port in service.get("ports", ())]
    assert all(port.startswith("127.0.0.1:") for port in published)
    assert services["anvil"]["ports"] == [f"127.0.0.1:{addresses.RPC_PORT}:8545"]


def test_the_deployer_makes_the_application_that_the_services_name():
    with running_anvil() as url:
        status, text = busproof(*SERVICES["deployer"]["command"], "--rpc", url)
    node = SERVICES["node"]["environment"]
    assert (status, f"export BUSPROOF_DAPP={node['DAPP']}" in text) == (0, True), text
    assert node["DAPP"] == SERVICES["gateway"]["environment"]["BUSPROOF_DAPP"]
    assert f"InputBox   {node['CARTESI_CONTRACTS_INPUT_BOX_ADDRESS']}" in text
    claimer = dev_account(int(node["CARTESI_AUTH_MNEMONIC_ACCOUNT_INDEX"]))
    assert f"Authority  {claimer.address}" in text
    assert "snapshot_policy EVERY_EPOCH" in SERVICES["registrar"]["command"][-1]


def test_the_1_5_services_meet_where_the_commands_look_by_default():
    node = SERVICES_1_5["node"]["environment"]
    assert node["CARTESI_CONTRACTS_APPLICATION_ADDRESS"] == addresses.DEV_DAPP
    assert node["CARTESI_CONTRACTS_AUTHORITY_ADDRESS"] == addresses.DEV_AUTHORITY
    assert node["CARTESI_CONTRACTS_HISTORY_ADDRESS"] == addresses.DEV_HISTORY
    assert node["CARTESI_CONTRACTS_INPUT_BOX_ADDRESS"] == addresses.INPUT_BOX
    assert SERVICES_1_5["node"]["ports"] == [f"127.0.0.1:{addresses.NODE_PORT}:10000"]
