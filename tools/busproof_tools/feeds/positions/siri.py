"""SIRI Vehicle Monitoring. XML is read into the shape of the JSON form, and shares its reader."""

import re
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

from busproof_tools.feeds.positions.model import DamagedSnapshot
from busproof_tools.feeds.positions.standing import is_bad_fix, says_yes
from busproof_tools.feeds.text import MB, Source

_SNAPSHOT_BYTES_MAX = 64 * MB
_DEPTH_MAX = 40
_ELEMENTS_PER_VEHICLE_MAX = 100_000
_ROOT = re.compile(r"<(\w+:)?(Siri|ServiceDelivery|VehicleMonitoringDelivery)[\s>/]")
_DECLARED = re.compile(r"<\?xml[^>]*encoding=[\"']((?:iso-8859|windows)-\d+)", re.IGNORECASE)
_NOT_RUNNING = {"cancelled", "notexpected", "notrun", "aborted", "completed", "assumedcompleted"}
ROOT_NAMES = frozenset(["siri", "servicedelivery", "vehiclemonitoringdelivery"])


def is_siri(start: str) -> bool:
    return start.startswith("<") and bool(_ROOT.search(start))


def parse_xml(source: Source) -> dict[str, Any]:
    from defusedxml import DefusedXmlException
    from defusedxml.ElementTree import ParseError, XMLParser

    declared = _DECLARED.search(source.head_text()[:200])
    if declared and not source.encoding and not _is_utf8(source.head()):
        source.encoding = declared[1]
    tree = _Tree(source)
    parser = XMLParser(target=tree)
    try:
        for count, text in enumerate(source.texts(_SNAPSHOT_BYTES_MAX)):
            parser.feed(text if count else text.lstrip())
        parser.close()
    except DefusedXmlException as error:
        raise source.error("it declares XML entities, which are not expanded") from error
    except ParseError as error:
        raise DamagedSnapshot(
            f"{source.name}: the XML is damaged or cut short ({error})"
        ) from error
    return tree.close()


def records(message: dict[str, Any], name: str) -> Iterator[dict[str, str]]:
    """Each VehicleActivity, under the names of the positions CSV."""
    service = _part(_part(message, "siri") or message, "servicedelivery") or message
    deliveries = _parts(service, "vehiclemonitoringdelivery")
    for delivery in deliveries or [service]:
        activities = _parts(delivery, "vehicleactivity")
        if not activities and _parts(delivery, "errorcondition"):
            raise DamagedSnapshot(f"{name}: the SIRI service answered with an error")
        published = _text(delivery, "responsetimestamp") or _text(service, "responsetimestamp")
        for activity in activities:
            yield _record(_lowered(activity)) | {"feed_timestamp": published}
    others = [
        key for key in _lowered(service) if key.endswith("delivery") and key not in ROOT_NAMES
    ]
    if others and not deliveries:
        raise DamagedSnapshot(f"{name}: this is SIRI, but not Vehicle Monitoring")


def _record(activity: dict[str, Any]) -> dict[str, str]:
    journey = _part(activity, "monitoredvehiclejourney")
    framed, place = _part(journey, "framedvehiclejourneyref"), _part(journey, "vehiclelocation")
    line_id, line_name = _text(journey, "lineref"), _text(journey, "publishedlinename")
    is_off = _text(journey, "vehiclestatus").lower() in _NOT_RUNNING
    is_off = is_off or says_yes(_text(journey, "cancellation"))
    is_extra = says_yes(_text(journey, "extrajourney"))
    # Either way, the place is worked out from the timetable.
    is_guessed = is_bad_fix(_text(journey, "monitored"))
    is_guessed = is_guessed or "spooking" in str(journey.get("progressstatus"))
    return {
        "vehicle_id": _text(journey, "vehicleref") or _text(activity, "vehiclemonitoringref"),
        "timestamp": _text(journey, "locationrecordedattime") or _text(activity, "recordedattime"),
        "latitude": _text(place, "latitude"),
        "longitude": _text(place, "longitude"),
        "accuracy": _text(place, "precision"),
        "speed": _text(journey, "velocity"),
        "heading": _text(journey, "bearing"),
        "trip_id": _text(framed, "datedvehiclejourneyref") or _text(journey, "vehiclejourneyref"),
        "start_date": _text(framed, "dataframeref"),
        "block_id": _text(journey, "blockref"),
        # England's feeds repeat the public number here, which may be another line's GTFS id.
        "route_id": "" if line_id == line_name else line_id,
        "route_short_name": line_name,
        "operator": _text(journey, "operatorref"),
        "schedule_relationship": "CANCELED" if is_off else "NEW" if is_extra else "",
        "valid": "false" if is_guessed else "",
    }


class _Keys(dict[str, Any]):
    """An object whose keys are in lower case already."""


def _lowered(value: Any) -> dict[str, Any]:
    if isinstance(value, _Keys):
        return value
    return _Keys((k.lower(), v) for k, v in value.items()) if isinstance(value, dict) else _Keys()


def _parts(parent: dict[str, Any], name: str) -> list[Any]:
    """JSON may give one object where the schema has a list, or a list of one."""
    value = _lowered(parent).get(name)
    return value if isinstance(value, list) else [] if value is None else [value]


def _part(parent: dict[str, Any], name: str) -> dict[str, Any]:
    return _lowered(next(iter(_parts(parent, name)), None))


def _text(parent: dict[str, Any], name: str) -> str:
    value = next(iter(_parts(parent, name)), None)
    if isinstance(value, dict):
        value = _lowered(value).get("value")
    return str(value).strip() if isinstance(value, str | bool) else ""


def _is_utf8(head: bytes) -> bool:
    """An editor that saves in UTF-8 leaves the declaration as it was."""
    return not head.isascii() and "\ufffd" not in head.decode(errors="replace")[:-1]


@lru_cache(maxsize=1024)
def _local(tag: str) -> str:
    return tag.rpartition("}")[2].lower()


class _Tree:
    """The parser's target. An element becomes its text, or a list of its children by name."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._open = [_Keys()]
        self._texts: list[str] = []
        self._elements = 0
        self._message: dict[str, Any] = {}

    def start(self, tag: str, attributes: object) -> None:
        self._elements += 1
        if len(self._open) > _DEPTH_MAX or self._elements > _ELEMENTS_PER_VEHICLE_MAX:
            raise self._source.error("the XML is nested too deeply, or is mostly not of vehicles")
        self._open.append(_Keys())
        self._texts.clear()

    def data(self, text: str) -> None:
        self._texts.append(text)

    def end(self, tag: str) -> None:
        name, children = _local(tag), self._open.pop()
        self._open[-1].setdefault(name, []).append(children or "".join(self._texts))
        self._texts.clear()
        if name == "vehicleactivity" and children:
            self._elements = 0
        elif "vehiclemonitoringdelivery" in children or name in ROOT_NAMES:
            # The outermost of them, which a SOAP envelope may still surround.
            self._message = _Keys({name: [children]}) if name in ROOT_NAMES else children

    def close(self) -> dict[str, Any]:
        return self._message
