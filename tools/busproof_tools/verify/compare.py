"""Name the difference between the notices that a replay gives and those that were published."""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import accumulate
from typing import Any

from busproof.wire import settlement

_DEPTH_MAX = 20
_NOT_BRACKETS = re.compile(rb'"(?:[^"\\]|\\.?)*+"?|[^][{}"]+')
_FIELDS_SHOWN = 4
_VALUE_CHARACTERS = 60


def first_difference(replayed: Sequence[bytes], published: Sequence[bytes]) -> str:
    """Both are lines of notices.jsonl, and differ in their first. The rest helps to say how."""
    if not published:
        return _withheld(replayed[0])
    if not replayed:
        return _invented(published[0])
    due, found = replayed[0], published[0]
    due_ids, found_ids = list(map(_identity, replayed)), list(map(_identity, published))
    if due_ids[0] != found_ids[0]:
        comes_later = due_ids[0] in found_ids
        is_due_later = due_ids.count(found_ids[0]) >= found_ids.count(found_ids[0])
        if comes_later and is_due_later:
            return f"altered order: {_name(found)} stands where {_name(due)} belongs"
        if comes_later:
            return _invented(found)
        if is_due_later:
            return _withheld(due)
    ours, theirs = dict(_fields(_parse(due))), dict(_fields(_parse(found)))
    if not theirs:
        return f"altered: {_name(due)} is published as text that cannot be read"
    if ours.get("type") != theirs.get("type"):
        return f"{_withheld(due)}; in its place, {_invented(found)}"
    changed = [
        f"{_short(path)} is {_short(theirs.get(path))}, not {_short(ours.get(path))}"
        for path in ours | theirs
        if ours.get(path) != theirs.get(path)
    ]
    more = len(changed) - _FIELDS_SHOWN
    details = "; ".join(changed[:_FIELDS_SHOWN]) + (f"; and {more} more" if more > 0 else "")
    return f"altered: {_name(due)}: {details or 'the values are the same, but not the bytes'}"


def same_values(replayed: bytes, published: bytes) -> bool:
    """Whether the two differ only as a JSON tool would rewrite them: spaces, order, escapes."""
    return _canonical(replayed) == _canonical(published)


def _withheld(line: bytes) -> str:
    return f"withheld: {_name(line)} follows from the inputs, but was not published"


def _invented(line: bytes) -> str:
    return f"invented: {_name(line)} was published, but does not follow from the inputs"


def _identity(line: bytes) -> str:
    match notice := _parse(line):
        case {"type": "fine" | "statement" as kind}:
            return f"{kind} {notice.get('id')}"
    return _canonical(line)


def _name(line: bytes) -> str:
    notice = _parse(line)
    kind = _short(notice.get("type", "unreadable"))
    match notice:
        case {"type": "fine"}:
            facts = ", ".join(_short(notice.get(key)) for key in ("kind", "operator"))
            return f"fine {_short(notice.get('id'))} ({facts})"
        case {"type": "statement"}:
            return f"statement {_short(notice.get('id'))} ({_short(notice.get('operator'))})"
        case {"type": "proof"}:
            line_id, day = (_short(notice.get(key)) for key in ("line", "service_date"))
            return f"the proof of line {line_id} on {day}"
        case {"type": "settlement", "day": day, "amount_cents": cents}:
            return f"the settlement of {_short(cents)} cents for day {_short(day)}"
        case {"time": time}:
            return f"the {kind} notice of time {_short(time)}"
    return f"the {kind} notice"


def _canonical(line: bytes) -> str:
    return json.dumps(_loads(line), sort_keys=True)


def _loads(line: bytes) -> dict[str, Any]:
    """Empty for anything but a JSON object that every reader would understand alike."""
    # No notice nests deeply, and parsing and comparing both recurse.
    steps = (1 if mark in b"[{" else -1 for mark in _NOT_BRACKETS.sub(b"", line))
    if max(accumulate(steps), default=0) > _DEPTH_MAX:
        return {}
    try:
        notice = json.loads(line.decode(), object_pairs_hook=_without_repeats)
    except ValueError:
        return {}
    return notice if isinstance(notice, dict) else {}


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(dict(pairs)) < len(pairs):
        raise ValueError("a key stands twice")
    return dict(pairs)


def _parse(line: bytes) -> dict[str, Any]:
    notice = _loads(line)
    if notice.get("type") == "settlement":
        with suppress(ValueError):
            decoded = settlement.decode(bytes.fromhex(str(notice.get("abi"))[2:]))
            values = {name: getattr(decoded, name) for name in decoded.__struct_fields__}
            plain = {k: v.hex() if isinstance(v, bytes) else v for k, v in values.items()}
            return {"type": "settlement"} | plain
    return notice


def _fields(value: Any, path: str = "") -> Iterator[tuple[str, str]]:
    if isinstance(value, dict | list) and (value or not path):
        for key, inner in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _fields(inner, f"{path}.{key}" if path else str(key))
    else:
        yield path, json.dumps(value, ensure_ascii=False)


def _short(value: object) -> str:
    text = "absent" if value is None else str(value)
    return text if len(text) <= _VALUE_CHARACTERS else text[:_VALUE_CHARACTERS] + "..."
