"""The rules: a built-in set by name, or a TOML file of the fields that differ from the defaults."""

import difflib
import re
import tomllib
from datetime import date
from pathlib import Path
from typing import Any

import msgspec
from msgspec import inspect

from busproof.position_checks import check_position_rules
from busproof.wire.codes import Rejection
from busproof.wire.contract_rules import Contract
from busproof.wire.position_rules import FIELD, PositionRules
from busproof.wire.rules import Rules, Tariff
from busproof_tools.errors import UnusableInput
from busproof_tools.feeds.text import MB, column_key, one_source
from busproof_tools.feeds.text.values import time_zone
from busproof_tools.times import parse_time

# The statement prices the timetable's offences. A fine on top could be dodged by silence.
_POSITIONS_ONLY = Tariff(
    off_route_cents=0,
    late_cents=0,
    early_cents=0,
    missed_trip_cents=0,
    headway_gap_cents=0,
    service_shortfall=(),
)
_BUILT_IN = {
    "field": Rules(positions=FIELD),
    "contract": Rules(positions=FIELD, tariff=_POSITIONS_ONLY, contract=Contract()),
    "paper": Rules(positions=PositionRules(rule_set="paper")),
}
_TIMES = ("contract.start.", "contract.end.")


def load_rules(name_or_path: str | Path) -> Rules:
    if str(name_or_path) in _BUILT_IN:
        return _BUILT_IN[str(name_or_path)]
    if not Path(name_or_path).exists() and str(name_or_path) != "-":
        choices = ", ".join(_BUILT_IN)
        raise UnusableInput(f"{name_or_path}: no such file; rules are {choices} or a TOML file")
    source = one_source(name_or_path)
    text = re.sub("\r\n?", "\n", source.read_text(MB))
    source.refuse_doubtful_text()
    try:
        fields = _tidied(tomllib.loads(text), inspect.type_info(Rules), "")
        if not fields:
            raise ValueError("the file sets no rule; for the defaults, use field")
        rules = msgspec.convert(fields, Rules)
        check_position_rules(rules.positions)
        if rules.contract is not msgspec.UNSET:
            _check_contract(rules.contract)
        if rules.timezone:
            rules = msgspec.structs.replace(rules, timezone=time_zone(rules.timezone).key)
    except tomllib.TOMLDecodeError as error:
        raise source.error(f"not valid TOML: {error}{_hint(text, str(error))}") from error
    except Rejection as rejection:
        raise source.error(rejection.detail) from rejection
    except UnusableInput as error:
        raise source.error(str(error)) from error
    except RecursionError as error:
        raise source.error("the TOML is nested too deeply") from error
    except (msgspec.ValidationError, ValueError) as error:
        raise source.error(re.sub(r"(.*) - at `\$\.(.*)`", r"\2: \1", str(error))) from error
    return rules


def _check_contract(contract: Contract) -> None:
    limits_s = [band.up_to_s for band in contract.late]
    if limits_s != sorted(set(limits_s)):
        raise ValueError("contract.late: each band's up_to_s must be above the one before")
    if contract.end and contract.end <= contract.start:
        raise ValueError("contract.end must lie after contract.start")


def _tidied(value: Any, form: inspect.Type, place: str) -> Any:
    """Match keys whatever their case, and refuse a misspelt one, which could change a fine."""
    if place in _TIMES and value:
        return _unix_time(value, place[:-1])
    if isinstance(form, inspect.StructType) and isinstance(value, dict):
        fields = {column_key(field.encode_name): field for field in form.fields}
        tidy = {}
        for key, inner in value.items():
            field = fields.get(column_key(key))
            if field is None:
                names = [field.encode_name for field in form.fields]
                close = difflib.get_close_matches(key, names, 1)
                hint = f"did you mean {close[0]}?" if close else f"known: {', '.join(names)}"
                raise ValueError(f"{place}{key[:60]} is not a rule; {hint}")
            if field.encode_name in tidy:
                raise ValueError(f"{place}{field.encode_name} is set twice")
            tidy[field.encode_name] = _tidied(inner, field.type, f"{place}{field.encode_name}.")
        return tidy
    if isinstance(form, inspect.VarTupleType | inspect.ListType) and isinstance(value, list):
        return [_tidied(item, form.item_type, place) for item in value]
    if isinstance(form, inspect.IntType) and isinstance(value, float):
        # Not even 50.00: among amounts in cents, that was surely meant as 5000.
        raise ValueError(f"{place[:-1]} must be a whole number with no point, not {value}")
    if isinstance(value, str) and place == "currency.":
        return value.strip().upper()
    if isinstance(value, str) and isinstance(form, inspect.LiteralType):
        word = re.sub("[ -]", "_", value.strip().lower())
        if word not in form.values:
            choices = ", ".join(map(str, form.values))
            raise ValueError(f"{place[:-1]} is {value[:40]!r}; it must be one of {choices}")
        return word
    return value.strip() if isinstance(value, str) else value


def _unix_time(value: object, name: str) -> int:
    return parse_time(value.isoformat() if isinstance(value, date) else str(value), name)


def _hint(text: str, message: str) -> str:
    place = re.search(r"line (\d+)", message)
    line = text.split("\n")[int(place[1]) - 1] if place else ""
    if re.search("[\u2018\u2019\u201c\u201d]", line):
        return "; use straight quotes"
    if re.search(r"=\s*\d+[, ]\d", line):
        return "; write whole numbers without commas or spaces"
    return ""
