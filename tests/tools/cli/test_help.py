"""Every command's help page, found by walking the tree, and completion in a real bash."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import typer
from typer.testing import CliRunner

from busproof_tools.cli.help import AUDIENCES
from busproof_tools.cli.main import app


def walk(command, words=()):
    yield " ".join(words), command
    for name, below in getattr(command, "commands", {}).items():
        yield from walk(below, (*words, name))


COMMANDS = dict(walk(typer.main.get_command(app)))
PYTHON = re.compile(r"<\w.*>|\b(None|True|False|bool|str|int|float)\b|list\[|Path\b|<=|>=|\{[A-Z]")
# A placeholder in capitals, or the words that may be typed with bars between them.
METAVAR = re.compile(r"[A-Z][A-Z_,=-]*|[\w./]+(\|[\w./]+)+")


def page(words):
    """The help as printed, on one line."""
    command, context = COMMANDS[words], None
    for depth in range(len(words.split()) + 1):
        above = words.split()[:depth]
        name = above[-1] if above else "busproof"
        context = typer.Context(COMMANDS[" ".join(above)], parent=context, info_name=name)
    return " ".join(command.get_help(context).split())


@pytest.mark.parametrize("words", COMMANDS)
def test_a_page_explains_every_parameter_without_python(words):
    text, command = page(words), COMMANDS[words]
    assert command.help
    assert not PYTHON.search(text)
    for parameter in command.params:
        assert parameter.help, f"{parameter.name} needs a help text"
        if not getattr(parameter, "is_flag", False):
            assert METAVAR.fullmatch(parameter.metavar or ""), f"{parameter.name} needs a metavar"
            assert parameter.metavar in text
        assert all(flag in text for flag in parameter.opts if flag.startswith("-"))
        variables = parameter.envvar or []
        assert all(
            name in text for name in ([variables] if isinstance(variables, str) else variables)
        )
        for choice in parameter.type_descriptor.choices or ():
            assert getattr(choice, "value", choice) in f"{parameter.metavar} {parameter.help}"


def test_every_command_stands_under_one_audience():
    listed = [name for names in AUDIENCES.values() for name in names]
    assert sorted(listed) == sorted(COMMANDS[""].commands)
    printed = CliRunner().invoke(app, ["--help"]).stdout
    assert re.search(r"For disputers:\n  verify +Replay the inputs", printed)


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("audit", "Usage: busproof audit [OPTIONS] --out DIR POSITIONS... Judge"),
        ("escrow withdraw", "--escrow ADDRESS [AMOUNT] With"),
        ("bridge", "--every SECONDS The time between polls. [1 to 300; default: 10]"),
        ("simulate", "[at least 0; default: 0]"),
        ("city revoke", "--zone ID A zone. [repeatable]"),
        ("city status", "[default: Cartesi's; or set BUSPROOF_INPUT_BOX]"),
    ],
)
def test_usage_limits_and_defaults_read_as_words(words, expected):
    assert expected in page(words)


def test_help_loads_none_of_the_heavy_libraries():
    command = [sys.executable, "-X", "importtime", "-m", "busproof_tools", "audit", "--help"]
    imports = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    loaded = {line.rpartition("|")[2].strip() for line in imports.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"numpy", "web3", "flask", "shapely", "requests", "rich"}


def test_bash_completes_commands_options_and_values(tmp_path):
    offers = {
        "busproof city enrol v": "vehicle",
        "busproof audit x.csv --time": "--timetable --timezone",
        "busproof audit --rules p": "paper",
        "busproof city waive --kind off": "off_route",
        "busproof replay inp": "",  # With no offer, bash completes the names of files.
    }
    script = """
        busproof --install-completion > /dev/null && source ~/.bashrc
        read -ra registered < <(complete -p busproof)
        for line; do
            COMP_WORDS=($line) && COMP_CWORD=$((${#COMP_WORDS[@]} - 1))
            "${registered[-2]}" busproof && echo "${COMPREPLY[*]}"
        done
    """
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["bash", "-c", script, "bash", *offers],
        env=os.environ | {"HOME": str(tmp_path), "PATH": path},
        capture_output=True,
        text=True,
        check=True,
    )
    assert done.stdout.splitlines() == list(offers.values())
