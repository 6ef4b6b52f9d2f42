"""The pages of `--help`. Typer's own show Python's types, and list the commands in one heap."""

from collections.abc import Iterator
from typing import Any

import typer
from typer.core import TyperArgument, TyperCommand, TyperGroup, TyperOption

AUDIENCES = {
    "To see it work": ("demo",),
    "For city officials": (
        "audit",
        "timetable",
        "witnesses",
        "dashboard",
        "city",
        "deploy",
        "escrow",
    ),
    "For operators and fleet engineers": ("device", "gateway", "bridge", "appeal"),
    "For disputers": ("verify", "explain", "replay"),
    "For developers and researchers": ("node", "simulate", "evaluate"),
}


class _Command(TyperCommand):
    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        options = [p for p in self.params if isinstance(p, TyperOption) and p.required]
        arguments = [p for p in self.params if isinstance(p, TyperArgument)]
        return ["[OPTIONS]", *map(_spelling, options), *map(_spelling, arguments)]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        _write(formatter, _parameter_sections(self.get_params(ctx)))


class _Group(TyperGroup):
    def format_options(self, ctx: Any, formatter: Any) -> None:
        headings = {"Commands": tuple(self.commands)} if ctx.parent else AUDIENCES
        commands = {
            heading: [(name, (self.commands[name].help or "").split("\n\n")[0]) for name in names]
            for heading, names in headings.items()
        }
        _write(formatter, commands | _parameter_sections(self.get_params(ctx)))


def use_plain_help(app: typer.Typer) -> None:
    """Give these pages to the app, and to every command below it."""
    app.info.cls = _Group
    for command in app.registered_commands:
        command.cls = _Command
    for group in app.registered_groups:
        if group.typer_instance:
            use_plain_help(group.typer_instance)


def _write(formatter: Any, sections: dict[str, list[tuple[str, str]]]) -> None:
    for heading, rows in sections.items():
        if rows:
            with formatter.section(heading):
                formatter.write_dl(rows, col_max=24)


def _parameter_sections(parameters: list[Any]) -> dict[str, list[tuple[str, str]]]:
    sections: dict[str, list[tuple[str, str]]] = {"Arguments": [], "Options": []}
    for parameter in parameters:
        if parameter.hidden:
            continue
        usual = "Arguments" if isinstance(parameter, TyperArgument) else "Options"
        notes = "; ".join(_notes(parameter))
        row = _spelling(parameter), f"{parameter.help} [{notes}]" if notes else parameter.help
        sections.setdefault(parameter.rich_help_panel or usual, []).append(row)
    return sections


def _spelling(parameter: TyperArgument | TyperOption) -> str:
    """As it is typed: `--out DIR`, `--yes`, `POSITIONS...` or `[AMOUNT]`."""
    if isinstance(parameter, TyperOption):
        flags = ", ".join([*parameter.opts, *parameter.secondary_opts])
        return flags if parameter.is_flag else f"{flags} {parameter.metavar}"
    name = f"{parameter.metavar}{'' if parameter.nargs == 1 else '...'}"
    return name if parameter.required else f"[{name}]"


def _notes(parameter: TyperArgument | TyperOption) -> Iterator[str]:
    if isinstance(parameter, TyperOption) and parameter.required:
        yield "required"
    if isinstance(parameter, TyperOption) and parameter.multiple:
        yield "repeatable"
    if parameter.min is not None and parameter.max is not None:
        yield f"{parameter.min} to {parameter.max}"
    elif parameter.min is not None:
        yield f"at least {parameter.min}"
    elif parameter.max is not None:
        yield f"at most {parameter.max}"
    default = parameter.default if parameter.show_default is True else parameter.show_default
    if default is not False and default not in (None, ""):
        yield f"default: {default}"
    if parameter.envvar:
        names = [parameter.envvar] if isinstance(parameter.envvar, str) else parameter.envvar
        yield f"or set {' or '.join(names)}"
